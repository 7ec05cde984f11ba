"""revshare close"""

import asyncio
from collections import Counter
from datetime import date
from typing import Annotated

from typer import Argument

from stream_app.cli.options import Broker, ConfigFile, TopicPrefix
from stream_app.cli.settlement_options import UNANSWERED, day_option, note
from stream_app.support.clock import now_ms
from stream_app.support.errors import UsageError


def close(
    sellers: Annotated[list[str] | None, Argument(metavar="[SELLER]...", help="Default: every seller.")] = None,
    through: Annotated[
        date | None, day_option("Only periods that had ended when this day began. Default: now.")
    ] = None,
    broker: Broker = None,
    topic_prefix: TopicPrefix = None,
    config: ConfigFile = None,
) -> None:
    """Close the periods that have ended, and pay their refunds. A period that is still running stays open."""
    from stream_app.cli.config import load_config
    from stream_app.engine.periods import midnight
    from stream_app.operations.closing import close_ended

    rules, deployment = load_config(config, broker=broker, topic_prefix=topic_prefix)
    if not 0 <= (limit := midnight(through, rules.time_zone) if through else now_ms()) <= now_ms():
        raise UsageError(f"--through should be a day from 1970 to today in {rules.time_zone}, not {through}")
    if (closes := asyncio.run(close_ended(deployment, limit, set(sellers or ())))) is None:
        print("The order to close is sent.")
        note(UNANSWERED)
        return
    for period, count in sorted(Counter(each.period for each in closes).items()):
        print(f"Closed {period} for {count:,} seller{'s' * (count > 1)}.")
    if not closes:
        print(f"No open period had ended by {f'the start of {through} in {rules.time_zone}' if through else 'now'}.")
    elif unclosed := set(sellers or ()) - {each.seller for each in closes}:
        note(f"no open period had ended for {', '.join(map(repr, sorted(unclosed)))}")
