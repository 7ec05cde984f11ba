"""The dashboard's figures in a real browser. Two workers with a token are shared by all the tests here."""

import json
import re
import tomllib
import uuid
from decimal import Decimal
from types import SimpleNamespace
from urllib.parse import urlencode

import pytest
import pytest_asyncio
from selenium.webdriver.common.keys import Keys

from stream_app import Engine
from stream_app.kafka.topics import partition_of
from stream_app.logs.synthetic.lines import Market, lots
from stream_app.operations.orders.pausing import send_pause
from tests.browser import PHONE
from tests.markets import MONDAY, auction, contract, market, order, reversal
from tests.web.asking import AWKWARD_NAMES, get
from tests.worker.harness import Exchange, until

pytestmark = pytest.mark.asyncio(loop_scope="module")

HOUR = 3_600_000
SEGMENT = "<img src=x>|300x250"
RULES = f"""
period = "day"
min_history = 10
[sellers]
plain = {{ policy = "naive", alpha = 0.1 }}
refunded = {{ policy = "refund", unit = "cpm", minimum_payout = 50 }}
rich = {{ currency = "JPY" }}
seller-1 = {{ policy = "adaptive", learning = "outcomes", holdout = 0.3, currency = "EUR" }}
losing = {{ policy = "adaptive", learning = "outcomes", currency = "GBP", segment_costs = {{ "{SEGMENT}" = 4 }} }}
bidding = {{ policy = "fixed", bill_on = "impression", unit = "cpm", currency = "SEK" }}
first = {{ pricing = "first", currency = "CHF" }}
"""


def closed_loop(engine):
    for lot in lots(Market(auctions=3000, sellers=1, days=1.5, segments=2, buyers="hidden"), 100):
        quotes = [engine.quote(*request) for request in lot.requests]
        engine.settle(sent := lot.outcomes(*([each[key] for each in quotes] for key in ("reserve_micros", "arm"))))
        yield from sent


def others():
    yield from market(1, 600, ["plain", "usual"], days=2)
    yield from market(2, 100, ["rich"], days=1, scale=50_000_000)
    yield from market(3, 100, ["first"], days=1)
    yield from (auction(1, 2, seller=name, cost=1) for name in [*AWKWARD_NAMES, *(f"Site-{n}" for n in range(25))])
    for n in range(400):  # half are held out, and the others never sell
        arm, prices = ("holdout", [2 + n % 3]) if n % 2 else ("lower", [])
        yield auction(n, *prices, seller="losing", ts=MONDAY + n * HOUR // 100, cost=1, reserve=1.25, arm=arm)
    for n in range(6):  # of the four wins whose hour is over, three were shown
        yield auction(n, 3000, 2000, seller="bidding", ts=MONDAY + 2 * HOUR * (n > 3))
        yield from [{"type": "impression", "seller": "bidding", "id": str(n), "ts": MONDAY + 1}] * (n < 3)
    yield from (auction(n, 200 - 190 * n, 100 - 95 * n, seller="monthly", ts=MONDAY + 24 * HOUR * n) for n in range(2))
    yield auction("bad bid", 2, "abc", seller="usual", ts=MONDAY + 47 * HOUR)
    # Before its first model, refund pays the share alone: 8,000 of each 10,000, against a cost of 9,000.
    yield from (auction(n, 12_000, seller="refunded", cost=9_000, reserve=10_000) for n in range(3))


@pytest_asyncio.fixture(scope="module", loop_scope="module")
async def site(broker, tmp_path_factory):
    exchange = Exchange(broker, f"test-{uuid.uuid4().hex[:8]}", tmp_path_factory.mktemp("pages"))
    (exchange.folder / "token").write_text("the-token")
    exchange.configure(RULES, web_token_file=exchange.folder / "token")

    async def send(records):
        await exchange.send([json.dumps(record).encode() for record in records])
        return await exchange.settlements()

    async def ask(path):
        return (await get(first.url + path, {"Authorization": "Bearer the-token"})).json

    async def is_added_up():
        trends = (await ask("/private/overview"))["trends"] or []
        return sum(trend["latest"]["total"]["actual"]["payout_micros"] for trend in trends) == sum(
            each["payout_micros"] // (1000 if each["unit"] == "cpm" else 1) for each in settlements
        )

    def address(worker=0, **query):
        return f"{(first, second)[worker].url.replace('://', '://anyone:the-token@')}/?{urlencode(query)}"

    async with exchange.worker() as first, exchange.worker() as second:
        await until(lambda: all(worker.is_ready and len(worker.partitions) == 1 for worker in (first, second)))
        sale = (await send([*closed_loop(engine := Engine(tomllib.loads(RULES))), *others()]))["refunded"][0]
        coming = contract("<b>c-7</b>", "2026-02-01", "refunded", alpha=0.15)
        settled = await send([reversal(sale), order("adjustment", "j", "refunded", amount=-500), coming])
        settlements = [each for own in settled.values() for each in own]
        await until(is_added_up)
        lift = engine.lift("seller-1")
        yield SimpleNamespace(
            address=address, ask=ask, settlements=settlements, lift=lift, deployment=exchange.deployment
        )


def change(fraction):
    return f"{fraction:+.1%}".replace("-", "−")


def lift_tile(lift):
    return [change(lift["estimate"]), f"95% interval {change(lift['low'])} to {change(lift['high'])}"]


async def opened(page, address):
    await page.open(address)
    await page.shows("#state", "Live")


async def test_it_leads_with_the_money_that_was_settled_and_marks_shadows_as_estimates(site, page):
    def total(field):
        own = (each for each in site.settlements if each["currency"] == "USD")
        return f"{sum(Decimal(each[field]) / (10**9 if each['unit'] == 'cpm' else 10**6) for each in own):,.2f} USD"

    for worker in range(2):
        await opened(page, site.address(worker, currency="USD"))
        assert await page.texts("#money dt") == ["Revenue", "Payouts", "Fees", "Measured profit lift"]
        figures = await page.texts("#money dt + dd")
        assert figures == [total("price_micros"), total("payout_micros"), total("fee_micros"), "–"]
    assert [f"{(await page.table('#latest'))[row][1]} USD" for row in ("Revenue", "Payouts", "Fees")] == figures[:3]
    assert all(each.startswith("Estimate") for each in await page.texts("[data-needs=shadows] h2"))
    assert await page.texts("#policies .chosen th") == ["hybrid"]
    assert "The bold row is the policy of the commonest contract" in await page.text("#policies")
    await page.assert_policies_have_their_colours()
    await page.assert_charts_have_titles_and_open_to_the_keyboard()
    assert await page.errors() == []
    script = "return (await fetch(location.origin)).headers.get('Content-Security-Policy')"
    assert (await page.run(script)).startswith("default-src 'none'; script-src 'self';")


async def test_under_outcomes_the_lift_is_the_measured_one_and_there_are_no_shadows(site, page):
    await opened(page, site.address(currency="EUR"))
    figure, note = (await page.tiles())["Measured profit lift"]
    assert [figure, note.removesuffix(", so it may be noise")] == lift_tile(site.lift["profit"])
    assert (await page.table("#measured"))["Auctions held out"][1] == f"{site.lift['holdout_auctions']:,}"
    assert await page.texts("[data-needs=shadows]") == []
    await page.assert_charts_have_titles_and_open_to_the_keyboard()

    await opened(page, site.address(seller="seller-1"))
    assert (await page.tiles())["Measured profit lift"] == [figure, note]
    assert "naive" not in await page.run("return document.body.innerText")


async def test_the_engines_warnings_are_shown_with_what_to_do(site, page):
    await opened(page, site.address(currency="CHF"))
    assert 'Use adaptive with learning = "outcomes"' in await page.says("#cautions", "Do not trust the estimates")
    await page.choose("#currency", "GBP")
    await page.says("#cautions", "50.0% of the auctions are in the holdout, and the setting is 5.0%")
    await page.shows("#cautions a", "losing")
    loss = r"−\d+\.\d% on 2026-01-05 \d\d:\d\d UTC"
    assert re.search(rf"clearly below 0 for losing \({loss}\)", await page.text("#cautions"))
    await page.type("#cautions a", Keys.ENTER)
    warnings = await page.says("#seller-cautions", "fallen back")
    assert re.search(f"The recent profit lift was {loss}", warnings)
    assert "see that every auction is sent" in warnings
    assert "Check that each quote is applied" in warnings


async def test_the_terms_in_force_are_on_the_first_screen_of_a_laptop_and_a_phone(site, page):
    for query, line, words in (
        ({}, "#in-force", "hybrid, α\xa020% for"),
        ({"seller": "plain"}, "#seller-terms", "α\xa010%"),
    ):
        await opened(page, site.address(**query))
        assert words in await page.text(line)
        for size in (1366, 650), (PHONE, 640):
            page.resize(*size)
            assert await page.is_on_top(line)


async def test_pending_wins_and_the_share_shown_are_told_for_those_paid_on_the_impression(site, page):
    await opened(page, site.address(currency="SEK"))
    tiles = await page.tiles()
    assert (tiles["Pending wins"][0], tiles["Shown"][0]) == ("2", "75.0%")
    await opened(page, site.address(seller="bidding"))
    tiles = await page.tiles()
    assert (tiles["Pending wins"], tiles["Shown"][0]) == (["2", "for 4.00 SEK, waiting for an impression"], "75.0%")
    assert "Under fixed, the reserve is cost / (1 − α)" in await page.text("#model")
    await opened(page, site.address(seller="plain"))
    assert "Shown" not in await page.tiles()
    assert await page.errors() == []


async def test_a_new_periods_first_auction_does_not_hide_what_is_owed_for_the_last(site, page):
    await opened(page, site.address(find="monthly"))
    await page.shows("#sellers tbody th", "monthly")
    assert (await page.table("#sellers"))["monthly"][:3] == ["2026-01-06", "4.00 USD", "80.00 USD\nowed for 2026-01-05"]
    await opened(page, site.address(seller="monthly"))
    assert (await page.tiles())["Owed for 2026-01-05"] == ["80.00 USD", "closed"]


async def test_a_bid_that_was_left_out_is_counted(site, page):
    await opened(page, site.address())
    assert (await page.tiles())["Rejected"][1].endswith("1 bid left out")
    assert await page.table("#left-out") == {"Its price or buyer cannot be read": ["1"]}


async def test_the_page_opens_at_its_anchor_and_back_returns_to_the_readers_place(site, page):
    await opened(page, site.address() + "#rejected")
    await page.until(lambda: page.is_on_top("#rejected h2"))
    await opened(page, site.address(currency="USD"))
    place = await page.run("visible('#sellers')[0].scrollIntoView(); return scrollY")
    assert place > 300
    await page.run("visible('#sellers a')[0].click()")
    await page.says("#seller-terms", "In force")
    await page.back()
    await page.until(lambda: page.run("return scrollY"), lambda found: found == place)


async def test_a_pause_is_told_at_the_top_and_on_the_sellers_page(site, page):
    await opened(page, site.address(find="seller-1"))
    await send_pause(site.deployment, True, ["seller-1"])
    await page.shows("#state, #notices a", "Paused", "seller-1")
    await page.shows("#sellers .paused", "paused")
    await page.type("#notices a", Keys.ENTER)
    await page.says("#seller-terms", "are paused")
    await send_pause(site.deployment, False, [])
    await page.shows("#state", "Live")


async def test_the_chosen_currency_and_measure_outlive_a_reload(site, page):
    await opened(page, site.address())
    await page.choose("#currency", "JPY")
    await page.choose("#measure", "payout")
    await page.reload()
    await page.says("#money", "JPY")
    assert await page.run("return visible('select').map((each) => each.value)") == ["JPY", "payout"]


async def test_the_search_finds_any_seller_of_either_worker_by_a_part_of_its_name(site, page):
    names = sorted(f"Site-{n}" for n in range(25))
    assert {partition_of(name, 2) for name in names} == {0, 1}
    await opened(page, site.address())
    await page.type("#find", "ITE-")
    await page.shows("#sellers tbody th", *names[:20])
    assert await page.text("#sellers-note") == "25 sellers found; these are the first 20"
    await page.type("#find", "17 ", Keys.ENTER)
    await page.shows("#name", "Site-17")
    await page.back()
    await page.shows("#sellers tbody th", "Site-17")
    await page.type("#find", "x")
    await page.shows("#sellers-note", "0 sellers found")


async def test_the_name_itself_is_found_first_and_then_those_that_start_with_it(site):
    found = await site.ask("/private/search?find=R")
    assert [each["account"]["seller"] for each in found["best"]][:3] == ["refunded", "rich", "<script>"]
    found = await site.ask("/private/search?find=%25")
    assert [each["account"]["seller"] for each in found["best"]] == ["%2F", "100%"]


async def test_every_name_stays_text_and_has_an_address_that_outlives_a_reload(site, page):
    for name in AWKWARD_NAMES:
        assert (await site.ask(f"/private/seller?{urlencode({'seller': name})}"))["balance"]["account"][
            "seller"
        ] == name
    for index, name in enumerate(["..", "a/b", "<script>", "a?b#c", AWKWARD_NAMES[-1]]):
        await page.open(site.address(index % 2, find=name))
        await page.says("#sellers-note", "found")
        await page.run("visible('#sellers a').find((link) => link.textContent === arguments[0]).click()", name)
        await page.shows("#name", name)
        await page.reload()
        await page.shows("#name", name)
        assert (await page.tiles())["Owed for 2026-01-05"][0] == "1.00 USD"
        assert await page.run("return document.querySelectorAll('main script').length") == 0
    await opened(page, site.address(seller="nobody"))
    await page.says("#absent", "Nothing has been settled")
    assert await page.errors() == []


async def test_a_sellers_page_says_what_is_owed_in_real_money_and_why(site, page):
    await opened(page, site.address(seller="refunded"))
    assert (await page.tiles())["Owed for 2026-01-05"] == ["17.50 USD", "so far, with the refund due at the close"]
    assert await page.table("#period") == {
        "Sales": ["3", "30.00", "24.00", "6.00"],
        "Reversals": ["1", "−10.00", "−8.00", "−2.00"],
        "Adjustments": ["1", "0.00", "−0.50", "0.50"],
        "Refund due": ["", "0.00", "2.00", "−2.00"],
        "In all": ["", "20.00", "17.50", "2.50"],
    }
    promises = {"The seller's costs": ["−2.00", "at the close"], "80% of the revenue": ["0.00", "yes"]}
    assert await page.table("#promises") == promises
    assert "A refund makes up any shortfall" in await page.text("#promise")
    terms = await page.table("#terms")
    assert (terms["Policy"], terms["Minimum payout"]) == (["refund"], ["50.00 USD"])
    assert await page.table("#orders") == {"<b>c-7</b>": ["2026-02-01 00:00", "coming", "–", "alpha = 0.15"]}
    assert await page.texts("#seller-lift .chosen th") == ["refund"]
    await page.assert_policies_have_their_colours()
    await page.assert_charts_have_titles_and_open_to_the_keyboard()


async def test_the_reserves_by_cost_and_segment_are_those_that_are_quoted(site, page):
    async def quoted(seller, **query):
        return (await site.ask(f"/sellers/{seller}/reserve?{urlencode(query)}"))["reserve_micros"] / 1e6

    await opened(page, site.address(seller="seller-1"))
    cost = (await page.texts("#segments thead th"))[4].split()[-1]
    reserves = {segment: await quoted("seller-1", cost=cost, segment=segment) for segment in ("segment-1", "segment-2")}
    assert len(set(reserves.values())) == 2
    for segment, reserve in reserves.items():
        assert float((await page.table("#segments"))[segment][3]) == pytest.approx(reserve, abs=0.005)
        await page.choose("#segment", segment)
        await page.until(lambda: page.lines("#reserve-chart"), lambda lines, r=reserve: lines["adaptive"][10] == r)

    await opened(page, site.address(seller="losing"))
    assert (await page.table("#segments"))[SEGMENT][:2] == ["4.00", f"{await quoted('losing', segment=SEGMENT):.2f}"]


@pytest.mark.parametrize("query", [{"currency": "JPY"}, {"seller": "rich"}, {"seller": AWKWARD_NAMES[-1]}])
async def test_on_a_phone_nothing_overflows_and_tables_keep_their_row_names(site, page, query):
    await opened(page, site.address(**query))
    await page.assert_fits_a_phone()
