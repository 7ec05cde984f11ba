"""Which quiet sellers need an order that only the wall clock can give."""

from stream_app.engine.billing import periods_to_close
from stream_app.engine.inputs import Close, Expire
from stream_app.engine.state.book import Book
from stream_app.engine.state.shrinking import quiet_sellers


def due_closes(book: Book, through: int) -> list[str]:
    """The sellers whose open period has ended by `through`."""
    return periods_to_close(book, Close(through=through))


def due_shrinks(book: Book, heard_before: int) -> list[str]:
    return quiet_sellers(book, heard_before)


def due_expiry(book: Book, through: int) -> Expire:
    """It names the sellers that have a wait which has run out by `through`."""
    return Expire((), through)
