"""What a partition does by the wall clock: ordering idle sellers closed and shrunk, and publishing windows."""

from collections.abc import Iterable
from itertools import islice

from stream_app.engine.billing import latest_time, periods_to_close
from stream_app.engine.inputs import Close
from stream_app.engine.outputs import StepResult, Window
from stream_app.engine.state.book import Book
from stream_app.engine.state.shrinking import quiet_sellers
from stream_app.engine.windows import open_windows
from stream_app.wire.output.orders import close_records, shrink_records

_WINDOWS_PER_TURN = 50
_SELLERS_PER_TURN = 10_000


class IdleSellers:
    """Its decisions enter the input as records, so replays repeat them. Times are wall-clock milliseconds."""

    def __init__(self, quiet_ms: int, shrink_ms: int, now: int) -> None:
        self._quiet_ms, self._shrink_ms = quiet_ms, shrink_ms
        self._listening_since = self._last_input = self._pruned_at = now
        self._last_heard: dict[str, int] = {}

    def heard(self, sellers: Iterable[str], now: int) -> None:
        self._last_heard |= dict.fromkeys(sellers, now)
        self._last_input = now

    def start_over(self, now: int) -> None:
        """Silence proves nothing while we cannot hear."""
        self._listening_since = now

    def due(self, book: Book, now: int) -> list[bytes]:
        """Call only with no lag. While other input flows, as in the replay of an old log, its times are the clock."""
        if now - self._listening_since < self._quiet_ms:
            return []
        flowing = now - self._last_input < self._quiet_ms
        through = (min(now, latest_time(book)) if flowing else now) - self._quiet_ms
        if now - self._pruned_at >= self._quiet_ms:
            self._last_heard = {name: at for name, at in self._last_heard.items() if now - at < self._quiet_ms}
            self._pruned_at = now
        closing = self._not_heard(periods_to_close(book, Close(through=through)), now)
        shrinking = self._not_heard(quiet_sellers(book, now - self._shrink_ms), now)
        return [*close_records(Close(through=through), closing), *shrink_records(shrinking)]

    def _not_heard(self, sellers: list[str], now: int) -> list[str]:
        """They then count as heard, so that an order is not written again while it is on its way."""
        quiet = (name for name in sellers if now - self._last_heard.get(name, 0) >= self._quiet_ms)
        names = list(islice(quiet, _SELLERS_PER_TURN))
        self._last_heard |= dict.fromkeys(names, now)
        return names


class StaleWindows:
    """Sellers take turns, so the cost is the same however many there are."""

    def __init__(self) -> None:
        self._waiting: dict[str, None] = {}

    def note(self, outcome: StepResult) -> None:
        self._waiting |= dict.fromkeys(outcome.sellers)

    def next_turn(self, book: Book, most: int) -> list[Window]:
        sellers = list(islice(self._waiting, min(most, _WINDOWS_PER_TURN)))
        for seller in sellers:
            del self._waiting[seller]
        return open_windows(book, sellers)
