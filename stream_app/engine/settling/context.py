"""What the parts of one step share: the book, the budget, and the outputs so far."""

from collections.abc import Iterable
from operator import itemgetter

import numpy as np

from stream_app.engine.inputs import Auctions, Batch
from stream_app.engine.learning.models import announce_models
from stream_app.engine.metrics.exchange import Contributions
from stream_app.engine.metrics.windows import has_panes, seller_windows
from stream_app.engine.outputs import (
    COUNTED,
    DOUBTS,
    DUPLICATE,
    SETTLED,
    SETTLEMENT,
    Entry,
    StepResult,
)
from stream_app.engine.rejections import Rejection
from stream_app.engine.settling.booking import Settings, State
from stream_app.engine.settling.budget import Budget
from stream_app.engine.settling.guards import guard_rejection, impression_rejection
from stream_app.engine.settling.impressions import entry_texts
from stream_app.engine.settling.rows import Columns
from stream_app.engine.state.book import Book
from stream_app.engine.state.working_set import as_words, distinct, rows_of
from stream_app.market.performance import INPUT_CAUTIONS
from stream_app.market.tally import ACTUAL_PAYOUT, FIRST_ACTUAL
from stream_app.support.compiled import Ints, Records
from stream_app.support.texts import Texts


class StepContext:
    """Each output is added with the row of the batch that it comes before."""

    def __init__(self, book: Book, batch: Batch, budget: int | None) -> None:
        sellers, seller_of_row = batch.auctions.sellers.distinct
        handles = book.for_reading(sellers)
        self.book, self.batch, self.settings = book, batch, Settings.of(book)
        self.columns = Columns.of(batch, handles[seller_of_row])
        self.budget = Budget(book, batch, self.columns, budget)
        self.contributions = Contributions(book)
        self.result = StepResult(batch.auctions, list(sellers), np.zeros(len(batch.auctions), SETTLEMENT))
        self.heard, self.changed = [handles], [handles]  # sellers that had records, and all that the step has taken up
        # Settlements and rejections that belong to no row of their own, such as those of wins that expire.
        self.ended: Records = np.zeros(16, SETTLEMENT)
        self.ended_count = np.zeros(1, np.int64)
        self.ended_by: list[tuple[int, int, int]] = []  # the runs of them that an order caused, and its record
        self._ended_before_entries: list[int] = []

    def take_up(self, sellers: list[str]) -> Ints:
        """The handles of sellers that an order changes."""
        self.changed.append(handles := self.book.for_writing(sellers))
        return handles

    def add_entries(self, rows: Iterable[int], entries: list[Entry]) -> None:
        self.result.entries += zip(rows, entries, strict=False)
        self._ended_before_entries += [int(self.ended_count[0])] * len(entries)

    def add_models(self, rows: Iterable[int], handles: Ints) -> None:
        self.result.models += zip(rows, announce_models(self.book, handles), strict=False)

    def add_windows(self, rows: Ints, handles: Ints) -> None:
        if (shown := has_panes(self.book, handles)).any():
            self.result.windows += zip(rows[shown].tolist(), seller_windows(self.book, handles[shown]), strict=True)

    def make_room(self) -> None:
        """For one more row of `ended`, at least."""
        if self.ended_count[0] == len(self.ended):
            self.ended = _joined(self.ended, np.zeros(3 * len(self.ended), SETTLEMENT))

    def finish(self, done: int) -> StepResult:
        """`done` rows of the batch were taken."""
        book, result, own, ended = (
            self.book,
            self.result,
            self.result.settlements[:done],
            self.ended[: self.ended_count[0]],
        )
        verdicts = own["verdict"]
        assert (verdicts > 0).all(), "a row was neither settled nor rejected"
        result.rejections += [*self._rejected_impressions(ended), *self._rejected_rows(own)]
        self._add_cautions(own)
        result.counted, result.unfinished = int(np.count_nonzero(verdicts == COUNTED)), self.budget.unfinished
        self._publish(own, ended)
        result.terms = {index: book.terms[index] for index in distinct(result.settlements["terms"]).tolist()}
        result.contributions = self.contributions.tallies()
        for records in (result.rejections, result.models, result.windows):
            records.sort(key=itemgetter(0))
        _assert_balanced(book, result)
        return result

    def _publish(self, own: Records, ended: Records) -> None:
        """Put the settlements in order: before each row, what ended and the entries, as they happened."""
        result, auctions, stride = self.result, self.batch.auctions, 2 * len(ended) + 2
        rows, indexes = np.flatnonzero(own["verdict"] == SETTLED), np.flatnonzero(ended["verdict"] == SETTLED)
        places = np.append(rows * stride + stride - 1, ended["row"][indexes] * stride + 2 * indexes + 1)
        result.settlements = own if len(rows) == len(own) else rows_of(own, rows)
        result.auctions = auctions[: len(own)] if len(rows) == len(own) else auctions[rows]
        if len(indexes) or result.settlements["has_entry"].any():
            order = np.argsort(places)
            places, settlements = places[order], rows_of(_joined(result.settlements, rows_of(ended, indexes)), order)
            result.settlements, result.auctions = settlements, self._auctions_of(settlements)
        stamped = [
            row * stride + 2 * before
            for (row, _), before in zip(result.entries, self._ended_before_entries, strict=True)
        ]
        order = np.argsort(stamped, kind="stable")
        before_rows = places.searchsorted(np.array(stamped, np.int64)[order]).tolist()
        result.entries = [
            (row, result.entries[index][1]) for row, index in zip(before_rows, order.tolist(), strict=True)
        ]

    def _auctions_of(self, settlements: Records) -> Auctions:
        """One that has waited takes its texts from its seller's queue."""
        waited = settlements["has_entry"] != 0
        direct, handles = self.batch.auctions[settlements["row"][~waited]], settlements["handle"][waited]
        ids, winners, segments, arms = map(
            Texts, entry_texts(State.of(self.book), handles, settlements["entry"][waited])
        )
        numbers = np.zeros(len(handles), direct.numbers.dtype)
        numbers["ts"] = settlements["ts"][waited]
        sellers, seller_of_row = np.unique(handles, return_inverse=True)
        queued = Auctions(ids, Texts.of(self.book.names(sellers))[seller_of_row], winners, segments, arms, numbers)
        return Auctions.joined([direct, queued])[np.argsort(np.argsort(waited, kind="stable"))]

    def _rejected_rows(self, own: Records) -> list[tuple[int, Rejection]]:
        rows, auctions = np.flatnonzero(own["verdict"] >= DUPLICATE), self.batch.auctions
        columns = zip(
            self.batch.origins[rows].tolist(),
            auctions.sellers[rows],
            auctions.ids[rows],
            self.columns.numbers[["is_impression", "ts", "currency"]][rows].tolist(),
            own[["verdict", "came_early", "denomination"]][rows].tolist(),
            strict=True,
        )
        return [
            (origin, impression_rejection(verdict, seller, id, ts if came_early else None))
            if is_impression
            else (origin, guard_rejection(verdict, seller, id, currency, denomination))
            for origin, seller, id, (is_impression, ts, currency), (verdict, came_early, denomination) in columns
        ]

    def _rejected_impressions(self, ended: Records) -> list[tuple[int, Rejection]]:
        """Each has the number of the record that ended its wait."""
        if not len(indexes := np.flatnonzero(ended["verdict"] != SETTLED)):
            return []
        origins = np.append(self.batch.origins, 0)[ended["row"]]
        for first, end, origin in self.ended_by:
            origins[first:end] = origin
        waits = ended[indexes]
        ids = Texts(entry_texts(State.of(self.book), waits["handle"].copy(), waits["entry"].copy()).ids)
        columns = origins[indexes].tolist(), waits[["verdict", "ts"]].tolist(), self.book.names(waits["handle"]), ids
        return [
            (origin, impression_rejection(verdict, seller, id, ts))
            for origin, (verdict, ts), seller, id in zip(*columns, strict=True)
        ]

    def _add_cautions(self, own: Records) -> None:
        for doubt, caution in zip(DOUBTS, INPUT_CAUTIONS.values(), strict=True):
            if len(rows := np.flatnonzero(own[doubt])):
                rows = np.sort(rows[np.unique(self.columns.handles[rows], return_index=True)[1]])
                found = zip(self.batch.origins[rows].tolist(), self.batch.auctions.sellers[rows], strict=True)
                self.result.cautions += [(origin, seller, caution) for origin, seller in found]


def _assert_balanced(book: Book, result: StepResult) -> None:
    """What the ledgers paid is what the settlements say. The sums are in billionths, and wrap alike."""
    settlements = result.settlements
    factors = np.where(book.terms.rows["is_per_thousand"][settlements["terms"]], 1, 1000)
    published = int((settlements["payout"] * factors).sum())
    published += sum(entry.payout_micros * (1 if entry.unit == "cpm" else 1000) for _, entry in result.entries)  # type: ignore[attr-defined]
    booked = sum(tally[FIRST_ACTUAL + ACTUAL_PAYOUT] for tally in result.contributions.values())
    assert (published - booked) % 2**64 == 0, "the ledgers and the settlements disagree"


def _joined(first: Records, second: Records) -> Records:
    return np.concatenate([as_words(first), as_words(second)]).ravel().view(first.dtype)
