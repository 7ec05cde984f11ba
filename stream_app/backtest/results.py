"""What a backtest found. Fractions are plain: a lift of 0.1 is 10% more than NAIVE.

Sums are micros of real money, so prices per thousand are divided. A price, cost or reserve stays in its quoted `unit`.
"""

from array import array

import msgspec
from msgspec import Struct

from stream_app.market.denomination import Nanos, Unit
from stream_app.market.performance import Performance

MONEY_CAUTIONS = ("unit_assumed", "currency_assumed")

Interval = tuple[float, float] | None


def real_micros(nanos: Nanos) -> int:
    return (nanos + 500) // 1000


class Notice(Struct, frozen=True):
    code: str
    message: str

    @property
    def spoils_lifts(self) -> bool:
        """The others put only the amounts in doubt."""
        return self.code not in MONEY_CAUTIONS


class Intervals(Struct, frozen=True):
    """The 95% interval of each lift, or null where there are too few sales to give one."""

    profit: Interval = None
    payout: Interval = None
    match_rate: Interval = None
    revenue: Interval = None
    buyer_value: Interval = None
    revenue_share: Interval = None


class Result(Performance, frozen=True):
    """One policy at one α. `mu` is by seller, as the test period opened.

    `mu`, the dual's bound and the share of it that was earned leave out the sellers that have no model.
    """

    alpha: float
    policy: str
    currency: str
    auctions: int
    interval: Intervals
    bound_micros: int
    share_of_bound: float | None
    mu: dict[str, float]


class Comparison(Struct, frozen=True):
    """One policy at one α against the log as it ran. `interval` is that of the profit's lift."""

    alpha: float
    policy: str
    currency: str
    profit: float | None
    payout: float | None
    interval: Interval


class ShownShare(Struct, frozen=True):
    """Wins whose take is nearest to `take`, or null with no offer, and whose price is in the band that starts here."""

    take: float | None
    unit: Unit
    price_from_micros: int
    wins: int
    shown: int


class Pilot(Struct, frozen=True):
    """How many auctions a holdout needs to show this lift in profit. `days` is null if the log has no times."""

    lift: float
    holdout: float
    auctions: int
    days: float | None


class Logged(Struct, frozen=True):
    """The test period under the log's own floors and offers. `shown` and `pilots` come from the whole log.

    An auction that states no floor has the cost-plus one, and a sale that states no offer pays the contract's share.
    """

    currency: str
    auctions: int
    states_floors: bool
    states_offers: bool
    wins: int
    sold: int
    revenue_micros: int
    payout_micros: int
    profit_micros: int
    shown: list[ShownShare]
    pilots: list[Pilot]


class SellerResult(Result, frozen=True):
    """The seller null stands for all those with too little history, whom every policy treats alike."""

    seller: str | None


class SweepPoint(Struct, frozen=True):
    """Profit by policy, trained and tested again with every cost multiplied by `cost_scale`."""

    alpha: float
    currency: str
    cost_scale: float
    profit_micros: dict[str, int]


class Dual(Struct, frozen=True):
    """A seller's dual function, at even steps of μ from 0 to 1. `fitted_mu` is REFUND's."""

    alpha: float
    currency: str
    seller: str
    fitted_mu: float
    training_minimiser: float
    test_minimiser: float
    training_curve_micros: list[int]
    test_curve_micros: list[int]


class Trace(Struct, frozen=True):
    """What the report plots for a seller: reserves at each cost, banks after each slice, and μ from the opening on.

    They are arrays, since there may be thousands of sellers.
    """

    alpha: float
    currency: str
    seller: str
    unit: Unit
    costs_micros: "array[float]"
    reserves_micros: "dict[str, array[float]]"
    banks_micros: "dict[str, array[float]]"
    adaptive_mu: "array[float]"


class Split(Struct, frozen=True):
    """The times are those of the first and last test auction, or null if the log has none."""

    training_auctions: int
    test_auctions: int
    test_start: int | None
    test_end: int | None
    trained_sellers: int
    untrained_test_auctions: int
    min_history: int


class Backtest(Struct, frozen=True):
    """Sellers come busiest first. Totals are kept apart by currency. `rejected` counts records by reason."""

    results: list[Result]
    sellers: list[SellerResult]
    sweep: list[SweepPoint]
    duals: list[Dual]
    split: Split
    cost_scale: float
    pinned_mu: float | None
    rejected: dict[str, int]
    warnings: list[Notice]
    logged: list[Logged]
    over_logged: list[Comparison]
    traces: list[Trace]

    def totals(self, alpha: float, currency: str | None = None) -> dict[str, Result]:
        """By policy. The currency defaults to the busiest seller's."""
        wanted = alpha, currency or self.results[0].currency
        return {result.policy: result for result in self.results if (result.alpha, result.currency) == wanted}

    def logged_in(self, currency: str) -> Logged:
        return next(each for each in self.logged if each.currency == currency)

    def to_json(self) -> bytes:
        """All but the traces."""
        fields = msgspec.structs.asdict(self)
        del fields["traces"]
        return msgspec.json.encode(fields)
