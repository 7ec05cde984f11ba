import json

import numpy as np
import pytest

from stream_app import backtest
from stream_app.logs.synthetic.lines import Market, write_market
from tests.markets import DAY, HOUR, MONDAY, auction, command

ON_IMPRESSION = {"contract": {"bill_on": "impression", "impression_within": "30m", "unit": "cpm"}}


def shown(id, ts):
    return {"type": "impression", "id": str(id), "seller": "s", "ts": ts + 1000}


def test_policies_are_compared_with_the_floors_and_offers_that_the_log_states():
    history = [auction(f"h{index}", 1.0, cost=0.5) for index in range(50)]
    tested = [
        auction(1, 1.0, cost=0.5, reserve=1.5),
        auction(2, 3.0, 2.0, cost=0.5, offer=1.5),
        auction(3, 1.0, cost=0.4),
    ]
    found = backtest(history + [each | {"ts": MONDAY + DAY} for each in tested], alphas=[0.2])
    (logged,) = found["logged"]
    assert [logged[name] for name in ("states_floors", "states_offers", "sold")] == [True, True, 2]
    assert (logged["revenue_micros"], logged["payout_micros"]) == (2_000_000 + 500_000, 1_500_000 + 400_000)
    naive = found["over_logged"][0]  # it sells all three, for 1 + 2 + 1
    assert (naive["profit"], naive["payout"]) == pytest.approx((0.8 / 0.6 - 1, 3.2 / 1.9 - 1))


def test_only_wins_that_were_shown_count_and_they_are_tabled_by_take_and_price():
    records = []
    for id in range(400):
        ts, price, take = MONDAY + id * HOUR, (1, 4)[id % 2], (0.1, 0.3)[id // 2 % 2]
        records.append(auction(id, ts=ts, cleared={"buyer": "b", "price": price}, offer=round(price * (1 - take), 2)))
        records += [shown(id, ts)] * (price == 4 or take == 0.1)
    found = backtest([*records, shown("lost", MONDAY)], ON_IMPRESSION, alphas=[0.2], split=0.5)
    (logged,) = found["logged"]
    cells = {(each["take"], each["price_from_micros"] / 1e6): (each["shown"], each["wins"]) for each in logged["shown"]}
    assert cells == {(0.1, 1): (100, 100), (0.1, 4): (100, 100), (0.3, 1): (0, 100), (0.3, 4): (100, 100)}
    assert [logged[name] for name in ("auctions", "wins", "sold", "revenue_micros")] == [200, 200, 150, 450_000]
    assert max(each["sold"] for each in found["results"]) <= 150
    assert found["rejected"] == {"no_auction": 1}
    assert [each["code"] for each in found["warnings"]] == ["prices_only", "offers_stated"]


def test_an_auction_that_the_log_left_unsold_is_shown_as_often_as_the_wins_were():
    records = []
    for id in range(4000):
        ts = MONDAY + id * 1000
        records += [auction(id, 2, 2, ts=ts, reserve=3 if id % 2 else 1), *[shown(id, ts)] * (id % 8 == 0)]
    found = backtest(records, ON_IMPRESSION, alphas=[0.2])
    assert found["logged"][0]["sold"] == 250
    assert found["results"][0]["sold"] == pytest.approx(500, abs=45)


def test_a_pilot_of_the_stated_length_shows_its_lift_four_times_in_five():
    random = np.random.default_rng(1)
    prices = (random.lognormal(0, 0.5, 3000) * (random.random(3000) < 0.7)).round(4)
    records = [auction(id, price, ts=MONDAY + id * DAY // 1000, pricing="first") for id, price in enumerate(prices)]
    pilots = backtest(records, alphas=[0.2])["logged"][0]["pilots"]
    assert [(each["lift"], each["holdout"]) for each in pilots] == [
        (0.02, 0.05),
        (0.05, 0.05),
        (0.02, 0.5),
        (0.05, 0.5),
    ]
    assert pilots[-1]["days"] == pytest.approx(pilots[-1]["auctions"] / 1000, rel=0.01)
    held_out, others = random.choice(prices, (2, 400, pilots[-1]["auctions"] // 2))
    margins = 1.96 * np.sqrt(2 * held_out.var(axis=1) / held_out.shape[1])
    assert np.mean(1.05 * others.mean(axis=1) - held_out.mean(axis=1) > margins) == pytest.approx(0.8, abs=0.06)


def test_the_command_tells_a_header_bidding_exchange_what_its_log_can_show(capsys, tmp_path):
    write_market(Market(auctions=2000, sellers=1, buyers="wrapper"), log := tmp_path / "log.jsonl")
    (config := tmp_path / "rules.toml").write_text('[contract]\nbill_on = "impression"\nunit = "cpm"')
    status, out, err = command(capsys, "backtest", log, "--config", config, "--no-sweep")
    assert (status, err) == (0, "")
    parts = ["As logged", "by take and price in USD CPM", "How long a pilot must run", "but a pilot can"]
    assert sorted(parts, key=out.index) == parts
    _, out, err = command(capsys, "backtest", log, "--no-sweep", "--json")
    assert list(json.loads(out)["rejected"]) == ["unsupported"]
    assert "bill_on" in err
