"""Callers' plain values, checked by the code that checks topics and configuration files."""

import json
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass
from datetime import date
from decimal import Decimal
from typing import Any

import numpy as np
from pydantic import ValidationError

from stream_app.cluster.deployment import Deployment
from stream_app.engine.rejections import Rejection
from stream_app.engine.rules import Rules
from stream_app.support.clock import now_ms
from stream_app.support.errors import RevshareError
from stream_app.support.settings import problem_in
from stream_app.wire.input.decode import Decoded, decode

AFTER_EVERY_RECORD = 2**62

JsonRecord = Mapping[str, Any] | str | bytes
Auctions = Iterable[JsonRecord] | Any  # or a frame, whose library may not be installed


def as_json(record: JsonRecord, name: str) -> bytes:
    """The standard encoder keeps NaN, to be rejected. Others write null, which would read as an absent cost."""
    if isinstance(record, bytes):
        return record
    try:
        text = record if isinstance(record, str) else json.dumps(record, default=_plain)
    except (TypeError, ValueError, RecursionError) as error:
        raise RevshareError(f"{name} cannot be written as JSON: {error}") from None
    return text.encode(errors="surrogatepass")


@dataclass(frozen=True)
class Input:
    """A caller's records as they were read. `indexes` is for a frame, whose rows were gathered and sorted."""

    decoded: Decoded
    warnings: list[dict[str, Any]]
    indexes: Sequence[int] | None = None
    unread: Sequence[tuple[int, Rejection]] = ()
    has_times: bool = True

    def index_of(self, record: int) -> int | None:
        """In the caller's input. The close that follows the input has none."""
        if record == AFTER_EVERY_RECORD:
            return None
        return self.indexes[record] if self.indexes else record

    def rejected(self, rejections: Iterable[tuple[int, Rejection]]) -> list[dict[str, Any]]:
        """With those of the rows that became no record, in the caller's order."""
        own = [*self.unread, *((self.index_of(record), why) for record, why in rejections)]
        return [
            {"index": index, "reason": why.reason.value, "message": why.message}
            | ({"original": json.loads(why.original)} if why.original else {})
            for index, why in sorted(own, key=lambda pair: AFTER_EVERY_RECORD if pair[0] is None else pair[0])
        ]


def read_auctions(auctions: Auctions, rules: Rules, needs_times: bool = True) -> Input:
    if isinstance(auctions, str | bytes | Mapping):
        raise RevshareError(f"auctions should be an iterable of records, not one {type(auctions).__name__}")
    if hasattr(type(auctions), "columns") or hasattr(auctions, "read_next_batch"):
        from stream_app.api.frames import read_frame  # Polars and Arrow take a while to load

        rows = read_frame(auctions, rules.fields, needs_times)
        warnings = [{"index": None, "code": "frame", "message": message} for message in rows.warnings]
        return Input(decode(rows.records, now_ms()), warnings, rows.indexes, rows.rejections, rows.has_times)
    values = [as_json(record, f"auctions[{index}]") for index, record in enumerate(auctions)]
    decoded = decode(values, now_ms(), fields=rules.fields)
    return Input(decoded, [dict(zip(("index", "code", "message"), each, strict=True)) for each in decoded.warnings])


def read_rules(config: Mapping[str, Any] | None) -> Rules:
    """Deployment settings are passed over, so that a worker's own file can be given whole."""
    if not isinstance(config, Mapping | None):
        raise RevshareError(f"config should be a mapping, such as tomllib gives, not {type(config).__name__}")
    rules = {key: value for key, value in (config or {}).items() if key not in Deployment.model_fields}
    try:
        return Rules.model_validate(rules)
    except ValidationError as errors:
        error = errors.errors()[0]
        problem = "unknown key" if error["type"] == "extra_forbidden" else problem_in(error)
        key = ".".join(map(str, ("config", *error["loc"])))
        raise RevshareError(f"{key}: {problem}") from None


def _plain(value: object) -> object:
    if isinstance(value, date):
        return value.isoformat()
    if isinstance(value, Decimal | np.floating):
        return str(value)
    if isinstance(value, np.integer):
        return int(value)
    if isinstance(value, np.ndarray | np.bool_):
        return value.tolist()
    if isinstance(value, Mapping):
        return dict(value)
    raise TypeError(f"it holds a value of type {type(value).__name__}")
