import gzip
import json
import re
from itertools import pairwise
from pathlib import Path

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from stream_app.engine.book import Book
from stream_app.engine.exchange import Exchange
from stream_app.engine.inputs import Close
from stream_app.engine.rules import Rules
from stream_app.engine.snapshots import copy_sellers, seller_account
from stream_app.engine.step import step_in_place
from stream_app.support.errors import UnusableState
from stream_app.wire.changelog.layout import STATE_FORMAT, Checkpoint
from stream_app.wire.changelog.reading import rebuilt_book
from stream_app.wire.changelog.rollup import decode_contributions, rebuilt_rollup
from stream_app.wire.changelog.writing import changes
from stream_app.wire.input.decode import decode
from stream_app.wire.output.settlements import settlement_values
from stream_app.wire.refusals import refusals
from tests.worker.harness import MONDAY, auction, market

# Caps that are no multiple of a chunk, and small enough for every ring to wrap.
RULES = Rules(period="day", history_cap=70, min_history=10, remembered_ids=100, metrics_window="5h")
LOG = market(1200, sellers=3)
SET_BY_THE_RESERVE = re.compile("sold|sales|winner|(?!cost_).*_micros")
NOW = MONDAY + 10**10
STORED = sorted((Path(__file__).parent / "stored").glob("format-*.json.gz"))


def settle_and_store(latest, lines, closes=(), rules=RULES):
    """Restore from `latest`, settle, and write the changes back into it."""
    book, _ = rebuilt_book(rules, latest)
    before = Book(rules)
    copy_sellers(book, before, before.slots_for(book.sellers))
    outcome = step_in_place(book, decode(lines, NOW).auctions, closes)
    before.slots_for(book.sellers)
    written = {}
    for _, keys, values in changes(book, before, outcome.changed_slots, Checkpoint(1, 1, len(book.sellers))):
        written.update(zip(keys.unpacked(), values.unpacked(), strict=True))
    latest.update(written)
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
    assert len(refusals(parts[-1])) == 50


def test_a_commit_writes_what_changed_and_no_more():
    latest, last = {}, json.loads(LOG[-1])
    settle_and_store(latest, LOG)
    _, written = settle_and_store(latest, [auction("new", last["seller"], last["ts"])])
    assert {key[:1] for key in written} - {b"h"} == {b"a", b"i", b"k"}
    assert len(written) <= 4 < len(latest) / 10


def test_the_largest_sums_and_odd_names_survive():
    latest, name = {}, "é\x00/ 🙂"
    settle_and_store(latest, [auction(n, name, price=10**8, pricing="first") for n in range(93_000)])
    assert seller_account(rebuilt_book(RULES, latest)[0], 0).revenue_micros == 93_000 * 10**14 > 2**63
    assert rebuilt_book(RULES, latest)[0].sellers == [name]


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
    outcome, _ = settle_and_store(latest, lines, [(len(lines), Close())], rules)
    for written, expected in zip(settlement_values(outcome).unpacked(), sample["next_settlements"], strict=True):
        if expected["policy"] == "adaptive":  # how it steers on is no part of the format
            expected = {name: value for name, value in expected.items() if not SET_BY_THE_RESERVE.fullmatch(name)}
        assert expected.items() <= json.loads(written).items()
    assert len(refusals(outcome)) == sample["next_duplicates"] > 0
    assert np.sum([window.auctions for _, window in outcome.windows]) == sample["next_window_auctions"]

    tallies, next_offset = rebuilt_rollup({key.encode(): value.encode() for key, value in sample["rollup"].items()})
    windows = Exchange(rules, tallies).add(dict(decode_contributions(sample["contributions"].encode())))
    assert (next_offset, windows[-1].total.auctions) == (1, sample["auctions_in_all"])


@pytest.mark.parametrize("path", STORED)
def test_an_adaptive_seller_resumes_with_its_stored_mu_and_bank(path):
    sample, rules, latest, lines = opened(path)
    expected = next(record for record in sample["next_settlements"] if record["policy"] == "adaptive")
    written = map(json.loads, settlement_values(settle_and_store(latest, lines, rules=rules)[0]).unpacked())
    assert expected in written
    assert expected["bank_micros"] > 0


def test_the_newest_sample_is_written_back_byte_for_byte():
    _, rules, latest, _ = opened(STORED[-1])
    (book, checkpoint), empty, written = rebuilt_book(rules, latest), Book(rules), {}
    for _, keys, values in changes(book, empty, empty.slots_for(book.sellers), checkpoint):
        written.update(zip(keys.unpacked(), values.unpacked(), strict=True))
    assert written == latest


def test_accounts_of_two_formats_restore_side_by_side():
    _, rules, latest, lines = opened(STORED[0])
    at_once = settlement_values(settle_and_store(dict(latest), lines, rules=rules)[0]).unpacked()
    first = settlement_values(settle_and_store(latest, lines[:1], rules=rules)[0]).unpacked()
    assert {value[0] for key, value in latest.items() if key.startswith(b"a")} == {1, STATE_FORMAT}
    assert first + settlement_values(settle_and_store(latest, lines[1:], rules=rules)[0]).unpacked() == at_once
