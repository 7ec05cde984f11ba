from pathlib import Path

import pytest
from msgspec.structs import replace

from stream_app.backtest.options import Options
from stream_app.backtest.results import Intervals
from stream_app.backtest.run import backtest
from stream_app.backtest.wording import amount, log_names, percent, verdict
from stream_app.logs.synthetic.lines import Market, market_auctions


def totals(**market):
    return backtest(market_auctions(Market(sellers=1, **market)), Options([0.2], sweep=False)).totals(0.2)


@pytest.fixture
def answer_with():
    level = totals(auctions=2_000, cost_level=0)

    def changed(result, lift, low, high):
        profit, lifts = round(result.profit_micros * (1 + lift)), replace(result.lift, profit=lift)
        return replace(result, profit_micros=profit, lift=lifts, interval=Intervals((low, high)))

    return lambda **lifts: verdict(level | {name: changed(level[name], *lift) for name, lift in lifts.items()})


def test_it_leads_with_the_winner_and_names_the_losers(answer_with):
    first, *_, last = answer_with(adaptive=(0.2, 0.1, 0.3), hybrid=(-0.1, -0.2, -0.05))
    assert (
        first == "At α = 0.2, adaptive would have earned 20.0% more profit than naive (95% interval +10.0% to +30.0%)."
    )
    assert last == "Clearly behind naive: hybrid (-10.0%)."


def test_among_policies_that_tie_it_names_one_and_says_why(answer_with):
    sentences = answer_with(adaptive=(0.2, 0.18, 0.22), hybrid=(0.21, 0.19, 0.23), refund=(0.22, 0.2, 0.24))
    first, _, tie, same_promise, looser_promise = sentences
    assert first.startswith("At α = 0.2, adaptive would have earned 20.0% more")
    assert tie == "Within noise of it: hybrid (+21.0%) and refund (+22.0%)."
    assert same_promise.startswith("Prefer adaptive to hybrid: the promise is the same, but adaptive corrects")
    assert looser_promise == "Prefer adaptive to refund: it promises sellers more."


def test_a_tie_behind_refund_is_broken_too(answer_with):
    sentences = answer_with(refund=(0.5, 0.4, 0.6), hybrid=(0.12, 0.05, 0.15), adaptive=(0.1, 0.08, 0.14))
    assert sentences[0].startswith("At α = 0.2, refund would")
    assert "every sale, adaptive would have earned 10.0% more" in sentences[-1]


def test_what_rounds_to_zero_has_no_sign():
    assert [percent(each) for each in (-4e-5, 4e-5, -0.0, -6e-5, 0.2)] == ["0.00%", "0.00%", "0.0%", "-0.01%", "+20.0%"]
    assert (percent(-4e-5, ""), amount(0), amount(-6_000)) == ("0.00%", "0.00", "-0.0060")


def test_many_logs_are_named_briefly_whatever_their_names():
    assert log_names([Path(f"folder/{name}.csv") for name in "a\udcffcde"]) == "a.csv, ?.csv, c.csv and 2 more"


def test_a_lift_within_the_noise_is_not_a_win(answer_with):
    first, second = answer_with(refund=(0.05, -0.01, 0.1))
    assert "no policy would have earned clearly more" in first
    assert "refund's +5.0%, but it may be noise" in second


def test_when_refund_wins_it_offers_the_best_policy_with_the_stronger_promise(answer_with):
    sentences = answer_with(refund=(0.2, 0.1, 0.3), hybrid=(0.1, 0.05, 0.15))
    assert sentences[-1].startswith("If sellers must get their cost on every sale, hybrid would have earned 10.0%")


@pytest.mark.parametrize(("market", "words"), [({"auctions": 20}, "too few sales"), ({"thickness": 0}, "nothing")])
def test_it_says_when_there_is_nothing_to_measure(market, words):
    assert words in verdict(totals(**{"auctions": 200, **market}))[0]
