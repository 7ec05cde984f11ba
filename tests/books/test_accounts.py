"""What the commands make of the workers' stored accounts."""

import asyncio
import json

from stream_app.cluster.topics import Topic
from stream_app.kafka.clients import open_admin, open_producer
from stream_app.wire.output.orders import shrink_records
from tests.markets import (
    CLOSE,
    DAY,
    MONDAY,
    POLICIES,
    as_lines,
    eventful_market,
    order,
    publish_settlements,
    run,
    settings,
)
from tests.operations.topics import append
from tests.worker.harness import auction

RULES = 'period = "day"\nretrain_every = "6h"\nmin_history = 10\n[sellers]\n' + "".join(
    f'{policy} = {{ policy = "{policy}" }}\n' for policy in POLICIES
)


async def with_other_settlements(exchange, records):
    async with open_admin(exchange.deployment) as admin:
        await admin.delete_topics([exchange.name(Topic.SETTLEMENTS)])
    values = as_lines(records).splitlines()
    await publish_settlements(exchange.deployment.broker, exchange.deployment.topic_prefix, values)


async def test_the_audit_passes_beside_a_live_worker_and_holds_the_topic_to_the_accounts(exchange, revshare):
    exchange.configure(RULES)
    log, _ = eventful_market(3, 300, **settings())

    async def send(records):
        async with open_producer(exchange.deployment) as producer:
            for each, value in zip(records, as_lines(records).splitlines(), strict=True):
                seller = each.get("seller") or each.get("sellers", ["any"])[0]
                await producer.send(exchange.name(Topic.AUCTIONS), value, seller.encode())
            await producer.flush()

    async with exchange.worker():
        await send(log[:100])
        await exchange.caught_up()

        async def trickle():
            for start in range(100, len(log), 15):
                await send(log[start : start + 15])
                await asyncio.sleep(0.05)

        sending = asyncio.create_task(trickle())
        while not sending.done():
            status, _, err = await revshare("audit")
            assert status == 0, err
        await sending
        await revshare("close")
        for partition in range(2):
            await exchange.send(shrink_records(POLICIES[:3]), partition=partition)
        await exchange.caught_up()
    assert (await revshare("audit"))[::2] == (0, "")
    records = await exchange.read(Topic.SETTLEMENTS)

    close = next(each for each in reversed(records) if each["seller"] == "naive")
    await with_other_settlements(exchange, [each for each in records if each != close and each["seller"] != "single"])
    status, out, err = await revshare("payouts", "--period", "2026-01-05", "--json")
    assert (status, {row["seller"] for row in json.loads(out)}) == (1, set(POLICIES) - {"naive", "single"})
    assert err.count("a missing tail") == 2

    forged = run([order("adjustment", "j", "stranger", amount=5), CLOSE], period="day").settlements
    await with_other_settlements(exchange, [*records, *forged])
    assert "go on to seq 2, but the workers have stored only 0" in (await revshare("audit"))[2]


async def test_a_history_that_adds_up_but_is_not_the_workers_fails(exchange, revshare):
    async with exchange.worker():
        await exchange.send([auction(1)])
        assert (await revshare("contract", "s", "--alpha", "0.1", "--from", "2026-01-06"))[0] == 0
        await exchange.send([auction(2, ts=MONDAY + DAY)])
        first, close, second = (await exchange.settlements())["s"]
    dearer = {"price_micros": 10_000_000, "payout_micros": 9_000_000, "fee_micros": 1_000_000, "bank_micros": 0}
    for changes, problem in (
        (dearer, "the workers have stored revenue_micros"),
        ({"alpha": 0.2, "contract": None}, "without the contract order"),
        ({"alpha": 0.2}, "alpha = 0.2, but the order"),
    ):
        await with_other_settlements(exchange, [first, close, second | changes])
        assert problem in (await revshare("audit"))[2]
    await with_other_settlements(exchange, [])
    await append(exchange.deployment, Topic.SETTLEMENTS, as_lines([first]).splitlines(), b"other")
    assert "the Kafka key is 'other'" in (await revshare("audit"))[2]


async def test_contract_sends_what_is_valid_reports_what_the_workers_refuse_and_lists_the_rest(exchange, revshare):
    for flags, cause in ((["--alpha", "2", "--from", "2026-02-01"], "alpha should be"), (["--alpha", "0.1"], "--from")):
        status, _, err = await revshare("contract", "s", *flags)
        assert (status, cause in err) == (2, True)
    async with exchange.worker():
        await exchange.send([auction(1)])
        terms = "--unit", "cpm", "--minimum-payout", "100", "--from", "2026-02-01", "--id", "c"
        assert [(await revshare("contract", "s", *terms))[0] for _ in range(2)] == [0, 1]
        status, out, err = await revshare("contract", "s", "--learning", "outcomes", "--from", "2026-03-01")
        assert (status, out, "needs policy" in err) == (1, "", True)
    (listed,) = json.loads((await revshare("contract", "s", "--json"))[1])
    assert (listed["id"], listed["state"], listed["changes"]) == ("c", "coming", {"unit": "cpm", "minimum_payout": 100})
    assert "no account for seller 'nobody'" in (await revshare("contract", "nobody"))[2]
