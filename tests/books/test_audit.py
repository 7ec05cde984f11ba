import json
import random
import re
import subprocess
import sys
from types import SimpleNamespace

import numpy as np
import polars as pl
import pytest
from msgspec.structs import replace

from stream_app.books import in_memory
from stream_app.books.audit import AuditFailure, Auditor
from stream_app.books.audit.id_index import IdIndex, IdKeys, id_keys
from stream_app.books.partition import PartitionBooks
from stream_app.books.reading import Books
from stream_app.books.settlements.columns import Batch
from stream_app.books.settlements.records import read_entry
from stream_app.books.sums import summed
from stream_app.support.packed import pack
from tests.books.markets import every_kind
from tests.markets import (
    CLOSE,
    DAY,
    MONDAY,
    POLICIES,
    as_lines,
    as_released,
    auction,
    contract,
    eventful_market,
    market,
    order,
    reversal,
    run,
    settings,
)


@pytest.fixture(scope="module")
def honest():
    return run([*market(1, applied=0.2, first_price=0.2, late=0.05), CLOSE], **settings(alpha=0.137))


@pytest.fixture(scope="module")
def eventful():
    return eventful_market(2, **settings())[1]


def batches_of(values, size):
    for start in range(0, len(values), size):
        own = values[start : start + size]
        yield Batch(pack(own), None, start + np.arange(len(own)), "line")


def audited(records, excused=(), size=10**6):
    """The totals, or the first fault. Audited in columns, the books have to be those of one record at a time."""
    values = [json.dumps(record, separators=(",", ":"), ensure_ascii=False).encode() for record in records]
    values = [re.sub(rb'"mu":([0-9.]+)', lambda mu: b'"mu":%.3f' % float(mu[1]), value) for value in values]
    partition, one_by_one = PartitionBooks(), in_memory.audited(values)
    for batch in batches_of(values, size):
        partition.post(batch)
    books = Books([partition])
    assert {each.problem for each in books.failures()} == {each.problem for each in one_by_one.failures()}
    if failures := books.failures(excused):
        raise failures[0]
    if not books.failures():
        assert contents(books) == contents(one_by_one)
    periods = [period for book in books for period in book.periods]
    return SimpleNamespace(
        sellers=len(books.sellers()),
        records=sum(book.seq for book in books),
        closes=sum(each.closed for each in periods),
        open_periods=sum(not each.closed for each in periods),
        reversals=sum(each.booked.reversals for each in periods),
        **{name: sum(getattr(each, name) for each in periods) for name in ("auctions", "sales")},
    )


def contents(books):
    """Without the numbers of periods and buyers, which depend on the order of posting."""
    (partition,), periods = (
        books.partitions,
        {each.number: (book.seller, each) for book in books for each in book.periods},
    )
    buyers, sums = list(partition.ledger.buyers), summed(pl.concat(partition.daily.of(periods)))
    rows = [(periods[at][0], periods[at][1].label, day, buyers[buyer], *rest) for at, day, buyer, *rest in sums.rows()]
    return sorted(rows), {(seller, each.label): replace(each, number=0) for seller, each in periods.values()}


def assert_fails_at_last(records, problem):
    with pytest.raises(AuditFailure, match=problem) as failure:
        audited(records)
    assert json.loads(failure.value.record) == records[-1]


def up_to(records, wanted):
    """The records before the first wanted one, and that one."""
    index = next(index for index, record in enumerate(records) if wanted(record))
    return records[:index], records[index]


def paid(record, more):
    """The record with another payout, and every sum on it made to agree."""
    changes = {"payout_micros": more, "fee_micros": -more, "bank_micros": more}
    return record | {field: record[field] + change for field, change in changes.items()}


def test_honest_settlements_pass_and_are_counted(honest):
    auditor = audited(honest.settlements)
    assert any(record["fee_micros"] < 0 for record in honest.auctions)
    assert (auditor.auctions, auditor.closes, auditor.sellers) == (1500, len(honest.closes), 6)
    assert auditor.sales == sum(record["sold"] for record in honest.auctions)
    assert (auditor.records, auditor.open_periods) == (len(honest.settlements), 0)


def test_a_period_may_still_be_open(honest):
    assert audited(honest.of("refund")[:-1]).open_periods == 1


@pytest.mark.parametrize("period", ["day", "week", "month"])
def test_periods_of_every_length_pass_over_a_new_year(period):
    auctions = [auction(day, 2, 1, ts=MONDAY + day * DAY) for day in range(-45, 65, 3)]
    assert audited(run([*auctions, CLOSE], period=period).settlements).auctions == len(auctions)


def test_a_change_in_the_length_of_periods_passes():
    result = run([auction(1, 2), CLOSE], period="day").restart(period="month")
    result.feed([auction(2, 2), auction(3, 2, ts=MONDAY + DAY), CLOSE])
    assert audited(result.settlements).closes == 2


@pytest.mark.parametrize("policy", POLICIES)
@pytest.mark.parametrize(("more", "problem"), [(-1, "short payout"), (1, "excess payout")])
def test_a_payout_one_micro_off_is_caught(policy, more, problem):
    (sale,) = run([auction(1, 5, 1, seller=policy, cost=0.8)], **settings()).settlements
    assert_fails_at_last([paid(sale, more)], problem)


@pytest.mark.parametrize("policy", ["naive", "single", "prefix", "hybrid", "adaptive"])
def test_a_share_that_is_rounded_down_is_caught(policy):
    (sale,) = run([auction(1, 5, 1.000001, seller=policy)], **settings()).settlements
    assert_fails_at_last([paid(sale, 800_000 - sale["payout_micros"])], "owes at least 800001")


def test_paying_the_share_again_when_the_bank_covers_it_is_caught():
    auctions = [auction(1, 1, cost=1, reserve=1), auction(2, 9, 5, cost=1)]
    first, second = run(auctions).settlements
    assert_fails_at_last([first, paid(second, first["bank_micros"])], "excess payout")


def test_a_record_written_twice_is_caught(honest):
    records = honest.settlements[:100]
    assert_fails_at_last([*records, records[-1]], "a repeat in seq")


def test_an_id_settled_again_in_a_later_period_is_caught(honest):
    before, record = up_to(honest.of("hybrid"), lambda record: record["period"] == "2026-01-07")
    assert_fails_at_last([*before, record | {"id": before[0]["id"]}], "settled twice")


@pytest.mark.parametrize("missing", [0, 7])
def test_a_lost_record_is_caught(honest, missing):
    records = honest.of("naive")
    assert_fails_at_last([*records[:missing], records[missing + 1]], f"a gap in seq: {missing + 1} should")


@pytest.mark.parametrize(
    ("sold", "changes", "problem"),
    [
        (True, {"fee_micros": 1}, "payout plus the fee"),
        (True, {"bank_micros": -1}, "bank_micros is -1"),
        (True, {"reserve_micros": 10**12}, "below the reserve"),
        (True, {"winner": None}, "no winner"),
        (True, {"alpha": 0.5}, "changed inside period"),
        (True, {"policy": "refund"}, "changed inside period"),
        (True, {"period": "2026-01-06"}, "has not been closed"),
        (True, {"ts": MONDAY + 9 * DAY}, "after the end"),
        (True, {"ts": MONDAY - 9 * DAY}, "late should be true"),
        (True, {"early": True}, "early is set"),
        (True, {"unit": "cpm"}, "unit from each to cpm"),
        (True, {"unit": None}, "unit from each to None"),
        (True, {"payout_micros": 1.5}, "not a settlement.*payout_micros"),
        (True, {"format": 2}, "newer revshare"),
        (False, {"payout_micros": 5, "fee_micros": -5}, "unsold auction"),
    ],
)
def test_a_wrong_field_is_caught(honest, sold, changes, problem):
    before, record = up_to(honest.of("hybrid"), lambda record: record["seq"] > 1 and record.get("sold") == sold)
    assert_fails_at_last([*before, record | changes], problem)


@pytest.mark.parametrize("more", [-1, 1])
def test_a_wrong_refund_is_caught(honest, more):
    before, close = up_to(honest.of("refund"), lambda record: record["type"] == "close" and record["payout_micros"])
    assert_fails_at_last([*before, paid(close, more)], "the refund is")


def test_every_number_of_a_close_is_checked(honest):
    before, close = up_to(honest.of("refund"), lambda record: record["type"] == "close")
    for field in (field for field, value in close.items() if isinstance(value, int)):
        assert_fails_at_last([*before, close | {field: close[field] + 1}], None)


def test_a_closed_period_cannot_reopen_or_close_again():
    first, close = run([auction(1, 2), CLOSE]).settlements
    assert_fails_at_last([first, close, first | {"seq": 3, "id": "2"}], "reopened")
    assert_fails_at_last([first, close, first | {"seq": 3, "id": "2", "period": "2025-12"}], "reopened")
    assert_fails_at_last([first, close, close | {"seq": 3}], "reopened")


def test_one_micro_is_noticed_in_sums_beyond_64_bits():
    (sale,) = run([auction(1, 1)]).settlements
    huge = sale | {"price_micros": 9 * 10**18, "payout_micros": 72 * 10**17, "fee_micros": 18 * 10**17}
    sales = [huge | {"seq": seq, "id": str(seq)} for seq in (1, 2, 3)]
    totals = {"revenue": 27 * 10**18, "share": 216 * 10**17, "payout": 216 * 10**17, "fee": 54 * 10**17}
    close = run([auction(1, 1), CLOSE]).closes[0] | {f"total_{name}_micros": total for name, total in totals.items()}
    close |= {"seq": 4, "auctions": 3, "sales": 3, "floor_deficit_micros": totals["payout"]}
    assert audited([*sales, close]).closes == 1
    assert_fails_at_last([*sales, close | {"total_revenue_micros": totals["revenue"] + 1}], "total_revenue_micros")


@pytest.mark.parametrize("value", [b"", b"{", b"[]", b'{"type":"auction"}', b'{"type":"auction","seller":"\xff"}'])
def test_what_is_not_a_settlement_fails(value):
    with pytest.raises(AuditFailure, match="not a settlement") as failure:
        Auditor().check(value)
    assert failure.value.record == value


def test_the_audit_shares_no_code_with_the_engine():
    script = "import sys, stream_app.books.audit; print(*sys.modules)"
    modules = subprocess.run([sys.executable, "-c", script], capture_output=True, text=True, check=True).stdout.split()
    assert not {"stream_app.market.money", "stream_app.engine", "stream_app.wire"} & set(modules)


@pytest.mark.parametrize("policy", ["refund", "prefix"])
@pytest.mark.parametrize(("more", "problem"), [(-1, "short payout"), (1, "excess payout")])
def test_a_payout_between_the_cost_and_the_share_is_held_to_its_mu(policy, more, problem):
    first, sale = run(
        [auction(1, 1, cost=9, reserve=1), auction(2, 5, 5, cost=1)], contract={"policy": "prefix"}
    ).settlements
    first |= {"policy": policy, "mu": 0}
    sale = paid(sale, 2_149_000 - sale["payout_micros"]) | {"policy": policy, "mu": 0.383}  # 1 + 0.383 × (4 − 1)
    assert audited([first, sale]).sales == 2
    assert_fails_at_last([first, paid(sale, more)], problem)
    assert_fails_at_last([first, paid(sale, more) | {"mu": None}], "mu is missing")
    assert audited(map(as_released, [first, paid(sale, more)])).sales == 2


def test_a_period_that_was_open_at_the_upgrade_passes(honest):
    records = honest.settlements
    assert audited([*map(as_released, records[:700]), *records[700:]]).auctions == 1500


def test_the_holdout_takes_nothing_from_the_bank():
    auctions = [auction(1, 1, cost=1, reserve=1), auction(2, 9, 5, cost=1, reserve=1, arm="holdout")]
    first, second = run(auctions, contract={"policy": "adaptive", "learning": "outcomes"}).settlements
    assert audited([first, second]).sales == 2
    assert_fails_at_last([first, paid(second, -first["bank_micros"])], "short payout")


@pytest.mark.parametrize("zone", ["America/New_York", "Asia/Tokyo", "America/Santiago"])
@pytest.mark.parametrize("period", ["day", "week", "month"])
def test_periods_pass_through_a_change_of_zone_and_daylight_saving(zone, period):
    result = run([auction("first", 2)], period=period).restart(period=period, time_zone=zone)
    result.feed([*(auction(n, 2, ts=MONDAY + n * DAY // 3) for n in range(1100)), CLOSE])
    assert audited(result.settlements).closes == len(result.closes)


def test_a_closed_month_cannot_reopen_in_another_zone():
    first, close = run([auction(1, 2), CLOSE]).settlements
    assert_fails_at_last([first, close, first | {"seq": 3, "id": "2", "time_zone": "America/New_York"}], "reopened")


def test_an_order_changes_the_terms_inside_a_period_only_until_money_moves():
    unsold, sale, other = run([auction(1), contract("c", MONDAY, alpha=0.1), auction(2, 5), auction(3)]).settlements
    assert audited([unsold, sale, other]).records == 3
    assert_fails_at_last([unsold, sale, other | {"alpha": 0.3, "contract": "d"}], "changed inside period")


@pytest.mark.parametrize("kind", ["reversal", "adjustment", "close"])
def test_every_amount_of_an_order_or_its_close_is_checked(eventful, kind):
    def is_wanted(record):
        return record["type"] == kind and (kind != "close" or {"reversals", "adjustments"} <= record.keys())

    before, record = up_to(eventful.settlements, is_wanted)
    numbers = [field for field, value in record.items() if type(value) is int and field not in ("ts", "sale_ts")]
    assert len(numbers) >= 6
    for field in numbers:
        assert_fails_at_last([*before, record | {field: record[field] + 1}], None)


@pytest.mark.parametrize("more", [-1, 1])
def test_any_reversal_that_takes_back_one_micro_more_or_less_is_caught(eventful, more):
    reversals = [record for record in eventful.settlements if record["type"] == "reversal"]
    assert {record["sale_period"] == record["period"] for record in reversals} == {True, False}
    for record in reversals:
        altered, is_late = paid(record, more), record["sale_period"] != record["period"]
        if is_late and -altered["payout_micros"] in (record["sale_share_micros"], record["sale_cost_micros"]):
            continue  # as much as is taken once a closed period's own figures are forgotten
        before = eventful.of(record["seller"])[: record["seq"] - 1]
        assert_fails_at_last([*before, altered], "the reversal takes back")


@pytest.mark.parametrize(
    ("changes", "problem"),
    [
        ({"sale_seq": 2}, "seq 2 is no earlier sale"),
        ({"sale_seq": 9}, "no earlier sale"),
        ({"sale_seq": -4}, "no earlier sale"),
        ({"sale_id": "other"}, "another id, cost, price or payout"),
        ({"price_micros": -6_000_000, "fee_micros": -2_000_000}, "another id, cost, price or payout"),
        ({"sale_period": "2025-12"}, "is of period 2026-01"),
        ({"currency": "EUR"}, "another currency or unit"),
        ({"unit": "cpm"}, "another currency or unit"),
    ],
)
def test_a_reversal_is_held_to_the_real_sale(changes, problem):
    result = run([auction(1, 5, 5), auction(2)])
    result.feed([reversal(result.settlements[0], MONDAY + 40 * DAY)])
    *before, last = result.settlements
    assert_fails_at_last([*before, last | changes], problem)


def test_a_seller_can_be_excused_a_reversal_that_misstated_its_sale_and_nothing_else():
    result = run([auction(1, 5, 5), auction(2, 5, 5)])
    first, second = result.settlements
    result.feed([reversal(paid(first, -1), MONDAY + 40 * DAY), reversal(second, MONDAY + 40 * DAY), CLOSE])
    assert_fails_at_last(result.settlements[:4], "than its reversal states")
    assert audited(result.settlements, excused=["s"]).closes == 2
    with pytest.raises(AuditFailure, match="excess payout"):
        audited([paid(first, 1)], excused=["s"])


def test_a_sale_reversed_twice_or_an_adjustment_booked_twice_is_caught():
    result = run([auction("1", 5, 5), order("adjustment", "1", amount=5)])
    result.feed([reversal(result.settlements[0], id="1")])
    _, adjustment, reversed_once = records = result.settlements
    assert_fails_at_last([*records, reversed_once | {"seq": 4, "id": "other"}], "reversed twice")
    assert_fails_at_last([*records, adjustment | {"seq": 4}], "adjustment '1' is settled twice")
    assert audited([*records, adjustment | {"seq": 4}], excused=["s"]).records == 4


@pytest.mark.parametrize("policy", POLICIES)
def test_a_reversal_that_errs_for_the_seller_of_a_period_long_closed_passes(policy):
    result = run(market(4, 400, [policy], days=45, applied=0.5), **settings())
    sales = [record for record in result.auctions if record["sold"]]
    result.feed([reversal(sale, MONDAY + 50 * DAY) for sale in sales])
    assert audited(result.settlements).reversals == len(sales) > 100


@pytest.mark.parametrize("key", [b'"payout_micros":9', b'"payout\\u005fmicros" : 9', b'"later":1,"later":2'])
def test_a_repeated_key_is_caught(key):
    (value,) = run([auction("a,b", 2)]).values
    Auditor().check(value.replace(b"{", b'{"later":{"seq":[1,2]},'))
    with pytest.raises(AuditFailure, match="is repeated"):
        Auditor().check(value.replace(b"{", b"{%s," % key))


@pytest.mark.parametrize("key", [b"other", b""])
def test_a_kafka_key_that_is_not_the_seller_is_caught(key):
    with pytest.raises(AuditFailure, match="the Kafka key"):
        Auditor().check(run([auction(1, 2)]).values[0], key)


@pytest.mark.parametrize(("seed", "unsold", "size"), [(1, "publish", 10**6), (1, "publish", 90), (2, "count", 100)])
def test_every_kind_of_settlement_passes_in_batches_of_any_size(seed, unsold, size):
    records = every_kind(seed, unsold=unsold).settlements
    marks = {"offer_above_price", "cleared", "auction_ts", "won_by", "unshown_seq", "paused", "counts_in", "payee"}
    assert marks <= {key for record in records for key in record}
    assert audited(records, size=size).records == len(records)


def test_what_a_worker_writes_is_read_in_columns():
    values = every_kind(1, unsold="publish").values
    (batch,) = batches_of(values, len(values))
    is_plain = [b'"auction"' in each and not re.search(rb'\\|"unshown_seq"|"early"', each) for each in values]
    assert batch.auctions.is_read.tolist() == is_plain


def test_the_columns_read_no_damaged_record_otherwise_than_the_json_library():
    rng, damaged = random.Random(1), []
    for value in every_kind(1, unsold="publish").values * 20:
        value = value.replace("ü".encode(), b"u")  # a batch that is not UTF-8 is not read in columns at all
        at, byte = rng.randrange(len(value)), bytes([rng.choice(b'019-.,:"\\{} \ntfe')])
        again = b"," + rng.choice(value[1:-1].split(b",")) + b"}"
        changes = value[:at] + byte + value[at + 1 :], value[:at] + byte + value[at:], value[:at] + value[at + 1 :]
        damaged.append(rng.choice([*changes, value[:at] + b"}", value[:-1] + again]))
    (batch,) = batches_of(damaged, len(damaged))
    columns = batch.auctions
    assert 100 < columns.is_read.sum() < len(damaged) / 2
    for row in np.flatnonzero(columns.is_read).tolist():
        entry = read_entry(damaged[row])
        assert columns.terms[columns.terms_index[row]] == entry.terms
        for name in ("seq", "ts", "sold", "late", "cost_micros", "price_micros", "payout_micros", "bank_micros"):
            assert columns[name][row] == getattr(entry, name)
        for name in ("seller", "id", "winner", "segment", "arm"):
            assert columns.text(name)[row] == (getattr(entry, name) or "")


def has_binding_offer(record):
    return record.get("sold") and record.get("offer_micros") == record["payout_micros"] > record["cost_micros"]


@pytest.mark.parametrize(
    ("is_wanted", "change", "problem"),
    [
        (has_binding_offer, lambda it: paid(it, -1), "short payout: the offer was"),
        (has_binding_offer, lambda it: paid(it, 1), "excess payout"),
        (lambda it: it.get("offer_above_price"), {"offer_above_price": False}, "offer_above_price should be true"),
        (lambda it: it.get("sold") and it["price_micros"] < it["reserve_micros"], {"cleared": False}, "below the res"),
        (lambda it: "auction_ts" in it and "unshown_seq" not in it, {"auction_ts": None}, "this sale has none"),
        (lambda it: it.get("won_by"), lambda it: paid(it, 5), "an unsold auction has"),
        (lambda it: it.get("won_by"), {"unshown": False}, "not unshown has won_by"),
        (lambda it: "unshown_seq" in it, {"winner": "another"}, "is no unshown win"),
        (lambda it: "unshown_seq" in it, {"unshown_seq": 1}, "is no unshown win"),
        (lambda it: "unshown_seq" in it, {"unshown_seq": None, "auction_ts": 1}, "settled twice"),
        (lambda it: it["type"] == "reversal", {"winner": "another"}, "another winner"),
        (lambda it: it["type"] == "reversal" and "counts_in" in it, {"counts_in": None}, "counts_in is missing"),
        (
            lambda it: it["type"] == "adjustment" and it["period"] > "2026-01-08",
            {"counts_in": "2026-01-05"},
            "waits to",
        ),
        (lambda it: it["type"] == "close" and "unshown" in it, {"unshown": 99}, "unshown is 99"),
        (lambda it: it["type"] == "close", {"unsold_counted": 1}, "auctions is"),
        (lambda it: it["type"] == "close", {"unit_assumed": 1}, "unit_assumed is 1"),
        (lambda it: it["type"] == "finalize", {"payout_micros": 1}, "a marker moves money"),
        (
            lambda it: it["type"] == "finalize" and it["period"] > "2026-01-07",
            {"period": "2026-01-05"},
            "final already",
        ),
    ],
)
def test_offers_impressions_and_finalizing_are_held_to_their_rules(is_wanted, change, problem):
    before, record = up_to(every_kind(1, unsold="publish").settlements, is_wanted)
    own = [each for each in before if each["seller"] == record["seller"]]
    assert_fails_at_last([*own, change(record) if callable(change) else record | change], problem)


def test_a_paused_sale_takes_nothing_from_the_bank():
    log = [auction(1, 1, cost=1, reserve=1), order("pause", "p"), auction(2, 9, 5, cost=1)]
    first, second = run(log).settlements
    assert audited([first, second]).sales == 2
    assert_fails_at_last([first, paid(second, -first["bank_micros"])], "short payout")


def test_a_period_that_a_clock_reset_renames_keeps_its_sales_and_takes_no_closed_label():
    result = run([auction(1, 2, 2), auction(2, 3, 3, ts=MONDAY + 3650 * DAY), order("reset_clock", "c")])
    result.feed([reversal(result.auctions[1], MONDAY), auction(3, 2, 2, ts=MONDAY + 70 * DAY), CLOSE])
    assert (audited(result.settlements).closes, audited(result.settlements).reversals) == (3, 1)
    before, marker = up_to(result.settlements, lambda record: record["type"] == "clock_reset")
    assert_fails_at_last([*before, marker | {"period": "2026-01"}], "reopened")
    assert_fails_at_last([*before, marker | {"former_period": "2030-01"}], "former_period is")


@pytest.mark.parametrize(
    "damaged",
    [
        lambda own, at: [*own[:at], *own[at + 1 :]],
        lambda own, at: [*own[:at], *own[at - 3 :]],
        lambda own, at: [*own[:at], own[at] | {"seq": 10**9}, *own[at + 1 :]],
        lambda own, at: [*own[:at], own[at] | {"period": "2031-01"}, *own[at + 1 :]],
        lambda own, at: [*own[:at], own[at] | {"price_micros": "1"}, *own[at + 1 :]],
        lambda own, at: [*own[:at], paid(own[at], 7), *own[at + 1 :]],
        lambda own, _: [each for each in own if each != next(it for it in own if it["type"] == "close")],
    ],
)
def test_a_fault_stays_in_its_own_period(honest, damaged):
    (book,) = in_memory.audited(as_lines(damaged(honest.of("hybrid"), 20)).splitlines())
    faulty = [period.label for period in book.periods if period.faults]
    assert (faulty[0], faulty[-1] < "2026-01-07", book.periods[-1].closed) == ("2026-01-05", True, True)


def test_no_id_is_lost_as_the_index_is_merged_and_stored(tmp_path):
    rng, files, index = np.random.default_rng(1), (tmp_path / str(number) for number in range(99)), IdIndex()
    keys = id_keys(rng.integers(2**63, size=(30, 5000)), rng.integers(2**63, size=(30, 5000)))
    for step, offsets in enumerate(np.arange(30 * 5000).reshape(30, -1)):
        assert not index.add(IdKeys(keys.hashes[step], keys.checks[step]), offsets.view(np.uint64), offsets)
        if step % 3 == 1:
            index.save(files.__next__)
    some = IdKeys(keys.hashes.ravel()[::97], keys.checks.ravel()[::97])
    assert len(index.files) <= 6
    assert sorted(index.find(some)) == [(at, 97 * at, 97 * at) for at in range(len(some.hashes))]
    assert not list(index.find(IdKeys(some.hashes, some.checks ^ 1)))
