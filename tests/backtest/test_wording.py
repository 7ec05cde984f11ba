from pathlib import Path

import pytest
from msgspec.structs import replace

from stream_app.backtest.options import Options
from stream_app.backtest.results import Intervals
from stream_app.backtest.run import backtest
from stream_app.backtest.wording import amount, answer, log_names, percent
from stream_app.logs.synthetic import Market, market_auctions


def totals(**market):
    return backtest(market_auctions(Market(sellers=1, **market)), Options([0.2], sweep=False)).totals(0.2)


@pytest.fixture
def answer_with():
    level = totals(auctions=2_000, cost_level=0)

    def changed(result, lift, low, high):
        profit, lifts = round(result.profit_micros * (1 + lift)), replace(result.lift, profit=lift)
        return replace(result, profit_micros=profit, lift=lifts, interval=Intervals((low, high)))

    return lambda **lifts: answer(level | {name: changed(level[name], *lift) for name, lift in lifts.items()})


def test_it_leads_with_the_winner_and_names_the_losers(answer_with):
    first, *_, last = answer_with(adaptive=(0.2, 0.1, 0.3), hybrid=(-0.1, -0.2, -0.05))
    assert (
        first == "At α = 0.2, adaptive would have earned 20.0% more profit than naive (95% interval +10.0% to +30.0%)."
    )
    assert last == "Clearly behind naive: hybrid (-10.0%)."


def test_policies_whose_intervals_overlap_share_the_verdict(answer_with):
    first, second, *_ = answer_with(adaptive=(0.22, 0.2, 0.24), hybrid=(0.21, 0.19, 0.23), prefix=(0.1, 0.09, 0.11))
    assert first == (
        "At α = 0.2, adaptive and hybrid would have earned 21.0% to 22.0% more profit than naive, and tie within noise."
    )
    assert "by what they promise" in second


def test_a_tie_behind_refund_is_a_tie_too(answer_with):
    sentences = answer_with(refund=(0.5, 0.4, 0.6), hybrid=(0.1, 0.05, 0.15), prefix=(0.12, 0.1, 0.14))
    assert sentences[0].startswith("At α = 0.2, refund would")
    assert "every sale, prefix and hybrid would have earned 10.0% to 12.0% more" in sentences[-1]


def test_what_rounds_to_zero_has_no_sign():
    assert [percent(each) for each in (-4e-5, 4e-5, -0.0, -6e-5, 0.2)] == ["0.00%", "0.00%", "0.0%", "-0.01%", "+20.0%"]
    assert (percent(-4e-5, ""), amount(-4_000), amount(-6_000)) == ("0.00%", "0.00", "-0.01")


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
    assert words in answer(totals(**{"auctions": 200, **market}))[0]
