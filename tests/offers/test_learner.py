import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from stream_app.logs.synthetic.rivals import Rival, WrapperMarket
from stream_app.market.offers.chance import fit_chance
from stream_app.market.offers.training import Situation, Wins, fit_takes

STEADY = Situation(200_000, 0, 5000, bank=0, wins_per_day=1e6, days_left=10, days_to_next_training=1 / 24)


def tried(rival, count=8000):
    """Wins at takes from 0 to 0.5, as the market has them and as the learner does."""
    wins = WrapperMarket(rival, count, seed=3).wins()
    offers = wins.prices * np.random.default_rng(4).uniform(0.5, 1, count)
    shown = rival.chance(wins, offers) > wins.luck
    columns = wins.prices * 1e6, np.zeros(count), offers * 1e6, shown, wins.segments
    return wins, Wins(*(column.astype(np.int64) for column in columns))


def average_take_and_gain(rival, situation=STEADY):
    wins, sample = tried(rival)
    table = fit_takes(sample, len(rival.segment_levels), situation)
    takes = table[2 + wins.segments, np.searchsorted(table[0], sample.prices, side="right") - 1] / 10_000
    takes = np.clip(takes + np.where(wins.numbers % 2, 0.05, -0.05), 0, 0.5)  # as offers vary them
    revenues, fixed = (wins.prices * rival.chance(wins, (1 - take) * wins.prices) for take in (takes, 0.2))
    return np.average(takes, weights=revenues), revenues.sum() / fixed.sum() - 1


@pytest.mark.parametrize("rival", [Rival(), Rival(0.7, 0.8, 0.3, (0.5, 1, 1.4)), Rival(level=0.5, resold=0.4)])
def test_the_takes_average_alpha_and_win_more_revenue_than_a_fixed_one(rival):
    take, gain = average_take_and_gain(rival)
    assert take == pytest.approx(0.2, abs=0.015)
    assert gain > 0.02


def test_a_full_bank_is_won_back_by_higher_takes():
    assert average_take_and_gain(Rival(), STEADY._replace(bank=5 * 10**9))[0] > 0.23


@pytest.mark.parametrize("resold", [0, 0.4])
def test_a_rival_that_resells_our_buyer_is_seen_even_where_no_other_can_compete(resold):
    _, sample = tried(Rival(level=0.5, resold=resold))
    chance = fit_chance(sample.prices * 1.0, sample.segments, sample.offers / sample.prices, sample.shown, 1)
    at_a_tenth, at_three_tenths = chance.at(np.array([5e6]), np.array([0]), np.array([0.9, 0.7]))
    assert at_three_tenths / at_a_tenth == pytest.approx(1 - resold, abs=0.08)


amounts = st.sampled_from([0, 1, 999_999, 10**6, 10**14])


@pytest.mark.filterwarnings("error")
@given(
    st.lists(st.tuples(amounts, amounts, amounts, st.integers(0, 1), st.integers(-1, 1)), min_size=1, max_size=6),
    st.sampled_from([(0, 0, 0), (200_000, 2000, 2000), (200_000, 1000, 2500), (999_900, 0, 9999)]),
    st.sampled_from([0, 10**18]),
    st.sampled_from([0, 1e9]),
)
def test_any_wins_give_takes_within_the_contracts_range(rows, terms, bank, daily):
    table = fit_takes(Wins(*np.array(rows * 60).T), 2, Situation(*terms, bank, daily, 0.5, 0.04))
    assert table[0, 0] == 0 <= np.diff(table[0]).min()
    assert terms[1] <= table[1:].min() <= table[1:].max() <= terms[2]
