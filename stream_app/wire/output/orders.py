"""Orders as records of the input topic."""

import msgspec

from stream_app.engine.inputs import Close
from stream_app.engine.outputs import FORMAT


def close_record(order: Close) -> bytes:
    fields = {"type": "close", "format": FORMAT, "sellers": order.sellers, "through": order.through}
    return msgspec.json.encode({name: value for name, value in fields.items() if value is not None})
