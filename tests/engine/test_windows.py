"""Recounts windows from the settlements of a run in which the policy is the one that pays."""

import pytest

from stream_app import Engine
from stream_app.engine.views import BookView
from tests.markets import CLOSE, DAY, HOUR, MONDAY, POLICIES, auction, market, run, settings

STEP = 2 * HOUR
AUCTIONS = market(1, count=500, sellers="abc", late=0.05)
TOPS = {each["id"]: round(max((bid["price"] for bid in each["bids"]), default=0) * 10**6) for each in AUCTIONS}


def config(policy):
    return settings(contract={"policy": policy}, metrics_window="8h", metrics_step="2h")


@pytest.fixture(scope="module")
def published():
    return run([*AUCTIONS, CLOSE], cuts=[100, 350], **config("hybrid"))


def facts(policy):
    """Each auction's seller, time and measures. A refund counts as it accrues; a late auction counts as of now."""
    clocks, sums, rows = {}, {}, []
    for record in run(AUCTIONS, **config(policy)).auctions:
        seller, sold = record["seller"], record["sold"]
        clocks[seller] = max(clocks.get(seller, 0), record["ts"])
        paid, costs, owed = sums.get((seller, record["period"]), (0, 0, 0))
        paid, costs = paid + record["payout_micros"], costs + sold * record["cost_micros"]
        sums[seller, record["period"]] = paid, costs, (now_owed := max(paid, costs, paid - record["bank_micros"]))
        rows.append(
            (seller, clocks[seller], [1, sold, record["price_micros"], now_owed - owed, sold * TOPS[record["id"]]])
        )
    return rows


def recount(rows, seller, start, end):
    inside = [measures for own, clock, measures in rows if seller in (None, own) and start <= clock < end]
    return list(map(sum, zip(*inside, strict=True)))


def stated(window, policy):
    result = window["policies"][policy]
    return [window["auctions"], *(result[n] for n in ("sold", "revenue_micros", "payout_micros", "buyer_value_micros"))]


@pytest.mark.parametrize("policy", POLICIES)
def test_every_window_equals_a_plain_recount(published, policy):
    rows, newest = facts(policy), {window["window_end"]: window for window in published.exchange_windows}
    for window in [*published.seller_windows, *newest.values()]:
        assert window["window_end"] - window["window_start"] == 8 * HOUR
        assert stated(window, policy) == recount(rows, window["seller"], window["window_start"], window["window_end"])
    assert stated(published.exchange_windows[-1]["total"], policy) == recount(rows, None, 0, MONDAY + 9 * DAY)


def test_each_pane_with_an_auction_ends_a_window(published):
    panes = {(seller, clock - clock % STEP + STEP) for seller, clock, _ in facts("naive")}
    assert sorted((window["seller"], window["window_end"]) for window in published.seller_windows) == sorted(panes)
    assert {window["window_end"] for window in published.exchange_windows} == {end for _, end in panes}


def test_the_exchange_is_the_same_when_one_partition_lags_far_behind(published):
    lagging = run(sorted(AUCTIONS, key=lambda each: each["seller"]), cuts=range(40, 500, 40), **config("hybrid"))
    newest = [{each["window_end"]: each["policies"] for each in run.exchange_windows} for run in (lagging, published)]
    assert newest[0] == newest[1]


def test_the_exchange_keeps_currencies_apart():
    auctions = [auction(1, 3, 3, seller="us"), auction(1, 5, 5, seller="eu")]
    windows = run(auctions, sellers={"eu": {"currency": "EUR"}}).exchange_windows
    assert {each["currency"]: stated(each["total"], "naive")[2] for each in windows} == {
        "EUR": 5 * 10**6,
        "USD": 3 * 10**6,
    }


def test_a_sellers_window_leaves_out_its_former_currency():
    result = run([auction(1, 300, 300, ts=MONDAY + 23 * HOUR)], period="day", contract={"currency": "JPY"})
    result.restart(period="day").feed([auction(2, 2, 2, ts=MONDAY + DAY), CLOSE])
    window = result.seller_windows[-1]
    assert (window["currency"], window["policies"]["naive"]["revenue_micros"]) == ("USD", 2_000_000)


def test_a_window_beyond_64_bits_is_exact():
    result = run([*(auction(i, 10**8, pricing="first") for i in range(93_000)), CLOSE])
    for window in (*result.seller_windows, *result.exchange_windows):
        assert stated(window, "refund") == [93_000, 93_000, 93 * 10**17, 744 * 10**16, 93 * 10**17]


def test_totals_since_the_first_auction_never_add_two_currencies():
    result = run([auction(1, 300, 200)], period="day", contract={"currency": "JPY"})
    result.restart(period="day").feed([auction(2, 3, 2, ts=MONDAY + DAY)])
    account = BookView(result.book).account("s")
    assert (account.currency, account.all_time_policies["naive"].revenue_micros) == ("USD", 2_000_000)


@pytest.mark.parametrize("terms", [{}, {"policy": "adaptive", "learning": "outcomes", "holdout": 0.3}])
def test_the_exchange_weighs_sellers_by_real_money_whatever_their_unit(terms):
    def total(unit, scale):
        engine = Engine({"contract": terms, "sellers": {"small": {"unit": unit}}})
        for number in range(400):
            for seller, price in (("large", 3 + number % 2), ("small", scale * (1 + number % 7))):
                arm = "holdout" if number % 3 == 0 else "lower"
                bids = [{"buyer": "b", "price": price}]
                record = {"id": number, "seller": seller, "ts": MONDAY, "bids": bids, "pricing": "first", "arm": arm}
                metrics = engine.settle([record]).metrics
        return metrics[-1]["total"]

    assert total("cpm", 1000) == total("each", 1) != total("cpm", 1)
