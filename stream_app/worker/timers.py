"""What a partition does by the wall clock: giving orders for quiet sellers, and publishing open windows."""

from collections import deque
from collections.abc import Iterable
from dataclasses import replace
from itertools import islice

from stream_app.engine.billing import latest_time
from stream_app.engine.idle import due_closes, due_expiry, due_shrinks
from stream_app.engine.inputs import Close
from stream_app.engine.metrics.windows import open_windows
from stream_app.engine.outputs import Window
from stream_app.engine.state.book import Book
from stream_app.wire.output.orders import close_records, expire_records, shrink_records

_WINDOWS_PER_TURN = 50
_LOOKS_PER_TURN = 40  # each at that many sellers, of whom few may be large enough for a window
_SELLERS_PER_TURN = 10_000
_LOOKS_PER_QUIET_TIME = 20


class IdleSellers:
    """Its decisions enter the input as records, so replays repeat them. Times are wall-clock milliseconds."""

    def __init__(self, quiet_ms: int, shrink_ms: int, now: int) -> None:
        self._quiet_ms, self._shrink_ms = quiet_ms, shrink_ms
        self._last_input = self._pruned_at = now
        self._next_look = now + quiet_ms
        self._last_heard: dict[str, int] = {}

    def heard(self, sellers: Iterable[str], now: int) -> None:
        self._last_heard |= dict.fromkeys(sellers, now)
        self._last_input = now

    def start_over(self, now: int) -> None:
        """Silence proves nothing while we cannot hear."""
        self._next_look = now + self._quiet_ms

    def due(self, book: Book, now: int, watermark: int = 2**62) -> list[bytes]:
        """Call only with no lag. While other input flows, as in the replay of an old log, its times are the clock.

        No order goes beyond the sources' `watermark`, since records from before it may still be on their way.
        """
        if now < self._next_look or watermark <= 0:
            return []
        flowing = now - self._last_input < self._quiet_ms
        through = max(0, min((min(now, latest_time(book)) if flowing else now) - self._quiet_ms, watermark))
        if now - self._pruned_at >= self._quiet_ms:
            self._last_heard = {name: at for name, at in self._last_heard.items() if now - at < self._quiet_ms}
            self._pruned_at = now
        expiry, closing = due_expiry(book, through), due_closes(book, through)
        shrinking = due_shrinks(book, min(now - self._shrink_ms, watermark))
        due = dict.fromkeys([*expiry.sellers, *closing, *shrinking])
        quiet = (name for name in due if now - self._last_heard.get(name, 0) >= self._quiet_ms)
        chosen = dict.fromkeys(islice(quiet, _SELLERS_PER_TURN), now)
        self._last_heard |= chosen  # so that an order is not written again while it is on its way
        if len(chosen) < min(len(due), _SELLERS_PER_TURN):  # the others would be listed again at every turn
            self._next_look = now + self._quiet_ms // _LOOKS_PER_QUIET_TIME
        return [
            *expire_records(replace(expiry, sellers=tuple(filter(chosen.__contains__, expiry.sellers)))),
            *close_records(Close(through=through), filter(chosen.__contains__, closing)),
            *shrink_records(filter(chosen.__contains__, shrinking)),
        ]


class StaleWindows:
    """Sellers take turns, so the cost is the same however many there are."""

    def __init__(self) -> None:
        self._queue, self._queued = deque[str](), set[str]()

    def note(self, sellers: Iterable[str]) -> None:
        self._queue += (new := [seller for seller in sellers if seller not in self._queued])
        self._queued.update(new)

    def next_turn(self, book: Book, most: int) -> list[Window]:
        most, windows = min(most, _WINDOWS_PER_TURN), list[Window]()
        for _ in range(_LOOKS_PER_TURN):
            if sellers := [self._queue.popleft() for _ in range(min(most - len(windows), len(self._queue)))]:
                self._queued.difference_update(sellers)
                windows += open_windows(book, sellers)
        return windows
