"""revshare reverse"""

import asyncio
import re
import sys
from pathlib import Path
from typing import TYPE_CHECKING, Annotated

from typer import Argument, Option

from stream_app.cli.delivery import report_delivery
from stream_app.cli.options import Broker, ConfigFile, TopicPrefix
from stream_app.cli.settlement_options import SettlementsPath, settlements_source
from stream_app.cli.terminal import notify, printable
from stream_app.support.clock import now_ms
from stream_app.support.errors import RevshareError, UsageError

if TYPE_CHECKING:
    from stream_app.operations.reversing import Findings

_SPREADSHEET_NUMBER = re.compile(r"[0-9]+([.,][0-9]+)?E\+[0-9]+|[0-9]+[.,]0+|[0-9]{15}0+")


def reverse(
    ids: Annotated[Path, Argument(metavar="IDS.csv", help="Has the columns seller and id, and perhaps reason.")],
    file: SettlementsPath = None,
    reason: Annotated[str, Option(metavar="TEXT", help="For rows that state none. The seller sees it.")] = "",
    seller: Annotated[str | None, Option(metavar="NAME", help="Only this seller. The list then needs only id.")] = None,
    ts: Annotated[
        str | None, Option(metavar="TIME", help="The orders' time. Default: within each open period, or else now.")
    ] = None,
    dry_run: Annotated[bool, Option("--dry-run", help="Print the orders, and send nothing.")] = False,
    encoding: Annotated[str | None, Option(metavar="NAME", help="The list's code page. Default: detected.")] = None,
    broker: Broker = None,
    topic_prefix: TopicPrefix = None,
    config: ConfigFile = None,
) -> None:
    """Take back the sales of listed auctions. With no broker, print the orders. Exits 1 if any id is not found."""
    from stream_app.operations.delivery import deliver
    from stream_app.operations.id_lists import read_id_list
    from stream_app.operations.reversing import find_sales

    time, warnings = _time(ts), list[str]()
    rows = read_id_list(ids, seller, encoding, warnings)
    for warning in warnings:
        notify(f"warning: {warning}")
    if not rows:
        raise RevshareError(f"{ids} lists no ids" + (f" of seller {seller!r}" if seller else ""))
    with settlements_source(file, broker, topic_prefix, config) as (source, _):
        findings = find_sales(source, rows)
    orders, sends = findings.orders(reason, now_ms(), time), source.deployment and not dry_run
    delivery = (
        asyncio.run(deliver(source.deployment, orders)) if source.deployment and sends and findings.standing else None
    )
    if not sends:
        sys.stdout.buffer.writelines(order + b"\n" for _, order in orders)
    counts = f"Reversals {'sent' if sends else 'printed'}: {len(findings.standing):,}" + _report_others(findings)
    print(counts, file=sys.stdout if sends else sys.stderr)
    if delivery:
        report_delivery(delivery, "not all were taken")
    if findings.not_found:
        mangled = next((row.id for row in findings.not_found if _SPREADSHEET_NUMBER.fullmatch(row.id)), None)
        hint = f"; a spreadsheet may have read {mangled} as a number, so export the ids as text" if mangled else ""
        raise RevshareError(f"ids that are not among the settlements: {len(findings.not_found):,}{hint}")


def _time(text: str | None) -> int | None:
    import numpy as np

    from stream_app.engine.rejections import Rejection
    from stream_app.wire.input.times import implausible, read_time, why_implausible

    try:
        time = None if text is None else read_time(text, "--ts")
        if time is not None and implausible(np.array([time]), np.array([now_ms()]))[0]:
            raise why_implausible(time, "--ts")
    except Rejection as rejection:
        raise UsageError(rejection.message) from None
    return time


def _report_others(findings: "Findings") -> str:
    """Names each row that gives no order, and returns their counts."""
    kinds = {"not found": findings.not_found, "unsold": findings.unsold, "already reversed": findings.already_reversed}
    for kind, rows in kinds.items():
        for row in rows:
            print(printable(f"{kind}: line {row.line}, seller {row.seller!r}, id {row.id!r}"), file=sys.stderr)
    return "".join(f", {kind}: {len(rows):,}" for kind, rows in kinds.items())
