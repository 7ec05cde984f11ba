import gzip
import hashlib
import json
import random
import re
from itertools import pairwise
from pathlib import Path

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from stream_app.cluster.restore import rebuilt_book
from stream_app.engine.inputs import Close
from stream_app.engine.metrics.exchange import Exchange
from stream_app.engine.rules import Rules
from stream_app.engine.state.accounts import SELLER
from stream_app.engine.state.book import PartitionState
from stream_app.engine.state.stores import STORES
from stream_app.engine.step import step
from stream_app.engine.views import BookView
from stream_app.market.tally import TALLY_ENTRIES
from stream_app.support.errors import UnusableState
from stream_app.wire.changelog.formats import FORMATS, STATE_FORMAT, TALLIES
from stream_app.wire.changelog.records import Checkpoint, changelog_records
from stream_app.wire.changelog.rollup import decode_contributions, rebuilt_rollup
from stream_app.wire.input.decode import decode
from stream_app.wire.output.orders import close_record
from stream_app.wire.output.settlements import settlement_values
from tests import markets
from tests.worker.harness import MONDAY, auction, market

# Caps that are no multiple of a chunk, and small enough for every ring to wrap.
RULES = Rules(period="day", history_cap=70, min_history=10, remembered_ids=100, metrics_window="5h")
LOG = market(1200, sellers=3)
SET_BY_THE_RESERVE = re.compile("sold|sales|winner|(?!cost_).*_micros")
NOW = MONDAY + 10**10
STORED = sorted((Path(__file__).parent / "stored").glob("format-*.json.gz"))


def records_of(chunk_batches):
    return {
        key: value
        for both in map(changelog_records, chunk_batches)
        for key, value in zip(*(each.unpacked() for each in both), strict=True)
    }


def settle_and_store(latest, lines, rules=RULES):
    """Restore from `latest`, settle, and write the changes back into it."""
    book, *_ = rebuilt_book(rules, latest)
    outcome = step(book, decode(lines, NOW))
    latest |= (written := records_of([*book.export_changes(), Checkpoint(1, 1, len(book)).chunk_batch()]))
    for key in [key for key, value in written.items() if not value]:
        del latest[key]
    return outcome, written


def opened(path):
    sample = json.loads(gzip.decompress(path.read_bytes()))
    latest = {bytes.fromhex(key): bytes.fromhex(value) for key, value in sample["book"].items()}
    return sample, Rules(**sample["rules"]), latest, [line.encode() for line in sample["next_input"]]


@settings(max_examples=15)
@given(st.lists(st.integers(0, len(LOG)), max_size=8))
def test_restoring_between_any_two_auctions_changes_no_output(cuts):
    log = [*LOG, *LOG[-50:]]
    whole, latest, edges = settle_and_store({}, log)[0], {}, [0, *sorted(cuts), len(LOG), len(log)]
    parts = [settle_and_store(latest, log[start:end])[0] for start, end in pairwise(edges)]
    assert [value for part in parts for value in settlement_values(part).unpacked()] == settlement_values(
        whole
    ).unpacked()
    assert [window for part in parts for _, window in part.windows] == [window for _, window in whole.windows]
    assert len(parts[-1].rejections) == 50


def test_a_commit_writes_what_changed_and_no_more():
    latest, last = {}, json.loads(LOG[-1])
    settle_and_store(latest, LOG)
    _, written = settle_and_store(latest, [auction("new", last["seller"], last["ts"])])
    assert {key[:1] for key in written} - {b"h", b"g"} == {b"a", b"i", b"k"}
    assert len(written) <= 5 < len(latest) / 10


def test_the_largest_sums_and_odd_names_survive():
    latest, name = {}, "é\x00/ 🙂"
    settle_and_store(latest, [auction(n, name, price=10**8, pricing="first") for n in range(93_000)])
    assert BookView(rebuilt_book(RULES, latest)[0]).account(name).revenue_micros == 93_000 * 10**14 > 2**63


def test_any_missing_record_is_noticed():
    latest = {}
    settle_and_store(latest, LOG)
    for key in latest:
        with pytest.raises(UnusableState, match="lacks some of"):
            rebuilt_book(RULES, {other: value for other, value in latest.items() if other != key})


def test_every_format_so_far_has_a_stored_sample():
    assert [path.name for path in STORED] == [f"format-{n}.json.gz" for n in range(1, STATE_FORMAT + 1)]


@pytest.mark.parametrize("path", STORED)
def test_a_stored_sample_opens_whole_and_settles_on(path):
    """The samples are never rewritten: a new format adds its own, and a migration for the older ones."""
    sample, rules, latest, lines = opened(path)
    outcome, _ = settle_and_store(latest, [*lines, close_record(Close())], rules)
    for written, expected in zip(settlement_values(outcome).unpacked(), sample["next_settlements"], strict=True):
        if expected["policy"] == "adaptive":  # how it steers on is no part of the format
            expected = {name: value for name, value in expected.items() if not SET_BY_THE_RESERVE.fullmatch(name)}
        assert expected.items() <= json.loads(written).items()
    assert len(outcome.rejections) == sample["next_duplicates"] > 0
    assert np.sum([window.auctions for _, window in outcome.windows]) == sample["next_window_auctions"]

    tallies, next_offset = rebuilt_rollup({key.encode(): value.encode() for key, value in sample["rollup"].items()})
    windows = Exchange(rules, tallies).add(dict(decode_contributions(sample["contributions"].encode())))
    assert (next_offset, windows[-1].total.auctions) == (1, sample["auctions_in_all"])


@pytest.mark.parametrize("path", STORED[:2])
def test_an_adaptive_seller_resumes_with_its_stored_bank(path):
    sample, rules, latest, _ = opened(path)
    expected = next(record for record in sample["next_settlements"] if record["policy"] == "adaptive")
    account = BookView(rebuilt_book(rules, latest)[0]).account(expected["seller"])
    share = -(-expected["price_micros"] * round(10**6 * (1 - expected["alpha"])) // 10**6)
    assert account.bank_micros == expected["bank_micros"] - expected["payout_micros"] + share
    assert 0 < account.mu < 1


def test_the_newest_sample_is_written_back_byte_for_byte():
    _, rules, latest, _ = opened(STORED[-1])
    book, checkpoint = rebuilt_book(rules, latest)
    assert records_of([*markets.exported_whole(book), checkpoint.chunk_batch()]) == latest


def test_the_engines_state_is_the_newest_format():
    """If this fails, add a format to `formats.py`, with its migrations and a sample. Never edit a released one."""
    live = {"checkpoint": (Checkpoint._fields, 2**31), "accounts": (SELLER, 2**31)}
    live["partition"] = PartitionState._fields, 2**31
    live |= {store.name: (store.columns, store.chunk_rows) for store in STORES}
    assert live == {
        part: (form.row if part == "accounts" else form.row.names, form.chunk_rows)
        for part, form in FORMATS[STATE_FORMAT].items()
    }
    assert TALLIES[STATE_FORMAT] == TALLY_ENTRIES


@pytest.mark.parametrize(("version", "digest"), [(1, "121e25d5138e"), (2, "1f41638bcbd7"), (3, "b2b4ccba03a4")])
def test_a_released_format_stays_as_it_was(version, digest):
    written_out = [(part, form.letter, form.row.descr, form.chunk_rows) for part, form in FORMATS[version].items()]
    assert hashlib.sha256(repr((written_out, TALLIES[version])).encode()).hexdigest()[:12] == digest


def test_a_tally_of_the_wrong_length_is_refused_and_not_cut_short():
    with pytest.raises(UnusableState, match="no worker wrote"):
        decode_contributions(json.dumps({"format": 2, "panes": [["USD", 1, [1] * 24]]}).encode())


def test_accounts_of_two_formats_restore_side_by_side():
    sample, rules, latest, lines = opened(STORED[0])
    lines = lines[sample["next_duplicates"] :]
    at_once = settlement_values(settle_and_store(dict(latest), lines, rules=rules)[0]).unpacked()
    first = settlement_values(settle_and_store(latest, lines[:1], rules=rules)[0]).unpacked()
    assert {value[0] for key, value in latest.items() if key.startswith(b"a")} == {1, STATE_FORMAT}
    assert first + settlement_values(settle_and_store(latest, lines[1:], rules=rules)[0]).unpacked() == at_once


@pytest.mark.parametrize(
    ("seed", "remembered_ids", "too_old"), [(1, 3, "reject"), (2, 40, "reject"), (3, 150, "reject"), (4, 40, "settle")]
)
def test_orders_outcomes_and_shrinking_survive_any_restore_and_leave_no_stale_record(seed, remembered_ids, too_old):
    rng, config = (
        random.Random(seed),
        markets.settings(remembered_ids=remembered_ids, history_cap=30, remembered_for="5h", too_old=too_old),
    )
    rules, log = Rules(**config), markets.eventful_market(seed, 900, **config)[0]
    log[700:700] = [markets.CLOSE, {"type": "shrink", "sellers": markets.POLICIES[:4]}]
    whole, lines = markets.run(log, **config), markets.as_lines(log).splitlines()
    latest, values, reasons = {}, [], []
    for start, end in pairwise([0, *sorted([702, *rng.sample(range(len(log)), 40)]), len(log)]):
        outcome, _ = settle_and_store(latest, lines[start:end], rules)
        values, reasons = (
            values + settlement_values(outcome).unpacked(),
            reasons + [why.reason for _, why in outcome.rejections],
        )
    assert (values, reasons) == (whole.values, [reason for _, reason in whole.rejections])
    assert records_of([*markets.exported_whole(whole.book), Checkpoint(1, 1, 6).chunk_batch()]) == latest


def test_new_caps_are_stored_with_the_sellers_next_change():
    latest, smaller = {}, Rules(period="day", history_cap=20, min_history=10, remembered_ids=10, metrics_window="2h")
    settle_and_store(latest, LOG[:1000])
    before = len(latest)
    settle_and_store(latest, LOG[1000:], smaller)
    assert len(latest) < before * 0.7
    assert len(settle_and_store(latest, LOG, smaller)[0].rejections) == len(LOG)


@pytest.mark.parametrize("path", STORED)
def test_nothing_that_an_older_release_settled_is_paid_again_and_its_open_period_takes_todays_unit(path):
    sample, _, latest, lines = opened(path)
    rules = Rules(**sample["rules"] | {"contract": {"unit": "cpm"}})
    forgotten = [auction("long forgotten", seller) for seller in rebuilt_book(rules, latest)[0]]
    outcome, _ = settle_and_store(latest, [*forgotten, *lines], rules)
    assert [why.reason for _, why in outcome.rejections[: len(forgotten)]].count("too_old") >= 3
    first = json.loads(settlement_values(outcome).unpacked()[0])
    assert first["unit"] == ("cpm" if path in STORED[:2] else "each")
