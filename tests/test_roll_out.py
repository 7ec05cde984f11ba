"""The manual's way from today's deal to a pilot and beyond, as it is printed, on real Kafka."""

import asyncio
import re
import shlex
from collections import Counter
from pathlib import Path

import pytest

from stream_app.cli.tables.live import PausedSellers
from tests.web.asking import get
from tests.worker.harness import until

DOCS = Path(__file__).parents[1] / "docs"
PAGES = "".join((DOCS / name).read_text(encoding="utf-8") for name in ("pilot.md", "roll-out.md"))


async def test_a_seller_goes_from_fixed_to_a_pilot_is_paused_and_resumed_and_the_audit_passes(exchange, revshare):
    files = dict(re.findall(r"^`(\S+)`:\n\n```\w+\n(.*?)```", PAGES, re.DOTALL | re.MULTILINE))
    exchange.configure(files["revshare.toml"].partition("\n")[2])  # without the broker
    Path("wider.csv").write_text(files["wider.csv"])
    async with exchange.worker() as worker:
        source = files["server.py"].replace("asyncio.run(main(sys.argv[1]))", "")
        source = source.replace("127.0.0.1:9092", exchange.deployment.broker).replace(
            "http://127.0.0.1:6066", worker.url
        )
        exec(source.replace('"revshare.', f'"{exchange.deployment.topic_prefix}.'), server := {})
        server |= {"AUCTIONS_AN_HOUR": 100, "SECONDS_AN_HOUR": 0}
        for step in "".join(re.findall("```console\n(.*?)```", PAGES, re.DOTALL)).split("$ ")[1:]:
            (program, *words), shown = shlex.split(step.partition("\n")[0]), step.partition("\n")[2]
            if program == "python":
                await asyncio.to_thread(asyncio.run, server["main"](words[1]))
                await exchange.caught_up()
                continue
            status, out, err = await revshare(*words)
            assert (status, err) == (0, ""), words
            assert out.startswith(shown.removesuffix("…\n")) if "…" in shown else out == shown
            if words == ["pause", "--all"]:
                for route in ("reserve?id=a", "offer?id=a&price=2"):
                    assert (await get(f"{worker.url}/sellers/unseen/{route}")).json["arm"] == "paused"
                following = asyncio.create_task((monitored := PausedSellers()).follow(exchange.deployment, None))
                await until(lambda own=monitored: own.lines() == ["Paused: blog.example, news.example"])
                following.cancel()
        account = (await get(f"{worker.url}/sellers/news.example")).json
        settled = [each for each in (await exchange.settlements())["news.example"] if each["type"] == "auction"]
        assert (await revshare("audit"))[0] == 0

    def arms(day):
        return Counter(each.get("arm") for each in settled if each["period"] == f"2026-01-{day:02}")

    assert {each["policy"] for each in settled if each["period"] == "2026-01-05"} == {"fixed"}
    assert (arms(5).keys(), arms(8).keys()) == ({None}, {"paused"})
    for day in (7, 9):
        assert arms(day)["holdout"] / arms(day).total() == pytest.approx(0.95, abs=0.02)
        assert arms(day).keys() == {"holdout", "lower", "higher"}
    assert account["measured"]["holdout_auctions"] == sum(each.get("arm") == "holdout" for each in settled)
