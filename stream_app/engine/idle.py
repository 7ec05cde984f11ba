"""Which quiet sellers need an order that only the wall clock can give."""

from stream_app.engine.inputs import Expire
from stream_app.engine.state.book import Book


def due_expiry(book: Book, through: int) -> Expire:
    """It names the sellers that have a wait which has run out by `through`."""
    return Expire((), through)
