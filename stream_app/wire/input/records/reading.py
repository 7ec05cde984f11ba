"""What reading one record starts from, and what comes of it."""

from collections.abc import Iterable, Iterator, Mapping
from dataclasses import dataclass, field
from datetime import UTC, tzinfo
from enum import StrEnum
from functools import cached_property
from typing import NamedTuple

from stream_app.engine.field_paths import BID_FIELDS
from stream_app.engine.inputs import Order
from stream_app.engine.rejections import Rejection
from stream_app.wire.input.auction import Event
from stream_app.wire.input.fields import Document
from stream_app.wire.input.records.lookup import Found, steps_of

_IN_BIDS = (*BID_FIELDS, "currency", "slot")
ASSUMED = "assumed"  # the code of a warning that is about no bid


class LeftOut(StrEnum):
    """Why a bid does not count."""

    BROKEN = "broken"
    BLOCKED = "blocked"
    OTHER_REQUEST = "other_request"
    BELOW_OWN_FLOOR = "below_own_floor"
    GROUP_LOST = "group_lost"


@dataclass(frozen=True)
class ReadContext:
    """`paths` is `[fields]`. With `insists`, as for `--column`, they apply even to a record that is plain as it is."""

    zone: tzinfo = UTC
    paths: Mapping[str, str] = field(default_factory=dict)
    insists: bool = False

    @cached_property
    def bid_paths(self) -> dict[str, str]:
        """From a bid. A path may be written from the record, as `bids[].cpm` or `bids.cpm`."""
        start = steps_of(self.paths.get("bids") or "bids")
        within = {name: path.rpartition("[].")[2] for name, path in self.paths.items() if name in _IN_BIDS}
        return {
            name: ".".join(steps_of(path)[len(start) :]) if steps_of(path)[: len(start)] == start else path
            for name, path in within.items()
        }

    @cached_property
    def bid_path_pairs(self) -> tuple[tuple[str, str], ...]:
        return tuple(self.bid_paths.items())


class AdSlot(NamedTuple):
    seller: str
    id: str  # the auction's
    slot: str


@dataclass
class Reading:
    context: ReadContext
    received: int
    parts: list[Event | Order | Rejection] = field(default_factory=list)
    left_out: list[tuple[LeftOut, str]] = field(default_factory=list)  # with what was wrong with each bid
    notes: list[str] = field(default_factory=list)  # choices that the record's owner should know of
    slots: dict[str, AdSlot] = field(
        default_factory=dict
    )  # by id, those that have a record each, even if it is rejected
    is_untimed: bool = False  # the record being read has no time of its own
    order: Document | None = None  # as it would stand alone
    sources: dict[str, str] | None = None  # where each field was found, if anyone asks
    declared: str | None = None  # the only kind of record that is taken

    def leave_out(self, why: LeftOut, detail: str) -> None:
        self.left_out.append((why, detail))

    def note(self, text: str) -> None:
        if text not in self.notes:
            self.notes.append(text)

    def warnings(self) -> Iterator[tuple[str, str]]:
        """Each is a code and a message."""
        yield from ((why.value, f"a bid is left out: {detail}") for why, detail in self.left_out)
        yield from ((ASSUMED, note) for note in self.notes)

    def trace(self, fields: Iterable[tuple[str, Found | str]]) -> None:
        if self.sources is not None:
            self.sources.update((name, each if isinstance(each, str) else each.key) for name, each in fields)
