import io
import sys
from pathlib import Path

from stream_app.cluster.topics import Topic
from stream_app.support.clock import now_ms
from tests.markets import DAY, MONDAY, as_lines
from tests.markets import auction as record
from tests.worker.harness import auction


class Terminal(io.StringIO):
    def isatty(self):
        return True


def kinds(settlements):
    return {seller: [each["type"] for each in own] for seller, own in settlements.items()}


async def test_an_old_log_says_whom_else_it_closes_and_never_pushes_them_further(exchange, revshare, monkeypatch):
    exchange.configure('period = "month"')
    Path("old.jsonl").write_bytes(as_lines([record(1, 2, seller=f"old-{n}") for n in range(4)]))
    async with exchange.worker():
        await exchange.send([auction(0, "live", now_ms())])
        await exchange.caught_up()
        monkeypatch.setattr(sys, "stdin", Terminal("n\n"))
        status, _, err = await revshare("replay", "old.jsonl", "--close")
        assert (status, "of 1 seller outside the log, such as 'live'" in err, "Go on?" in err) == (1, True, True)
        assert kinds(await exchange.settlements()) == {"live": ["auction"]}

        assert (await revshare("replay", "old.jsonl", "--close-own"))[::2] == (0, "")
        closed = {f"old-{n}": ["auction", "close"] for n in range(4)}
        assert kinds(await exchange.settlements()) == closed | {"live": ["auction"]}

        for number, warns in enumerate((True, False, False), 1):
            status, _, err = await revshare("replay", "old.jsonl", "--close", "--yes")
            assert (status, "outside the log" in err, "Go on?" in err) == (0, warns, False)
            await exchange.send([auction(number, "live", now_ms())])
            settled = await exchange.settlements()
    assert kinds(settled) == closed | {"live": ["auction", "close", *["auction"] * 3]}


async def test_a_log_that_is_all_rejected_closes_nobody_and_exits_with_1(exchange, revshare):
    Path("bad.jsonl").write_bytes(as_lines([record(1, -2)]))
    status, out, err = await revshare("replay", "bad.jsonl", "--close")
    assert (status, out.startswith("0 sent, 1 rejected"), "bids[0].price" in err) == (1, True, True)
    assert (len(await exchange.read(Topic.REJECTED)), await exchange.read(Topic.AUCTIONS)) == (1, [])


async def test_close_ends_only_periods_that_have_ended(exchange, revshare):
    assert "has no topic" in (await revshare("close"))[2]
    times = {"a": MONDAY, "b": MONDAY, "c": MONDAY + DAY, "d": MONDAY + DAY, "live": now_ms() + 60_000}
    async with exchange.worker():
        await exchange.send([auction(1, seller, ts) for seller, ts in times.items()])
        status, out, err = await revshare("close", "a", "live")
        assert (status, out, "ended for 'live'" in err) == (0, "Closed 2026-01-05 for 1 seller.\n", True)
        assert (await revshare("close", "--through", "2026-01-06"))[1] == "Closed 2026-01-05 for 1 seller.\n"
        assert (await revshare("close"))[1] == "Closed 2026-01-06 for 2 sellers.\n"
        assert (await revshare("close"))[1] == "No open period had ended by now.\n"
        assert kinds(await exchange.settlements())["live"] == ["auction"]
    assert "no worker was seen" in (await revshare("close"))[2]
    assert (await revshare("close", "--through", "2999-01-01"))[0] == 2


async def test_finalize_closes_an_ended_period_and_reset_clock_brings_a_seller_back(exchange, revshare):
    exchange.configure('final = "manual"')
    async with exchange.worker():
        await exchange.send([auction(1, seller) for seller in "abc"] + [auction(1, "ahead", MONDAY + 200 * DAY)])
        one = "Closed 2026-01 for 1 seller.\nFinalized 2026-01 for 1 seller.\n"
        assert await revshare("finalize", "--period", "2026-01", "a") == (0, one, "")
        _, out, _ = await revshare("reset-clock", "ahead", "--to", "2026-01-06T00:00:00Z")
        assert out == "The open period of ahead is now 2026-01, and was 2026-07.\n"
        assert (await revshare("finalize", "--period", "2026-01"))[1].endswith("Finalized 2026-01 for 3 sellers.\n")
        assert "No seller's 2026-01 was waiting" in (await revshare("finalize", "--period", "2026-01"))[1]
        assert (await revshare("audit"))[0] == 0
    assert (await revshare("finalize", "--period", "January"))[0] == 2
