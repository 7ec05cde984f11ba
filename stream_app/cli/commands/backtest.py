"""revshare backtest"""

import dataclasses
import sys
from pathlib import Path
from typing import TYPE_CHECKING, Annotated

from typer import Option

from stream_app.cli.log_options import LogFiles, reading, reads_logs
from stream_app.cli.options import ConfigFile
from stream_app.cli.terminal import notify, progress_bar
from stream_app.support.errors import UsageError

if TYPE_CHECKING:
    from msgspec import Struct

    from stream_app.backtest.admission import Admission
    from stream_app.logs.log import Log, LogOptions

_SHOWN_REJECTIONS = 5


@reads_logs
def backtest(
    logs: LogFiles,
    alpha: Annotated[
        list[float] | None,
        Option(metavar="A", help="The exchange's share. Repeatable. Default: 0.15, 0.2, 0.25 and the contract's."),
    ] = None,
    split: Annotated[
        str | None,
        Option(
            metavar="WHEN", help="A fraction, an ISO time or epoch milliseconds. Default: the first day, else half."
        ),
    ] = None,
    mu: Annotated[float | None, Option(metavar="M", help="Use this μ, from 0 to 1, and fit none.")] = None,
    cost_scale: Annotated[float, Option(metavar="X", help="Multiply every cost by this.")] = 1,
    sweep: Annotated[bool, Option(help="Also run with costs scaled from 0 to 1.5, which is most of the work.")] = True,
    seed: Annotated[int, Option(metavar="N", help="The seed of the confidence intervals.")] = 0,
    json: Annotated[bool, Option("--json", help="Print JSON, with every seller, in place of the tables.")] = False,
    report: Annotated[Path | None, Option(metavar="FILE", help="Also write an HTML report with plots.")] = None,
    config: ConfigFile = None,
    *,
    log_options: "LogOptions",
) -> None:
    """Train on the start of a log, and show what each policy would have earned on the rest."""
    from stream_app.backtest.admission import Admission
    from stream_app.backtest.options import PAPER_ALPHAS, Options
    from stream_app.backtest.report import render_report
    from stream_app.backtest.run import backtest_admitted
    from stream_app.cli.config import load_config
    from stream_app.cli.tables.backtest import print_backtest

    rules = load_config(config).rules
    own_alpha = float(rules.contract.alpha)
    options = Options(alpha or sorted({*PAPER_ALPHAS, own_alpha}), split, mu, cost_scale, sweep, seed, bool(report))
    if report:
        _prepare_report(report, logs)
    admission = Admission(rules)
    with reading(logs, dataclasses.replace(log_options, needs_times=False)) as log:
        _admit(log, admission)
    with progress_bar("Backtesting") as advance:
        result = backtest_admitted(admission, options, log.has_times, advance)
    if not result.split.trained_sellers:
        notify(
            f"warning: no seller has min_history = {rules.min_history} auctions before the split, so none is trained"
        )

    if report:
        report.write_text(render_report(result, own_alpha, logs), encoding="utf-8")
        notify(f"Wrote {report}")
    if json:
        sys.stdout.buffer.write(result.to_json() + b"\n")
        for caution in result.warnings:
            notify(f"warning: {caution.message}")
    else:
        print_backtest(result, own_alpha)


def _prepare_report(report: Path, logs: list[Path]) -> None:
    """Fail before the long part, and not after it."""
    if report.is_dir():
        raise UsageError(f"--report should name a file, and {report} is a folder")
    if report.resolve() in {log.resolve() for log in logs}:
        raise UsageError(f"--report would overwrite the log {report}")
    report.parent.mkdir(parents=True, exist_ok=True)


def _admit(log: "Log", admission: "Admission") -> None:
    """Feed it the whole log. Of the records that are left out, show the first few and count them all."""
    from msgspec.structs import astuple

    def located(source: "Struct", message: str) -> str:
        return f"{':'.join(map(str, astuple(source)))}: {message}"

    examples: list[str] = []
    for record in log.rejected():
        admission.rejected[record.reason.value] += 1
        if len(examples) < _SHOWN_REJECTIONS:
            examples.append(located(record.source, record.message))
    for chunk in log.chunks():
        for row, why in admission.add(chunk.auctions)[: _SHOWN_REJECTIONS - len(examples)]:
            # An impression that had waited is not the record at this row.
            source = None if why.original else chunk.source(int(chunk.batch.origins[row]))[0]
            examples.append(located(source, why.message) if source else why.message)
    examples += [why.message for why in admission.finish()[: _SHOWN_REJECTIONS - len(examples)]]
    if examples:
        reasons = ", ".join(f"{count:,} {reason}" for reason, count in admission.rejected.most_common())
        notify(f"warning: {admission.rejected.total():,} rejected and left out: {reasons}")
    for example in examples:
        notify(f"  {example}")
