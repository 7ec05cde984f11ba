from fractions import Fraction

import pytest

from stream_app.engine.inputs import Batch
from stream_app.engine.learning import retraining
from stream_app.engine.rules import Rules
from stream_app.engine.state.book import Book
from stream_app.engine.step import step
from stream_app.logs.synthetic.lines import Market, market_auctions
from stream_app.market.quotes import reserve_of
from tests.market import reference
from tests.markets import DAY, HOUR, MINUTE, MONDAY, POLICIES, auction, exported_whole, market, run, settings


def steady(name, count, start, length, price=2):
    return [auction(f"{name}{i}", price, ts=start + i * length // count, cost=0.4) for i in range(count)]


def history_of(result):
    return next(part for part in exported_whole(result.book) if part.part == "history").words.reshape(-1, 4)


def observed(stated):
    bids = sorted((round(bid["price"] * 10**6) for bid in stated["bids"]), reverse=True)
    return 0, bids[0] if bids else -1, bids[1] if bids[1:] else 0


@pytest.mark.parametrize(("count", "model", "reserve"), [(49, 0, 500_000), (50, 1, 2_000_000)])
def test_a_seller_gets_the_grossed_up_cost_until_it_has_enough_history(count, model, reserve):
    result = run([*steady("a", count, MONDAY, HOUR), auction("next", cost=0.4, ts=MONDAY + HOUR)])
    assert {record["reserve_micros"] for record in result.auctions[:-1]} == {500_000}
    assert (result.auctions[-1]["model"], result.auctions[-1]["reserve_micros"]) == (model, reserve)


def test_a_model_is_withdrawn_once_its_history_is_too_old():
    probes = [auction(hours, cost=0.4, ts=MONDAY + hours * HOUR) for hours in (1, 24, 26)]
    result = run([*steady("a", 60, MONDAY, HOUR), *probes])
    assert [record["reserve_micros"] for record in result.auctions[-3:]] == [2_000_000, 2_000_000, 500_000]
    assert (result.models[-1]["samples"], result.models[-1]["curve_costs_micros"]) == (0, [])


@pytest.mark.parametrize("policy", POLICIES[:5])
def test_each_reserve_is_the_brute_force_one_for_the_history_before_its_boundary(policy):
    auctions = market(policy, count=130, sellers=[policy], applied=0.1)
    result = run(auctions, **settings())
    models = {model["model"]: model for model in result.models}
    for stated, record in zip(auctions, result.auctions, strict=True):
        boundary = stated["ts"] - stated["ts"] % (6 * HOUR)
        history = [observed(each) for each in auctions if boundary - DAY <= each["ts"] < boundary]
        if len(history) >= 10 and "reserve" not in stated:
            model = models[record["model"]]
            mu = Fraction(str(model["mu"].get(policy, 0)))
            assert (model["samples"], model["trained_through"]) == (len(history), boundary)
            assert record["reserve_micros"] == reference.reserve(
                policy, history, record["cost_micros"], mu, Fraction(1, 5)
            )
    assert len(models) > 8


def test_the_published_model_gives_the_reserve_that_the_engine_uses():
    result = run(market(1, sellers=POLICIES[:5]), **settings(alpha=0.123457))
    models = {(model["seller"], model["model"]): model for model in result.models}
    for record in result.auctions:
        assert reserve_of(models[record["seller"], record["model"]], record["cost_micros"]) == record["reserve_micros"]


def test_a_busy_seller_is_trained_on_an_even_sample_of_its_whole_history():
    """Each auction's bid is its minute, so the stored sample shows when it was drawn."""
    auctions = [auction(minute, minute, ts=MONDAY + minute * MINUTE) for minute in range(5 * 1440 + 1)]
    result = run(auctions, history_cap=200)
    minutes = [top // 10**6 for _, _, top, _ in history_of(result).tolist()]
    assert len(minutes) == 200
    assert 160 <= result.models[-1]["samples"] <= 200
    for quarter in range(4 * 1440, 5 * 1440, 360):
        assert 25 <= sum(quarter <= minute < quarter + 360 for minute in minutes) <= 75


def test_the_sample_does_not_depend_on_the_bids():
    histories = [history_of(run(steady("a", 900, MONDAY, DAY, price), history_cap=60)) for price in (1, 9)]
    assert histories[0][:, 0].tolist() == histories[1][:, 0].tolist()


def test_a_seller_that_has_calmed_down_after_a_burst_is_trained_on_its_recent_auctions():
    burst, calm = steady("burst", 20_000, MONDAY, HOUR), steady("calm", 200, MONDAY + DAY, 2 * DAY)
    assert run([*burst, *calm], history_cap=200).models[-1]["samples"] >= 90  # of 100 in the last day


def test_a_change_of_currency_starts_the_history_afresh():
    result = run(
        steady("yen", 120, MONDAY + 22 * HOUR, 2 * HOUR, price=300), period="day", contract={"currency": "JPY"}
    )
    result.restart(period="day").feed([*steady("usd", 60, MONDAY + DAY, HOUR), auction(1, ts=MONDAY + DAY + HOUR)])
    reserves = [record["reserve_micros"] for record in result.auctions]
    assert (reserves[119], set(reserves[120:-1]), reserves[-1]) == (300_000_000, {500_000}, 2_000_000)


def test_training_sellers_in_portions_changes_nothing(monkeypatch):
    def outputs():
        outcome = step(Book(Rules()), Batch.of(market_auctions(Market(auctions=3000, sellers=8, days=0.3))))
        return outcome.settlements.tobytes(), outcome.models

    together = outputs()
    monkeypatch.setattr(retraining, "_SAMPLES_A_JOB", 150)
    assert outputs() == together
    assert sum(model.samples > 0 for _, model in together[1]) > 20


def test_a_shorter_retrain_every_applies_at_once():
    result = run(steady("a", 100, MONDAY, HOUR), retrain_every="1w").restart(retrain_every="10m")
    result.feed([auction("next", ts=MONDAY + HOUR + 10 * MINUTE)])
    assert result.auctions[-1]["model"] == 1


@pytest.mark.parametrize(("before", "after"), [(500, 60), (60, 500)])
def test_a_new_history_cap_reaches_a_known_seller(before, after):
    result = run(steady("a", 700, MONDAY, HOUR), history_cap=before).restart(history_cap=after)
    result.feed(steady("b", 700, MONDAY + HOUR, 2 * HOUR))
    assert len(history_of(result)) == after
