"""A seller's model as it is published."""

from collections.abc import Sequence
from itertools import starmap
from typing import Any

import numpy as np
from msgspec.structs import asdict, replace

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
    is_trained = accounts["model"][handles] != 0
    trained = zip(*(stores_of(book.stores, handles[is_trained], store) for store in MODEL_STORES), strict=True)
    indexes = book.runtimes["terms"][handles].tolist()
    blanks = {index: _blank_model(book.terms[index].contract) for index in set(indexes)}
    columns = zip(
        book.names(handles),
        map(blanks.__getitem__, indexes),
        book.runtimes["salt"][handles].tolist(),
        np.column_stack([accounts[field][handles] for field in _NUMBERS]).tolist(),
        (mus / MU_ONE).tolist(),
        (next(trained) if has_stores else _UNTRAINED for has_stores in is_trained.tolist()),
        strict=True,
    )
    return list(starmap(_model, columns))


def model_of(book: Book, seller: str) -> SellerModel:
    """Also of a seller that the book does not have."""
    if seller not in book:
        return first_model(seller, book.rules.contract_of(seller), bool(book.partition.is_paused))
    return seller_models(book, book.for_reading([seller]))[0]


def first_model(seller: str, contract: Contract, is_paused: bool = False) -> SellerModel:
    """What a seller's first auction will be settled with: the contract, and no history."""
    numbers = 0, 0, 0, 0, is_paused, 0
    return _model(seller, _blank_model(contract), salt_of(seller, contract), numbers, [1.0] * POLICY_COUNT, _UNTRAINED)


def as_published(model: SellerModel) -> dict[str, Any]:
    """As a consumer of the topic has it, which is what `market/quotes.py` takes."""
    return asdict(model) | {
        "outcomes": model.outcomes and asdict(model.outcomes),
        "offers": model.offers and asdict(model.offers),
    }


def _blank_model(contract: Contract) -> SellerModel:
    """What a contract alone says."""
    holdout, limits = float(contract.holdout), (float(contract.min_take), float(contract.max_take))
    return SellerModel(
        seller="",
        model=0,
        trained_through=None,
        samples=0,
        policy=contract.policy,
        alpha=float(contract.alpha),
        currency=contract.currency,
        default_cost_micros=int(contract.default_cost * MICROS),
        mu={name: 1.0 for name, _ in _WITH_MU},
        curve_costs_micros=[],
        curve_reserves_micros=[],
        naive_reserves_micros=[],
        adaptive_capped=contract.policy == "adaptive" and contract.learning == "bids",
        segment_fields=contract.segment_fields,
        segment_costs_micros={segment: int(cost * MICROS) for segment, cost in contract.segment_costs.items()},
        outcomes=FloorModel(holdout, 0, [], [], {}, 0) if contract.learning == "outcomes" else None,
        offers=OfferModel(holdout, 0, *limits, [], [], {}, 0) if contract.offers == "learned" else None,
        unit=contract.unit if contract.states_unit else None,
    )


def _model(
    seller: str, blank: SellerModel, salt: int, numbers: Sequence[int], mus: list[float], stores: Sequence[Ints]
) -> SellerModel:
    version, trained_through, samples, fallback, is_paused, as_single = numbers
    fallback = min(fallback, LEVEL_ONE)
    outcomes = blank.outcomes and replace(blank.outcomes, salt=salt, fallback=fallback)
    offers = blank.offers and replace(blank.offers, salt=salt, fallback=fallback)
    model = replace(blank, seller=seller, outcomes=outcomes, offers=offers, paused=bool(is_paused))
    if not version:
        return model
    curve, peaks, cost_levels, segments, takes = stores
    if outcomes:
        costs, levels = cost_levels.T.tolist()
        outcomes = FloorModel(outcomes.holdout, salt, costs, levels, levels_by_name(segments), fallback)
    if offers and len(takes):
        prices, usual, *own = takes[:, :PRICE_STEPS].tolist()
        named = zip(map(name_of, takes[2:, PRICE_STEPS:]), own, strict=True)
        by_segment = {name: each for name, each in named if each != usual}
        offers = replace(offers, prices_micros=prices, takes=usual, segment_takes=by_segment)
    return replace(
        model,
        model=version,
        trained_through=trained_through,
        samples=samples,
        mu={name: mus[policy] for name, policy in _WITH_MU},
        curve_costs_micros=curve[:, FROM_COST].tolist(),
        curve_reserves_micros=curve[:, RESERVE].tolist(),
        naive_reserves_micros=peaks[:, 0].tolist() if blank.policy == "naive" else [],  # hundreds, that no other reads
        outcomes=outcomes,
        offers=offers,
        as_single=bool(as_single),
    )
