"""Reads orders. A new kind needs a decoder here, and a handler in `engine/orders.py`."""

from collections.abc import Callable

from stream_app.engine.inputs import Close, Order
from stream_app.wire.input.fields import Document, read_list, read_text
from stream_app.wire.input.times import YEAR_9000_MS, read_time, why_implausible


def read_order(document: Document) -> Order | None:
    """None for any other record: an auction may have a `type` of its producer's own."""
    decoder = _DECODERS.get(kind) if isinstance(kind := document.get("type"), str) else None
    return decoder(document) if decoder else None


def _read_close(document: Document) -> Close | None:
    if not document.keys() <= {"type", "format", "sellers", "through"}:
        return None
    sellers, through = document.get("sellers"), document.get("through")
    if through is not None and (through := read_time(through, "through")) >= YEAR_9000_MS:  # as epoch microseconds are
        raise why_implausible(through, "through")
    return Close(
        None if sellers is None else tuple(read_text(seller, "sellers") for seller in read_list(sellers, "sellers")),
        through,
    )


_DECODERS: dict[str, Callable[[Document], Order | None]] = {"close": _read_close}
