"""One seller's account and reserve, from whichever worker owns the seller."""

from urllib.parse import unquote

from aiohttp import web
from msgspec import Struct

from stream_app.engine.models import reserve_micros
from stream_app.engine.outputs import SellerModel
from stream_app.engine.rejections import Rejection, quoted
from stream_app.engine.rules import Rules
from stream_app.kafka.topics import partition_of
from stream_app.market.money import MICROS
from stream_app.market.policies import PolicyName
from stream_app.web.peers import Peers
from stream_app.web.replies import HttpError, json_reply, parameters
from stream_app.wire.input.amounts import read_micros
from stream_app.worker.worker import Worker

_SELLER = "/sellers/{seller:[^/]+}"  # aiohttp's own pattern leaves out names with braces


class Quote(Struct, frozen=True):
    seller: str
    cost_micros: int
    reserve_micros: int
    model: int
    policy: PolicyName
    alpha: float
    currency: str


def seller_routes(worker: Worker, peers: Peers) -> list[web.RouteDef]:
    async def from_elsewhere(request: web.Request, seller: str) -> web.Response | None:
        """Returns at once if the seller is ours, so the tables cannot change before they are read."""
        partition = partition_of(seller, worker.topics.input_partitions)
        return None if partition in worker.snapshots else await peers.forward(request, partition)

    async def account(request: web.Request) -> web.Response:
        seller = _seller_in(request)
        parameters(request)
        if (reply := await from_elsewhere(request, seller)) is not None:
            return reply
        if (found := worker.tables.accounts.get(seller)) is None:
            raise HttpError(404, f"no auction has been settled for the seller {quoted(seller)}")
        return json_reply(found)

    async def reserve(request: web.Request) -> web.Response:
        seller, cost = _seller_in(request), _cost_in(request)
        if (reply := await from_elsewhere(request, seller)) is not None:
            return reply
        model = worker.tables.reserves.get(seller) or _first_model(seller, worker.rules)
        cost = model.default_cost_micros if cost is None else cost
        terms = model.policy, model.alpha, model.currency
        return json_reply(Quote(seller, cost, reserve_micros(model, cost), model.model, *terms))

    return [web.get(_SELLER, account), web.get(f"{_SELLER}/reserve", reserve)]


def _seller_in(request: web.Request) -> str:
    """From the raw path, because aiohttp reads `%FF` and `%25FF` as the same name."""
    try:
        (seller := unquote(request.rel_url.raw_parts[2], errors="strict")).encode()
    except UnicodeError:
        raise HttpError(400, "seller should be UTF-8 text, percent-encoded") from None
    return seller


def _cost_in(request: web.Request) -> int | None:
    (cost,) = parameters(request, "cost")
    try:
        return None if cost is None else read_micros(cost, "cost")
    except Rejection as rejection:
        raise HttpError(400, rejection.message) from None


def _first_model(seller: str, rules: Rules) -> SellerModel:
    """What the seller's first auction will be settled with: the contract, and no history."""
    contract = rules.contract_of(seller)
    return SellerModel(
        seller=seller,
        model=0,
        trained_through=None,
        samples=0,
        policy=contract.policy,
        alpha=float(contract.alpha),
        currency=contract.currency,
        default_cost_micros=int(contract.default_cost * MICROS),
        mu={},
        curve_costs_micros=[],
        curve_reserves_micros=[],
        naive_reserves_micros=[],
    )
