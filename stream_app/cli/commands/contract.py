"""revshare contract"""

import asyncio
import sys
from contextlib import suppress
from datetime import datetime
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any
from zoneinfo import ZoneInfo

from typer import Argument, Option

from stream_app.cli.delivery import counted, report_delivery
from stream_app.cli.options import Broker, ConfigFile, TopicPrefix
from stream_app.cli.settlement_options import note
from stream_app.cli.tables.columns import print_columns
from stream_app.cli.terminal import notify, printable
from stream_app.support.clock import now_ms
from stream_app.support.errors import RevshareError, UsageError

if TYPE_CHECKING:
    from stream_app.cli.config import Config


def _term(metavar: str, help: str) -> Any:
    return Option(metavar=metavar, help=help, rich_help_panel="Terms to change")


def contract(
    seller: Annotated[str | None, Argument(metavar="[SELLER]", help="Its name, exactly as in its auctions.")] = None,
    starts: Annotated[
        str | None,
        Option("--from", metavar="DATE", help="They apply from the first period that starts on or after it."),
    ] = None,
    alpha: Annotated[str | None, _term("A", "The most that the exchange keeps, such as 0.15.")] = None,
    policy: Annotated[str | None, _term("NAME", "fixed, naive, single, refund, prefix, hybrid or adaptive.")] = None,
    currency: Annotated[str | None, _term("CODE", "Such as EUR.")] = None,
    unit: Annotated[str | None, _term("each|cpm", "With cpm, prices are per thousand.")] = None,
    minimum_payout: Annotated[str | None, _term("AMOUNT", "In real money. Less is carried forward.")] = None,
    default_cost: Annotated[str | None, _term("PRICE", "The cost of an auction that states none.")] = None,
    pricing: Annotated[str | None, _term("second|first", "Of an auction that states none.")] = None,
    learning: Annotated[str | None, _term("bids|outcomes", "What reserves are learned from.")] = None,
    holdout: Annotated[str | None, _term("SHARE", "Of the auctions that keep today's floor and take.")] = None,
    bill_on: Annotated[str | None, _term("win|impression", "When a won auction is paid.")] = None,
    impression_within: Annotated[str | None, _term("DURATION", "How long a win waits, such as 30m.")] = None,
    offers: Annotated[str | None, _term("fixed|learned", "How the take of a net bid is set.")] = None,
    min_take: Annotated[str | None, _term("SHARE", "The lowest take of a learned offer.")] = None,
    max_take: Annotated[str | None, _term("SHARE", "The highest take of a learned offer.")] = None,
    payee: Annotated[str | None, _term("NAME", "The company that is paid for this seller.")] = None,
    payout_currency: Annotated[str | None, _term("CODE", "If it is paid in another currency.")] = None,
    spreadsheet: Annotated[
        Path | None, Option("--import", metavar="CONTRACTS.csv", help="An order for each row: seller, from and terms.")
    ] = None,
    encoding: Annotated[str | None, Option(metavar="NAME", help="That file's code page. Default: detected.")] = None,
    id: Annotated[str | None, Option(metavar="TEXT", help="The order's id. Default: a new one.")] = None,
    dry_run: Annotated[bool, Option("--dry-run", help="Print the orders, and send nothing.")] = False,
    json: Annotated[bool, Option("--json", help="List the seller's orders as JSON.")] = False,
    broker: Broker = None,
    topic_prefix: TopicPrefix = None,
    config: ConfigFile = None,
) -> None:
    """Change a seller's terms from a date, with no restart. With no change, list its contract orders."""
    from stream_app.cli.config import load_config
    from stream_app.operations.orders.delivery import deliver
    from stream_app.operations.orders.records import checked_order, new_id

    settings = load_config(config, broker=broker, topic_prefix=topic_prefix)
    terms = {"alpha": alpha, "policy": policy, "currency": currency, "unit": unit, "minimum_payout": minimum_payout}
    terms |= {"default_cost": default_cost, "pricing": pricing, "learning": learning, "holdout": holdout}
    terms |= {"bill_on": bill_on, "impression_within": impression_within, "offers": offers, "min_take": min_take}
    terms |= {"max_take": max_take, "payee": payee, "payout_currency": payout_currency}
    is_changed = any(value is not None for value in terms.values())
    if spreadsheet:
        if seller or is_changed or id:
            raise UsageError("with --import, the sellers, their terms and any ids stand in the file")
        _import(settings, config is not None, spreadsheet, starts, encoding, dry_run)
        return
    if seller is None:
        raise UsageError("name a seller, or give --import CONTRACTS.csv")
    if not is_changed:
        if starts:
            note("no term is changed, so no order is sent")
        _list(settings, seller, json)
        return
    if not starts:
        raise UsageError("a change of terms needs --from DATE")
    id = id or new_id("c")
    record = checked_order("contract", seller=seller, id=id, ts=now_ms(), **{"from": starts, **terms})
    if dry_run:
        print(record.decode())
    else:
        report_delivery(asyncio.run(deliver(settings.deployment, [(seller, record)])), "the order was rejected")
        print(printable(f"Sent the contract order {id} for {seller}, from {starts}."))


def _import(
    settings: "Config", has_file: bool, path: Path, starts: str | None, encoding: str | None, dry_run: bool
) -> None:
    from stream_app.books.settlements.accounts import NoAccounts, stored_accounts
    from stream_app.operations.orders.contracting import import_contracts, read_contracts
    from stream_app.operations.orders.delivery import deliver

    (rules, deployment), warnings, accounts = settings, list[str](), {}
    sheet = read_contracts(path, starts is not None, encoding, warnings)
    for warning in warnings:
        notify(f"warning: {warning}")
    if not dry_run or "broker" in deployment.model_fields_set:
        with suppress(NoAccounts):
            accounts = asyncio.run(stored_accounts(deployment, rules))
    result = import_contracts(sheet, starts, rules if has_file else None, accounts)
    for fault in result.faults:
        notify(fault)
    if result.faults:
        raise RevshareError(f"nothing is sent, as the list has {counted(len(result.faults), 'fault')}")
    if accounts and result.unseen:
        note(f"sellers that are new to the workers: {len(result.unseen):,}, such as {result.unseen[0]!r}")
    counts = f"{len(result.orders):,}, already entered: {result.entered:,}"
    if dry_run:
        sys.stdout.buffer.writelines(order + b"\n" for _, order in result.orders)
        notify(f"Contract orders printed: {counts}")
        return
    delivery = asyncio.run(deliver(deployment, result.orders)) if result.orders else None
    print(f"Contract orders sent: {counts}")
    if delivery:
        report_delivery(delivery, "not all were taken")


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
