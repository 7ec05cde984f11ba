"""What a partition does by the wall clock: ordering idle periods closed, and publishing windows between boundaries."""

from collections.abc import Iterable
from itertools import islice

from stream_app.engine.billing import latest_time, periods_to_close
from stream_app.engine.inputs import Close
from stream_app.engine.outputs import Outcome, Window
from stream_app.engine.state.book import Book
from stream_app.engine.windows import open_windows

_WINDOWS_PER_TURN = 50
_SELLERS_PER_RECORD = 64  # the longest names still fit the limit on a record


class IdleSellers:
    """Its decisions enter the input as records, so replays repeat them. Times are wall-clock milliseconds."""

    def __init__(self, quiet_ms: int, now: int) -> None:
        self._quiet_ms = quiet_ms
        self._listening_since = self._last_input = now
        self._last_heard: dict[str, int] = {}

    def heard(self, sellers: Iterable[str], now: int) -> None:
        self._last_heard |= dict.fromkeys(sellers, now)
        self._last_input = now

    def start_over(self, now: int) -> None:
        """Silence proves nothing while we cannot hear."""
        self._listening_since = now

    def due(self, book: Book, now: int) -> list[Close]:
        """Call only with no lag. While other input flows, as in the replay of an old log, its times are the clock."""
        if now - self._listening_since < self._quiet_ms:
            return []
        flowing = now - self._last_input < self._quiet_ms
        through = (min(now, latest_time(book)) if flowing else now) - self._quiet_ms
        heard = self._last_heard
        names = tuple(
            name
            for name in periods_to_close(book, Close(through=through))
            if now - heard.get(name, 0) >= self._quiet_ms
        )
        heard |= dict.fromkeys(names, now)
        starts = range(0, len(names), _SELLERS_PER_RECORD)
        return [Close(names[start : start + _SELLERS_PER_RECORD], through) for start in starts]


class StaleWindows:
    """Sellers take turns, so the cost is the same however many there are."""

    def __init__(self) -> None:
        self._waiting: dict[str, None] = {}

    def note(self, outcome: Outcome) -> None:
        self._waiting |= dict.fromkeys(outcome.sellers)

    def next_turn(self, book: Book) -> list[Window]:
        sellers = list(islice(self._waiting, _WINDOWS_PER_TURN))
        for seller in sellers:
            del self._waiting[seller]
        return open_windows(book, sellers)
