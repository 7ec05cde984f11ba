"""How far in event time a task may go, so that no record is `late`, `too_old` or `expired` for being read later."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from stream_app.cluster.deployment import Deployment
from stream_app.cluster.source_progress import ENDLESS, UNKNOWN
from stream_app.engine.periods import period_at
from stream_app.engine.rules import Rules
from stream_app.support.compiled import Ints

_LONGEST_LOOKAHEAD = 50_000  # more than a task holds


class Mark(NamedTuple):
    """A partition that is not idle. Nothing before `watermark` is left to write, and little before `horizon`."""

    watermark: int
    horizon: int
    has_impressions: bool


class Limits(NamedTuple):
    """The last event times that may be written."""

    auctions: int
    impressions: int


@dataclass(frozen=True)
class Alignment:
    rules: Rules
    drift: int  # within which a seller forgets no id
    longest_lead: int  # within which an impression still waits for its auction
    grace: int  # after a period's end, for its last records to reach the partitions that seem idle

    @classmethod
    def of(cls, rules: Rules, deployment: Deployment) -> "Alignment":
        sources, contracts = deployment.sources.values(), (rules.contract, *rules.sellers.values())
        has_impressions = any(source.records == "impression" or source.format == "prebid" for source in sources)
        longest_lead = min(each.impression_within for each in contracts) // 2 if has_impressions else ENDLESS
        grace = max((source.idle_after for source in sources), default=0)
        return cls(rules, rules.remembered_for // 2, longest_lead, grace)

    def lookahead(self, partition_count: int) -> int:
        """How many of a partition's records lie before its horizon.

        A partition may also have written as many beyond the slowest. All of those can come between two records that
        are out of order, so they must fit in the ids that a seller remembers by count.
        """
        return min(self.rules.remembered_ids // (2 * partition_count), _LONGEST_LOOKAHEAD)

    def limits(self, marks: Sequence[Mark], now: int) -> Limits:
        """Where records are sparse, a drift in time would take many small steps. So a task may also go as far as the
        nearest horizon, however far that is."""
        slowest = min((each.watermark for each in marks), default=ENDLESS)
        if slowest == UNKNOWN:
            return Limits(UNKNOWN, UNKNOWN)
        limit = max(slowest + self.drift, min((each.horizon for each in marks), default=ENDLESS))
        barrier = period_at(self.rules.period, self.rules.time_zone, min(slowest, now - self.grace)).end
        limit = min(limit, barrier - 1)
        impressions = min((each.watermark for each in marks if each.has_impressions), default=ENDLESS)
        return Limits(min(limit, slowest + self.longest_lead, impressions - 1), limit)


def release_times(ts: Ints, now: int) -> Ints:
    """When each of a partition's records is due. They never fall, since a partition is written in its own order.

    A record from a clock that is ahead goes with those that follow it, or it would hold them back.
    """
    padded = np.append(ts, [ENDLESS] * 3)
    first, second, third = padded[1:-2], padded[2:-1], padded[3:]
    median = np.maximum(np.minimum(first, second), np.minimum(np.maximum(first, second), third))
    return np.maximum.accumulate(np.minimum(ts, median).clip(UNKNOWN + 1, now))
