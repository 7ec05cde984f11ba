import random
from operator import itemgetter

import pytest

from tests.markets import CLOSE, DAY, POLICIES, auction, market, run, settings

CONFIG = settings(history_cap=40, remembered_ids=30, metrics_step="3h")


def eventful(seed):
    """A market with repeats, foreign currencies and orders to close among its auctions."""
    rng, records = random.Random(seed), []
    for each in market(seed, count=900, applied=0.1, first_price=0.1, late=0.05):
        records.append(each | {"currency": "EUR"} if rng.random() < 0.02 else each)
        if rng.random() < 0.05:
            records.append(rng.choice(records[-300:]))
        if rng.random() < 0.004:
            records.append(CLOSE | {"sellers": rng.sample(POLICIES, 2), "through": each["ts"] + DAY})
    return [*records, CLOSE]


def outputs(result):
    newest_windows = {window["window_end"]: window["policies"] for window in result.exchange_windows}
    total = result.exchange_windows[-1]["total"]
    return result.values, result.models, result.seller_windows, result.rejections, newest_windows, total


@pytest.mark.parametrize(("seed", "batches"), [(1, 2), (2, 7), (3, 60), (4, None)])
def test_any_cutting_into_batches_gives_the_same_output(seed, batches):
    records = eventful(seed)
    cuts = sorted(random.Random(seed).choices(range(len(records)), k=batches)) if batches else range(len(records))
    assert outputs(run(records, cuts, **CONFIG)) == outputs(run(records, **CONFIG))


def test_a_sellers_output_does_not_depend_on_other_sellers():
    records = eventful(5)
    together = run(records, **CONFIG)
    for seller in POLICIES:
        alone = run([record for record in records if record.get("seller", seller) == seller], **CONFIG)
        assert alone.settlements == together.of(seller)
        assert alone.models == [model for model in together.models if model["seller"] == seller]


def test_every_auction_is_settled_or_refused_and_seq_has_no_gaps():
    records = eventful(6)
    result = run(records, **CONFIG)
    assert len(result.auctions) + len(result.rejections) == sum("id" in record for record in records)
    assert {reason for _, reason in result.rejections} == {"duplicate", "currency_mismatch", "too_old"}
    for seller in POLICIES:
        assert [record["seq"] for record in result.of(seller)] == list(range(1, len(result.of(seller)) + 1))


@pytest.mark.parametrize("policy", POLICIES)
def test_no_reserve_depends_on_its_own_or_a_later_auctions_bids(policy):
    auctions, others = (market(seed, count=200, sellers=[policy], late=0.05) for seed in (7, 8))
    original = run(auctions, **settings(history_cap=40)).auctions
    reserves = list(map(itemgetter("reserve_micros"), original))
    retrained = [row for row in range(1, 200) if original[row]["model"] != original[row - 1]["model"]]
    for row in [20, *retrained[:5], retrained[2] + 1]:
        rebid = [each | {"bids": other["bids"]} for each, other in zip(auctions, others, strict=True)]
        changed = [
            each["reserve_micros"] for each in run(auctions[:row] + rebid[row:], **settings(history_cap=40)).auctions
        ]
        assert changed[: row + 1] == reserves[: row + 1]
        assert changed != reserves


def test_an_empty_batch_gives_nothing():
    assert run([]).settlements == run([CLOSE]).settlements == []


def test_an_order_takes_effect_at_its_place_among_the_auctions():
    result = run([auction(1), auction(2, seller="t"), CLOSE | {"sellers": ["s"]}, auction(3), auction(4, seller="t")])
    assert [(each.get("id"), each.get("late")) for each in result.settlements] == [
        ("1", False),
        ("2", False),
        (None, None),
        ("3", True),
        ("4", False),
    ]
