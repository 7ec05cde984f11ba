"""JSON records into columns. It also takes any other format's records once they are Python objects."""

import codecs
from collections.abc import Iterable
from typing import Any

import msgspec
import numpy as np

from stream_app.engine.rejections import Reason, Rejection
from stream_app.support.compiled import Ints, Records
from stream_app.support.packed import Packed, pack
from stream_app.wire.sources import json_scanning as scan
from stream_app.wire.sources.columns import Columns, Faults, masked, replaced
from stream_app.wire.sources.paths import EACH, Paths, Step, Steps, path_of
from stream_app.wire.sources.settings import NAMES

_parse = msgspec.json.Decoder(float_hook=msgspec.Raw).decode  # so that a number keeps its digits
_parse_text = msgspec.json.Decoder(str).decode
_KINDS = {scan.FRACTION: "a fraction", scan.FLAG: "true or false", scan.OBJECT: "an object", scan.LIST: "a list"}


class JsonDecoder:
    def __init__(self, paths: Paths) -> None:
        self._paths = paths
        self._record_paths = list(dict.fromkeys([*paths.of_record.values(), paths.bids]))
        self._bid_paths = list(dict.fromkeys([*paths.of_bid.values(), ()]))
        self._tree = _tree_of(self._record_paths, self._bid_paths, paths.bids)

    def decode(self, values: Packed) -> Columns:
        states, counts, of_records, of_bids = self._scan(values)
        unreadable: Faults = {}
        rewritten: dict[int, bytes] = {}
        for row in np.flatnonzero(states != scan.VALID).tolist():
            try:
                rewritten[row] = msgspec.json.encode(parse_object(values.at(row)))
            except Rejection as rejection:
                unreadable[row] = rejection
        if rewritten:
            states, counts, of_records, of_bids = self._scan(values := replaced(values, rewritten))
            for row in np.flatnonzero(states == scan.INVALID).tolist():
                unreadable.setdefault(row, Rejection(Reason.TOO_LARGE, "the record is nested too deeply"))

        columns, paths = Columns({}, counts, unreadable), self._paths
        records, owners = np.arange(values.size), np.repeat(np.arange(values.size), counts)
        if paths.bids:
            kinds, bids = of_records[:, self._record_paths.index(paths.bids), scan.KIND], path_of(paths.bids)
            for row in np.flatnonzero((kinds != scan.NOTHING) & (kinds != scan.LIST)).tolist():
                columns.faults[row] = Rejection(Reason.INVALID_FIELD, f"{bids} should be a list")
            kinds = of_bids[: len(owners), self._bid_paths.index(()), scan.KIND]
            for row in owners[(kinds != scan.NOTHING) & (kinds != scan.OBJECT)].tolist():
                columns.faults[row] = Rejection(Reason.INVALID_FIELD, f"{bids} should be a list of objects")
        for name, steps in paths.of_record.items():
            found = of_records[:, self._record_paths.index(steps)]
            columns.texts[name] = _column(name, steps, values, found, records, columns.faults)
        for name, steps in paths.of_bid.items():
            found = of_bids[: len(owners), self._bid_paths.index(steps)]
            columns.texts[name] = _column(name, (*paths.bids, EACH, *steps), values, found, owners, columns.faults)
        return columns

    def _scan(self, values: Packed) -> tuple[Ints, Ints, Records, Records]:
        # A bid takes two bytes at least. Only the pages that are written to take memory.
        most_bids = int((values.ends - values.starts).sum()) // 2 + 1 if self._paths.bids else 0
        of_records = np.empty((values.size, len(self._record_paths), 3), np.int32)
        of_bids = np.empty((most_bids, len(self._bid_paths), 3), np.int32)
        assert len(values.data) < 2**31
        return *scan.scan_json(values, self._tree, of_records, of_bids), of_records, of_bids


def parse_object(value: bytes) -> dict[str, Any]:
    """Numbers with a fraction stay as their digits, in `msgspec.Raw`."""
    try:
        document = _parse(value.removeprefix(codecs.BOM_UTF8))
    except RecursionError:
        raise Rejection(Reason.TOO_LARGE, "the record is nested too deeply") from None
    except (msgspec.DecodeError, ValueError) as error:
        raise Rejection(Reason.INVALID_JSON, f"the record is not JSON: {error}") from None
    if not isinstance(document, dict):
        raise Rejection(Reason.INVALID_JSON, "the record should be one JSON object")
    return document


def _column(name: str, steps: Steps, values: Packed, found: Records, owners: Ints, faults: Faults) -> Packed:
    kinds = found[:, scan.KIND]
    texts = Packed(values.data, found[:, scan.START].astype(np.int64), found[:, scan.END].astype(np.int64))
    is_wrong = kinds >= (scan.FRACTION if name in NAMES else scan.OBJECT)
    for row in np.flatnonzero(is_wrong).tolist():
        wanted = "text or an integer" if name in NAMES else "a single value"
        message = f"{path_of(steps)} should be {wanted}, not {_KINDS[kinds[row]]}"
        faults.setdefault(int(owners[row]), Rejection(Reason.INVALID_FIELD, message))
    texts, unescaped = masked(texts, ~is_wrong), dict[int, bytes]()
    for row in np.flatnonzero(kinds == scan.ESCAPED).tolist():
        try:
            unescaped[row] = _parse_text(b'"%b"' % texts.at(row)).encode()
        except (msgspec.DecodeError, ValueError):
            unescaped[row] = b""
            faults.setdefault(int(owners[row]), Rejection(Reason.INVALID_FIELD, f"{path_of(steps)} is not Unicode"))
    return replaced(texts.compacted(), unescaped)


def _tree_of(record_paths: Iterable[Steps], bid_paths: Iterable[Steps], bids: Steps) -> scan.Tree:
    nodes: dict[tuple[Step, ...], int] = {(scan.RECORD,): scan.RECORD, (scan.BID,): scan.BID}
    columns = {
        (root, *steps): column
        for root, paths in ((scan.RECORD, record_paths), (scan.BID, bid_paths))
        for column, steps in enumerate(paths)
    }
    for steps in columns:
        for length in range(2, len(steps) + 1):
            nodes.setdefault(steps[:length], len(nodes))
    first_children, next_siblings = np.full(len(nodes), scan.NO_NODE), np.full(len(nodes), scan.NO_NODE)
    for steps, node in nodes.items():
        if len(steps) > 1:
            next_siblings[node], first_children[nodes[steps[:-1]]] = first_children[nodes[steps[:-1]]], node
    return scan.Tree(
        pack([steps[-1].encode() if isinstance(steps[-1], str) else b"" for steps in nodes]),
        np.array([scan.KEYED if isinstance(steps[-1], str) else steps[-1] for steps in nodes]),
        first_children,
        next_siblings,
        np.array([columns.get(steps, -1) for steps in nodes]),
        nodes[(scan.RECORD, *bids)] if bids else scan.NO_NODE,
    )
