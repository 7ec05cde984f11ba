"""The settings that make a long tail cheap change no money."""

from concurrent.futures import Future

import pytest

from stream_app.engine.learning.retraining import fit_at_once
from stream_app.engine.step import step
from stream_app.wire.input.decode import decode
from tests.markets import CLOSE, DAY, HOUR, MINUTE, MONDAY, as_lines, auction, market, run, settings

LOG = [*market(1), CLOSE]


def without(name, records):
    return [{key: value for key, value in each.items() if key not in name.split()} for each in records]


def test_counted_auctions_have_no_settlement_and_still_train_count_and_guard():
    published, counted = run(LOG, **settings()), run([*LOG, *LOG[:-1]], **settings(unsold="count"))
    assert without("seq", counted.auctions) == without("seq", [each for each in published.auctions if each["sold"]])
    assert without("seq unsold_counted", counted.closes) == without("seq", published.closes)
    assert all(each["unsold_counted"] == each["auctions"] - each["sales"] for each in counted.closes)
    assert (counted.models, counted.seller_windows) == (published.models, published.seller_windows)
    assert counted.reasons == ["duplicate"] * 1500
    assert [each["seq"] for each in counted.of("hybrid")] == list(range(1, len(counted.of("hybrid")) + 1))


def test_a_seller_under_window_min_auctions_publishes_no_window_and_still_counts_for_the_exchange():
    small = [auction(n, 2, seller="small", ts=MONDAY + n * 6 * HOUR) for n in range(12)]
    log = sorted([*market(1, 900, "s"), *small], key=lambda each: each["ts"])
    every, large = run(log), run(log, window_min_auctions=50)
    assert (large.values, large.exchange_windows) == (every.values, every.exchange_windows)
    assert {each["seller"] for each in large.seller_windows} == {"s"}
    assert large.seller_windows[-1] == [each for each in every.seller_windows if each["seller"] == "s"][-1]
    first = large.seller_windows[0]
    assert first["auctions"] == sum(
        first["window_start"] <= each["ts"] < first["window_end"] for each in log if each["seller"] == "s"
    )


def test_delayed_training_is_spread_over_the_sellers_and_takes_effect_that_much_later():
    log = [auction(n, 3, 2, seller=f"s{n % 20}", ts=MONDAY + n * 3000) for n in range(4800)]
    result = run(log, min_history=10, training_delay="10m")
    models = {(each["seller"], each["model"]): each["trained_through"] for each in result.models if each["model"]}
    assert len({through % HOUR // (10 * MINUTE) for through in models.values()}) >= 5
    firsts = {(each["seller"], each["model"]): each["ts"] for each in reversed(result.auctions)}
    assert all(10 * MINUTE < firsts[model] - through <= 12 * MINUTE for model, through in models.items())


def test_a_step_does_not_wait_for_a_delayed_fit():
    def start_fit(job):
        started.append((job, Future()))
        return started[-1][1]

    def feed(first, end):
        records = [auction(n, 3, 2, ts=MONDAY + n * MINUTE) for n in range(first, end)]
        return step(result.book, decode(as_lines(records).splitlines(), MONDAY + DAY), None, start_fit)

    result, started, minute = run([], min_history=10, training_delay="10m"), [], 0
    while not started:
        minute, _ = minute + 1, feed(minute, minute + 1)
    assert set(feed(minute, minute + 9).settlements["model"]) == {0}
    ((job, fitted),) = started
    fitted.set_result(fit_at_once(job).result())
    assert feed(minute + 9, minute + 12).settlements["model"][-1] == 1


@pytest.mark.parametrize("history_cap", [10, 2000])
def test_a_restart_while_a_fit_is_under_way_changes_nothing(history_cap):
    config = settings(training_delay="5h", history_cap=history_cap)
    result = run([], **config)
    for start in range(0, len(LOG), 100):
        result.restart(**config).feed(LOG[start : start + 100])
    assert result.values == run(LOG, **config).values
