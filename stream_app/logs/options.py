"""How to read a log, where its content cannot tell."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from datetime import UTC, tzinfo
from functools import cached_property
from zoneinfo import ZoneInfo, ZoneInfoNotFoundError

from stream_app.engine.field_paths import FIELDS
from stream_app.logs.headers import field_named
from stream_app.support.errors import UsageError
from stream_app.wire.input.records.reading import ReadContext
from stream_app.wire.sources.reader import SourceReader

FORMATS = ("jsonl", "json", "openrtb", "csv", "tsv", "ipinyou", "parquet", "xlsx")


@dataclass(frozen=True)
class LogOptions:
    """`columns` is --column, which overrules `fields`, the configuration's `[fields]`.

    Without `needs_times`, a log that has no times is given in file order.
    """

    format: str | None = None
    columns: Mapping[str, str] = field(default_factory=dict)
    needs_times: bool = True
    timezone: str = "UTC"
    date_order: str | None = None
    decimal: str | None = None
    encoding: str | None = None
    sheet: str | None = None
    fields: Mapping[str, str] = field(default_factory=dict)
    sources: Sequence[SourceReader | None] = ()  # for each file, the source that maps it
    billing_zone: str = "UTC"  # where nobody chose `timezone`

    def __post_init__(self) -> None:
        _check_choice("--format", self.format, FORMATS)
        _check_choice("--date-order", self.date_order, ("dmy", "mdy"))
        _check_choice("--decimal", self.decimal, ("point", "comma"))
        for name in self.columns:
            _check_choice("the FIELD of --column", field_named(name) or name, FIELDS)
        try:
            ZoneInfo(self.timezone)
        except (ZoneInfoNotFoundError, ValueError, OSError):
            raise UsageError(f"--timezone should be a name such as Europe/Berlin, not {self.timezone!r}") from None
        try:
            "a".encode(self.encoding or "utf-8")
        except (LookupError, ValueError):
            raise UsageError(f"--encoding should be a name such as cp1251 or gbk, not {self.encoding!r}") from None

    @cached_property
    def chosen(self) -> dict[str, str]:
        """`columns` under the fields' own names."""
        return {field_named(name) or name: header for name, header in self.columns.items()}

    @cached_property
    def context(self) -> ReadContext:
        return ReadContext(self.zone, {**self.fields, **self.chosen}, insists=bool(self.columns))

    @property
    def zone(self) -> tzinfo:
        return UTC if self.timezone == "UTC" else ZoneInfo(self.timezone)


def _check_choice(flag: str, value: str | None, choices: tuple[str, ...]) -> None:
    if value is not None and value not in choices:
        raise UsageError(f"{flag} should be one of {', '.join(choices)}, not {value!r}")
