"""revshare audit"""

from datetime import date

from stream_app.cli.options import Broker, ConfigFile, TopicPrefix
from stream_app.cli.settlement_options import (
    Excused,
    OrdersFile,
    SettlementsPath,
    TermsSince,
    note,
    settlements_source,
)
from stream_app.cli.terminal import printable, results
from stream_app.support.errors import RevshareError

_SHOWN_BYTES = 20_000  # more than any true settlement has


def audit(
    file: SettlementsPath = None,
    broker: Broker = None,
    topic_prefix: TopicPrefix = None,
    config: ConfigFile = None,
    terms_since: TermsSince = None,
    orders: OrdersFile = None,
    excuse: Excused = None,
) -> None:
    """Re-check every guarantee from the settlements. If one fails, print the first offending record and exit 1."""
    from stream_app.books.audit import AuditFailure
    from stream_app.books.audit.run import Audit

    try:
        with settlements_source(file, broker, topic_prefix, config) as (source, rules):
            auditor = Audit(source, rules, note, (terms_since or date.min, date.max), orders, excuse or ()).run()
    except AuditFailure as failure:
        if failure.record:
            results.print(printable(failure.record[:_SHOWN_BYTES].decode(errors="replace")), soft_wrap=True)
        raise
    if not auditor.records:
        raise RevshareError("there are no settlements to check")  # as after a failed export, which should not pass
    counts = {
        "sellers": auditor.sellers,
        "auctions": auditor.auctions,
        "sales": auditor.sales,
        "closed periods": auditor.closes,
        "open periods": auditor.open_periods,
    }
    counts |= {name: count for name in ("reversals", "adjustments") if (count := auditor.total(name))}
    results.print("Audit passed. " + ", ".join(f"{name}: {count:,}" for name, count in counts.items()), soft_wrap=True)
