"""Orders for one seller, as records of the input topic."""

from typing import Any

import msgspec

from stream_app.engine.outputs import FORMAT


def order_record(kind: str, seller: str, id: str, ts: int, fields: dict[str, Any]) -> bytes:
    """A field that is None is left out."""
    stated = {name: value for name, value in fields.items() if value is not None}
    return msgspec.json.encode({"type": kind, "format": FORMAT, "seller": seller, "id": id, "ts": ts, **stated})
