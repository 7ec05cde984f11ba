"""Rebuilds a book from the latest value of each changelog key, and proves that no part is missing."""

from collections import defaultdict
from collections.abc import Mapping

import numpy as np

from stream_app.engine.book import Book
from stream_app.engine.rings import Tables
from stream_app.engine.rules import Rules
from stream_app.market.scaling import with_smoothed
from stream_app.support.compiled import Ints, kernel
from stream_app.support.errors import UnusableState
from stream_app.support.packed import Packed, pack
from stream_app.support.varints import get_varint
from stream_app.wire.changelog.layout import (
    ACCOUNT_KIND,
    CHECKPOINT_KEY,
    KEY_HEAD,
    PARTS,
    Checkpoint,
    Part,
    require_known_format,
)
from stream_app.wire.changelog.migration import account_words, migrated_accounts


def rebuilt_book(rules: Rules, latest: Mapping[bytes, bytes]) -> tuple[Book, Checkpoint | None]:
    book = Book(rules)
    if not latest:
        return book, None
    require_known_format(max(value[0] for value in latest.values()))
    keys_by_kind = defaultdict(list)
    for key in latest:
        keys_by_kind[key[:1]].append(key)

    _require(CHECKPOINT_KEY in latest, "its checkpoint")
    words, _ = _words(pack([latest[CHECKPOINT_KEY]]))
    _require(len(words) == len(Checkpoint._fields), "its checkpoint")
    checkpoint = Checkpoint(*words.tolist())

    keys = sorted(keys_by_kind[ACCOUNT_KIND])
    _require(len(keys) == checkpoint.seller_count, "accounts")
    if keys:
        _restore_accounts(book, keys, [latest[key] for key in keys])
    slot_of = {key[KEY_HEAD.size :]: slot for slot, key in enumerate(keys)}
    for part in PARTS:
        _restore_part(book, part, keys_by_kind[part.kind], latest, slot_of)
    _smooth(book.stores.curves)
    return book, checkpoint


def _restore_accounts(book: Book, keys: list[bytes], values: list[bytes]) -> None:
    """An account stays in its old format until the seller's next auction, so formats can be mixed."""
    slots = book.slots_for([key[KEY_HEAD.size :].decode() for key in keys])
    versions = np.array([value[0] for value in values])
    for version in np.unique(versions).tolist():
        chosen = np.flatnonzero(versions == version)
        words, sizes = _words(pack(values).take(chosen))
        _require(np.all(sizes == account_words(version)), "accounts")
        stored = migrated_accounts(version, words)
        book.accounts[slots[chosen]], book.ledgers[slots[chosen]] = stored["account"], stored["ledgers"]
    book.refresh_terms(slots)


def _restore_part(
    book: Book, part: Part, keys: list[bytes], latest: Mapping[bytes, bytes], slot_of: Mapping[bytes, int]
) -> None:
    slots = np.array([slot_of.get(key[KEY_HEAD.size :], -1) for key in keys], np.int64)
    _require((slots >= 0).all(), "accounts")
    first_rows = np.array([KEY_HEAD.unpack_from(key)[1] for key in keys], np.int64) * part.chunk_rows
    words, sizes = _words(pack([latest[key] for key in keys]))
    rows = np.bincount(slots, sizes // part.width, len(slot_of)).astype(np.int64)
    accounts = book.accounts[: len(slot_of)]
    if part.marks:
        is_whole = rows == accounts[part.marks].min(axis=1)
    else:
        is_whole = np.bincount(slots, minlength=len(slot_of)) == (accounts["model"] > 0)
    fits = (sizes % part.width == 0) & (first_rows + sizes // part.width <= rows[slots])
    _require(is_whole.all() and fits.all(), part.store.replace("_", " "))
    _fill(getattr(book.stores, part.store), part.width, rows, slots, first_rows, words, sizes)


def _require(holds: bool | np.bool_, what: str) -> None:
    if not holds:
        raise UnusableState(f"the stored state lacks some of {what}; a changelog was deleted, cut short or changed")


@kernel
def _words(values: Packed) -> tuple[Ints, Ints]:
    """Every value's numbers, laid end to end, and how many each value has."""
    room = len(values.starts)
    for byte in values.data:
        room += byte < 0x80
    words, sizes, count = np.empty(room, np.int64), np.zeros(len(values.starts), np.int64), 0
    for row in range(len(sizes)):
        at = values.starts[row] + 1
        while at < values.ends[row]:
            words[count], at = get_varint(values.data, at, values.ends[row])
            count += 1
            sizes[row] += 1
    return words[:count], sizes


@kernel
def _fill(tables: Tables, width: int, rows: Ints, slots: Ints, first_rows: Ints, words: Ints, sizes: Ints) -> None:
    for slot in range(len(rows)):
        if rows[slot]:
            tables[slot] = np.zeros((rows[slot], width), np.int64)
    at = 0
    for chunk, slot in enumerate(slots):
        cells = tables[slot][first_rows[chunk] :].ravel()
        for cell in range(sizes[chunk]):
            cells[cell] = words[at + cell]
        at += sizes[chunk]


@kernel
def _smooth(curves: Tables) -> None:
    for slot in range(len(curves)):
        if len(curves[slot]):
            curves[slot] = with_smoothed(curves[slot])
