"""One seller's account, reserve, offer and floors file, from whichever worker owns the seller."""

from collections.abc import Callable, Mapping
from functools import partial
from urllib.parse import unquote

from aiohttp import web

from stream_app.engine.learning.models import as_published
from stream_app.engine.rejections import Rejection, quoted
from stream_app.kafka.topics import partition_of
from stream_app.market.quotes import Published, cost_of, offer_for, quote_for, reserve_of
from stream_app.support.errors import RevshareError
from stream_app.web.peers import Peers
from stream_app.web.reading import read_partition
from stream_app.web.replies import JSON, HttpError, json_reply, parameters
from stream_app.wire.input.amounts import read_micros
from stream_app.wire.input.fields import read_text
from stream_app.wire.output.floors import floors_file
from stream_app.worker.worker import Worker

_SELLER = "/sellers/{seller:[^/]+}"  # aiohttp's own pattern leaves out names with braces


def seller_routes(worker: Worker, peers: Peers) -> list[web.RouteDef]:
    async def account(request: web.Request) -> web.Response:
        seller = _seller_in(request)
        parameters(request)
        partition = partition_of(seller, worker.topics.input_partitions)
        if partition not in worker.serving:
            return await peers.forward(request, partition)
        if (found := await read_partition(worker, partition, lambda _: worker.tables.accounts.get(seller))) is None:
            raise HttpError(404, f"no auction has been settled for the seller {quoted(seller)}")
        return json_reply(found)

    async def from_model(request: web.Request, reply: Callable[[Published], web.Response]) -> web.Response:
        seller = _seller_in(request)
        partition = partition_of(seller, worker.topics.input_partitions)
        if partition not in worker.serving:
            return await peers.forward(request, partition)
        model = await read_partition(
            worker, partition, lambda view: worker.tables.reserves.get(seller) or view.model_or_first(seller)
        )
        return reply(as_published(model))

    async def reserve(request: web.Request) -> web.Response:
        id, cost, segment = parameters(request, "id", "cost", "segment")
        return await from_model(request, partial(_reserve, _id(id), _amount(cost, "cost"), segment))

    async def offer(request: web.Request) -> web.Response:
        id, price, cost, segment = parameters(request, "id", "price", "cost", "segment")
        if (auction := _id(id)) is None or (micros := _amount(price, "price")) is None:
            raise HttpError(400, "an offer needs the auction's id and its price, as in ?id=a-1&price=2.5")
        return await from_model(request, partial(_offer, auction, micros, _amount(cost, "cost"), segment))

    async def floors(request: web.Request) -> web.Response:
        parameters(request)
        return await from_model(request, _floors)

    parts = {"": account, "/reserve": reserve, "/offer": offer, "/floors": floors}
    return [web.get(_SELLER + part, handler) for part, handler in parts.items()]


def _reserve(id: str | None, stated_cost: int | None, segment: str | None, record: Published) -> web.Response:
    cost = cost_of(record, stated_cost, segment)
    # Without an id there is no lot to draw, and so no arm.
    quote = (
        quote_for(record, id, cost, segment)
        if id
        else {"reserve_micros": reserve_of(record, cost, segment), "model": record["model"]}
    )
    return _with_terms(record, cost, quote)


def _offer(id: str, price: int, stated_cost: int | None, segment: str | None, record: Published) -> web.Response:
    cost = cost_of(record, stated_cost, segment)
    return _with_terms(record, cost, offer_for(record, id, price, cost, segment))


def _with_terms(record: Published, cost: int, answer: Mapping[str, object]) -> web.Response:
    terms = {key: record[key] for key in ("policy", "alpha", "currency")}
    return json_reply({"seller": record["seller"], "cost_micros": cost, **answer, **terms})


def _floors(record: Published) -> web.Response:
    try:
        return web.Response(body=floors_file(record).content, content_type=JSON)
    except RevshareError as error:
        raise HttpError(404, f"the seller has no floors file: {error}") from None


def _seller_in(request: web.Request) -> str:
    """From the raw path, because aiohttp reads `%FF` and `%25FF` as the same name."""
    try:
        (seller := unquote(request.rel_url.raw_parts[2], errors="strict")).encode()
    except UnicodeError:
        raise HttpError(400, "seller should be UTF-8 text, percent-encoded") from None
    return seller


def _id(text: str | None) -> str | None:
    try:
        return None if text is None else read_text(text, "id")
    except Rejection as rejection:
        raise HttpError(400, rejection.message) from None


def _amount(text: str | None, name: str) -> int | None:
    try:
        return None if text is None else read_micros(text, name)
    except Rejection as rejection:
        raise HttpError(400, rejection.message) from None
