"""A backlog on an exchange's own unkeyed topics: auctions on two, and their impressions on a third."""

import random
from pathlib import Path

import msgspec

from scripts.faults.exchange_records import Record, encoder, source_table
from stream_app.cluster.deployment import Deployment
from stream_app.cluster.topics import Topic
from stream_app.engine.periods import DAY_MS
from stream_app.kafka.clients import open_admin, open_producer
from stream_app.kafka.reading import read_to_end
from stream_app.kafka.topics import create_topic, describe
from stream_app.logs.synthetic.lines import Market, market_lines
from stream_app.support.errors import RevshareError

# Few ids are remembered, so that partitions which drift apart are seen to. `fixed` pays alike in any order.
RULES = """period = "day"
remembered_ids = 10000
[contract]
policy = "fixed"
bill_on = "impression"
impression_within = "1h"
"""
# Each topic's partitions, format and records.
TOPICS = {"large": (12, "avro", "auction"), "small": (3, "json", "auction"), "shown": (4, "protobuf", "impression")}
_WITHIN_MS = 3_600_000


def backlog(auctions: int, days: float, seed: int) -> tuple[list[Record], list[Record]]:
    """Each in time order. Most wins are shown: at once, in their last second, or by a clock that is behind."""
    chance, impressions = random.Random(seed), []
    records = list(map(msgspec.json.decode, b"".join(market_lines(Market(auctions, 12, days, seed))).splitlines()))
    for record in records:
        best = max(record["bids"], key=lambda bid: bid["price"], default=None)
        if best and chance.random() < 0.6:
            record |= {"cleared": best, "offer": round(0.8 * best["price"], 6)}
            if chance.random() < 0.7:
                delay = chance.choice([chance.randrange(5000), _WITHIN_MS - chance.randrange(1, 1000), -300])
                impressions.append({"type": "impression", "ts": record["ts"] + delay})
                impressions[-1] |= {"id": record["id"], "seller": record["seller"]}
        else:
            record["bids"] = []
    return records, sorted(impressions, key=lambda each: each["ts"])


async def fill_topics(deployment: Deployment, folder: Path, auctions: list[Record], impressions: list[Record]) -> None:
    """Each partition is in time order, and their sizes differ widely, so that they would drift apart."""
    chance = random.Random(len(auctions))
    shares = {"large": auctions[0::3] + auctions[1::3], "small": auctions[2::3], "shown": impressions}
    async with (
        open_admin(deployment) as admin,
        open_producer(deployment, compression_type="lz4", linger_ms=50) as producer,
    ):
        for name, (count, format, _) in TOPICS.items():
            await create_topic(admin, deployment.topic(name), count, deployment.replication or 1, {})
            await describe(admin, deployment, [name])
            records, encode = sorted(shares[name], key=lambda each: each["ts"]), encoder(format, folder)
            partitions = chance.choices(range(count), range(1, count + 1), k=len(records))
            for record, partition in zip(records, partitions, strict=True):
                await producer.send(deployment.topic(name), encode(record), partition=partition)
        await producer.flush()


def sources(deployment: Deployment, folder: Path) -> str:
    return "".join(
        source_table(name, deployment.topic(name), format, folder, records)
        for name, (_, format, records) in TOPICS.items()
    )


async def judge_backlog(deployment: Deployment, auctions: list[Record], impressions: list[Record]) -> str:
    """Every auction settles once, and is sold if it was shown. No record is rejected, and no sale is late.

    The exceptions would be late in a live run too: a win whose wait ended after midnight, and one whose impression
    has a time before midnight and before its auction's.
    """
    async for records in read_to_end(deployment, Topic.REJECTED):
        raise RevshareError(f"a record was rejected: {records[0].value[:400].decode(errors='replace')}")
    waiting, shown = {each["id"]: each for each in auctions}, {each["id"]: each["ts"] for each in impressions}
    async for records in read_to_end(deployment, Topic.SETTLEMENTS):
        for each in (msgspec.json.decode(record.value) for record in records):
            if each["type"] != "auction":
                continue
            if not (auction := waiting.pop(each["id"], None)) or each["sold"] != (each["id"] in shown):
                raise RevshareError(f"this is settled twice, or not as it was shown: {each}")
            if each["late"] and not each.get("unshown") and each["ts"] // DAY_MS >= auction["ts"] // DAY_MS:
                raise RevshareError(f"this is late: {each}")
    if waiting:
        raise RevshareError(f"{len(waiting):,} auctions are not settled, such as {next(iter(waiting))}")
    return f"{len(auctions):,} auctions settled once and {len(shown):,} shown; none rejected, and no sale late"
