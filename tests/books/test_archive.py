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

from stream_app.books.settlements.source import SettlementSource
from stream_app.cluster.topics import Topic
from stream_app.kafka.clients import open_admin
from tests.markets import CLOSE, DAY, MONDAY, as_lines, auction, eventful_market, publish_settlements, run, settings
from tests.operations.topics import append, delete_records
from tests.worker.harness import until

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
    SettlementSource(Path("archive")).read(lambda batch: values.extend(batch.values.unpacked()))
    return values


def by_seller(values):
    return sorted(values, key=lambda value: json.loads(value)["seller"])


async def test_every_command_reads_an_archive_alone_or_followed_by_a_topic_without_its_head(
    exchange, revshare, publish, result, monkeypatch
):
    Path("whole.jsonl").write_bytes(b"\n".join(result.values))
    Path("ids.csv").write_text("seller,id\n" + "".join(f"{each['seller']},{each['id']}\n" for each in result.auctions))
    commands = [["audit"], ["statement", "hybrid"], ["payouts", "--period", "2026-01-08"]]
    commands += [
        ["statement", "hybrid", *flags] for flags in (["--html", "--by", "day"], ["--day", "2026-01-07", "--lines"])
    ]
    reversal = next(each for each in reversed(result.settlements) if each["type"] == "reversal")
    commands.append(["explain", "--seller", reversal["seller"], "--id", reversal["sale_id"], "--json"])
    commands.append(["invoices", "--period", "2026-01-08"])
    commands.append(["reverse", "--dry-run", "--ts", "2026-02-01", "ids.csv"])

    async def results(*source):
        return [(await revshare(*each, *source))[:2] for each in commands]

    monkeypatch.delenv("REVSHARE_TOPIC_PREFIX")
    expected, prefix = await results("whole.jsonl"), ["--topic-prefix", exchange.deployment.topic_prefix]
    assert [status for status, _ in expected] == [0] * len(commands)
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
    for file_number in (4, 12):  # the middle of a step, and a later step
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


async def test_writers_share_the_partitions_and_one_that_follows_adds_what_comes(revshare, publish, result):
    await publish(result.values[:100])
    arguments = [sys.executable, "-m", "stream_app", "archive", "--out", "archive", "--share", "1/2"]
    follower = await asyncio.create_subprocess_exec(*arguments, "--follow", "--every", "1s", stdout=subprocess.PIPE)
    try:
        assert (await follower.stdout.readline()).startswith(b"Archived")
        assert "is writing to partition 0" in (await revshare("archive", "--out", "archive"))[2]
        await publish(result.values[100:])
        assert (await revshare("archive", "--out", "archive", "--share", "2/2"))[0] == 0
        await until(lambda: len(archived()) == len(result.values))
    finally:
        follower.terminate()
    assert await follower.wait() == 0
    assert by_seller(archived()) == by_seller(result.values)
    assert (await revshare("audit", "archive"))[:2] == (await revshare("audit", "archive", "--full"))[:2] != (1, "")


async def test_payouts_reads_no_part_and_books_that_are_damaged_or_behind_are_made_again(
    revshare, publish, result, monkeypatch
):
    async def payouts(*flags):
        return (await revshare("payouts", "archive", "--period", "2026-01-08", "--json", *flags))[:2]

    await publish(result.values[:100])
    await revshare("archive", "--out", "archive")
    shutil.copytree("archive/_books", "behind")
    await publish(result.values[100:])
    await revshare("archive", "--out", "archive")
    monkeypatch.delenv("REVSHARE_TOPIC_PREFIX")
    monkeypatch.delenv("REVSHARE_BROKER")
    expected = await payouts("--full")
    with monkeypatch.context() as patch:
        patch.setattr("stream_app.books.archive.manifest.part_batches", None)
        assert await payouts() == expected != (1, "")
    shutil.rmtree("archive/_books")
    shutil.copytree("behind", "archive/_books")
    assert await payouts() == expected
    for path in Path("archive/_books").glob("*/checkpoint"):
        path.write_bytes(path.read_bytes().replace(b"hybrid", b"single"))
    assert await payouts() == expected


async def test_a_repeat_of_an_id_that_an_earlier_run_archived_is_reported(revshare, publish):
    first, second = run([auction(1, 2), auction(2, 2)]).values
    for value, has_fault in ((first, False), (second.replace(b'"id":"2"', b'"id":"1"'), True)):
        await publish([value])
        status, _, err = await revshare("archive", "--out", "archive")
        assert (status, "id '1' is settled twice" in err) == (0, has_fault)
    assert [(await revshare("audit", "archive", *flags))[0] for flags in ([], ["--excuse", "s"])] == [1, 0]


async def test_a_late_auction_changes_no_payment_that_a_payee_was_given(revshare, publish):
    async def row(period):
        return json.loads((await revshare("payouts", "archive", "--period", period, "--json"))[1])[0]

    result = run([auction(1, 5, 5, seller="a"), CLOSE], contract={"payee": "acme"})
    await publish(result.values)
    await revshare("archive", "--out", "archive")
    paid = await row("2026-01")
    result.feed([auction(1, 10, 10, seller="late"), auction(2, 5, 5, seller="a", ts=MONDAY + 30 * DAY), CLOSE])
    await publish(result.values[2:])
    again, following = await row("2026-01"), await row("2026-02")
    assert (again["key"], again["amount_minor"], again["carried_out"]) == (paid["key"], 400, "8")
    assert following["amount_minor"] == 1200


async def test_an_archive_of_the_last_release_opens_and_gains_its_sums(exchange, revshare, monkeypatch):
    """It was made from one transaction with these records, so the topic can be made again."""
    deployment = exchange.deployment
    shutil.copytree(Path(__file__).parent / "stored" / "b43f857", "archive")
    manifest = Path("archive/_manifest.json")
    manifest.write_text(manifest.read_text().replace("released.", f"{deployment.topic_prefix}."))
    Path("whole.jsonl").write_bytes(b"\n".join(values := archived()))
    later = run([auction(1, 5, 5, seller="new", ts=MONDAY + DAY), CLOSE], period="day").values
    await publish_settlements(deployment.broker, deployment.topic_prefix, values)
    sale = next(each for each in map(json.loads, values) if each["type"] == "reversal")
    commands = [[name, "--period", "2026-01-05", "--json"] for name in ("payouts", "invoices")]
    commands.append(["explain", "--seller", sale["seller"], "--id", sale["sale_id"]])
    monkeypatch.delenv("REVSHARE_CONFIG")
    expected = [(await revshare(*each, "whole.jsonl"))[:2] for each in commands]
    assert [status for status, _ in expected] == [0] * 3
    assert "has no sums yet" in (await revshare("audit", "archive"))[2]
    assert [(await revshare(*each, "archive"))[:2] for each in commands] == expected
    await publish_settlements(deployment.broker, deployment.topic_prefix, later)
    assert (await revshare("archive", "--out", "archive"))[1].startswith("Archived 2 new")
    assert "has no sums yet" not in (await revshare("audit", "archive"))[2]
    assert [(await revshare(*each, "archive"))[:2] for each in commands] == expected
    assert len(pl.read_parquet("archive/2*/*.parquet")) == len(values) + 2
