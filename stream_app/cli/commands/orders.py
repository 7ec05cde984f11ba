"""revshare close, finalize, pause, resume and reset-clock: orders that steer sellers' periods and quotes."""

import asyncio
from collections import Counter
from collections.abc import Iterable
from contextlib import suppress
from datetime import date
from typing import TYPE_CHECKING, Annotated

from typer import Argument, Option

from stream_app.cli.delivery import counted, report_delivery
from stream_app.cli.options import Broker, ConfigFile, TopicPrefix
from stream_app.cli.settlement_options import day_option, note
from stream_app.cli.terminal import printable
from stream_app.support.clock import now_ms
from stream_app.support.errors import RevshareError, UsageError

if TYPE_CHECKING:
    from stream_app.cli.config import Config

SellersOrAll = Annotated[list[str] | None, Argument(metavar="[SELLER]...", help="Default: every seller.")]
Sellers = Annotated[list[str] | None, Argument(metavar="[SELLER]...", help="Names, exactly as in the auctions.")]
Everyone = Annotated[bool, Option("--all", help="Every seller, also those that have not been seen yet.")]


def close(
    sellers: SellersOrAll = None,
    through: Annotated[
        date | None, day_option("Only periods that had ended when this day began. Default: now.")
    ] = None,
    broker: Broker = None,
    topic_prefix: TopicPrefix = None,
    config: ConfigFile = None,
) -> None:
    """Close the periods that have ended, and pay their refunds. A period that is still running stays open."""
    from stream_app.engine.periods import midnight
    from stream_app.operations.orders.closing import close_ended

    rules, deployment = _settings(config, broker, topic_prefix)
    if not 0 <= (limit := midnight(through, rules.time_zone) if through else now_ms()) <= now_ms():
        raise UsageError(f"--through should be a day from 1970 to today in {rules.time_zone}, not {through}")
    delivery, closes = asyncio.run(close_ended(deployment, limit, set(sellers or ())))
    if not report_delivery(delivery):
        print("The order to close is sent.")
        return
    _print_periods("Closed", (each.period for each in closes))
    if not closes:
        print(f"No open period had ended by {f'the start of {through} in {rules.time_zone}' if through else 'now'}.")
    elif unclosed := set(sellers or ()) - {each.seller for each in closes}:
        note(f"no open period had ended for {_names(unclosed)}")


def finalize(
    period: Annotated[str, Option(metavar="LABEL", help="Such as 2026-01. Earlier periods become final too.")],
    sellers: SellersOrAll = None,
    broker: Broker = None,
    topic_prefix: TopicPrefix = None,
    config: ConfigFile = None,
) -> None:
    """Make a period's payments final. Later reversals and credits then count in the open period."""
    from stream_app.operations.orders.closing import finalize_period

    deployment = _settings(config, broker, topic_prefix).deployment
    delivery, entries = asyncio.run(finalize_period(deployment, period, set(sellers or ())))
    if not report_delivery(delivery, "the order was rejected"):
        print(f"The order to finalize {period} is sent.")
        return
    _print_periods("Closed", (each.period for each in entries if each.type == "close"))
    _print_periods("Finalized", (each.period for each in entries if each.type == "finalize"))
    why = 'it is final already, had no records, or was not closed under final = "manual"'
    if not (done := {each.seller for each in entries if each.type == "finalize"}):
        print(f"No seller's {period} was waiting to be finalized: {why}.")
    elif others := set(sellers or ()) - done:
        note(f"{period} was not waiting for {_names(others)}: {why}")


def reset_clock(
    seller: Annotated[str, Argument(metavar="SELLER", help="The seller whose clock has run ahead.")],
    to: Annotated[str | None, Option(metavar="TIME", help="The time of its true auctions. Default: now.")] = None,
    reason: Annotated[str | None, Option(metavar="TEXT", help="Is kept on the settlements topic.")] = None,
    broker: Broker = None,
    topic_prefix: TopicPrefix = None,
    config: ConfigFile = None,
) -> None:
    """Bring a seller back from a period in the future, where a record from a wrong clock has put it."""
    from stream_app.operations.orders.closing import reset_sellers_clock
    from stream_app.operations.orders.records import past_time

    deployment = _settings(config, broker, topic_prefix).deployment
    ts = now_ms() if to is None else past_time(to, "--to")
    delivery, markers = asyncio.run(reset_sellers_clock(deployment, seller, ts, reason))
    if not report_delivery(delivery, "the order was rejected"):
        print("The order to reset the clock is sent.")
    for marker in markers:
        former = f", and was {marker.former_period}" if marker.former_period != marker.period else ""
        print(printable(f"The open period of {seller} is now {marker.period}{former}."))


def pause(
    sellers: Sellers = None,
    everyone: Everyone = False,
    broker: Broker = None,
    topic_prefix: TopicPrefix = None,
    config: ConfigFile = None,
) -> None:
    """Switch learned floors and offers off, within seconds. Settling and both promises go on."""
    _switch(True, sellers or [], everyone, _settings(config, broker, topic_prefix))


def resume(
    sellers: Sellers = None,
    everyone: Everyone = False,
    broker: Broker = None,
    topic_prefix: TopicPrefix = None,
    config: ConfigFile = None,
) -> None:
    """Switch learned floors and offers on again, after a pause."""
    _switch(False, sellers or [], everyone, _settings(config, broker, topic_prefix))


def _switch(is_paused: bool, sellers: list[str], everyone: bool, settings: "Config") -> None:
    from stream_app.books.settlements.accounts import NoAccounts
    from stream_app.operations.orders.pausing import pause_state, send_pause

    if bool(sellers) == everyone:
        raise UsageError("name the sellers, or give --all, but not both")
    verb, whom = "pause" if is_paused else "resume", "every seller" if everyone else _names(sellers)
    delivery = asyncio.run(send_pause(settings.deployment, is_paused, sellers))
    if not report_delivery(delivery, "the order was rejected"):
        print(printable(f"The order to {verb} {whom} is sent. Quotes do not change until a worker takes it."))
        return
    with suppress(NoAccounts):  # as for a client that may not read the changelog
        state = asyncio.run(pause_state(settings.deployment, settings.rules, sellers))
        if state.unseen:
            note(f"no auction has come for {_names(state.unseen)}, so check the spelling; the order holds all the same")
        if state.is_paused != {is_paused}:
            raise RevshareError(f"an order with a later ts overrules this one to {verb}; check this machine's clock")
    print(printable(f"{verb.capitalize()}d {whom}."))


def _settings(config: ConfigFile, broker: Broker, topic_prefix: TopicPrefix) -> "Config":
    from stream_app.cli.config import load_config

    return load_config(config, broker=broker, topic_prefix=topic_prefix)


def _print_periods(verb: str, periods: Iterable[str]) -> None:
    for period, count in sorted(Counter(periods).items()):
        print(f"{verb} {period} for {counted(count, 'seller')}.")


def _names(sellers: Iterable[str]) -> str:
    return ", ".join(map(repr, sorted(sellers)))
