import json
import random
from collections import Counter, deque
from dataclasses import replace

import numpy as np
import pytest

from stream_app.engine.rules import Rules
from stream_app.engine.state.book import Book
from stream_app.engine.step import step
from stream_app.wire.input.decode import decode
from stream_app.wire.output.settlements import settlement_values
from tests.markets import CLOSE, DAY, HOUR, MINUTE, MONDAY, auction, exported_whole, run


def test_a_repeat_is_refused_whatever_else_it_says():
    result = run([auction(1, 2), auction(1, 9, currency="EUR")])
    assert (len(result.settlements), result.rejections) == (1, [("1", "duplicate")])


def test_two_sellers_may_use_one_id():
    assert run([auction(1, seller="a"), auction(1, seller="b")]).rejections == []


def test_a_repeat_is_refused_across_a_close_and_opens_no_period():
    result = run([auction(1), CLOSE, auction(1), auction(1, ts=MONDAY + 40 * DAY), CLOSE], cuts=[2])
    assert (len(result.settlements), len(result.rejections)) == (2, 2)


def test_a_repeat_with_a_later_time_closes_nothing():
    assert run([auction(1), auction(1, ts=MONDAY + 40 * DAY)]).closes == []


def test_a_refused_auction_can_be_sent_again_mended():
    result = run([auction(1, currency="EUR"), auction(1, currency="USD")])
    assert (len(result.settlements), result.rejections) == (1, [("1", "currency_mismatch")])


@pytest.mark.parametrize("cap", [1, 2, 6, 64, 300])
def test_without_the_guard_by_time_exactly_the_latest_ids_up_to_the_cap_are_remembered(cap):
    rng, latest, expected = random.Random(cap), deque(maxlen=cap), []
    ids = [str(rng.randrange(2 * cap + 1)) for _ in range(3000)]
    for id in ids:
        if id not in latest:
            latest.append(id)
            expected.append(id)
    result = run([auction(id) for id in ids], cuts=[700, 701], remembered_ids=cap, too_old="settle")
    assert [record["id"] for record in result.auctions] == expected


def reasons(result):
    return Counter(reason for _, reason in result.rejections)


@pytest.mark.parametrize("gap", [0, 1, 1000, HOUR])
@pytest.mark.parametrize("cap", [1, 50, 1000])
def test_no_repeat_is_paid_however_late_it_comes(cap, gap):
    log = [auction(n, ts=MONDAY + n * gap) for n in range(2 * cap + 1000)]
    result = run(log + log, remembered_ids=cap, metrics_step="1d")
    assert (len(result.auctions), reasons(result).total()) == (len(log), len(log))
    assert ("too_old" in reasons(result)) == (gap >= 1000)


def test_a_server_that_lags_by_less_than_remembered_for_loses_nothing():
    log = [auction(f"{lag}-{n}", ts=MONDAY + n * 1000 - lag) for n in range(3000) for lag in (0, 10 * MINUTE - 1)]
    assert run(log, remembered_ids=10).rejections == []
    assert reasons(run(log, remembered_ids=10, remembered_for="5m"))["too_old"] > 2000


def test_too_old_begins_exactly_at_the_newest_forgotten_auction():
    log = [auction(n, ts=MONDAY + n * HOUR) for n in range(30)]
    probes = [auction("then", ts=log[19]["ts"]), auction("just after", ts=log[19]["ts"] + 1)]
    assert run([*log, *probes], remembered_ids=10).rejections == [("then", "too_old")]


def test_what_redrive_has_checked_passes_once_and_only_while_nothing_since_its_check_is_forgotten():
    result = run([auction(n, ts=MONDAY + n * HOUR) for n in range(30)], remembered_ids=10)
    again = [auction(f"old-{n}", revshare={"checked_seq": 30}) for n in range(100)]
    result.feed(again + again)
    assert (len(result.auctions), reasons(result)) == (130, {"duplicate": 100})
    result.feed([*(auction(n, ts=MONDAY + n * HOUR) for n in range(30, 60)), *again])
    assert (len(result.auctions), reasons(result).total()) == (160, 200)


def test_the_memory_shrinks_again_after_a_burst():
    def held():
        return len(next(chunk_batch for chunk_batch in exported_whole(result.book) if chunk_batch.part == "ids").words)

    result = run([auction(f"burst-{n}") for n in range(20_000)], remembered_ids=500)
    assert held() == 20_000
    result.feed([auction(n, ts=MONDAY + n * MINUTE) for n in range(3000)])
    assert held() < 1000


@pytest.mark.parametrize(("before", "after", "expected"), [(1000, 10, "too_old"), (100, 1000, "duplicate")])
def test_a_new_cap_reaches_a_known_seller(before, after, expected):
    log = [auction(n, ts=MONDAY + n * HOUR) for n in range(300)]
    result = run(log[:90], remembered_ids=before).restart(remembered_ids=after)
    result.feed([*log[90:], log[0], log[-1]])
    assert result.rejections == [("0", expected), ("299", "duplicate")]


def test_one_fast_clock_moves_no_period_stops_no_training_and_makes_nothing_too_old():
    def fed(log, times):
        book, decoded = (
            Book(Rules(period="day", remembered_ids=10, min_history=5)),
            decode([json.dumps(each).encode() for each in log], MONDAY + 9 * DAY),
        )
        return step(book, replace(decoded, kafka_times=np.array(times)))

    times = [MONDAY + 2 * HOUR + n * MINUTE for n in range(1000)]
    log = [auction(n, 2, ts=ts + 23 * HOUR * (n == 100)) for n, ts in enumerate(times)]
    outcome, usual = (
        fed([*log, log[100]], [*times, times[-1]]),
        fed([each | {"ts": ts} for each, ts in zip(log, times, strict=True)], times),
    )
    assert ([why.reason for _, why in outcome.rejections], outcome.closes, outcome.models) == (
        ["duplicate"],
        [],
        usual.models,
    )
    assert [n for n, value in enumerate(settlement_values(outcome).unpacked()) if b'"early":true' in value] == [100]


@pytest.mark.parametrize("in_order", [1, -1])
def test_a_slot_and_its_bare_id_are_one_auction_in_either_order(in_order):
    slot = {"auction_id": "X", "slot": "top"} | {key: value for key, value in auction("X", 2).items() if key != "id"}
    result = run([slot, auction("X", 2)][::in_order])
    assert (len(result.auctions), result.reasons) == (1, ["duplicate"])
    assert len(run([slot, slot | {"slot": "side"}]).auctions) == 2


@pytest.mark.parametrize(("untimed", "paid"), [("reject", 1), ("settle", 2)])
def test_a_record_with_no_time_of_its_own_is_not_paid_again_once_its_id_is_forgotten(untimed, paid):
    log = [auction(id, 2, ts=MONDAY + n * HOUR, revshare_untimed=True) for n, id in enumerate("abcdefa")]
    result = run(log, remembered_ids=2, untimed=untimed)
    assert [each["id"] for each in result.auctions].count("a") == paid


@pytest.mark.parametrize("mark", [8, 10**9])
def test_a_mark_above_the_sellers_seq_never_lets_a_repeat_through(mark):
    marked, log = auction("m", 2, revshare={"checked_seq": mark}), []
    for n in range(1, 15):
        log += [marked, auction(n, ts=MONDAY + n * HOUR)]
    assert [each["id"] for each in run(log, remembered_ids=2).auctions].count("m") == 1
