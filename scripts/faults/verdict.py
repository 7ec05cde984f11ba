"""Judges a run: the auditor reads every settlement, and each seller's must equal simulate's, byte for byte."""

import asyncio
from collections import Counter, defaultdict
from pathlib import Path

import msgspec

from stream_app.analysis.audit import Auditor
from stream_app.kafka.reading import read_to_end
from stream_app.support.errors import RevshareError
from stream_app.worker.deployment import Deployment
from stream_app.worker.topics import Topic

_ROLLUP_SECONDS = 60


class _Keyed(msgspec.Struct):
    seller: str


async def judge(deployment: Deployment, simulated: Path, auctions: int) -> str:
    expected, seller_of = defaultdict(list), msgspec.json.Decoder(_Keyed).decode
    with (simulated / "settlements.jsonl").open("rb") as lines:
        for line in lines:
            expected[seller_of(line).seller.encode()].append(line.rstrip())
    auditor, seen = Auditor(), Counter[bytes]()
    async for records in read_to_end(deployment, Topic.SETTLEMENTS):
        for record in records:
            auditor.check(record.value)
            if [record.value] != expected[record.key][seen[record.key] : seen[record.key] + 1]:
                raise RevshareError(f"simulate does not have this settlement here: {record.value.decode()}")
            seen[record.key] += 1
    if lost := sum(map(len, expected.values())) - seen.total():
        raise RevshareError(f"{lost:,} settlements are missing")

    sent = 0
    async for records in read_to_end(deployment, Topic.AUCTIONS):
        sent += sum(bool(record.key) for record in records)  # orders to close have no key
    reasons = Counter[str]()
    async for records in read_to_end(deployment, Topic.REJECTED):
        reasons.update(msgspec.json.decode(record.value)["reason"] for record in records)
    if reasons != Counter(duplicate=sent - auctions):
        raise RevshareError(f"{sent - auctions:,} auctions were sent twice, but the rejections are {dict(reasons)}")

    await _require_same_total(deployment, simulated)
    return (
        f"{auctions:,} auctions settled once, {seen.total() - auctions:,} periods closed, "
        f"{sent - auctions:,} repeats rejected; audited, and identical to simulate"
    )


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
