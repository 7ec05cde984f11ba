"""Prometheus: the real money, the measured lift, and the alert rules. scripts/install-promtool provides promtool."""

import json
import re
import subprocess
import tomllib
from pathlib import Path
from urllib.parse import urlencode

import pytest
from prometheus_client.parser import text_string_to_metric_families

import stream_app
from stream_app.cluster.topics import Topic
from tests.web.asking import get
from tests.worker.harness import auction, market, until

ALERTS = Path(__file__).parents[2] / "deploy" / "alerts.yml"
RULES = '[contract]\npolicy = "adaptive"\nlearning = "outcomes"\nholdout = 0.3\nunit = "cpm"\n'


@pytest.mark.parametrize(
    "words", [("check", "rules", ALERTS), ("test", "rules", Path(__file__).with_name("alert-cases.yml"))]
)
def test_promtool_accepts_the_alerts_and_they_fire_only_when_they_should(words):
    run = subprocess.run(["promtool", *words], capture_output=True, text=True)
    assert run.returncode == 0, run.stdout + run.stderr


async def test_a_worker_shows_real_money_the_measured_lift_and_all_that_the_alerts_ask_for(exchange):
    exchange.configure(RULES)
    engine, records = stream_app.Engine(tomllib.loads(RULES)), map(json.loads, market())
    values = [json.dumps(each | {"arm": engine.quote(each["seller"], each["id"])["arm"]}).encode() for each in records]
    settlements = engine.settle(values).settlements

    async def gauges():
        families = list(text_string_to_metric_families((await get(f"{worker.url}/metrics")).text))
        names.update(each.name for each in families)
        return {(each.name, *each.labels.values()): each.value for family in families for each in family.samples}

    async def has_all_revenue():
        return (await gauges()).get(("revshare_revenue", "USD")) == real_money("price_micros")

    def real_money(field):
        return pytest.approx(sum(each[field] for each in settlements) / 1e9, abs=1e-6)

    names = set()
    async with exchange.worker() as worker:
        await exchange.send(values)
        await until(has_all_revenue)
        shown = await gauges()
    assert shown["revshare_payouts", "USD"] == real_money("payout_micros")
    assert shown["revshare_fees", "USD"] == real_money("fee_micros")
    lift = {key[1:]: value for key, value in shown.items() if key[0] == "revshare_measured_lift_ratio"}
    for bound, value in engine.lift()["profit"].items():
        assert [own for key, own in lift.items() if {bound, "profit", "total"} <= {*key}] == [pytest.approx(value)]
    assert not any(key[0] == "revshare_lift_ratio" for key in shown)
    assert {name.removesuffix("_total") for name in re.findall(r"revshare_\w+", ALERTS.read_text())} <= names


async def test_the_route_the_function_and_the_engine_quote_alike(exchange):
    exchange.configure(RULES)
    # Each auction moves μ, so only the first has a cost for μ to discount.
    requests = [{"id": f"next {n}", "cost": 0.9 * (n == 0), "segment": "video|é" * (n % 2)} for n in range(40)]
    requests = [{key: value for key, value in each.items() if value != ""} for each in requests]
    async with exchange.worker() as worker:
        await exchange.send(market(sellers=1))
        last = (await exchange.settlements())["seller-1"][-1]

        async def published():
            return [each for each in await exchange.read(Topic.RESERVES) if each["model"] == last["model"]]

        record = (await until(published))[-1]
        routed = [(await get(f"{worker.url}/sellers/seller-1/reserve?{urlencode(each)}")).json for each in requests]
        await exchange.send([auction(seller="seller-1", ts=last["ts"], **each) for each in requests])
        settled = (await exchange.settlements())["seller-1"][-len(requests) :]
    quotes = [stream_app.quote(record, **each) for each in requests]
    assert [{key: each[key] for key in quotes[0]} for each in routed] == quotes
    assert [each["reserve_micros"] for each in settled] == [each["reserve_micros"] for each in quotes]
    assert len({each["arm"] for each in quotes}) > 2
