"""Checks that each record is a JSON object, and finds the values at some paths, in one pass and with no objects made.

It is several times as fast as msgspec with a type made from the paths, and leaves numbers as their digits.
"""

from typing import NamedTuple

import numpy as np

from stream_app.support.borrowing import borrowing
from stream_app.support.compiled import Bytes, Ints, Records, kernel
from stream_app.support.packed import Packed

# What a value is. ESCAPED is text with an escape or a byte beyond ASCII.
NOTHING, TEXT, ESCAPED, INTEGER, FRACTION, FLAG, OBJECT, LIST = range(8)
# What a record is. ODD is valid, but spells a key with an escape or has one twice.
VALID, ODD, INVALID = range(3)
START, END, KIND = range(3)
RECORD, BID = range(2)  # the roots of the two trees
NO_NODE = KEYED = -1

_DEEPEST = 200
_FAILED = 2**62
_OPEN, _SHUT, _OPEN_LIST, _SHUT_LIST, _COMMA, _COLON, _QUOTE, _BACKSLASH = b'{}[],:"\\'
_MINUS, _PLUS, _POINT, _ZERO, _NINE, _E, _U, _A, _F, _T, _N = b"-+.09euaftn"
_TRUE, _FALSE, _NULL = map(int.from_bytes, (b"true", b"false", b"null"))
_SPACES, _ESCAPES = tuple(b" \t\r\n"), tuple(b'"\\/bfnrt')
_IS_PLAIN = np.array([32 <= byte < 128 and byte not in b'"\\' for byte in range(256)])


class Tree(NamedTuple):
    """The paths' steps as nodes. A node has a key, or an index that is not KEYED. Its column is −1 if it has none."""

    keys: Packed
    indexes: Ints
    first_children: Ints
    next_siblings: Ints
    columns: Ints
    bids: int  # the node of the list


@kernel
def scan_json(values: Packed, tree: Tree, of_records: Records, of_bids: Records) -> tuple[Ints, Ints]:
    """Each record's state and count of bids. The arrays get [row, column] = (START, END, KIND)."""
    states, counts = np.empty_like(values.starts), np.zeros_like(values.starts)
    stack, visits, first_bid = np.empty((_DEEPEST, 4), np.int64), np.full(len(tree.columns), -1), 0
    for row in range(len(states)):
        of_records[row] = 0
        states[row], counts[row] = _scan_record(values, row, tree, of_records, of_bids, first_bid, stack, visits)
        if states[row] == INVALID:
            of_records[row], counts[row], visits[:] = 0, 0, -1
        first_bid += counts[row]
    return states, counts


@borrowing
def _scan_record(
    values: Packed, row: int, tree: Tree, of_records: Records, of_bids: Records, first_bid: int, stack: Ints, seen: Ints
) -> tuple[int, int]:
    """A value can be on a path from the record and on one from its bid, so it has a node in each tree."""
    data, end = values.data, values.ends[row]
    at = _after_space(data, values.starts[row], end)
    if _peek(data, at, end) != _OPEN:
        return INVALID, 0
    depth, node, bid_node, bid, state = 0, RECORD, NO_NODE, first_bid - 1, VALID
    while True:
        first, start = _peek(data, at, end), at
        if first in (_OPEN, _OPEN_LIST):
            at, kind = at + 1, OBJECT if first == _OPEN else LIST
        else:
            at, kind = _after_scalar(data, at, end)
        if at > end or depth == _DEEPEST:
            return INVALID, 0
        if node != NO_NODE:
            state |= seen[node] == row
            seen[node] = row
            _note(of_records, row, tree.columns[node], start, at, kind)
        if bid_node == BID:
            bid += 1
            for column in range(of_bids.shape[1]):
                of_bids[bid, column, START] = of_bids[bid, column, END] = of_bids[bid, column, KIND] = NOTHING
        if bid_node != NO_NODE:
            state |= seen[bid_node] == bid
            seen[bid_node] = bid
            _note(of_bids, bid, tree.columns[bid_node], start, at, kind)
        if kind >= OBJECT:
            stack[depth, 0], stack[depth, 1], stack[depth, 2], stack[depth, 3] = first + 2, node, bid_node, 0
            depth += 1

        at = _after_space(data, at, end)
        while _peek(data, at, end) == stack[depth - 1, 0]:  # each bracket is 2 after the one that opens it
            at, depth = _after_space(data, at + 1, end), depth - 1
            if depth == 0:
                return (state, bid + 1 - first_bid) if at == end else (INVALID, 0)
        parent, bid_parent, index = stack[depth - 1, 1], stack[depth - 1, 2], stack[depth - 1, 3]
        stack[depth - 1, 3] += 1
        if index:
            at = _after_space(data, at + 1, end) if _peek(data, at, end) == _COMMA else _FAILED
        key = key_end = 0
        if stack[depth - 1, 0] == _SHUT:
            key, index = at + 1, KEYED
            at, kind = _after_text(data, at, end)
            key_end, at = at - 1, _after_space(data, at, end)
            if _peek(data, at, end) != _COLON:
                return INVALID, 0
            at = _after_space(data, at + 1, end)
            state |= kind == ESCAPED and max(parent, bid_parent) != NO_NODE and _has_escape(data, key, key_end)
        node = _child(tree, parent, index, data, key, key_end)
        is_bid = index != KEYED and parent != NO_NODE and parent == tree.bids
        bid_node = BID if is_bid else _child(tree, bid_parent, index, data, key, key_end)


@borrowing
def _note(found: Records, row: int, column: int, start: int, end: int, kind: int) -> None:
    if column >= 0 and kind != NOTHING:
        quotes = kind <= ESCAPED
        found[row, column, START], found[row, column, END], found[row, column, KIND] = (
            start + quotes,
            end - quotes,
            kind,
        )


@borrowing
def _child(tree: Tree, parent: int, index: int, data: Bytes, start: int, end: int) -> int:
    node = NO_NODE if parent == NO_NODE else tree.first_children[parent]
    while node != NO_NODE:
        key, left = tree.keys.starts[node], end - start
        if tree.indexes[node] == index and tree.keys.ends[node] - key == left:
            while left and data[start + left - 1] == tree.keys.data[key + left - 1]:
                left -= 1
            if not left:
                break
        node = tree.next_siblings[node]
    return node


@borrowing
def _peek(data: Bytes, at: int, end: int) -> int:
    return int(np.int64(data[np.uint64(at)])) if at < end else -1


@borrowing
def _after_space(data: Bytes, at: int, end: int) -> int:
    while at < end and data[np.uint64(at)] <= 32 and _peek(data, at, end) in _SPACES:
        at += 1
    return at


@borrowing
def _after_scalar(data: Bytes, at: int, end: int) -> tuple[int, int]:
    first = _peek(data, at, end)
    if first == _QUOTE:
        return _after_text(data, at, end)
    if first in (_T, _F, _N):
        word, after = 0, at + 4 + (first == _F)
        for letter in range(at, after):
            word = word << 8 | _peek(data, letter, end)
        return (after if word in (_TRUE, _FALSE, _NULL) else _FAILED), (NOTHING if first == _N else FLAG)
    at += first == _MINUS
    at = whole = at + 1 if _peek(data, at, end) == _ZERO else _after_digits(data, at, end)
    if _peek(data, at, end) == _POINT:
        at = _after_digits(data, at + 1, end)
    if _peek(data, at, end) | 32 == _E:
        at = _after_digits(data, at + 1 + (_peek(data, at + 1, end) in (_PLUS, _MINUS)), end)
    return at, INTEGER if at == whole else FRACTION


@borrowing
def _after_digits(data: Bytes, start: int, end: int) -> int:
    at = start
    while _ZERO <= _peek(data, at, end) <= _NINE:
        at += 1
    return at if at > start else _FAILED


@borrowing
def _after_text(data: Bytes, at: int, end: int) -> tuple[int, int]:
    if _peek(data, at, end) != _QUOTE:
        return _FAILED, TEXT
    at, kind = at + 1, TEXT
    while True:
        while at < end and _IS_PLAIN[data[np.uint64(at)]]:
            at += 1
        byte = _peek(data, at, end)
        if byte == _QUOTE:
            return at + 1, kind
        if byte < 32:
            return _FAILED, kind
        at, kind = _after_escape(data, at, end) if byte == _BACKSLASH else at + 1, ESCAPED


@borrowing
def _after_escape(data: Bytes, at: int, end: int) -> int:
    if _peek(data, at + 1, end) != _U:
        return at + 2 if _peek(data, at + 1, end) in _ESCAPES else _FAILED
    for digit in range(at + 2, at + 6):
        if not (_ZERO <= _peek(data, digit, end) <= _NINE or _A <= _peek(data, digit, end) | 32 <= _F):
            return _FAILED
    return at + 6


@borrowing
def _has_escape(data: Bytes, start: int, end: int) -> bool:
    while start < end and data[start] != _BACKSLASH:
        start += 1
    return start < end
