"""Settles auctions in memory."""

import sys
from collections.abc import Iterable, Mapping
from dataclasses import dataclass
from typing import Any

import msgspec

from stream_app.api.arguments import JsonRecord, read_auctions, read_rules
from stream_app.engine.exchange import Exchange
from stream_app.engine.inputs import Close
from stream_app.engine.state.book import Book
from stream_app.engine.step import step_in_place
from stream_app.wire.output.settlements import settlement_values


@dataclass(frozen=True, kw_only=True)
class Results:
    """The records that a worker would publish, as parsed JSON.

    A rejection has the `index` of its record in the input, a `reason` and a `message`.
    """

    settlements: list[dict[str, Any]]
    rejected: list[dict[str, Any]]
    metrics: list[dict[str, Any]]
    reserves: list[dict[str, Any]]


def settle(auctions: Iterable[JsonRecord], config: Mapping[str, Any] | None = None, *, close: bool = True) -> Results:
    """Settle records of the auctions topic in the order given, from empty ledgers.

    Each record is a mapping or its JSON. `config` has the keys of the configuration file. With `close`, the periods
    that are open at the end are closed and their refunds paid. A bad record is rejected; bad arguments raise
    `RevshareError`.
    """
    rules, decoded = read_rules(config), read_auctions(auctions)
    if close:
        decoded.orders.append((sys.maxsize, Close()))
    outcome = step_in_place(Book(rules), decoded)
    windows = [window for _, window in outcome.windows] + Exchange(rules).add(outcome.contributions)
    return Results(
        settlements=list(map(msgspec.json.decode, settlement_values(outcome).unpacked())),
        rejected=[
            {"index": index, "reason": rejection.reason.value, "message": rejection.message}
            for index, rejection in decoded.all_rejections(outcome)
        ],
        metrics=msgspec.to_builtins(windows),
        reserves=msgspec.to_builtins([model for _, model in outcome.models]),
    )
