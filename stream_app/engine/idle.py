"""Which quiet sellers need an order that only the wall clock can give. No question scans all sellers."""

from stream_app.engine.inputs import Expire
from stream_app.engine.state.book import Book


def due_closes(book: Book, through: int) -> list[str]:
    """The sellers whose open period has ended by `through`."""
    return _due(book, "closes_at", through + 1)


def due_shrinks(book: Book, heard_before: int) -> list[str]:
    return _due(book, "quiet_since", heard_before)


def due_expiry(book: Book, through: int) -> Expire:
    """It names the sellers that have a wait which has run out by `through`."""
    return Expire(tuple(_due(book, "expires_at", through)), through)


def _due(book: Book, timer: str, before: int) -> list[str]:
    directory = book.directory
    return directory.names(directory.due(timer, before))
