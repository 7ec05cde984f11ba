"""Says in plain words why one auction paid what it did."""

from collections.abc import Iterator, Sequence

import msgspec

from stream_app.books.audit.checks import check_auction, is_paid_by_the_sale, payout_range
from stream_app.books.ledger import SellerBook
from stream_app.books.lookup import Found
from stream_app.books.reports.money import Units, percent_paid, shown
from stream_app.books.reports.statements import iso_time, paid_in
from stream_app.books.settlements.formulas import Broken, share_of
from stream_app.books.settlements.records import AuctionEntry, ReversalEntry
from stream_app.market.denomination import Denomination, Quoted
from stream_app.support.errors import RevshareError


class Explanation:
    """Of the sale with this id, or else of its last settlement. `found` has all the records with the id."""

    def __init__(self, book: SellerBook, id: str, found: Sequence[Found], units: Units) -> None:
        self._book, self._found = book, found
        self._auctions = [each.entry for each in found if isinstance(each.entry, AuctionEntry)]
        if not self._auctions:
            causes = 'it may be rejected, wait for its impression, or be unsold under unsold = "count"'
            raise RevshareError(f"seller {book.seller!r} has no settled auction {id!r}; {causes}")
        self._own = own = max(self._auctions, key=lambda each: (each.sold, each.seq))
        reversals = (each.entry for each in found if isinstance(each.entry, ReversalEntry))
        self._reversal = next((each for each in reversals if each.sale_seq == own.seq), None)
        self._share = share_of(own.price_micros, own.alpha)
        self._bank_before = Quoted(own.bank_micros - own.payout_micros + self._share)
        self._period = period = book.period_at(own.seq)
        self._unit = units.of(book, period) if period else own.unit

    def as_json(self) -> dict[str, object]:
        own, reversal = self._own, self._reversal
        fields: dict[str, object] = {name: getattr(own, name) for name in ("seller", "id", "seq", "ts", "period")}
        fields |= {name: getattr(own, name) for name in ("policy", "alpha", "currency", "sold", "unshown", "winner")}
        amounts = (f"{name}_micros" for name in ("price", "cost", "reserve", "offer", "payout", "fee"))
        fields |= {"unit": self._unit, **{name: getattr(own, name) for name in amounts}, "share_micros": self._share}
        fields |= {"bank_before_micros": self._bank_before, "bank_after_micros": own.bank_micros}
        records = {each.entry.seq: msgspec.json.decode(each.value) for each in self._found}
        fields["reversal"] = reversal and records[reversal.seq]
        return fields | {"explanation": self.sentences(), "settlements": list(records.values())}

    def sentences(self) -> list[str]:
        own = self._own
        label = self._period.label if self._period else own.period
        late = " It came after its own period had closed." if own.late else ""
        when = f"Auction {own.id} of {own.seller}, {iso_time(own.ts)}, is settled in period {label}.{late}"
        return [when, *(self._sale() if own.sold else self._no_sale()), *self._doubts()]

    def _quoted(self, amount: Quoted) -> str:
        return shown(Denomination(self._own.currency, "each").real(amount))

    def _no_sale(self) -> Iterator[str]:
        own, quoted = self._own, self._quoted
        if own.unshown:
            winner = f"{own.won_by} won it at {quoted(own.won_price_micros)}" if own.won_by else "It was won"
            yield f"{winner}, but no impression came in time. Nobody was charged, and it paid nothing."
        else:
            yield f"It did not sell, so it paid nothing. The reserve was {quoted(own.reserve_micros)} {self._units()}."
        yield f"The seller's cost was {quoted(own.cost_micros)}, and the bank stayed at {quoted(own.bank_micros)}."

    def _units(self) -> str:
        return self._own.currency + (" per thousand" if self._unit == "cpm" else "")

    def _sale(self) -> Iterator[str]:
        own, quoted, buyer = self._own, self._quoted, self._own.winner or "A buyer"
        how = "as the auction server decided" if own.cleared else f"with a reserve of {quoted(own.reserve_micros)}"
        yield f"{buyer} bought it at a price of {quoted(own.price_micros)} {self._units()}, {how}."
        if own.unshown_seq is not None:
            yield "Its impression came too late at first, and was paid by a later order."
        elif own.auction_ts is not None:
            yield f"It was won at {iso_time(own.auction_ts)}, and became a sale when its impression came."
        share = f"its share, {percent_paid(own.alpha)}% of the price, was {quoted(self._share)}"
        yield f"The seller's cost was {quoted(own.cost_micros)}, and {share}."
        yield from self._rule()
        real = f" That is {shown(Denomination(own.currency, 'cpm').real(own.payout_micros))} {own.currency} in money."
        paid = f"The payout was {quoted(own.payout_micros)}, and the exchange's fee was {quoted(own.fee_micros)}."
        yield paid + (real.replace("That", "The payout") if self._unit == "cpm" else "")
        before, after = quoted(self._bank_before), quoted(own.bank_micros)
        yield f"The bank, which is what the period has paid beyond its shares, was {before} before and {after} after."
        if reversal := self._reversal:
            taken, period = Quoted(-reversal.payout_micros), paid_in(self._book, reversal)
            reason = f" ({reversal.reason})" if reversal.reason else ""
            payment = f"from the payment of {period.label if period else reversal.period}"
            yield f"A reversal of {iso_time(reversal.ts)}{reason} took {quoted(taken)} back {payment}."
            if taken < own.payout_micros:
                yield "The seller keeps the rest, because the promises for the period's other sales need it."

    def _rule(self) -> Iterator[str]:
        own, quoted = self._own, self._quoted
        policy, blend = f"The policy {own.policy} pays", "a blend of the cost and the share"
        blend += "" if own.mu is None else f" (μ = {own.mu:g})"
        if is_paid_by_the_sale(own):
            cause = "While the seller is paused, a sale pays" if own.paused else policy
            cause = "A sale of the holdout pays" if own.arm == "holdout" and own.holdout is not None else cause
            yield f"{cause} the greater of the cost and the share."
        elif own.policy == "refund":
            yield f"{policy} {blend}. A refund at the close makes up any shortfall."
        else:
            less_bank = f"the share less the bank ({quoted(Quoted(self._share - self._bank_before))})"
            greatest = f"the greatest of the cost, {less_bank} and {blend}"
            yield f"{policy} {greatest if own.policy == 'prefix' else f'the greater of the cost and {less_bank}'}."
        if (offer := own.offer_micros) is not None:
            is_binding = not self._fault() and offer > payout_range(own, self._bank_before)[0]
            effect = "is more, and a payout is never below the offer" if is_binding else "is no more than that"
            yield f"The offer to the seller was {quoted(offer)}, which {effect}."

    def _fault(self) -> str | None:
        try:
            check_auction(self._bank_before, self._own)
        except Broken as broken:
            return str(broken)
        return None

    def _doubts(self) -> Iterator[str]:
        if fault := self._fault():
            yield f"This settlement fails the audit: {fault}."
        if (count := len(self._auctions)) > 1 + (self._own.unshown_seq is not None):
            yield f"The id has {count} settlements, which fails the audit. This is the last that sold, if any did."
        if self._unit is None:
            yield "The contract states no unit, so it is not known whether these prices are per thousand."
