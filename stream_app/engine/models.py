"""A seller's model as it is published."""

from collections.abc import Sequence
from typing import Any

import numpy as np
from msgspec.structs import asdict

from stream_app.engine.outputs import FloorModel, OfferModel, SellerModel
from stream_app.engine.rules import Contract
from stream_app.engine.state.book import Book
from stream_app.engine.state.segments import levels_by_name, name_of
from stream_app.engine.state.stores import MODEL_STORES, NO_ROWS, PRICE_STEPS, stores_of
from stream_app.engine.state.terms import salt_of
from stream_app.market.curve import FROM_COST, RESERVE
from stream_app.market.money import MICROS, MU_ONE
from stream_app.market.outcomes.floors import LEVEL_ONE
from stream_app.market.policies import ADAPTIVE, FIXED, HYBRID, POLICIES, POLICY_COUNT, PREFIX, REFUND
from stream_app.support.compiled import Ints

_WITH_MU = [(POLICIES[policy], policy) for policy in (REFUND, PREFIX, HYBRID, ADAPTIVE)]
_NUMBERS = ["model", "trained_through", "samples", "fallback", "is_paused", "as_single"]
_UNTRAINED = [NO_ROWS[store] for store in MODEL_STORES]


def announce_models(book: Book, handles: Ints) -> list[SellerModel]:
    book.runtimes["announced_mu"][handles] = book.accounts["live"]["mu"][handles]
    return seller_models(book, handles)


def steered_models(book: Book) -> list[SellerModel]:
    """Those whose μ has moved since they were last announced, as the adaptive policy's does between trainings."""
    handles = book.dirty
    return announce_models(
        book, handles[book.runtimes["announced_mu"][handles] != book.accounts["live"]["mu"][handles]]
    )


def seller_models(book: Book, handles: Ints) -> list[SellerModel]:
    accounts = book.accounts
    mus, policies = book.learners["shadows"]["mu"][book.runtimes["learner"][handles]], accounts["policy"][handles]
    mus[policies != FIXED, policies[policies != FIXED]] = accounts["live"]["mu"][handles[policies != FIXED]]
    is_trained = accounts["present_stores"][handles] & sum(1 << store for store in MODEL_STORES) != 0
    trained = zip(*(stores_of(book.stores, handles[is_trained], store) for store in MODEL_STORES), strict=True)
    columns = zip(
        book.names(handles),
        book.terms_at(handles),
        book.runtimes["salt"][handles].tolist(),
        np.column_stack([accounts[field][handles] for field in _NUMBERS]).tolist(),
        (mus / MU_ONE).tolist(),
        (next(trained) if has_stores else _UNTRAINED for has_stores in is_trained.tolist()),
        strict=True,
    )
    return [_model(seller, terms.contract, *rest) for seller, terms, *rest in columns]


def model_of(book: Book, seller: str) -> SellerModel:
    """Also of a seller that the book does not have."""
    if seller not in book:
        return first_model(seller, book.rules.contract_of(seller), bool(book.partition.is_paused))
    return seller_models(book, book.for_reading([seller]))[0]


def first_model(seller: str, contract: Contract, is_paused: bool = False) -> SellerModel:
    """What a seller's first auction will be settled with: the contract, and no history."""
    return _model(
        seller, contract, salt_of(seller, contract), (0, 0, 0, 0, is_paused, 0), [1.0] * POLICY_COUNT, _UNTRAINED
    )


def as_published(model: SellerModel) -> dict[str, Any]:
    """As a consumer of the topic has it, which is what `market/quotes.py` takes."""
    return asdict(model) | {
        "outcomes": model.outcomes and asdict(model.outcomes),
        "offers": model.offers and asdict(model.offers),
    }


def _model(
    seller: str, contract: Contract, salt: int, numbers: Sequence[int], mus: list[float], stores: Sequence[Ints]
) -> SellerModel:
    version, trained_through, samples, fallback, is_paused, as_single = numbers
    (curve, peaks, cost_levels, segments, takes), fallback = stores, min(fallback, LEVEL_ONE)
    outcomes = offers = None
    if contract.learning == "outcomes":
        costs, levels = cost_levels.T.tolist()
        outcomes = FloorModel(float(contract.holdout), salt, costs, levels, levels_by_name(segments), fallback)
    if contract.offers == "learned":
        prices, usual, *own = takes[:, :PRICE_STEPS].tolist() or [[], []]
        by_segment = {
            name_of(row): each for row, each in zip(takes[2:, PRICE_STEPS:], own, strict=True) if each != usual
        }
        limits = float(contract.min_take), float(contract.max_take)
        offers = OfferModel(float(contract.holdout), salt, *limits, prices, usual, by_segment, fallback)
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
        offers=offers,
        unit=contract.unit if contract.states_unit else None,
        paused=bool(is_paused),
        as_single=bool(as_single),
    )
