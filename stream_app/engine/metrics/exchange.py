"""The whole exchange's windows, added up from what each batch of auctions contributed."""

from collections.abc import Iterable, Iterator
from contextlib import contextmanager

import numpy as np
from msgspec.structs import asdict

from stream_app.engine.metrics.windows import add_seller
from stream_app.engine.outputs import Pane, Tallies, Window
from stream_app.engine.rules import Rules
from stream_app.engine.state.accounts import NO_TERMS
from stream_app.engine.state.book import Book
from stream_app.engine.state.stores import MEASURED, Arrays, rows_at, store_index
from stream_app.engine.state.terms import denomination_of
from stream_app.market.performance import Totals, totals_of
from stream_app.market.sums import exact
from stream_app.market.tally import SHADOW_MONEY, TALLY_SIZE
from stream_app.support.compiled import Ints, Records, kernel

ALL_TIME = 0  # in place of the end of a pane

# Partitions replay a log at their own pace, so a pane can still grow long after newer ones have begun.
# They are kept by count, so that a gap in time drops none.
KEPT_PANES = 5000


def accumulate(tallies: Tallies, pane: Pane, more: Iterable[int]) -> None:
    tallies[pane] = [old + new for old, new in zip(tallies.get(pane, [0] * TALLY_SIZE), more, strict=True)]


class Contributions:
    """What a step's sellers have earned, by denomination and pane."""

    def __init__(self, book: Book) -> None:
        self._book, self._count = book, 0
        self._keys, self._sums = np.zeros((4, 2), np.int64), np.zeros((4, TALLY_SIZE, 2), np.int64)

    @contextmanager
    def of(self, handles: Ints) -> Iterator[None]:
        """Count what these sellers earn inside the block, during which none of them may start a pane or a period."""
        self._add(handles, -1)
        yield
        self._add(handles, 1)

    def tallies(self) -> Tallies:
        tallies: Tallies = {}
        for (code, end), earned in zip(
            self._keys[: self._count].tolist(), exact(self._sums[: self._count]), strict=True
        ):
            if any(earned):
                currency, unit = denomination_of(code)
                for entry in () if unit == "cpm" else SHADOW_MONEY:
                    earned[entry] *= 1000
                accumulate(tallies, (currency, end), earned)
        return tallies

    def _add(self, handles: Ints, sign: int) -> None:
        book = self._book
        while len(handles):
            state = book.accounts, book.runtimes, book.learners, book.terms.rows, book.stores
            done, self._count = _add_by_pane(*state, handles, sign, self._keys, self._sums, self._count)
            if len(handles := handles[done:]):
                self._keys, self._sums = (np.concatenate([each, 0 * each]) for each in (self._keys, self._sums))


@kernel
def _add_by_pane(
    accounts: Records,
    runtimes: Records,
    learners: Records,
    terms: Records,
    stores: Arrays,
    handles: Ints,
    sign: int,
    keys: Ints,
    sums: Ints,
    count: int,
) -> tuple[int, int]:
    """Returns how many of the sellers found room, and the number of keys."""
    for seller, handle in enumerate(handles):
        account, runtime = accounts[handle], runtimes[handle]
        if runtime.terms != NO_TERMS:
            denomination, group = terms[runtime.terms].denomination, count - 1
            while group >= 0 and (keys[group, 1] != account.pane_end or keys[group, 0] != denomination):
                group -= 1
            if group < 0:
                if count == len(keys):
                    return seller, count
                keys[count, 0], keys[count, 1], group, count = denomination, account.pane_end, count, count + 1
            add_seller(
                sums[group], account, learners[runtime.learner], rows_at(stores, store_index(handle, MEASURED)), sign
            )
    return len(handles), count


def _totals(tally: list[int]) -> Totals:
    """The exchange holds its shadows in billionths of real money, so that sellers with different units add up."""
    return totals_of([(amount + 500) // 1000 if at in SHADOW_MONEY else amount for at, amount in enumerate(tally)])


class Exchange:
    """Amounts in different currencies are never added together."""

    def __init__(self, rules: Rules, tallies: Tallies | None = None) -> None:
        self.tallies = tallies or {}
        self._window_ms = rules.metrics_window

    def add(self, contributions: Tallies) -> list[Window]:
        """Returns each window that changed, oldest first, and always the newest."""
        for (currency, end), tally in contributions.items():
            accumulate(self.tallies, (currency, end), tally)
            accumulate(self.tallies, (currency, ALL_TIME), tally)
        windows: list[Window] = []
        for currency in sorted({currency for currency, _ in contributions}):
            ends = self._pane_ends(currency)
            horizon = (
                ends[-KEPT_PANES] if len(ends) >= KEPT_PANES else -self._window_ms
            )  # a window before it may lack panes
            for end in ends[:-KEPT_PANES].tolist():
                del self.tallies[currency, end]
            changed = np.array(sorted(end for own, end in contributions if own == currency))
            starts = ends - self._window_ms
            wanted = np.searchsorted(changed, ends, "right") > np.searchsorted(changed, starts, "right")
            wanted[-1] = True
            windows += self._windows(currency, ends[wanted & (starts >= horizon)])
        return windows

    def totals(self) -> dict[str, Totals]:
        """Since the first auction, by currency."""
        return {currency: _totals(tally) for (currency, end), tally in self.tallies.items() if end == ALL_TIME}

    def latest_windows(self, count: int) -> list[Window]:
        """The last `count` windows of each currency, oldest first."""
        currencies = sorted({currency for currency, _ in self.tallies})
        return [window for own in currencies for window in self._windows(own, self._pane_ends(own)[-count:])]

    def _pane_ends(self, currency: str) -> Ints:
        return np.array(sorted(end for own, end in self.tallies if own == currency and end != ALL_TIME))

    def _windows(self, currency: str, wanted_ends: Ints) -> Iterator[Window]:
        ends, all_time = self._pane_ends(currency), self.tallies[currency, ALL_TIME]
        total = _totals(all_time)
        for end in wanted_ends.tolist():
            panes = ends[(ends > end - self._window_ms) & (ends <= end)].tolist()
            tally = list(map(sum, zip(*(self.tallies[currency, pane] for pane in panes), strict=True)))
            yield Window(
                scope="exchange",
                seller=None,
                currency=currency,
                window_start=end - self._window_ms,
                window_end=end,
                **asdict(_totals(tally)),
                total=total,
            )
