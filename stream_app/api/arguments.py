"""Callers' plain values, checked by the code that checks topics and configuration files."""

import json
from collections.abc import Iterable, Mapping
from datetime import date
from decimal import Decimal
from typing import Any

import numpy as np
from pydantic import ValidationError

from stream_app.engine.rules import Rules
from stream_app.support.clock import now_ms
from stream_app.support.errors import RevshareError
from stream_app.support.settings import problem_in
from stream_app.wire.input.decode import Decoded, decode
from stream_app.worker.deployment import Deployment

JsonRecord = Mapping[str, Any] | str | bytes


def as_json(record: JsonRecord, name: str) -> bytes:
    """The standard encoder keeps NaN, to be rejected. Others write null, which would read as an absent cost."""
    if isinstance(record, bytes):
        return record
    try:
        text = record if isinstance(record, str) else json.dumps(record, default=_plain)
    except (TypeError, ValueError, RecursionError) as error:
        raise RevshareError(f"{name} cannot be written as JSON: {error}") from None
    return text.encode(errors="surrogatepass")


def read_auctions(auctions: Iterable[JsonRecord]) -> Decoded:
    if isinstance(auctions, str | bytes | Mapping):
        raise RevshareError(f"auctions should be an iterable of records, not one {type(auctions).__name__}")
    values = [as_json(record, f"auctions[{index}]") for index, record in enumerate(auctions)]
    return decode(values, now_ms())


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
    if isinstance(value, Mapping):
        return dict(value)
    raise TypeError(f"it holds a value of type {type(value).__name__}")
