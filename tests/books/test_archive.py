import asyncio
import fcntl
import json
import os
import shutil
import signal
import subprocess
import sys
from pathlib import Path

import polars as pl
import pytest

from stream_app.books.settlements.source import Source
from stream_app.cluster.topics import Topic
from stream_app.kafka.clients import open_admin
from tests.markets import as_lines, eventful_market, publish_settlements, settings
from tests.operations.topics import append, delete_records

# Runs the command with small steps, and kills it as it is about to make the file of this number appear.
KILLED = """
import itertools, os, pathlib, signal, sys
from stream_app.cli.main import main
from stream_app.books.archive import writer

writer.STEP_BYTES, calls, replace = 1, itertools.count(1), pathlib.Path.replace
def dying(path, target):
    if next(calls) == int(sys.argv[1]):
        os.kill(os.getpid(), signal.SIGKILL)
    return replace(path, target)
pathlib.Path.replace = dying
main(["archive", "--out", "archive"])
"""


@pytest.fixture(scope="module")
def result():
    return eventful_market(1, 200, **settings())[1]


@pytest.fixture
def publish(exchange):
    async def to_topic(values):
        await publish_settlements(exchange.deployment.broker, exchange.deployment.topic_prefix, values, values[:3])

    exchange.configure("")
    return to_topic


def archived():
    values = []
    Source(Path("archive")).read(lambda batch: values.extend(batch.values.unpacked()))
    return values


def by_seller(values):
    return sorted(values, key=lambda value: json.loads(value)["seller"])


async def test_every_command_reads_an_archive_alone_or_followed_by_a_topic_without_its_head(
    exchange, revshare, publish, result, monkeypatch
):
    Path("whole.jsonl").write_bytes(b"\n".join(result.values))
    Path("ids.csv").write_text("seller,id\n" + "".join(f"{each['seller']},{each['id']}\n" for each in result.auctions))
    commands = [["audit"], ["statement", "hybrid"], ["payouts", "--period", "2026-01-08"]]
    commands.append(["reverse", "--dry-run", "--ts", "2026-02-01", "ids.csv"])

    async def results(*source):
        return [(await revshare(*each, *source))[:2] for each in commands]

    monkeypatch.delenv("REVSHARE_TOPIC_PREFIX")
    expected, prefix = await results("whole.jsonl"), ["--topic-prefix", exchange.deployment.topic_prefix]
    assert [status for status, _ in expected] == [0] * 4
    await publish(result.values[:150])
    assert (await revshare("archive", "--out", "archive", *prefix))[1].startswith("Archived 150 new")
    await delete_records(exchange.deployment, Topic.SETTLEMENTS)
    await publish(result.values[150:])
    assert (await revshare("audit", *prefix))[0] == 1
    assert await results("archive", *prefix) == expected
    assert "not of revshare.settlements" in (await revshare("audit", "archive"))[2]

    for added in (len(result.values) - 150, 0):
        assert (await revshare("archive", "--out", "archive", *prefix))[1].startswith(f"Archived {added} new")
    monkeypatch.delenv("REVSHARE_BROKER")
    assert await results("archive") == expected
    assert (await revshare("audit", "archive/2026-01-05/000001.parquet"))[0] == 0


async def test_the_parts_are_by_period_and_keep_large_sums_later_fields_and_strange_records(
    exchange, revshare, publish, result
):
    huge = result.auctions[0] | {"payout_micros": 10**30, "later": {"field": 1}}
    strange = [b"not JSON", b"", *as_lines([huge | {"period": "../up"}, huge | {"seq": "one"}]).splitlines()]
    await publish([*result.values, json.dumps(huge).encode()])
    await append(exchange.deployment, Topic.SETTLEMENTS, strange)
    assert (await revshare("archive", "--out", "archive"))[0] == 0
    assert sorted(archived()) == sorted([*result.values, json.dumps(huge).encode(), *strange])
    rows = pl.read_parquet("archive/2*/*.parquet", include_file_paths="file")
    assert rows["payout_micros"].sum() == 10**30 + sum(each["payout_micros"] for each in result.settlements)
    assert all(Path(file).parent.name == period for file, period in rows.select("file", "period").rows())
    assert len(pl.read_parquet("archive/unreadable/*.parquet")) == len(strange)


async def test_runs_that_are_killed_add_up_to_each_record_once(revshare, publish, result):
    await publish(result.values)
    environment = os.environ | {"PYTHONPATH": str(Path(__file__).parents[2])}
    for file_number in (1, 4, 12):  # the first manifest, the middle of a step, and a later step
        arguments = [sys.executable, "-c", KILLED, str(file_number)]
        killed = await asyncio.to_thread(subprocess.run, arguments, env=environment, check=False)
        assert killed.returncode == -signal.SIGKILL
    assert 0 < len(archived()) < len(result.values)
    assert (await revshare("archive", "--out", "archive"))[0] == 0
    assert by_seller(archived()) == by_seller(result.values)
    assert len(pl.read_parquet("archive/*/*.parquet")) == len(result.values)


async def test_it_refuses_lost_records_another_topic_and_a_second_writer(exchange, revshare, publish, result):
    async def refusal(out="archive"):
        status, _, err = await revshare("archive", "--out", out)
        assert status == 1
        return err

    await publish(result.values[:100])
    await revshare("archive", "--out", "archive")
    assert "neither empty nor an archive" in await refusal(".")
    with Path("archive/_lock").open() as lock:
        fcntl.flock(lock, fcntl.LOCK_EX)
        assert "another revshare archive is writing" in await refusal()

    shutil.copytree("archive", "early")
    await publish(result.values[100:])
    await delete_records(exchange.deployment, Topic.SETTLEMENTS, keeping=5)
    assert "Kafka has deleted offsets" in await refusal()
    assert "Kafka has deleted offsets 0 to" in await refusal("new")
    assert "Kafka has deleted offsets" in (await revshare("audit", "archive"))[2]
    assert (await revshare("archive", "--out", "archive", "--accept-lost-settlements"))[0] == 0
    assert "a gap in seq" in (await revshare("audit", "archive"))[2]

    async with open_admin(exchange.deployment) as admin:
        await admin.delete_topics([exchange.name(Topic.SETTLEMENTS)])
    await publish(result.values[:3])
    assert "is not the topic that the archive was made from" in await refusal("early")
    await publish(result.values)
    assert "it has another record at" in await refusal("early")


async def test_an_archive_that_has_been_changed_is_not_read_or_added_to(revshare, publish, result):
    await publish(result.values[:100])
    await revshare("archive", "--out", "archive")
    manifest, part = Path("archive/_manifest.json"), Path("archive/2026-01-05/000001.parquet")
    shutil.copy(part, stray := part.with_name("000007.parquet"))
    assert "may be an older copy" in (await revshare("archive", "--out", "archive"))[2]
    stray.unlink()
    part.write_bytes(part.read_bytes()[:-1])
    assert "has been changed" in (await revshare("audit", "archive"))[2]
    part.unlink()
    assert "is missing" in (await revshare("archive", "--out", "archive"))[2]
    manifest.write_text('{"format": 2}')
    assert "needs a newer revshare" in (await revshare("audit", "archive"))[2]
