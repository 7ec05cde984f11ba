"""A `[sources.NAME]` table: which topic to read, in what format, and where each field is."""

from datetime import UTC, date, datetime, time
from functools import cached_property
from pathlib import Path
from typing import Annotated, Literal, Self

from pydantic import AfterValidator, BeforeValidator, Field, StrictBool, StrictInt, StrictStr, model_validator

from stream_app.support.settings import Duration, Section, duration_ms
from stream_app.wire.sources.paths import EACH, Paths, Steps, steps_of

Format = Literal["json", "avro", "protobuf", "openrtb", "prebid"]
SourceName = Annotated[str, Field(pattern=r"^[A-Za-z0-9][A-Za-z0-9_-]{0,63}$")]

REQUIRED = ("id", "seller", "ts")
AMOUNTS = ("cost", "reserve", "offer", "cleared_price", "price", "top_bid", "second_bid")
NAMES = ("id", "slot", "seller", "segment", "arm", "buyer", "second_buyer", "cleared_buyer")
FIELDS = (*NAMES, "ts", *AMOUNTS, "bids", "status", "pricing", "currency", "unit")
# How many decimal places the unit lies below the quoted unit, or below a second.
AMOUNT_UNITS = {"cents": 2, "millis": 3, "micros": 6, "nanos": 9}
TIME_UNITS = {"s": 0, "ms": 3, "us": 6, "ns": 9}
ONLY = "only "  # starts the name of a column that `only` tests

_OF_IMPRESSION = (*REQUIRED, "slot")
_OF_BID = ("buyer", "price", "status")
_NEEDS = {
    "bids": ("buyer", "price"),
    "price": ("bids",),
    "status": ("bids",),
    "top_bid": ("buyer",),
    "second_bid": ("top_bid",),
    "second_buyer": ("second_bid",),
    "cleared_buyer": ("cleared_price",),
    "cleared_price": ("cleared_buyer",),
}


def _path(path: str) -> str:
    steps_of(path)
    return path


def _field(name: str) -> str:
    if name not in FIELDS:
        raise ValueError(f"should be one of {', '.join(FIELDS)}")
    return name


def _as_texts(values: object) -> object:
    """Values are compared as they are written, so 1 matches "1"."""
    listed = values if isinstance(values, list | tuple) else [values]
    if not listed or not all(isinstance(each, str | int) for each in listed):
        raise ValueError("should be text, a whole number, true or false, or a list of those")
    return tuple(str(each).lower() if isinstance(each, bool) else str(each) for each in listed)


def _start(value: object) -> object:
    if value in ("earliest", "latest"):
        return value
    try:
        moment = datetime.fromisoformat(value) if isinstance(value, str) else value
    except ValueError:
        moment = None
    if not isinstance(moment, date):
        raise ValueError('should be "earliest", "latest" or a time such as 2026-01-05T00:00:00Z')
    moment = moment if isinstance(moment, datetime) else datetime.combine(moment, time())
    return moment if moment.tzinfo else moment.replace(tzinfo=UTC)


_Path = Annotated[str, Field(max_length=200, strict=True), AfterValidator(_path)]
_Texts = Annotated[tuple[str, ...], BeforeValidator(_as_texts)]


class MappedField(Section):
    """Either a `path` or a fixed `value`. `counts` lists the statuses of the bids that count."""

    path: _Path | None = None
    value: StrictStr | StrictBool | StrictInt | float | None = None
    unit: str | None = None
    counts: _Texts | None = None

    def require_fit_for(self, name: str) -> None:
        if (self.path is None) == (self.value is None):
            raise ValueError(f"needs either a path or a value for {name}")
        if self.path is None and name in ("id", "ts", "bids", "price", "status"):
            raise ValueError(f"needs a path for {name}, and not a value")
        units = TIME_UNITS if name == "ts" else AMOUNT_UNITS if name in AMOUNTS else {}
        if self.unit is not None and self.unit not in units:
            choice = f"it should be one of {', '.join(units)}" if units else "only amounts and ts have one"
            raise ValueError(f"has unit = {self.unit!r} for {name}; {choice}")
        if self.counts and name != "status":
            raise ValueError(f"has counts for {name}; only status has that")


class Source(Section):
    topic: str = Field(pattern=r"^[A-Za-z0-9._-]{1,249}$")
    format: Format = "json"
    records: Literal["auction", "impression"] = "auction"
    start: Annotated[Literal["earliest", "latest"] | datetime, BeforeValidator(_start)] = "earliest"
    idle_after: Duration = duration_ms("2s")
    only: dict[_Path, _Texts] = Field(default_factory=dict)
    schema_file: Path | None = Field(None, alias="schema")
    message: str | None = None
    subject: str | None = None
    fields: dict[
        Annotated[str, AfterValidator(_field)],
        Annotated[MappedField, BeforeValidator(lambda each: each if isinstance(each, dict) else {"path": each})],
    ] = Field(default_factory=dict)

    @property
    def is_mapped(self) -> bool:
        """OpenRTB and Prebid say themselves where each field is."""
        return self.format not in ("openrtb", "prebid")

    @property
    def needs_registry(self) -> bool:
        return self.format in ("avro", "protobuf") and not self.schema_file

    @cached_property
    def paths(self) -> Paths:
        steps = {name: steps_of(each.path) for name, each in self.fields.items() if each.path}
        bids = steps.pop("bids", ())
        bids = bids[:-1] if bids[-1:] == (EACH,) else bids
        of_bid = {name: _within(bids, steps.pop(name)) for name in _OF_BID if bids and name in steps}
        return Paths(steps | {ONLY + path: steps_of(path) for path in self.only}, bids, of_bid)

    @model_validator(mode="after")
    def _check(self) -> Self:
        if self.schema_file and self.format not in ("avro", "protobuf"):
            raise ValueError('has a schema, which is for format = "avro" or "protobuf"')
        if self.message and not (self.schema_file and self.format == "protobuf"):
            raise ValueError('has a message, which is for format = "protobuf" with a schema')
        if self.is_mapped:
            self._check_fields()
        elif self.fields:
            raise ValueError(f'has fields, but format = "{self.format}" says itself where each one is')
        of_record, bids, of_bid = self.paths
        for name, steps in (*of_record.items(), ("bids", bids), *of_bid.items()):
            if EACH in steps:
                raise ValueError(f"has [] in the path of {name}; only the bids are a list, so name an item, as in [0]")
        return self

    def _check_fields(self) -> None:
        fields = self.fields
        for name, each in fields.items():
            each.require_fit_for(name)
            if self.records == "impression" and name not in _OF_IMPRESSION:
                raise ValueError(f"maps {name}, but an impression has only {', '.join(_OF_IMPRESSION)}")
            if lacking := [needed for needed in _NEEDS.get(name, ()) if needed not in fields]:
                raise ValueError(f"maps {name}, so its fields need {' and '.join(lacking)} too")
        if lacking := [name for name in REQUIRED if name not in fields]:
            raise ValueError(f"needs {', '.join(lacking)} among its fields; revshare inspect --topic suggests them")
        if self.records == "auction" and not fields.keys() & {"bids", "top_bid", "cleared_price"}:
            raise ValueError("needs bids, top_bid or cleared_price among its fields, or no auction could sell")
        if "bids" in fields and "top_bid" in fields:
            raise ValueError("maps both bids and top_bid; keep one")
        if "buyer" in fields and not fields.keys() & {"bids", "top_bid"}:
            raise ValueError("maps buyer, so its fields need bids or top_bid too")


def _within(bids: Steps, steps: Steps) -> Steps:
    """A bid's path may also be written from the record, as `responses[].cpm`."""
    return steps[len(bids) + 1 :] if steps[: len(bids) + 1] == (*bids, EACH) else steps
