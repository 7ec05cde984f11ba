"""Two workers with a token on real Kafka, shared by all the tests here."""

import uuid
from types import SimpleNamespace

import pytest
import pytest_asyncio
from prometheus_client.parser import text_string_to_metric_families

from stream_app.kafka.topics import partition_of
from stream_app.market.policies import POLICIES
from stream_app.market.sums import BASE, HIGH
from tests.web.asking import AWKWARD_NAMES, get, path_of
from tests.worker.harness import Exchange, auction, market, until

pytestmark = pytest.mark.asyncio(loop_scope="module")

SELLERS = [f"seller-{number}" for number in range(1, 7)]
CONTRACTS = "\n".join(f'{seller} = {{ policy = "{each}" }}' for seller, each in zip(SELLERS, POLICIES, strict=True))
RULES = f'period = "day"\n[sellers]\nnewcomer = {{ alpha = 0.15, default_cost = 0.3 }}\n{CONTRACTS}'


@pytest_asyncio.fixture(scope="module", loop_scope="module")
async def pair(broker, tmp_path_factory):
    exchange = Exchange(broker, f"test-{uuid.uuid4().hex[:8]}", tmp_path_factory.mktemp("web"))
    (exchange.folder / "token").write_text("the-token")
    exchange.configure(RULES, partitions=4, web_token_file=exchange.folder / "token")
    async with exchange.worker() as first, exchange.worker() as second:
        await exchange.send([*market(), *(auction("1", name) for name in AWKWARD_NAMES)])
        await exchange.send([auction("1", "only-rejected", currency="EUR")])
        await exchange.caught_up()
        await until(lambda: all(worker.is_ready and len(worker.partitions) == 2 for worker in (first, second)))
        yield SimpleNamespace(exchange=exchange, workers=(first, second))


async def ask(worker, path, method="GET"):
    return await get(worker.url + path, {"Authorization": "Bearer the-token"}, method)


async def from_both(pair, path):
    first, second = [await ask(worker, path) for worker in pair.workers]
    assert (first.status, first.text) == (second.status, second.text)
    return first


async def test_both_workers_answer_for_every_seller_as_of_its_last_settlement(pair):
    settlements = await pair.exchange.settlements()
    assert settlements.keys() >= {*SELLERS, *AWKWARD_NAMES}
    assert any(records[-1]["bank_micros"] for records in settlements.values())
    for seller, records in settlements.items():
        account, last = (await from_both(pair, path_of(seller))).json, records[-1]
        shared = ("seller", "seq", "bank_micros", "period", "policy", "alpha", "model")
        assert [account[field] for field in shared] == [last[field] for field in shared]
        in_period = [record for record in records if record["period"] == last["period"]]
        assert account["payout_micros"] == sum(record["payout_micros"] for record in in_period)


@pytest.mark.parametrize("cost", [0.85, 2.13, None])
async def test_the_reserve_is_that_of_the_next_settlement_under_every_policy_and_for_a_new_seller(pair, cost):
    before, quotes = await pair.exchange.settlements(), {}
    for seller in [*SELLERS, *AWKWARD_NAMES, f"new-{cost}", "newcomer"]:
        quotes[seller] = (await from_both(pair, f"{path_of(seller)}/reserve" + (f"?cost={cost}" if cost else ""))).json
    at = {seller: {"ts": records[-1]["ts"]} for seller, records in before.items()}  # so that no training is due
    await pair.exchange.send([auction(f"next-{cost}", seller, cost=cost, **at.get(seller, {})) for seller in quotes])
    after = await pair.exchange.settlements()
    assert quotes == {seller: {field: after[seller][-1][field] for field in quote} for seller, quote in quotes.items()}
    assert {quotes[seller]["policy"] for seller in SELLERS if quotes[seller]["model"]} == set(POLICIES)
    assert quotes[f"new-{cost}"]["model"] == 0


@pytest.mark.parametrize("limit", [1, 7, 1000])
async def test_pages_hold_every_seller_once_in_order_of_name(pair, limit):
    settlements, pages, path = await pair.exchange.settlements(), [], f"/sellers?limit={limit}"
    while path:
        page = (await from_both(pair, path)).json
        pages, path = [*pages, [account["seller"] for account in page["sellers"]]], page["next"]
    names = sorted(settlements)
    assert pages == [names[start : start + limit] for start in range(0, len(names), limit)]


async def test_the_pages_of_reserves_hold_the_records_of_the_topic(pair):
    published = {record["seller"]: record for record in await pair.exchange.read("reserves")}
    listed, path = [], "/reserves?limit=7"
    while path:
        page = (await from_both(pair, path)).json
        listed, path = listed + page["reserves"], page["next"]
    for record in (*listed, *published.values()):  # a shadow's μ moves without a new record, and no quote reads it
        record["mu"] = record["mu"].get(record["policy"])
    assert listed == [published[seller] for seller in sorted(published)]


async def test_an_offer_is_the_sellers_share_or_its_cost_also_for_a_new_seller(pair):
    async def offered(seller, query):
        return (await from_both(pair, f"/sellers/{seller}/offer?id=a&{query}")).json["offer_micros"]

    assert await offered("seller-1", "price=2.5&cost=1") == 2_000_000
    assert await offered("seller-1", "price=2.5&cost=2.1") == 2_100_000
    assert await offered("newcomer", "price=2") == 1_700_000


async def test_a_worker_that_may_have_lost_its_partitions_does_not_answer_from_them(pair, monkeypatch):
    owner = next(worker for worker in pair.workers if partition_of("seller-1", 4) in worker.partitions)
    monkeypatch.setattr(owner.app, "rebalancing", True)
    for worker in pair.workers:
        for path in ("/sellers/seller-1", "/sellers/seller-1/reserve", "/sellers"):
            assert (await ask(worker, path)).status == 503


async def test_sums_beyond_64_bits_stay_exact_between_workers(pair):
    number, before = partition_of("=1+1", 4), (await from_both(pair, path_of("=1+1"))).json["revenue_micros"]
    (book,) = [worker.partitions[number]._book for worker in pair.workers if number in worker.partitions]
    book.accounts["live"]["revenue"][book.for_reading(["=1+1"]), HIGH] += 100
    listed = {account["seller"]: account for account in (await from_both(pair, "/sellers")).json["sellers"]}
    book.accounts["live"]["revenue"][book.for_reading(["=1+1"]), HIGH] -= 100
    assert listed["=1+1"]["revenue_micros"] == before + 100 * BASE


@pytest.mark.parametrize(
    ("path", "status", "cause"),
    [
        ("/sellers/nobody", 404, "'nobody'"),
        ("/sellers/only-rejected", 404, "'only-rejected'"),
        ("/sellers/%FF", 400, "UTF-8"),
        *((f"/sellers/s/reserve?cost={cost}", 400, "cost should") for cost in ("", "x", "-1", "nan", "1e9", "1,5")),
        ("/sellers/s/reserve?cost=1&cost=2", 400, "cost is given more than once"),
        ("/sellers/s/offer?id=a", 400, "needs the auction's id and its price"),
        ("/sellers/s/offer?id=a&price=1,5", 400, "price should"),
        ("/sellers/s/reserve?cots=1", 400, "'cots'"),
        *((f"/sellers?limit={limit}", 400, "limit should") for limit in ("0", "1001", "x", "")),
        *((faust, 404, "no such route") for faust in ("/table/", "/table/accounts/seller-1/", "/router/", "/graph/")),
    ],
)
async def test_bad_requests_and_fausts_own_routes_are_refused_with_the_cause(pair, path, status, cause):
    reply = await from_both(pair, path)
    assert reply.status == status
    assert cause in reply.json["error"]


async def test_every_route_is_ours_and_read_only_and_all_but_the_probes_need_the_token(pair):
    worker = pair.workers[0]
    paths = {route.resource.canonical for route in worker.app.web.web_app.router.routes()}
    public = {"/", "/sellers", "/reserves", "/metrics", "/healthz", "/readyz"}
    public |= {"/sellers/{seller}" + part for part in ("", "/reserve", "/offer", "/floors")}
    assert {path for path in paths if not path.startswith("/private/")} == public
    for path in paths:
        assert (await get(worker.url + path)).status == (200 if path in ("/healthz", "/readyz") else 401)
        assert (await ask(worker, path, "POST")).status == 405


async def test_metrics_have_counts_lag_readiness_and_lifts_and_name_no_seller(pair):
    settled = sum(map(len, (await pair.exchange.settlements()).values()))
    texts = [(await ask(worker, "/metrics")).text for worker in pair.workers]
    samples = [each for text in texts for family in text_string_to_metric_families(text) for each in family.samples]

    def values(name, **labels):
        return [each.value for each in samples if each.name == name and labels.items() <= each.labels.items()]

    assert sum(values("revshare_auctions_total") + values("revshare_periods_closed_total")) == settled
    assert sum(values("revshare_rejections_total", reason="currency_mismatch")) == 1
    assert (values("revshare_ready"), values("revshare_lag_records")) == ([1, 1], [0] * 4)
    assert len(values("revshare_lift_ratio", measure="profit")) == len(POLICIES)
    assert all(each.name.startswith("revshare_") and "seller" not in each.labels for each in samples)


async def test_the_dashboard_shows_the_whole_exchange_from_either_worker(pair):
    settlements = await pair.exchange.settlements()
    auctions = {seller: sum(each["type"] == "auction" for each in own) for seller, own in settlements.items()}
    for worker in pair.workers:
        overview = (await ask(worker, "/private/overview")).json
        largest = [seller["account"]["all_time_auctions"] for seller in overview["sellers"]["largest"]]
        assert largest == sorted(auctions.values(), reverse=True)[:8]
        assert overview["sellers"]["count"] == len(settlements)
        assert {partition["worker"] for partition in overview["partitions"]} == {each.url for each in pair.workers}
        assert [trend["latest"]["currency"] for trend in overview["trends"]] == ["USD"]
