"""revshare simulate"""

import time
from pathlib import Path
from typing import TYPE_CHECKING, Annotated

from typer import Option

from stream_app.cli.lift_table import since_first_view
from stream_app.cli.log_options import LogFiles, reading, reads_logs, require_some
from stream_app.cli.options import ConfigFile
from stream_app.cli.terminal import notify, progress_bar, results
from stream_app.support.errors import UsageError

if TYPE_CHECKING:
    from stream_app.logs.log import LogOptions


@reads_logs
def simulate(
    logs: LogFiles,
    out: Annotated[Path, Option(metavar="DIR", help="Gets settlements.jsonl, metrics.jsonl and rejected.jsonl.")],
    config: ConfigFile = None,
    *,
    log_options: "LogOptions",
) -> None:
    """Settle logs with the worker's engine and no broker, then close the open periods."""
    from stream_app.backtest.simulation import OUTPUTS, simulate_log
    from stream_app.cli.config import load_config

    for path in logs:
        if path.resolve() in [(out / name).resolve() for name in OUTPUTS]:
            raise UsageError(f"--out {out} would overwrite the log {path}")
    rules, started = load_config(config).rules, time.monotonic()
    with reading(logs, log_options) as log, progress_bar("Settling", log.auction_count) as advance:
        summary = simulate_log(log, rules, out, advance)
    for currency, total in summary.totals.items():
        results.print(since_first_view(currency, total))
    counts = f"{summary.settled:,} settled, {summary.rejected:,} rejected, {summary.closed:,} periods closed"
    results.print(f"{counts} in {time.monotonic() - started:.1f} s", soft_wrap=True)
    if first := summary.first_rejected:
        notify(f"warning: {out / OUTPUTS[-1]} has the rejections; the first is {first}")
    require_some(summary.settled + summary.orders_taken, summary.rejected)
