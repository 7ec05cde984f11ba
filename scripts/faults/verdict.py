"""Judges a run by what is on its topics."""

import asyncio
from collections import Counter, defaultdict
from pathlib import Path

import msgspec

from scripts.faults.traffic import Slice
from stream_app.books.audit.run import Audit
from stream_app.books.settlements.source import SettlementSource
from stream_app.cluster.deployment import Deployment
from stream_app.cluster.topics import Topic
from stream_app.engine.rules import Rules
from stream_app.kafka.reading import read_to_end
from stream_app.support.errors import RevshareError

_ROLLUP_SECONDS = 60


class _Keyed(msgspec.Struct):
    seller: str
    type: str


def audit(deployment: Deployment, rules: Rules) -> None:
    Audit(SettlementSource(deployment=deployment), rules, _refuse).run()


def _refuse(unchecked: str) -> None:
    raise RevshareError(f"the audit is not whole: {unchecked}")


async def judge_idle(deployment: Deployment, slices: list[Slice]) -> str:
    """The wall clock decides these closes, so `simulate` cannot say what is paid. The audit can."""
    sent = Counter(msgspec.json.decode(line)["id"] for part in slices for line in part.lines if b'"bids"' in line)
    settled, orders = Counter[str](), Counter[str]()
    async for records in read_to_end(deployment, Topic.SETTLEMENTS):
        settled.update(each["id"] for record in records if "sold" in (each := msgspec.json.decode(record.value)))
    if wrong := (sent - settled) + (settled - sent):
        raise RevshareError(f"{len(wrong):,} auctions are not settled once, such as {next(iter(wrong))}")
    async for records in read_to_end(deployment, Topic.AUCTIONS):
        orders.update(msgspec.json.decode(each.value)["type"] for each in records if b'"sellers"' in each.value)
    if not (orders["close"] and orders["shrink"]):
        raise RevshareError(f"the workers should have closed and shrunk idle sellers, but wrote {dict(orders)}")
    return f"{sent.total():,} auctions settled once, among the workers' own orders ({_counted(orders)})"


async def judge_market(deployment: Deployment, simulated: Path, slices: list[Slice], placed_again: int) -> str:
    """Each seller's settlements must equal simulate's, byte for byte."""
    expected, kinds, decode = defaultdict(list), Counter[str](), msgspec.json.Decoder(_Keyed).decode
    with (simulated / "settlements.jsonl").open("rb") as lines:
        for line in lines:
            expected[(keyed := decode(line)).seller.encode()].append(line.rstrip())
            kinds[keyed.type] += 1
    seen = Counter[bytes]()
    async for records in read_to_end(deployment, Topic.SETTLEMENTS):
        for record in records:
            if [record.value] != expected[record.key][seen[record.key] : seen[record.key] + 1]:
                raise RevshareError(f"simulate does not have this settlement here: {record.value.decode()}")
            seen[record.key] += 1
    if lost := sum(map(len, expected.values())) - seen.total():
        raise RevshareError(f"{lost:,} settlements are missing")

    repeats = -placed_again - sum(len(part.lines) for part in slices)
    async for records in read_to_end(deployment, Topic.AUCTIONS):
        repeats += sum(b'"id":' in record.value for record in records)  # orders to close or to shrink have none
    reasons = Counter[str]()
    async for records in read_to_end(deployment, Topic.REJECTED):
        reasons.update(msgspec.json.decode(record.value)["reason"] for record in records)
    unpaid = len((simulated / "rejected.jsonl").read_bytes().splitlines())  # impressions with no win, or too late
    if reasons.total() != repeats + unpaid or reasons.keys() - {"duplicate", "too_old", "expired", "no_auction"}:
        raise RevshareError(
            f"{repeats:,} were sent twice and simulate rejects {unpaid:,}, but the rejections are {dict(reasons)}"
        )

    await _require_same_total(deployment, simulated)
    return (
        f"{kinds.pop('auction'):,} auctions settled once ({_counted(kinds)}), identical to simulate; "
        f"{repeats:,} repeats and {unpaid:,} impressions rejected ({_counted(reasons)})"
    )


def _counted(counts: Counter[str]) -> str:
    return ", ".join(f"{name} {count:,}" for name, count in counts.most_common())


async def _require_same_total(deployment: Deployment, simulated: Path) -> None:
    with (simulated / "metrics.jsonl").open("rb") as lines:
        expected = msgspec.json.decode([line for line in lines if b'"scope":"exchange"' in line][-1])["total"]
    deadline, total = asyncio.get_running_loop().time() + _ROLLUP_SECONDS, None
    while total != expected:
        if asyncio.get_running_loop().time() > deadline:
            raise RevshareError(f"the exchange's total is {total}, and simulate's is {expected}")
        async for records in read_to_end(deployment, Topic.METRICS):
            if latest := [record.value for record in records if not record.key]:
                total = msgspec.json.decode(latest[-1])["total"]
