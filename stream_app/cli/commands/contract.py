"""revshare contract"""

import asyncio
import uuid
from datetime import datetime
from typing import TYPE_CHECKING, Annotated, Any
from zoneinfo import ZoneInfo

from typer import Argument, Option

from stream_app.cli.columns import print_columns
from stream_app.cli.options import Broker, ConfigFile, TopicPrefix
from stream_app.cli.settlement_options import note, report_delivery
from stream_app.cli.terminal import printable
from stream_app.support.clock import now_ms
from stream_app.support.errors import RevshareError, UsageError

if TYPE_CHECKING:
    from stream_app.cli.config import Config


def _term(metavar: str, help: str) -> Any:
    return Option(metavar=metavar, help=help, rich_help_panel="Terms to change")


def contract(
    seller: Annotated[str, Argument(metavar="SELLER", help="The seller's name, exactly as in its auctions.")],
    starts: Annotated[
        str | None,
        Option("--from", metavar="DATE", help="They apply from the first period that starts on or after it."),
    ] = None,
    alpha: Annotated[str | None, _term("A", "The most that the exchange keeps, such as 0.15.")] = None,
    policy: Annotated[str | None, _term("NAME", "naive, single, refund, prefix, hybrid or adaptive.")] = None,
    currency: Annotated[str | None, _term("CODE", "Such as EUR.")] = None,
    unit: Annotated[str | None, _term("each|cpm", "With cpm, prices are per thousand.")] = None,
    minimum_payout: Annotated[str | None, _term("AMOUNT", "In real money. Less is carried forward.")] = None,
    default_cost: Annotated[str | None, _term("PRICE", "The cost of an auction that states none.")] = None,
    pricing: Annotated[str | None, _term("second|first", "Of an auction that states none.")] = None,
    learning: Annotated[str | None, _term("bids|outcomes", "What reserves are learned from.")] = None,
    holdout: Annotated[str | None, _term("SHARE", "Of the auctions, when learning from outcomes.")] = None,
    id: Annotated[str | None, Option(metavar="TEXT", help="The order's id. Default: a new one.")] = None,
    dry_run: Annotated[bool, Option("--dry-run", help="Print the order, and send nothing.")] = False,
    json: Annotated[bool, Option("--json", help="List the seller's orders as JSON.")] = False,
    broker: Broker = None,
    topic_prefix: TopicPrefix = None,
    config: ConfigFile = None,
) -> None:
    """Change a seller's terms from a date, with no restart. With no change, list its contract orders."""
    from stream_app.cli.config import load_config
    from stream_app.operations.answers import deliver

    settings = load_config(config, broker=broker, topic_prefix=topic_prefix)
    terms = {"alpha": alpha, "policy": policy, "currency": currency, "unit": unit, "minimum_payout": minimum_payout}
    terms |= {"default_cost": default_cost, "pricing": pricing, "learning": learning, "holdout": holdout}
    if all(value is None for value in terms.values()):
        if starts:
            note("no term is changed, so no order is sent")
        _list(settings, seller, json)
        return
    if not starts:
        raise UsageError("a change of terms needs --from DATE")
    record = _order(seller, id := id or f"c-{uuid.uuid4().hex[:12]}", {"from": starts, **terms})
    if dry_run:
        print(record.decode())
    else:
        report_delivery(asyncio.run(deliver(settings.deployment, [(seller, record)])), "the order was rejected")
        print(printable(f"Sent the contract order {id} for {seller}, from {starts}."))


def _order(seller: str, id: str, fields: dict[str, Any]) -> bytes:
    """Checked as a worker will check it."""
    from stream_app.engine.rejections import Rejection
    from stream_app.operations.orders import order_record
    from stream_app.wire.input.decode import read_record

    try:
        record = order_record("contract", seller, id, now_ms(), fields)
    except UnicodeError:
        raise UsageError("an argument is not UTF-8 text") from None
    if isinstance(read := read_record(record, now_ms())[0], Rejection):
        raise UsageError(read.message)
    return record


def _list(settings: "Config", seller: str, json: bool) -> None:
    import msgspec

    from stream_app.books.settlements.accounts import stored_accounts

    if not (account := asyncio.run(stored_accounts(settings.deployment, settings.rules)).get(seller)):
        raise RevshareError(f"the workers have no account for seller {seller!r}")
    if json:
        print(msgspec.json.encode(account.contracts).decode())
        return
    terms = f"policy {account.policy}, α = {account.alpha:g}, {account.currency}, unit {account.unit}"
    print(printable(f"{seller} in {account.period}: {terms}"))
    rows = [["from", "state", "since", "id", "changes"]]
    for each in account.contracts:
        moment = datetime.fromtimestamp(each.starts // 1000, ZoneInfo(account.time_zone))
        changes = ", ".join(f"{name} = {value}" for name, value in each.changes.items())
        rows.append([f"{moment:%F %R}".removesuffix(" 00:00"), each.state, each.since or "", each.id, changes])
    print_columns(rows if account.contracts else [["It has no contract orders."]], texts=len(rows[0]))
