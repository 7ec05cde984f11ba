"""The settings that decide what is paid: contracts, billing periods and training."""

import hashlib
import json
import re
from decimal import Decimal
from typing import Annotated, Literal, Self
from zoneinfo import ZoneInfo

from pydantic import AfterValidator, Field, PlainSerializer, model_validator

from stream_app.engine.field_paths import FieldPaths
from stream_app.engine.periods import DAY_MS, PeriodName
from stream_app.market.denomination import Denomination, Unit
from stream_app.market.money import MAX_AMOUNT
from stream_app.market.policies import PolicyName
from stream_app.support.settings import Duration, Section, duration_ms

MAX_SEGMENTS, MAX_SEGMENT_BYTES = 256, 128  # of those that have a level or a cost of their own
_MAX_PANES = 1000


def _time_zone(name: str) -> str:
    try:
        return ZoneInfo(name).key
    except (KeyError, ValueError, OSError):
        raise ValueError('should be a time zone such as "America/New_York"') from None


def _within_a_day(ms: int) -> int:
    if ms > DAY_MS:
        raise ValueError("should be at most a day")
    return ms


def _currency(text: str) -> str:
    if not re.fullmatch("[A-Za-z]{3}", text):
        raise ValueError('should be a three-letter code such as "USD"')
    return text.upper()


Currency = Annotated[str, AfterValidator(_currency)]
Learning = Literal["bids", "outcomes"]
Alpha = Annotated[Decimal, Field(ge=0, le=Decimal("0.9999"), decimal_places=6)]
Price = Annotated[Decimal, Field(ge=0, le=MAX_AMOUNT, decimal_places=6)]
SegmentName = Annotated[str, Field(min_length=1, max_length=MAX_SEGMENT_BYTES)]
SegmentField = Annotated[str, Field(pattern=r"^[A-Za-z][A-Za-z0-9]{0,31}$")]
Take = Annotated[Decimal, Field(ge=0, le=Decimal("0.9999"), decimal_places=4)]
MinimumPayout = Annotated[Decimal, Field(ge=0, le=10**12, decimal_places=6)]
PayeeName = Annotated[str, Field(min_length=1, max_length=200)]
BillingWindow = Annotated[
    Duration, AfterValidator(_within_a_day), PlainSerializer(lambda ms: f"{ms // 1000}s", when_used="json")
]


class Contract(Section):
    alpha: Alpha = Decimal("0.2")
    policy: PolicyName = "hybrid"
    currency: Currency = "USD"
    default_cost: Price = Decimal(0)
    learning: Learning = "bids"
    holdout: Annotated[Decimal, Field(ge=0, le=Decimal("0.99"), decimal_places=6)] = Decimal("0.05")
    pricing: Literal["second", "first"] = "second"
    unit: Unit = "each"
    minimum_payout: MinimumPayout = Decimal(0)
    salt: str = Field("", max_length=100)
    segment_fields: tuple[SegmentField, ...] = Field((), max_length=8)
    segment_costs: dict[SegmentName, Price] = Field(default_factory=dict, max_length=MAX_SEGMENTS)
    bill_on: Literal["win", "impression"] = "win"
    impression_within: BillingWindow = duration_ms("1h")
    offers: Literal["fixed", "learned"] = "fixed"
    min_take: Take = Decimal(0)
    max_take: Take = Decimal("0.5")
    payee: PayeeName | None = None
    payout_currency: Currency | None = None

    def __hash__(self) -> int:
        return hash(tuple(frozenset(each.items()) if isinstance(each, dict) else each for each in vars(self).values()))

    @property
    def denomination(self) -> Denomination:
        return Denomination(self.currency, self.unit)

    @property
    def states_unit(self) -> bool:
        """Otherwise `each` is only the default."""
        return "unit" in self.model_fields_set

    def amended(self, changes: "Contract") -> "Contract":
        """With the keys that `changes` states."""
        return self.model_copy(update=changes.model_dump(exclude_unset=True))

    def require_consistent(self, whose: str) -> None:
        if self.learning == "outcomes" and self.policy != "adaptive":
            raise ValueError(
                f'{whose} has learning = "outcomes", which needs policy = "adaptive" and not "{self.policy}": '
                "the others fit their μ on losing bids"
            )
        if self.min_take > self.max_take:
            raise ValueError(f"{whose} has min_take = {self.min_take}, which is above max_take = {self.max_take}")
        if self.offers == "learned":
            needs = f'{whose} has offers = "learned", which needs'
            if self.policy != "adaptive":
                raise ValueError(f'{needs} policy = "adaptive" and not "{self.policy}": only its bank steers the takes')
            if self.bill_on != "impression":
                raise ValueError(f'{needs} bill_on = "impression": it learns from which offers were shown')
            if not self.min_take <= self.alpha <= self.max_take:
                raise ValueError(f"{needs} alpha from min_take to max_take: the takes average alpha")


class Payee(Section):
    """A company that is paid once for all its sellers."""

    minimum_payout: MinimumPayout = Decimal(0)
    payout_currency: Currency | None = None


class Rules(Section):
    period: PeriodName = "month"
    time_zone: Annotated[str, AfterValidator(_time_zone)] = "UTC"
    require_contract: bool = Field(False, strict=True)
    retrain_every: Duration = duration_ms("1h")
    training_delay: Duration | None = None
    history: Duration = duration_ms("24h")
    min_history: int = Field(50, ge=1, strict=True)
    # The upper limit keeps a sum of that many bids within 64 bits, and a model within one Kafka record.
    history_cap: int = Field(2000, ge=1, le=20_000, strict=True)
    remembered_ids: int = Field(100_000, ge=1, le=100_000_000, strict=True)
    remembered_for: Duration = duration_ms("10m")
    too_old: Literal["reject", "settle"] = "reject"
    max_pending_bytes: int = Field(2**28, ge=1000, le=2**30, strict=True)
    untimed: Literal["reject", "settle"] = "reject"
    unsold: Literal["publish", "count"] = "publish"
    final: Literal["at_close", "manual"] = "at_close"
    deployment_name: str = Field("", pattern=r"^[A-Za-z0-9._-]{0,64}$")
    window_min_auctions: int = Field(0, ge=0, strict=True)
    metrics_window: Duration = duration_ms("24h")
    metrics_step: Duration = duration_ms("1h")
    fields: FieldPaths = Field(default_factory=dict)
    contract: Contract = Contract()
    sellers: dict[str, Contract] = Field(default_factory=dict)
    payees: dict[PayeeName, Payee] = Field(default_factory=dict)

    @property
    def fingerprint(self) -> str:
        """Equal where two workers would settle alike, however their files are written."""
        stating = sorted(seller for seller, own in (("", self.contract), *self.sellers.items()) if own.states_unit)
        settings = json.dumps(
            [self.model_dump(), stating], sort_keys=True, default=lambda amount: f"{amount.normalize():f}"
        )
        return hashlib.sha256(settings.encode()).hexdigest()[:12]

    @property
    def spare_rows(self) -> int:
        """Of a history, beyond `history_cap`. They keep the sample whole while its model is being fitted."""
        return 0 if self.training_delay is None else self.history_cap // 8 + 1

    def contract_of(self, seller: str) -> Contract:
        return self.sellers.get(seller, self.contract)

    @model_validator(mode="after")
    def _check_and_inherit(self) -> Self:
        if self.min_history > self.history_cap:
            raise ValueError("min_history is above history_cap, so no seller would ever be trained")
        if (self.training_delay or 0) >= self.retrain_every:
            raise ValueError("training_delay should be shorter than retrain_every")
        if self.metrics_window % self.metrics_step or self.metrics_window > _MAX_PANES * self.metrics_step:
            raise ValueError(f"metrics_window should be a whole multiple of metrics_step, at most {_MAX_PANES} times")
        self.contract.require_consistent("[contract]")
        for seller, own in self.sellers.items():
            self.sellers[seller] = self.contract.amended(own)
            self.sellers[seller].require_consistent(f"the contract of {seller!r}")
        return self
