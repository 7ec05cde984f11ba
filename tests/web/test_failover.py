import asyncio

from stream_app.kafka.topics import partition_of
from stream_app.worker import partition
from tests.web.asking import get, path_of
from tests.worker.harness import market, until


async def last_banks(exchange):
    return {seller: own[-1]["bank_micros"] for seller, own in (await exchange.settlements()).items()}


async def answered_banks(url, sellers):
    replies = {seller: await get(url + path_of(seller)) for seller in sellers}
    assert {reply.status for reply in replies.values()} <= {200, 503}
    return all(each.status == 200 for each in replies.values()) and {
        seller: reply.json["bank_micros"] for seller, reply in replies.items()
    }


async def assert_all_answer(exchange, *urls):
    """A worker may say 503 at first, but its first full answer has to be right."""
    banks = await last_banks(exchange)
    assert any(banks.values())
    for url in urls:
        assert await until(lambda url=url: answered_banks(url, banks)) == banks
    return banks


async def assert_try_again(url, seller):
    for path in (path_of(seller), f"{path_of(seller)}/reserve?cost=1", "/sellers"):
        reply = await get(url + path)
        assert (reply.status, reply.headers["Retry-After"]) == (503, "1")


async def test_after_a_kill_workers_say_try_again_and_then_the_bank_of_the_last_settlement(exchange, monkeypatch):
    log, may_restore, restore_book = market(), asyncio.Event(), partition.restore_book

    async def held_up_restore(*arguments):
        await may_restore.wait()
        return await restore_book(*arguments)

    with exchange.worker_process(session_timeout="6s") as doomed:
        async with exchange.worker() as survivor:
            await until(lambda: doomed.require_alive() or (survivor.is_ready and len(survivor.partitions) == 1))
            await exchange.send(log[:2000])
            banks = await assert_all_answer(exchange, survivor.url, doomed.url)
            moving = next(seller for seller in banks if partition_of(seller, 2) not in survivor.partitions)
            staying = [seller for seller in banks if partition_of(seller, 2) in survivor.partitions]

            monkeypatch.setattr(partition, "restore_book", held_up_restore)
            doomed.process.kill()
            doomed.process.wait()
            await assert_try_again(survivor.url, moving)
            assert (await get(f"{survivor.url}/private/overview")).json["partitions"].count(None) >= 1
            await until(lambda: len(survivor.partitions) == 2)
            assert (await until(lambda: answered_banks(survivor.url, staying))).items() <= banks.items()
            await assert_try_again(survivor.url, moving)
            assert [(await get(survivor.url + probe)).status for probe in ("/healthz", "/readyz")] == [200, 503]

            may_restore.set()
            assert await assert_all_answer(exchange, survivor.url) == banks
            async with exchange.worker() as replacement:
                await exchange.send(log[2000:])
                assert await assert_all_answer(exchange, survivor.url, replacement.url) != banks
