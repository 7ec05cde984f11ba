"""A seller's model as it is published."""

from collections.abc import Sequence
from typing import Any

import numpy as np
from msgspec.structs import asdict

from stream_app.engine.outputs import FloorModel, SellerModel
from stream_app.engine.rules import Contract
from stream_app.engine.state.accounts import LIVE
from stream_app.engine.state.book import Book
from stream_app.engine.state.segments import levels_by_name
from stream_app.engine.state.stores import MODEL_STORES, NO_ROWS, stores_of
from stream_app.engine.state.terms import salt_of
from stream_app.market.curve import FROM_COST, RESERVE
from stream_app.market.money import MICROS, MU_ONE
from stream_app.market.outcomes.floors import LEVEL_ONE
from stream_app.market.policies import ADAPTIVE, HYBRID, POLICIES, POLICY_COUNT, PREFIX, REFUND
from stream_app.support.compiled import Ints

_WITH_MU = [(POLICIES[policy], policy) for policy in (REFUND, PREFIX, HYBRID, ADAPTIVE)]


def announce_models(book: Book, slots: Ints) -> list[SellerModel]:
    book.notes["announced_mu"][slots] = book.ledgers["mu"][slots, LIVE]
    return seller_models(book, slots)


def steered_models(book: Book) -> list[SellerModel]:
    """Those whose μ has moved since they were last announced, as the adaptive policy's does between trainings."""
    slots = np.flatnonzero(book.notes["is_changed"])
    return announce_models(book, slots[book.notes["announced_mu"][slots] != book.ledgers["mu"][slots, LIVE]])


def seller_models(book: Book, slots: Ints) -> list[SellerModel]:
    mus = book.ledgers["mu"][slots]
    mus[np.arange(len(slots)), book.accounts["policy"][slots]] = mus[:, LIVE]
    columns = zip(
        book.names(slots),
        book.terms_at(slots),
        book.accounts[["model", "trained_through", "samples", "fallback"]][slots].tolist(),
        (mus / MU_ONE).tolist(),
        zip(*(stores_of(book.stores, slots, store) for store in MODEL_STORES), strict=True),
        strict=True,
    )
    return [_model(seller, terms.contract, numbers, mu, stores) for seller, terms, numbers, mu, stores in columns]


def model_of(book: Book, seller: str) -> SellerModel:
    """Also of a seller that the book does not have."""
    if seller not in book:
        return first_model(seller, book.rules.contract_of(seller))
    return seller_models(book, book.slots_for([seller]))[0]


def first_model(seller: str, contract: Contract) -> SellerModel:
    """What a seller's first auction will be settled with: the contract, and no history."""
    return _model(seller, contract, (0, 0, 0, 0), [1.0] * POLICY_COUNT, [NO_ROWS[store] for store in MODEL_STORES])


def as_published(model: SellerModel) -> dict[str, Any]:
    """As a consumer of the topic has it, which is what `market/quotes.py` takes."""
    return asdict(model) | {
        "outcomes": model.outcomes and asdict(model.outcomes),
        "offers": model.offers and asdict(model.offers),
    }


def _model(
    seller: str, contract: Contract, numbers: Sequence[int], mus: list[float], stores: Sequence[Ints]
) -> SellerModel:
    (version, trained_through, samples, fallback), (curve, peaks, cost_levels, segments) = numbers, stores
    outcomes = None
    if contract.learning == "outcomes":
        costs, levels = cost_levels.T.tolist()
        outcomes = FloorModel(
            float(contract.holdout),
            salt_of(seller, contract),
            costs,
            levels,
            levels_by_name(segments),
            min(fallback, LEVEL_ONE),
        )
    return SellerModel(
        seller=seller,
        model=version,
        trained_through=trained_through if version else None,
        samples=samples,
        policy=contract.policy,
        alpha=float(contract.alpha),
        currency=contract.currency,
        default_cost_micros=int(contract.default_cost * MICROS),
        mu={name: mus[policy] for name, policy in _WITH_MU},
        curve_costs_micros=curve[:, FROM_COST].tolist(),
        curve_reserves_micros=curve[:, RESERVE].tolist(),
        # Hundreds of numbers that only NAIVE reads.
        naive_reserves_micros=peaks[:, 0].tolist() if contract.policy == "naive" else [],
        adaptive_capped=contract.policy == "adaptive" and not outcomes,
        segment_fields=contract.segment_fields,
        segment_costs_micros={segment: int(cost * MICROS) for segment, cost in contract.segment_costs.items()},
        outcomes=outcomes,
    )
