"""What each kind of order does. A new kind needs a handler here, and a decoder in `wire/input/orders.py`."""

from collections.abc import Callable
from typing import Any

from stream_app.engine.billing import close_periods, ended_periods
from stream_app.engine.inputs import Close, Order
from stream_app.engine.outputs import Outcome
from stream_app.engine.state.book import Book
from stream_app.engine.windows import seller_windows


def apply_order(book: Book, order: Order, row: int, outcome: Outcome) -> None:
    """`row` is the auction that the order precedes."""
    _HANDLERS[type(order)](book, order, row, outcome)


def _close(book: Book, order: Close, row: int, outcome: Outcome) -> None:
    if len(slots := book.slots_for(ended_periods(book, order.through, order.sellers))):
        outcome.entries += [(row, close) for close in close_periods(book, slots, outcome.contributions)]
        outcome.windows += [(row, window) for window in seller_windows(book, slots)]


_HANDLERS: dict[type[Order], Callable[[Book, Any, int, Outcome], None]] = {Close: _close}
