"""What the audit remembers of a seller's records, in a few bytes each.

Texts are kept as Python's own hashes. Those have 64 bits and a key that is new on each run, so no collision can be
prepared, and one that comes by chance does not come again.
"""

from array import array

from stream_app.books.settlements.records import AuctionEntry, Broken, ReversalEntry

_NO_SALE, _REVERSED = 0, -1  # Python has no hash of -1


class Ids:
    """An open-address table: a set of numbers would take four times the room."""

    __slots__ = ("_cells", "_room")

    def __init__(self) -> None:
        self._cells, self._room = array("q", bytes(8 * 8)), 6

    def add(self, id: str) -> bool:
        """Returns whether it is new."""
        cells, code = self._cells, hash(id) or 1
        cell = code % len(cells)
        while held := cells[cell]:
            if held == code:
                return False
            cell -= 1  # below 0, it goes on from the end
        cells[cell] = code
        self._room -= 1
        if not self._room:
            self._grow()
        return True

    def _grow(self) -> None:
        old, size = self._cells, 2 * len(self._cells)
        self._cells = cells = array("q", bytes(8 * size))
        self._room = size * 3 // 8
        for code in filter(None, old):
            cell = code % size
            while cells[cell]:
                cell -= 1
            cells[cell] = code


class Sales:
    """For each `seq`, enough to tell whether a reversal states that sale truly."""

    __slots__ = ("_by_seq",)

    def __init__(self) -> None:
        self._by_seq = array("q", [_NO_SALE])

    def add_sale(self, sale: AuctionEntry) -> None:
        self._by_seq.append(_fingerprint(sale.id, sale.cost_micros, sale.price_micros, sale.payout_micros))

    def add_other(self) -> None:
        self._by_seq.append(_NO_SALE)

    def reverse(self, reversal: ReversalEntry) -> None:
        seq = reversal.sale_seq
        if not 0 < seq < len(self._by_seq) or self._by_seq[seq] == _NO_SALE:
            raise Broken(f"sale_seq {seq} is no earlier sale")
        if self._by_seq[seq] == _REVERSED:
            raise Broken(f"the sale at seq {seq} is reversed twice")
        stated = reversal.sale_id, reversal.sale_cost_micros, -reversal.price_micros, reversal.sale_payout_micros
        if self._by_seq[seq] != _fingerprint(*stated):
            raise Broken(f"the sale at seq {seq} has another id, cost, price or payout than its reversal states")
        self._by_seq[seq] = _REVERSED


def _fingerprint(id: str, cost: int, price: int, payout: int) -> int:
    return hash(f"{cost} {price} {payout} {id}") or 1
