"""The dashboard in a real browser while things go wrong: bad rows, a gap in time, lag, a stall and a lost worker."""

import asyncio
import json
import re
import sys
import threading

from aiokafka import TopicPartition
from aiokafka.admin import RecordsToDelete

from stream_app.cli.tables.live import Sources
from stream_app.cluster.topics import Topic
from stream_app.kafka.clients import open_admin, open_producer
from stream_app.support.clock import now_ms
from stream_app.support.processes import free_ports
from stream_app.web.dashboard import rejections
from stream_app.worker import health, partition
from tests.sources.topics import configure, make_topic, produce
from tests.web.asking import get
from tests.worker.harness import PATIENCE_SECONDS, auction, until

HOUR, JUNE_2013 = 3_600_000, 1_370_044_800_000
SPREAD = """const xs = Chart.getChart(visible(arguments[0])[0]).getDatasetMeta(0).data.map((point) => point.x);
    return (xs.at(-3) - xs[0]) / (xs.at(-1) - xs[0])"""


async def test_a_replayed_files_bad_rows_and_old_windows_stay_on_the_page(exchange, page):
    rows = [f"{n},s,{JUNE_2013 + n * HOUR},1,b,2" for n in range(30)]
    rows += [f"x,s,{JUNE_2013},1,b,<b>dear</b>", f"y,s,{JUNE_2013},1,b,-1", "z,s,noon,1,b,2"]
    (log := exchange.folder / "old.csv").write_text("\n".join(["id,seller,ts,cost,buyer,price", *rows]))
    flags = "--broker", exchange.deployment.broker, "--topic-prefix", exchange.deployment.topic_prefix

    async with exchange.worker() as worker:
        await page.open(worker.url)
        await page.shows("#state, #empty h2", "Live", "No auctions yet")
        await page.says("#rejections-note", "none on")
        replay = await asyncio.create_subprocess_exec(sys.executable, "-m", "stream_app", "replay", log, *flags)
        assert await replay.wait() == 0
        await page.shows("#rejections h3", "invalid_amount × 2", "invalid_time × 1")
        panel = await page.text("#rejected")
        for part in ("all that is on", "old.csv, line 32", "<b>dear</b>", "and replay the file", " UTC"):
            assert part in panel
        assert "redrive" not in panel
        assert await page.texts("main b") == []

        await page.until(lambda: page.lines("#money-chart"), lambda lines: len(lines.get("fees", ())) == 30)
        old = (await page.lines("#money-chart"))["fees"]
        await exchange.send([auction("today", ts=now_ms()), auction("today", ts=now_ms())])
        await page.until(lambda: page.lines("#money-chart"), lambda lines: lines["fees"] == [*old, None, 0.25])
        for chart in ("money", "lift", "share"):  # the old windows are not squeezed against the edge
            assert await page.run(SPREAD, f"#{chart}-chart canvas") > 0.9
        assert (await page.table("#latest"))["Auctions"] == ["1", "31"]
        await page.says("#rejections", "duplicate × 1")
        await page.assert_fits_a_phone()

    async with exchange.worker() as worker:
        await page.open(worker.url)
        await page.shows("#rejections h3", "invalid_amount × 2", "duplicate × 1", "invalid_time × 1")
        await page.until(lambda: page.lines("#money-chart"), lambda lines: lines.get("fees") == [*old, None, 0.25])

        assert await page.texts(".caution") == []
        of_the_first_release = {"format": 1, "panes": [["USD", JUNE_2013, [7, *[0] * 24]]]}
        async with open_producer(exchange.deployment) as producer:
            await producer.send_and_wait(exchange.name(Topic.CONTRIBUTIONS), json.dumps(of_the_first_release).encode())
        await page.says("#cautions", "begin at the upgrade. They lack the 7 auctions before it")


async def test_the_rejections_say_what_their_counts_cover(exchange, page, monkeypatch):
    def rejection(reason, padding=0):
        return b'{"reason":"%s","message":"m","source":{},"original":"%s"}' % (reason, b"x" * padding)

    async def write(producer, values):
        await asyncio.gather(*[await producer.send(topic, value, partition=0) for value in values])

    monkeypatch.setattr(rejections, "BLOCK_OFFSETS", 10)
    monkeypatch.setattr(rejections, "MOST_OFFSETS", 50)
    monkeypatch.setattr(rejections, "MOST_BYTES", 1_000_000)
    topic = exchange.name(Topic.REJECTED)
    async with (
        exchange.worker() as worker,
        open_producer(exchange.deployment, compression_type="gzip") as producer,
        open_producer(exchange.deployment, transactional_id=topic) as aborting,
    ):
        await write(producer, [rejection(b"too_old")] * 92)
        await aborting.begin_transaction()
        await write(aborting, [rejection(b"empty")] * 5)  # with its marker, offsets 92 to 97
        await aborting.abort_transaction()
        await write(producer, [b"\xff[", rejection(b"no_contract")])
        await page.open(worker.url)
        await page.shows("#rejections-note", f"the newest 44 records on {topic}; up to 50 older ones are not counted")
        assert await page.texts("#rejections h3") == ["too_old × 42", "no_contract × 1", "unreadable × 1"]
        assert "revshare redrive --reason too_old" in await page.texts("#rejections code")

        async with open_admin(exchange.deployment) as admin:  # as retention would
            await admin.delete_records({TopicPartition(topic, 0): RecordsToDelete(85)})
        await page.says("#rejections-note", f"all that is on {topic}: 9 records")

        await write(producer, [rejection(b"too_large", 200_000)] * 20)
        await page.shows("#rejections-note", f"the newest 10 records on {topic}; up to 25 older ones are not counted")
        assert {len(each) for each in await page.texts("#rejections pre")} == {301}

        await exchange.delete_topics(Topic.REJECTED)
        await page.says("#rejections-note", "cannot be read")


async def test_a_restart_keeps_the_search_and_says_that_the_files_new_terms_wait(exchange, page):
    watch = """window.least = Infinity;
        const note = () => (least = Math.min(least, visible('#sellers a, #find, #money-chart').length));
        new MutationObserver(note).observe(document.body, { subtree: true, childList: true, attributes: true })"""
    exchange.configure(web_port=free_ports(1)[0])
    await exchange.send([auction("1", seller) for seller in ("one", "two")])
    async with exchange.worker() as worker:
        await page.open(f"{worker.url}/?find=one")
        await page.says("#money", "USD")
        await page.shows("#sellers a", "one")
        await page.run(watch)
    await page.shows("#state", "Disconnected")
    exchange.configure('[contract]\nalpha = 0.1\npolicy = "naive"')
    async with exchange.worker():
        line = await page.says("#in-force", "wait for the next period. Its default is naive, α\xa010%")
        assert line.startswith("In force: hybrid, α\xa020% for 2 sellers.")
        await page.shows("#state", "Live")
        assert [label for label in await page.lines("#share-chart") if label.startswith("α")] == ["α 20%"]
        assert await page.run("return least") == 3


async def test_a_sources_rejection_is_shown_and_redriven_once_its_mapping_is_mended(exchange, page, revshare):
    def map_cost_to(path):
        fields = f'{{ id = "i", seller = "s", ts = "t", bids = "b", buyer = "n", price = "p", cost = "{path}" }}'
        configure(exchange, text := f'[sources.own]\ntopic = "{topic}"\nfields = {fields}')
        exchange.config.write_text(text)

    topic = await make_topic(exchange, "own", 1)
    record = {"s": "news", "t": JUNE_2013, "b": [{"n": "dsp", "p": 3}], "floor": 1}
    await produce(
        exchange, topic, [json.dumps(record | {"i": id, "c": c}).encode() for id, c in (("a", 1), ("b", "x"))]
    )
    map_cost_to("c")
    async with exchange.worker() as worker:
        await page.open(worker.url)
        row = [topic, "0", "2013-06-01 00:00", "2", "0", "1", "reading"]
        await page.until(lambda: page.table("#sources"), lambda found: found == {"own": row})
        assert "If the source's mapping is wrong" in await page.says("#rejections", f"topic {topic}, partition 0")
        assert (await get(f"{worker.url}/readyz")).json["sources"][0]["rejected"] == 1
        following = asyncio.create_task((monitored := Sources()).follow(exchange.deployment))
        line = "Source own: lag 0, read 2, skipped 0, rejected 1, watermark 2013-06-01 00:00 UTC"
        assert await until(monitored.lines) == [line]
        following.cancel()

        assert "sent: 0, already settled: 0, still unreadable: 1" in (await revshare("redrive"))[1]
        map_cost_to("floor")
        assert [", sent: 1," in (await revshare("redrive"))[1] for _ in range(2)] == [True, False]
        assert [each["id"] for each in (await exchange.settlements())["news"]] == ["a", "b"]


async def test_lag_a_stall_and_a_lost_worker_are_told_wherever_the_page_is_scrolled(exchange, page, monkeypatch):
    def held_up(*arguments):
        may_settle.wait(PATIENCE_SECONDS)
        return settle_input(*arguments)

    async def told(state, words):
        await page.says("#notices", words)
        await page.shows("#state", state)
        assert await page.run("scrollTo(0, document.body.scrollHeight); return scrollY") > 500
        assert await page.is_on_top("#notices p")
        assert await page.is_on_top("#state")

    may_settle, settle_input = threading.Event(), partition.settle_input
    monkeypatch.setattr(health, "_EVERY_SECONDS", 0.2)
    exchange.configure(partitions=1, stalled_after=600_000)
    await exchange.send([auction("1")])
    async with exchange.worker() as worker, open_producer(exchange.deployment) as producer:
        await page.open(worker.url)
        await page.says("#money", "USD")
        monkeypatch.setattr(partition, "settle_input", held_up)
        await exchange.set_topic(Topic.AUCTIONS, {})  # so that the producer's time counts
        await producer.send_and_wait(exchange.name(Topic.AUCTIONS), auction("2"), timestamp_ms=now_ms() - 5 * HOUR)
        await told("Behind", "behind by 1 record, and the oldest has waited 5 h")
        may_settle.set()
        await page.shows("#state, #notices p", "Live")
    await told("Disconnected", "The worker does not answer. These figures are from")
    assert re.search(r"from \d\d:\d\d:\d\d UTC\.", await page.text("#notices"))

    exchange.configure(stalled_after=500)
    async with exchange.worker() as worker:
        await page.open(worker.url)
        await exchange.set_topic(Topic.SETTLEMENTS, {"max.message.bytes": "100"})
        await exchange.send([auction("3")])
        cause = f"stalled: MessageSizeTooLargeError on {exchange.name(Topic.SETTLEMENTS)}"
        await told("Stalled", f"Partition 0 is {cause}")
        assert cause in await page.text("#partitions")
