"""A seller's model as it is published, and the reserve that follows from it."""

import numpy as np

from stream_app.engine.accounts import LIVE
from stream_app.engine.book import Book
from stream_app.engine.records import SellerModel
from stream_app.engine.rings import tables_at
from stream_app.market.corrections import corrections
from stream_app.market.curve import FROM_COST, RESERVE
from stream_app.market.money import ALPHA_ONE, MU_ONE
from stream_app.market.policies import ADAPTIVE, HYBRID, POLICIES, PREFIX, REFUND, Model, reserve_for
from stream_app.market.scaling import UNSCALED, curve_at_level
from stream_app.support.compiled import Ints, Records, kernel

_WITH_MU = [(POLICIES[policy], policy) for policy in (REFUND, PREFIX, HYBRID, ADAPTIVE)]


def seller_models(book: Book, slots: Ints) -> list[SellerModel]:
    mus = book.ledgers["mu"][slots]
    mus[np.arange(len(slots)), book.accounts["policy"][slots]] = mus[:, LIVE]
    levels, caps = live_corrections(book, slots)
    columns = zip(
        book.names(slots),
        book.terms_at(slots),
        book.accounts[["model", "trained_through", "samples", "default_cost"]][slots].tolist(),
        (mus / MU_ONE).tolist(),
        map(curve_at_level, tables_at(book.stores.curves, slots), levels.tolist()),
        tables_at(book.stores.revenue_peaks, slots),
        caps.tolist(),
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
            adaptive_capped=is_capped,
        )
        for seller, terms, (version, trained_through, samples, default_cost), mu, curve, peaks, is_capped in columns
    ]


def live_corrections(book: Book, slots: Ints) -> tuple[Ints, Records]:
    """The level of each seller's curve, and whether it is capped. Only ADAPTIVE has these corrections."""
    return _live_corrections(book.accounts, book.ledgers, slots)


@kernel
def _live_corrections(accounts: Records, ledgers: Records, slots: Ints) -> tuple[Ints, Records]:
    levels, caps = np.full(len(slots), UNSCALED), np.zeros(len(slots), np.bool_)
    for index, slot in enumerate(slots):
        if accounts[slot].policy == ADAPTIVE:
            levels[index], caps[index] = corrections(ledgers[slot, LIVE], accounts[slot].low_bid)
    return levels, caps


def reserve_micros(published: SellerModel, cost_micros: int | None) -> int:
    """The reserve that the seller's policy sets for this cost, or for the contract's default cost."""
    curve = np.array([published.curve_costs_micros, published.curve_reserves_micros], np.int64).T.copy()
    peaks = np.array(published.naive_reserves_micros, np.int64).reshape(-1, 1)
    cost = published.default_cost_micros if cost_micros is None else cost_micros
    mu, alpha = round(published.mu.get(published.policy, 0) * MU_ONE), round(published.alpha * ALPHA_ONE)
    policy = HYBRID if published.adaptive_capped else POLICIES.index(published.policy)
    return reserve_for(policy, Model(curve, peaks), cost, mu, alpha)
