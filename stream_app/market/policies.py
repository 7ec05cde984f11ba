"""Each policy's reserve and payout."""

from typing import Literal, NamedTuple, get_args

from stream_app.market.curve import best_reserve, best_revenue_reserve
from stream_app.market.money import Amount, capped_reserve, effective_cost, grossed_up
from stream_app.support.compiled import Ints, inlined

PolicyName = Literal["naive", "single", "refund", "prefix", "hybrid", "adaptive", "fixed"]
CONTRACT_POLICIES: tuple[PolicyName, ...] = get_args(PolicyName)
NAIVE, SINGLE, REFUND, PREFIX, HYBRID, ADAPTIVE, FIXED = range(len(CONTRACT_POLICIES))
POLICIES = CONTRACT_POLICIES[:FIXED]  # those that learn, each of which has a shadow
POLICY_COUNT = len(POLICIES)


class Model(NamedTuple):
    """What training learned of a seller, apart from μ. The curve is empty while there is too little history."""

    curve: Ints
    revenue_peaks: Ints
    mean_cost: float = 0.0
    auctions_per_day: float = 0.0


@inlined
def reserve_for(policy: int, model: Model, cost: int, mu: int, alpha: int) -> int:
    if len(model.curve) == 0 or policy == FIXED:
        return grossed_up(cost, alpha)
    if policy == NAIVE:
        return best_revenue_reserve(model.revenue_peaks, grossed_up(cost, alpha))
    reserve = best_reserve(model.curve, cost if policy == SINGLE else effective_cost(cost, mu, alpha))
    if policy in (SINGLE, HYBRID, ADAPTIVE):
        return capped_reserve(reserve, grossed_up(cost, alpha), best_reserve(model.curve, 0))
    return reserve


@inlined
def payout_for(policy: int, cost: Amount, share: Amount, blend: Amount, bank: Amount) -> Amount:
    if policy == REFUND:
        return blend
    if policy == PREFIX:
        return max(cost, share - bank, blend)
    if policy in (HYBRID, ADAPTIVE):
        return max(cost, share - bank)
    # NAIVE's own reserve makes the share cover the cost, but a lower applied reserve may not.
    return max(cost, share)
