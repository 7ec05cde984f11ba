import random
from collections import deque

import pytest

from tests.markets import CLOSE, DAY, MONDAY, auction, run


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
def test_exactly_the_latest_ids_up_to_the_cap_are_remembered(cap):
    rng, latest, expected = random.Random(cap), deque(maxlen=cap), []
    ids = [str(rng.randrange(2 * cap + 1)) for _ in range(3000)]
    for id in ids:
        if id not in latest:
            latest.append(id)
            expected.append(id)
    result = run([auction(id) for id in ids], cuts=[700, 701], remembered_ids=cap)
    assert [record["id"] for record in result.auctions] == expected
