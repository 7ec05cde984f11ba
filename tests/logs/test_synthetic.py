import json
from collections import Counter
from dataclasses import replace

import numpy as np
import pytest

from stream_app.logs.synthetic.lines import Market, market_auctions, market_lines, write_market
from stream_app.support.errors import UsageError
from stream_app.wire.input.decode import decode

MONDAY = 1_767_571_200_000
DAY = 86_400_000
SMALL = Market(auctions=2_000, sellers=5, seed=3)
ONE_SELLER = Market(auctions=40_000, sellers=1, seed=4)


def text(market):
    return b"".join(market_lines(market))


def records(market):
    return [json.loads(line) for line in text(market).splitlines()]


def mean_top_bids(market, parts):
    return [part[part > 0].mean() for part in np.array_split(market_auctions(market).numbers["top"], parts)]


def test_the_seed_decides_the_bytes():
    assert text(SMALL) == text(SMALL) != text(replace(SMALL, seed=4))


def test_times_rise_and_ids_are_unique_across_blocks():
    market = Market(auctions=120_000, days=0.5)
    auctions = market_auctions(market)
    ts = auctions.numbers["ts"]
    assert len(list(market_lines(market))) > 1
    assert len(set(auctions.ids)) == 120_000
    assert (np.diff(ts) >= 0).all()
    assert MONDAY <= ts[0] < MONDAY + 1000
    assert MONDAY + DAY / 2 - 1000 < ts[-1] < MONDAY + DAY / 2


def test_the_columns_are_what_decoding_the_lines_gives():
    decoded, direct = decode(text(SMALL).splitlines(), MONDAY + 9 * DAY), market_auctions(SMALL)
    assert not decoded.rejections
    for column in ("ids", "sellers", "winners", "numbers"):
        assert list(getattr(decoded.auctions, column)) == list(getattr(direct, column))


@pytest.mark.parametrize("thickness", [0, 1.5, 4, 30])
def test_thickness_is_the_mean_number_of_distinct_buyers(thickness):
    auctions = records(replace(SMALL, thickness=thickness))
    buyers = [len({bid["buyer"] for bid in auction["bids"]}) for auction in auctions]
    assert buyers == [len(auction["bids"]) for auction in auctions]
    assert np.mean(buyers) == pytest.approx(thickness, rel=0.05)


def test_the_cost_level_is_the_median_cost_over_the_median_bid():
    auctions = records(replace(SMALL, sellers=1, cost_level=1.4))
    bid = np.median([bid["price"] for auction in auctions for bid in auction["bids"]])
    assert np.median([auction["cost"] for auction in auctions]) / bid == pytest.approx(1.4, rel=0.05)


def test_drift_happens_between_its_two_marks():
    first, second, _, last = mean_top_bids(replace(ONE_SELLER, drift=-0.25, drift_from=0.5, drift_until=0.75), 4)
    assert (second / first, last / first) == pytest.approx((1, 0.75), rel=0.03)


def test_the_wave_repeats_daily():
    morning, evening, next_morning, _ = mean_top_bids(replace(ONE_SELLER, wave=0.3), 4)
    assert morning > 1.4 * evening
    assert next_morning == pytest.approx(morning, rel=0.03)


def test_the_wave_peaks_at_the_hour_asked_for():
    by_quarter_day = mean_top_bids(replace(ONE_SELLER, days=1, wave=0.3, wave_peak=15), 4)
    assert np.argmax(by_quarter_day) == 2


def test_costs_follow_bids_only_when_tied_to_quality():
    def correlation(tie):
        numbers = market_auctions(replace(ONE_SELLER, cost_quality=tie)).numbers
        return np.corrcoef(numbers["cost"], numbers["top"])[0, 1]

    assert abs(correlation(0)) < 0.03
    assert correlation(1) > 0.5


@pytest.mark.parametrize(("options", "share"), [({"skew": 0}, 0.25), ({}, 0.48), ({"largest_share": 0.9}, 0.9)])
def test_the_first_seller_has_the_share_asked_for(options, share):
    sizes = Counter(market_auctions(Market(auctions=20_000, sellers=4, **options)).sellers)
    assert len(sizes) == 4
    assert sizes["seller-1"] / 20_000 == pytest.approx(share, abs=0.015)


def test_writing_reports_its_progress(tmp_path):
    path, progress = tmp_path / "new" / "market.jsonl", []
    write_market(SMALL, path, on_progress=progress.append)
    assert path.read_bytes() == text(SMALL)
    assert progress[-1] == 2_000


@pytest.mark.parametrize("bad", [{"sellers": 0}, {"days": 0}, {"wave": float("nan")}, {"seed": -1}, {"drift": -2}])
def test_a_setting_out_of_range_is_named(bad):
    with pytest.raises(UsageError, match=f"^{next(iter(bad))} should be from"):
        Market(**bad)
