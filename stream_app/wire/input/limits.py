"""How large a record may be."""

import re

import numpy as np

from stream_app.engine.rejections import Reason, Rejection

MAX_RECORD_BYTES = 512 * 1024
MAX_DEPTH = 200
MAX_BIDS = 10_000
MAX_IMPRESSIONS = 1_000
MAX_TEXT_LENGTH = 1024
ALWAYS_WITHIN_LIMITS_BYTES = 2 * MAX_DEPTH

_ESCAPE = re.compile(rb"\\.", re.DOTALL)
_NESTING = np.zeros(256, np.int8)
_NESTING[list(b"[{")], _NESTING[list(b"]}")] = 1, -1


def check_size(value: bytes) -> None:
    if len(value) > MAX_RECORD_BYTES:
        raise Rejection(Reason.TOO_LARGE, f"the record has {len(value):,} bytes; the limit is {MAX_RECORD_BYTES:,}")
    if value.count(b"{") + value.count(b"[") > MAX_DEPTH:
        outside_text = b"".join(_ESCAPE.sub(b"", value).split(b'"')[::2])
        if _NESTING[np.frombuffer(outside_text, np.uint8)].cumsum().max(initial=0) > MAX_DEPTH:
            raise Rejection(Reason.TOO_LARGE, f"the record is nested more than {MAX_DEPTH} levels deep")
