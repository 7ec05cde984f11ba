"""One seller's account, reserve and floors file, from whichever worker owns the seller."""

from urllib.parse import unquote

from aiohttp import web

from stream_app.engine.models import as_published, first_model
from stream_app.engine.outputs import SellerModel
from stream_app.engine.rejections import Rejection, quoted
from stream_app.kafka.topics import partition_of
from stream_app.market.quotes import cost_of, quote_for, reserve_of
from stream_app.support.errors import RevshareError
from stream_app.web.peers import Peers
from stream_app.web.replies import JSON, HttpError, json_reply, parameters
from stream_app.wire.input.amounts import read_micros
from stream_app.wire.input.fields import read_text
from stream_app.wire.output.floors import floors_file
from stream_app.worker.worker import Worker

_SELLER = "/sellers/{seller:[^/]+}"  # aiohttp's own pattern leaves out names with braces


def seller_routes(worker: Worker, peers: Peers) -> list[web.RouteDef]:
    async def from_elsewhere(request: web.Request, seller: str) -> web.Response | None:
        """Returns at once if the seller is ours, so the tables cannot change before they are read."""
        partition = partition_of(seller, worker.topics.input_partitions)
        return None if partition in worker.snapshots else await peers.forward(request, partition)

    def model_of(seller: str) -> SellerModel:
        return worker.tables.reserves.get(seller) or first_model(seller, worker.rules.contract_of(seller))

    async def account(request: web.Request) -> web.Response:
        seller = _seller_in(request)
        parameters(request)
        if (reply := await from_elsewhere(request, seller)) is not None:
            return reply
        if (found := worker.tables.accounts.get(seller)) is None:
            raise HttpError(404, f"no auction has been settled for the seller {quoted(seller)}")
        return json_reply(found)

    async def reserve(request: web.Request) -> web.Response:
        seller, (id, cost, segment) = _seller_in(request), _question_in(request)
        if (reply := await from_elsewhere(request, seller)) is not None:
            return reply
        record = as_published(model := model_of(seller))
        cost = cost_of(record, cost, segment)
        # Without an id there is no lot to draw, and so no arm.
        answer = (
            quote_for(record, id, cost, segment)
            if id
            else {"reserve_micros": reserve_of(record, cost, segment), "model": model.model}
        )
        terms = {"policy": model.policy, "alpha": model.alpha, "currency": model.currency}
        return json_reply({"seller": seller, "cost_micros": cost, **answer, **terms})

    async def floors(request: web.Request) -> web.Response:
        seller = _seller_in(request)
        parameters(request)
        if (reply := await from_elsewhere(request, seller)) is not None:
            return reply
        try:
            return web.Response(body=floors_file(as_published(model_of(seller))).content, content_type=JSON)
        except RevshareError as error:
            raise HttpError(404, f"the seller has no floors file: {error}") from None

    return [web.get(_SELLER, account), web.get(f"{_SELLER}/reserve", reserve), web.get(f"{_SELLER}/floors", floors)]


def _seller_in(request: web.Request) -> str:
    """From the raw path, because aiohttp reads `%FF` and `%25FF` as the same name."""
    try:
        (seller := unquote(request.rel_url.raw_parts[2], errors="strict")).encode()
    except UnicodeError:
        raise HttpError(400, "seller should be UTF-8 text, percent-encoded") from None
    return seller


def _question_in(request: web.Request) -> tuple[str | None, int | None, str | None]:
    """The auction's id, cost and segment."""
    id, cost, segment = parameters(request, "id", "cost", "segment")
    try:
        return None if id is None else read_text(id, "id"), None if cost is None else read_micros(cost, "cost"), segment
    except Rejection as rejection:
        raise HttpError(400, rejection.message) from None
