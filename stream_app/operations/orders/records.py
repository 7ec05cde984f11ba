"""Makes orders, as records of the input topic."""

import uuid

import msgspec
import numpy as np

from stream_app.engine.outputs import FORMAT
from stream_app.engine.rejections import Rejection
from stream_app.support.clock import now_ms
from stream_app.support.errors import UsageError
from stream_app.wire.input.decode import read_record
from stream_app.wire.input.times import implausible, read_time, why_implausible


def order_record(kind: str, /, **fields: object) -> bytes:
    """A field that is None is left out."""
    stated = {name: value for name, value in fields.items() if value is not None}
    return msgspec.json.encode({"type": kind, "format": FORMAT, **stated})


def checked_order(kind: str, /, **fields: object) -> bytes:
    """For what a person has typed. It is read here as a worker will read it."""
    try:
        record = order_record(kind, **fields)
    except UnicodeError:
        raise UsageError("an argument is not UTF-8 text") from None
    if isinstance(read := read_record(record, now_ms())[0], Rejection):
        raise UsageError(read.message)
    return record


def new_id(prefix: str) -> str:
    return f"{prefix}-{uuid.uuid4().hex[:12]}"


def past_time(text: str, flag: str) -> int:
    try:
        time = read_time(text, flag)
        if implausible(np.array([time]), np.array([now_ms()]))[0]:
            raise why_implausible(time, flag)
    except Rejection as rejection:
        raise UsageError(rejection.message) from None
    return time
