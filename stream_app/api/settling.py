"""Settles auctions in memory."""

from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Any

import msgspec

from stream_app.api.arguments import AFTER_EVERY_RECORD, Auctions, Input, read_auctions, read_rules
from stream_app.api.quoting import Cost, Price, as_text, offer, quote
from stream_app.engine.inputs import CLOSE_ALL
from stream_app.engine.learning.models import as_published, model_of, steered_models
from stream_app.engine.metrics.exchange import Exchange
from stream_app.engine.metrics.windows import totals_since_first
from stream_app.engine.state.book import Book
from stream_app.engine.step import step
from stream_app.market.quotes import Offer, Published, Quote
from stream_app.support.errors import RevshareError
from stream_app.wire.output.settlements import settlement_values


@dataclass(frozen=True, kw_only=True)
class Results:
    """The records that a worker would publish, as parsed JSON.

    A rejection has the `index` of its record in the input, a `reason` and a `message`. A warning, as of a bid that
    was left out or a unit that was assumed, has an `index`, a `code` and a `message`.
    """

    settlements: list[dict[str, Any]]
    rejected: list[dict[str, Any]]
    metrics: list[dict[str, Any]]
    reserves: list[dict[str, Any]]
    warnings: list[dict[str, Any]] = field(default_factory=list)


def settle(auctions: Auctions, config: Mapping[str, Any] | None = None, *, close: bool = True) -> Results:
    """Settle records of the auctions topic in the order given, from empty ledgers.

    Each record is a mapping or its JSON. A pandas or Polars frame or an Arrow table is read as a log is, in time order.
    `config` has the keys of the configuration file. With `close`, the periods that are open at the end are closed and
    their refunds paid. A bad record is rejected; bad arguments raise `RevshareError`.
    """
    engine = Engine(config)
    given = read_auctions(auctions, engine._rules)
    return engine._step(_then_closing(given) if close else given, with_steering=False)


def _then_closing(given: Input) -> Input:
    given.decoded.orders.append((AFTER_EVERY_RECORD, CLOSE_ALL))
    return given


class Engine:
    """The worker's engine, with its state kept in memory between calls. `config` is as for `settle`."""

    def __init__(self, config: Mapping[str, Any] | None = None) -> None:
        self._rules = read_rules(config)
        self._book, self._exchange = Book(self._rules), Exchange(self._rules)
        self._published: dict[str, Published] = {}

    def quote(self, seller: str, id: str | int, cost: Cost = None, segment: str | None = None) -> Quote:
        """As `stream_app.quote` gives it from the seller's latest model, also for a seller not seen yet."""
        return quote(self._model_of(seller), id, cost, segment)

    def offer(self, seller: str, id: str | int, price: Price, cost: Cost = None, segment: str | None = None) -> Offer:
        """As `stream_app.offer` gives it from the seller's latest model, also for a seller not seen yet."""
        return offer(self._model_of(seller), id, price, cost, segment)

    def settle(self, auctions: Auctions) -> Results:
        """Settle auctions and orders in the order given. The results are those of this call alone."""
        return self._step(read_auctions(auctions, self._rules))

    def close(self) -> Results:
        """End all waiting for impressions and auctions, close every open period, and pay the refunds."""
        return self._step(_then_closing(read_auctions([], self._rules)))

    def lift(self, seller: str | None = None, *, currency: str | None = None) -> dict[str, Any] | None:
        """The measured lift since the first auction, of a seller or of the exchange. None with no holdout.

        An exchange whose holdouts are in several currencies has a lift for each, and needs `currency`.
        """
        if seller is not None:
            lifts = [totals_since_first(self._book, seller).measured] if seller in self._book else []
        else:
            lifts = [
                each.measured
                for own, each in self._exchange.totals().items()
                if each.measured and currency in (None, own)
            ]
        if len(lifts) > 1:
            raise RevshareError("the exchange has holdouts in several currencies; choose one with currency=")
        lift: dict[str, Any] | None = msgspec.to_builtins(lifts[0]) if lifts else None
        return lift

    def _model_of(self, seller: str) -> Published:
        seller = as_text(seller, "seller")
        if seller not in self._published:
            self._published[seller] = as_published(model_of(self._book, seller))
        return self._published[seller]

    def _step(self, given: Input, with_steering: bool = True) -> Results:
        outcome = step(self._book, given.decoded)
        self._published.clear()
        windows = [window for _, window in outcome.windows] + self._exchange.add(outcome.contributions)
        models = [model for _, model in outcome.models] + (steered_models(self._book) if with_steering else [])
        self._book.discard_changes()
        cautions = [
            {"index": given.index_of(index), "code": each.code, "message": each.message}
            for index, _, each in outcome.cautions
        ]
        return Results(
            settlements=list(map(msgspec.json.decode, settlement_values(outcome).unpacked())),
            rejected=given.rejected(given.decoded.all_rejections(outcome)),
            warnings=[*given.warnings, *cautions],
            metrics=msgspec.to_builtins(windows),
            reserves=msgspec.json.decode(msgspec.json.encode(models)),
        )
