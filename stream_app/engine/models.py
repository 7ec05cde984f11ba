"""A seller's model as it is published, and the reserve that follows from it."""

import numpy as np

from stream_app.engine.outputs import SellerModel
from stream_app.engine.state.accounts import LIVE
from stream_app.engine.state.book import Book
from stream_app.engine.state.stores import CURVE, REVENUE_PEAKS, stores_of
from stream_app.market.curve import FROM_COST, RESERVE
from stream_app.market.money import ALPHA_ONE, MU_ONE
from stream_app.market.policies import ADAPTIVE, HYBRID, POLICIES, PREFIX, REFUND, Model, reserve_for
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
        book.accounts[["model", "trained_through", "samples", "default_cost"]][slots].tolist(),
        (mus / MU_ONE).tolist(),
        stores_of(book.stores, slots, CURVE),
        stores_of(book.stores, slots, REVENUE_PEAKS),
        strict=True,
    )
    return [
        SellerModel(
            seller=seller,
            model=version,
            trained_through=trained_through if version else None,
            samples=samples,
            policy=terms.policy,
            alpha=terms.alpha,
            currency=terms.currency,
            default_cost_micros=default_cost,
            mu={name: mu[policy] for name, policy in _WITH_MU},
            curve_costs_micros=curve[:, FROM_COST].tolist(),
            curve_reserves_micros=curve[:, RESERVE].tolist(),
            # Hundreds of numbers that only NAIVE reads.
            naive_reserves_micros=peaks[:, 0].tolist() if terms.policy == "naive" else [],
            adaptive_capped=terms.policy == "adaptive",
        )
        for seller, terms, (version, trained_through, samples, default_cost), mu, curve, peaks in columns
    ]


def reserve_micros(published: SellerModel, cost_micros: int | None) -> int:
    """The reserve that the seller's policy sets for this cost, or for the contract's default cost."""
    curve = np.array([published.curve_costs_micros, published.curve_reserves_micros], np.int64).T.copy()
    peaks = np.array(published.naive_reserves_micros, np.int64).reshape(-1, 1)
    cost = published.default_cost_micros if cost_micros is None else cost_micros
    mu, alpha = round(published.mu.get(published.policy, 0) * MU_ONE), round(published.alpha * ALPHA_ONE)
    is_uncapped = published.policy == "adaptive" and not published.adaptive_capped  # as older records may be
    return reserve_for(
        REFUND if is_uncapped else POLICIES.index(published.policy), Model(curve, peaks), cost, mu, alpha
    )
