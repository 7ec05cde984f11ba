"""The commands that use Kafka, run as a user runs them."""

import asyncio
import json
import os
import re
import signal
import subprocess
import sys
import urllib.request

import psutil
import pytest

from stream_app.cli.main import main
from stream_app.cluster.topics import Topic
from stream_app.support.processes import free_ports
from tests.worker.harness import MONDAY, auction, by_seller, market, until

REVSHARE = [sys.executable, "-m", "stream_app"]


def started(*arguments, **options):
    command = [*REVSHARE, *map(str, arguments)]
    return subprocess.Popen(command, stdout=subprocess.PIPE, stderr=subprocess.STDOUT, text=True, **options)


def line_with(process, text):
    return next(line for line in process.stdout if text in line)


def interrupted(process):
    """Send Ctrl-C to the command alone. Returns the rest of its output, and the children that outlived it."""
    children = psutil.Process(process.pid).children(recursive=True)
    process.send_signal(signal.SIGINT)
    output, _ = process.communicate(timeout=60)
    return output, children, [child for child in children if child.is_running()]


def records(path):
    return [json.loads(line) for line in path.read_bytes().splitlines()]


def test_the_demo_matches_simulate_stays_up_and_leaves_nothing_behind(tmp_path):
    log, scratch = tmp_path / "log.jsonl", tmp_path / "scratch"
    lines = market()
    log.write_bytes(b"\n".join([*reversed(lines), b"broken", lines[0]]))
    scratch.mkdir()
    with started("demo", log, "--out", tmp_path / "demo", "--stay", env=os.environ | {"TMPDIR": str(scratch)}) as demo:
        try:
            assert line_with(demo, "Lift over naive: 3,000 auctions")
            assert line_with(demo, "settled").startswith("3,000 settled, 2 rejected, 6 periods closed")
            address = re.search(r"http://\S+", line_with(demo, "stays at"))[0]
            assert urllib.request.urlopen(f"{address}/healthz").status == 200
        finally:
            output, children, survivors = interrupted(demo)
    assert (demo.returncode, output.strip(), len(children), survivors) == (0, "", 2, [])
    assert list(scratch.iterdir()) == []

    subprocess.run([*REVSHARE, "simulate", log, "--out", tmp_path / "simulated"], check=True, capture_output=True)
    live, simulated = (by_seller(records(tmp_path / name / "settlements.jsonl")) for name in ("demo", "simulated"))
    assert live == simulated
    assert sorted(each["reason"] for each in records(tmp_path / "demo/rejected.jsonl")) == ["duplicate", "invalid_json"]
    assert {each["scope"] for each in records(tmp_path / "demo" / "metrics.jsonl")} == {"seller", "exchange"}


def test_the_broker_runs_until_ctrl_c_and_a_second_one_says_that_its_port_is_taken(tmp_path):
    (port,) = free_ports(1)
    with started("broker", "--port", port, "--data", tmp_path / "é data") as first:
        try:
            assert f"127.0.0.1:{port}" in line_with(first, "ready")
            second = started("broker", "--port", port)
            assert f"port {port} is in use" in second.communicate()[0]
        finally:
            _, children, survivors = interrupted(first)
    assert (first.returncode, second.returncode, len(children), survivors) == (0, 1, 1, [])
    assert (tmp_path / "é data" / "data" / ".kafka_cleanshutdown").exists()


async def test_a_paced_replay_holds_periods_open_and_the_monitor_shows_the_result(exchange, tmp_path):
    """The pause between these two auctions is three times the time after which an idle period closes."""
    exchange.configure('period = "day"', idle_close_after=1000)
    (log := tmp_path / "log.jsonl").write_bytes(
        auction("1", "[red]s") + b"\n" + auction("2", "[red]s", MONDAY + 30_000)
    )
    variables = os.environ | {
        "REVSHARE_IDLE_CLOSE_AFTER": "1s",
        "REVSHARE_TOPIC_PREFIX": exchange.deployment.topic_prefix,
    }
    where = ["--broker", exchange.deployment.broker]
    with (
        started("monitor", *where, "--seller", "[red]s", env=variables) as table,
        started("monitor", *where, "--json", env=variables) as lines,
    ):
        try:
            await asyncio.to_thread(line_with, table, "Waiting")
            async with exchange.worker():
                replay = [sys.executable, "scripts/replay.py", log, *where, "--speed", "10", "--close"]
                await asyncio.to_thread(subprocess.run, replay, env=variables, check=True, capture_output=True)
                own = (await exchange.settlements())["[red]s"]
                await until(lambda: exchange.read(Topic.METRICS))
                assert await asyncio.to_thread(line_with, table, "[red]s: 2 auctions in USD")
                assert json.loads(await asyncio.to_thread(line_with, lines, '"auctions":2'))["scope"] == "exchange"
        finally:
            outputs = [interrupted(monitor)[0] for monitor in (table, lines)]
    assert [(record["type"], record["period"]) for record in own] == [
        (kind, "2026-01-05") for kind in ("auction", "auction", "close")
    ]
    assert (table.returncode, lines.returncode, "Traceback" in "".join(outputs)) == (0, 0, False)


@pytest.mark.parametrize("command", [["worker"], ["monitor"], ["audit"], ["replay", "log.jsonl"]])
def test_an_unreachable_broker_is_one_line(command, monkeypatch, tmp_path):
    monkeypatch.chdir(tmp_path)
    (tmp_path / "log.jsonl").write_bytes(auction("1"))
    address = f"127.0.0.1:{free_ports(1)[0]}"
    finished = subprocess.run([*REVSHARE, *command, "--broker", address], capture_output=True, text=True, check=False)
    message = f"revshare: cannot reach Kafka at {address}: the connection was refused\n"
    assert (finished.returncode, finished.stdout, finished.stderr) == (1, "", message)


@pytest.mark.parametrize(
    "arguments", [["worker", "--broker", "nonsense"], ["replay", "log", "--rate", "0"], ["broker", "--port", "0"]]
)
def test_a_wrong_flag_exits_with_2_and_is_named(arguments, capsys):
    with pytest.raises(SystemExit) as stopped:
        main(arguments)
    assert stopped.value.code == 2
    assert arguments[-2] in re.sub(r"\x1b\[[0-9;]*m", "", capsys.readouterr().err)
