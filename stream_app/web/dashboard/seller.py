"""What the page of one seller shows. The name is in the query, where a browser leaves even `..` alone."""

from aiohttp import web
from msgspec import Struct

from stream_app.engine.learning.models import as_published
from stream_app.engine.outputs import SellerModel
from stream_app.engine.views import BookView, LastClose, SellerAccount
from stream_app.kafka.topics import partition_of
from stream_app.market.denomination import Denomination, Quoted
from stream_app.market.money import ALPHA_ONE, MAX_AMOUNT, MICROS, grossed_up
from stream_app.market.quotes import cost_of, reserve_of
from stream_app.support.pages.promises import PROMISES
from stream_app.web.peers import Peers
from stream_app.web.reading import read_partition
from stream_app.web.replies import json_reply, parameters
from stream_app.web.throttle import Throttle
from stream_app.worker.worker import Worker

_CURVE_STEPS, _TABLE_STEPS = 40, 4
_CURVE_SPAN = 2.5  # times the seller's usual cost
_SUMS = ("revenue", "payout", "reversed_revenue", "reversed_payout", "adjusted", "bank", "floor_deficit", "pending")


class Balance(Struct, frozen=True):
    """`real` has the account's sums as real money, so that no page has to know the quoted unit.

    Its `owed` is the period's payouts with the `refund` that a close would add. `last_owed` is of the last close.
    """

    account: SellerAccount
    real: dict[str, float]


class Segment(Struct, frozen=True):
    """The name None stands for every other. `cost_micros` is the contract's, for an auction that states none."""

    name: str | None
    cost_micros: int
    reserve_micros: int
    table_reserves_micros: list[int]


class Reserves(Struct, frozen=True):
    """The curve of one segment beside cost / (1 − α), and every segment's reserves at a few of those costs."""

    costs_micros: list[int]
    reserves_micros: list[int]
    cost_plus_micros: list[int]
    table_costs_micros: list[int]
    segments: list[Segment]


def seller_route(worker: Worker, peers: Peers, throttle: Throttle) -> web.RouteDef:
    async def page(request: web.Request) -> web.Response:
        name, segment = parameters(request, "seller", "segment")
        seller = name or ""
        partition = partition_of(seller, worker.topics.input_partitions)
        if partition not in worker.serving:
            return await peers.forward(request, partition)
        async with throttle.admit():
            return json_reply(await read_partition(worker, partition, lambda view: _page(view, seller, segment)))

    return web.get("/private/seller", page)


def balance_of(view: BookView, seller: str) -> Balance:
    account, refund = view.account(seller), view.refund_due(seller)
    quoted = {name: getattr(account, f"{name}_micros") for name in _SUMS}
    quoted |= {"refund": refund, "owed": account.payout_micros + refund}
    real = {name: _real(account, micros) for name, micros in quoted.items()}
    if last := account.last_close:
        real["last_owed"] = _real(last, last.payout_micros)
    return Balance(account, real)


def _real(terms: SellerAccount | LastClose, micros: int) -> float:
    return float(Denomination(terms.currency, terms.unit).real(Quoted(micros)).amount)


def _page(view: BookView, seller: str, segment: str | None) -> dict[str, object] | None:
    try:
        balance = balance_of(view, seller)
    except KeyError:
        return None
    model = view.model(seller)
    return {
        "balance": balance,
        "promise": PROMISES[model.policy],
        "total": view.totals(seller),
        "trained_through": model.trained_through,
        "samples": model.samples,
        "reserves": _reserves(model, view.history(seller).mean_cost_micros, segment),
    }


def _reserves(model: SellerModel, mean_cost: int, segment: str | None) -> Reserves:
    record, stated = as_published(model), model.segment_costs_micros
    usual_cost = mean_cost or max([model.default_cost_micros, *stated.values()]) or MICROS
    highest = min(int(float(f"{_CURVE_SPAN * usual_cost:.1g}")), MAX_AMOUNT * MICROS)  # round, so the axis holds still
    costs = [highest * step // _CURVE_STEPS for step in range(_CURVE_STEPS + 1)]
    few, segments = costs[:: _CURVE_STEPS // _TABLE_STEPS], []
    for name in (None, *sorted({*stated, *(model.outcomes.segment_levels if model.outcomes else ())})):
        own_cost = cost_of(record, None, name)
        at_own_cost, *others = (reserve_of(record, cost, name) for cost in (own_cost, *few))
        segments.append(Segment(name, own_cost, at_own_cost, others))
    return Reserves(
        costs_micros=costs,
        reserves_micros=[reserve_of(record, cost, segment) for cost in costs],
        cost_plus_micros=[grossed_up(cost, round(model.alpha * ALPHA_ONE)) for cost in costs],
        table_costs_micros=few,
        segments=segments,
    )
