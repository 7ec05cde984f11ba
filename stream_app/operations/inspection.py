"""What `revshare inspect` finds out from the start of a log, or from the topic's latest records."""

import re
from collections import Counter
from collections.abc import Iterable, Iterator, Sequence
from contextlib import suppress
from dataclasses import dataclass, field, replace
from datetime import UTC
from pathlib import Path

from stream_app.cluster.sources import latest_records
from stream_app.cluster.topics import Topic
from stream_app.engine.field_paths import BID_FIELDS, FIELDS
from stream_app.engine.rejections import Rejection
from stream_app.kafka.clients import Cluster
from stream_app.kafka.reading import partitions_of
from stream_app.logs.headers import EXTRA, candidates
from stream_app.logs.log import LogOptions, open_log
from stream_app.logs.log_file import Sample
from stream_app.logs.tables import chosen_among
from stream_app.operations.source_guessing import CLUES, is_number, looks_like_money
from stream_app.support.errors import RevshareError
from stream_app.wire.input.auction import Auction
from stream_app.wire.input.decode import decode, read_record
from stream_app.wire.input.reader import Reader
from stream_app.wire.input.records.flat import fields_in
from stream_app.wire.input.records.lookup import Fields, Found, unquoted
from stream_app.wire.input.records.names import AMOUNTS, meaning, plain, words_in
from stream_app.wire.input.records.reading import ReadContext, Reading
from stream_app.wire.input.times import MAX_TS

_DIALECTS = {"openrtb": "OpenRTB", "prebid": "Prebid.js events", "order": "orders", "row": "single bids"}
# What the readers of those two dialects heed, or know to be a copy of something that they heed.
_KNOWN_IN_EXCHANGES = {"price", "cur", "bidfloor", "bidfloorcur", "multiplier", "cpm", "currency", "floorvalue"}
_KNOWN_IN_EXCHANGES |= {"floorcurrency", "mincpmpersec", "cpmafteradjustments"}
_READ_BY_NAME = ("pricing", "status")  # their keys say how to take their values, which a path would not
_DEEPEST, _LISTED_ITEMS = 8, 5


@dataclass
class Inspection:
    name: str
    kinds: Counter[str] = field(default_factory=Counter)
    sources: dict[str, Counter[str]] = field(default_factory=dict)  # by field, where it was found and how often
    auctions: list[Auction] = field(default_factory=list)
    others: int = 0  # impressions and orders
    rejections: list[tuple[str, str]] = field(default_factory=list)  # where, and why
    warnings: list[str] = field(default_factory=list)
    unread: dict[str, object] = field(default_factory=dict)  # by path, with a value; a table has only its headers
    takes_paths: bool = False  # whether the records' fields are wherever their producer likes

    @property
    def read(self) -> int:
        return len(self.auctions) + self.others

    def ignored_money(self) -> dict[str, object]:
        """Not what the section that is printed would read."""
        guesses = self.paths_guessed()
        bids = guesses.get("bids") or next(iter(self.sources.get("bids", ())), "")
        guessed = {f"{bids}[]." * (name in BID_FIELDS and bool(bids)) + path for name, path in guesses.items()}
        return {
            path: value for path, value in self.unread.items() if path not in guessed and looks_like_money(path, value)
        }

    def paths_found(self) -> dict[str, str]:
        """Of the fields that are under some other name than their own."""
        found = {}
        for name, places in self.sources.items() if self.takes_paths else ():
            own = name.removeprefix("bid ")
            if (
                own in FIELDS
                and own not in _READ_BY_NAME
                and len(places) == 1
                and own not in places
                and (own == name or own in BID_FIELDS)
            ):
                found[own] = next(iter(places))
        return found

    def paths_guessed(self) -> dict[str, str]:
        """Of the fields that were not found."""
        found, guesses = {name.removeprefix("bid ") for name in self.sources}, dict[str, str]()
        if not self.takes_paths:
            return {}
        lists = [path.partition("[]")[0] for path, value in self.unread.items() if "[]." in path and is_number(value)]
        bids = next(iter(self.sources.get("bids", ())), None) or next(iter(lists), None)
        if bids and not found & {"bids", "price", "top_bid"}:
            guesses["bids"] = bids
        for name in (name for name in CLUES if name not in found and not (name in BID_FIELDS and "top_bid" in found)):
            start = f"{bids}[]." if bids and name in BID_FIELDS else ""
            paths = [path.removeprefix(start) for path in self.unread if path.startswith(start)]
            paths = [path for path in paths if "[]" not in path and path not in guesses.values()]
            if name in ("cost", "price"):
                paths = [
                    path for path in paths if self.unread[start + path] is None or is_number(self.unread[start + path])
                ]
            else:
                paths = [path for path in paths if not _is_amount(path, self.unread[start + path], name)]
            clues = (*CLUES[name], ".") if start else CLUES[name]
            if guess := next((path for clue in clues for path in paths if re.search(clue, words_in(path))), None):
                guesses[name] = guess
        return guesses

    def note_sources(self, sources: Iterable[tuple[str, str]]) -> None:
        for name, place in sources:
            self.sources.setdefault(name, Counter())[place] += 1


def inspect_log(path: Path, options: LogOptions, limit: int) -> Inspection:
    """It goes on where any other command would stop, since that is when it is needed."""
    found, sample = Inspection(str(path)), Sample(limit)
    try:
        with open_log([path], replace(options, needs_times=False), sample=sample) as log:
            records = [record for chunk in log.chunks() for record in chunk.records().unpacked()]
            found.auctions = _auctions_among(part for record in records for part in read_record(record, MAX_TS))
            found.others = len(records) - len(found.auctions)
            found.rejections = [(f"line {getattr(each.source, 'line', '')}", each.message) for each in log.rejected()]
            found.warnings = [
                *log.warnings,
                *["it has no times, which only backtest can do without"] * (not log.has_times),
            ]
    except RevshareError as error:
        if not (sample.headers or sample.records):
            raise
        found.warnings = [f"other commands stop: {error}"]
    if sample.records:
        _look_into(sample.records, options.context, found)
    elif sample.headers:
        _look_at_headers(sample, options, found)
    return found


async def inspect_topic(cluster: Cluster, fields: dict[str, str], limit: int) -> Inspection:
    found = Inspection((await partitions_of(cluster, Topic.AUCTIONS))[0].topic)
    records = await latest_records(cluster, found.name, limit)
    for record in records:
        decoded = decode([record.value], record.timestamp, fields=fields)
        if len(decoded.auctions):
            found.auctions += _auctions_among(read_record(record.value, record.timestamp, UTC, fields))
        found.others += len(decoded.orders) + int(decoded.auctions.numbers["is_impression"].sum())
        place = f"partition {record.partition}, offset {record.offset}"
        found.rejections += [(place, rejection.message) for _, rejection in decoded.rejections]
        found.warnings += [f"{place}: {message}" for *_, message in decoded.warnings]
    _look_into([record.value or b"" for record in records], ReadContext(UTC, fields), found)
    return found


def _auctions_among(parts: Iterable[object]) -> list[Auction]:
    return [part for part in parts if isinstance(part, Auction)]


def _look_at_headers(sample: Sample, options: LogOptions, found: Inspection) -> None:
    headers = sample.headers
    likely = candidates(headers, chosen_among(headers, options))
    columns = sample.found or {name: headers[matches[0]] for name, matches in likely.items()}
    for name, header in columns.items():
        own = meaning(header)
        found.note_sources([((own.field if own else "status") if name.startswith(EXTRA) else name, header)])
    found.kinds["a table"], found.takes_paths = 0, True
    found.unread = dict.fromkeys(header for header in headers if header and header not in columns.values())


def _look_into(values: Sequence[bytes], context: ReadContext, found: Inspection) -> None:
    reader, leaves = Reader(context), dict[str, object]()
    for value in values:
        reading = reader.read(value, MAX_TS, traces=True)
        assert isinstance(reading, Reading)
        assert reading.sources is not None
        with suppress(Rejection):
            for kind, layers in reader.records_in(value):
                found.kinds[_DIALECTS.get(kind or "", "auctions") + " in envelopes" * (len(layers) > 1)] += 1
                if kind == "order":
                    continue
                is_exchange = kind in ("openrtb", "prebid")
                found.takes_paths |= not is_exchange
                if not (is_exchange or _auctions_among(reading.parts)):
                    reading.trace(_readable(fields_in(layers, context)))
                for path, leaf in _leaves(layers[0], "", _DEEPEST):
                    if not (is_exchange and plain(path.rpartition(".")[2]) in _KNOWN_IN_EXCHANGES):
                        leaves.setdefault(path, leaf)
        found.note_sources(reading.sources.items())
    bids = [f"{place}[]." for place in found.sources.get("bids", ())]
    read = {
        start + place
        for name, places in found.sources.items()
        for place in places
        for start in (bids if name.startswith("bid ") else [""] * (name != "bids"))
    }
    mapped = [*context.paths.values(), *(start + path for start in bids for path in context.bid_paths.values())]
    is_read = {
        plain(re.sub(r"\[[0-9]+\]", "", path))
        for path in (*read, *mapped)
        if path not in ("", context.paths.get("bids"))
    }
    found.unread = {path: leaf for path, leaf in leaves.items() if not _is_within(path, is_read)}


def _readable(fields: Fields) -> Iterator[tuple[str, Found]]:
    """An object is no name and no time, but the name may be inside it."""
    return ((name, each) for name, each in fields.items() if name in AMOUNTS or not isinstance(each.value, dict))


def _is_amount(path: str, value: object, field: str) -> bool:
    """Only a time may be a fraction."""
    return looks_like_money(path, value) or (field != "ts" and isinstance(value, float) and not value.is_integer())


def _is_within(path: str, read: set[str]) -> bool:
    steps = path.split(".")
    return any(plain(".".join(steps[:count])) in read for count in range(1, len(steps) + 1))


def _leaves(value: object, path: str, depth: int) -> Iterator[tuple[str, object]]:
    if isinstance(value, str) and value.startswith(("{", "[")):
        with suppress(Rejection):
            value = unquoted(value, path)
    if isinstance(value, dict):
        for key, inner in value.items() if depth else ():
            yield from _leaves(inner, f"{path}.{key}" if path else key, depth - 1)
    elif isinstance(value, list):
        for inner in value[:_LISTED_ITEMS] if depth else ():
            yield from _leaves(inner, f"{path}[]", depth - 1)
    elif value is not None:
        yield path, value
