import base64
import json
from itertools import count, islice
from pathlib import Path

from stream_app.cluster.topics import Topic
from stream_app.operations.orders import delivery
from stream_app.support.clock import now_ms
from tests.markets import DAY, HOUR, MONDAY, as_lines, auction, contract, order, reversal
from tests.operations.topics import append, delete_records

FORGETFUL = "remembered_ids = 4\n"


def encoded(records):
    return as_lines(records).splitlines()


def rejection(record, reason, offset, **fields):
    original = record if isinstance(record, bytes) else json.dumps(record).encode()
    source = {"topic": "auctions", "partition": 0, "offset": offset}
    stated = {"reason": reason, "message": "why", "source": source, "truncated": False}
    return stated | {"original_base64": base64.b64encode(original).decode()} | fields


def hourly(hours, seller="s"):
    return [auction(n, 2, seller=seller, ts=MONDAY + n * HOUR) for n in range(hours)]


async def ids(exchange, seller="s"):
    return [each.get("id") for each in (await exchange.settlements()).get(seller, [])]


async def test_of_a_rewound_producers_records_only_those_that_never_settled_are_paid_and_only_once(exchange, revshare):
    exchange.configure(FORGETFUL)
    missed = [auction("missed-2", 2, ts=MONDAY + 2), auction("missed-1", 2, ts=MONDAY + 1)]
    missed.append(order("adjustment", "0", ts=MONDAY + 3, amount=5))
    async with exchange.worker():
        await exchange.send(encoded([*hourly(30), *hourly(30), *missed, *missed, {"id": "x"}]))
        before = await ids(exchange)
        status, out, _ = await revshare("redrive", "--dry-run")
        assert (status, await ids(exchange)) == (0, before)
        assert out.startswith("Rejections read: 37, to send: 3, already settled: 30, still unreadable: 1\n")
        assert "not sent: 1 as missing_field (seller is missing); mend them" in out
        for flags in (["--seller", "other"], ["--reason", "duplicate"]):
            assert ", sent: 0," in (await revshare("redrive", *flags))[1]
    for _ in range(2):  # with no worker, both runs find the same records unsettled, as two at once would
        status, out, err = await revshare("redrive", "--reason", "too_old")
        assert (status, ", sent: 3," in out, "no worker was seen" in err) == (0, True, True)
    async with exchange.worker():
        assert await ids(exchange) == [*before, "missed-1", "missed-2", "0"]
        assert ", sent: 0," in (await revshare("redrive"))[1]
        assert (await revshare("audit"))[::2] == (0, "")
    assert (await revshare("redrive", "--reason", "old"))[0] == 2


async def test_a_gap_in_the_settlements_sends_no_mark_until_the_archive_fills_it(exchange, revshare):
    exchange.configure(FORGETFUL)
    async with exchange.worker():
        await exchange.send(encoded(hourly(30)))
        await exchange.caught_up()
        await revshare("archive", "--out", "archive")
        await delete_records(exchange.deployment, Topic.SETTLEMENTS)
        await exchange.send(encoded([*hourly(31), auction("missed", 2)]))
        assert await ids(exchange) == ["30"]
        _, _, err = await revshare("redrive")
        assert ("a gap in their settlements: 1, such as 's'" in err, "as too_old" in err) == (True, True)
        assert await ids(exchange) == ["30"]
        assert ", sent: 1," in (await revshare("redrive", "archive"))[1]
        assert await ids(exchange) == ["30", "missed"]


async def test_each_kind_of_record_is_sent_once_its_cause_is_mended(exchange, revshare):
    exchange.configure("require_contract = true\n[sellers.s]")
    imps = [{"id": name, "ext": "x" * 2000} for name in ("1", "2")]
    request = {"request": {"id": "r", "imp": imps, "site": {"publisher": {"id": "s"}}}, "responses": []}
    waiting = [auction("a", 2, seller="new"), order("adjustment", "j", "new", amount=-1.5)]
    async with exchange.worker():
        await exchange.send(encoded([*hourly(3), auction("r:1"), *waiting]))
        first, second, third, _ = (await exchange.settlements())["s"]
        await exchange.send(encoded([reversal(first)]))
        ahead = now_ms() - 2 * DAY
        earlier = [
            rejection(request, "duplicate", 1, received=MONDAY + 5),
            rejection(json.dumps(request).encode()[:2000], "too_old", 1, truncated=True, received=MONDAY + 5),
            rejection(b'{"id":', "too_large", 2, truncated=True),
            rejection(auction("due", seller="t", ts=ahead), "future_time", 3, received=MONDAY),
            rejection(contract("c", "2026-01-01", "t", ahead - 1, alpha=0.1), "future_time", 4, received=MONDAY),
            rejection(auction("ahead", ts=now_ms() + 9 * DAY), "future_time", 5),
            rejection(reversal(first, id="again"), "currency_mismatch", 6),
            *(rejection(reversal(second, id=id), "currency_mismatch", id) for id in (7, 8)),
            rejection(reversal(third | {"cost_micros": 1}), "invalid_field", 9),
            {"not": "a rejection"},
        ]
        await append(exchange.deployment, Topic.REJECTED, encoded(earlier), partition=0)
        assert "rejected 2 as no_contract" in (await revshare("redrive", "--reason", "no_contract"))[2]
        assert (await revshare("contract", "new", "--alpha", "0.1", "--from", "2026-01-01"))[0] == 0
        outs = [(await revshare("redrive"))[1] for _ in range(2)]
        settled = await exchange.settlements()
    assert [each["id"] for each in settled["s"][4:]] == ["r-0", "r:2", "8"]
    assert settled["s"][5]["ts"] == MONDAY + 5
    assert [(each["id"], each["payout_micros"], each["alpha"]) for each in settled["new"][1:]] == [
        ("j", -1_500_000, 0.1)
    ]
    assert [(each["id"], each["contract"]) for each in settled["t"]] == [("due", "c")]
    assert (", sent: 6," in outs[0], ", sent: 0," in outs[1]) == (True, True)
    reasons = [line.split()[4] for line in outs[1].splitlines()[1:]]
    assert reasons == ["future_time", "invalid_field", "no_rejection", "truncated"]


async def test_a_repeat_that_the_settlements_lack_is_sent_only_when_asked_for(exchange, revshare):
    async with exchange.worker():
        await exchange.send(encoded(hourly(1)))
        await append(exchange.deployment, Topic.REJECTED, encoded([rejection(auction("other", 2), "duplicate", 1)]))
        await exchange.caught_up()
        assert "1 are not among the settlements, and are held back" in (await revshare("redrive"))[2]
        await revshare("redrive", "--reason", "duplicate")
        assert await ids(exchange) == ["0", "other"]


async def test_a_record_is_sent_once_its_fields_are_mapped(exchange, revshare):
    async with exchange.worker():
        await exchange.send(encoded([{"event": {"owner": "s"}, "id": "a", "ts": MONDAY, "bids": []}]))
        assert await ids(exchange) == []
    exchange.configure('[fields]\nseller = "event.owner"')
    async with exchange.worker():
        assert [", sent: 1," in (await revshare("redrive"))[1] for _ in range(2)] == [True, False]
        assert await ids(exchange) == ["a"]


async def test_two_runs_at_once_report_what_stands(exchange, revshare, monkeypatch):
    """The other run books the same records after this one has read the books. Meanwhile their ids are forgotten."""

    async def after_the_other(deployment, records):
        await deliver(deployment, records := list(records))
        await exchange.send(encoded(auction(n, 2, ts=MONDAY + n * HOUR) for n in islice(hours, 10)))
        return await deliver(deployment, records)

    deliver, hours = delivery.deliver, count(30)
    monkeypatch.setattr(delivery, "deliver", after_the_other)
    exchange.configure(FORGETFUL)
    Path("ids.csv").write_text("seller,id\ns,29")
    async with exchange.worker():
        await exchange.send(encoded([*hourly(30), auction("missed", 2)]))
        await exchange.caught_up()
        for command, said in (["redrive"], "had taken 1 of these already"), (["reverse", "ids.csv"], "booked once"):
            status, _, err = await revshare(*command)
            assert (status, said in err, "rejected" in err) == (0, True, False)
        settled = (await exchange.settlements())["s"]
    assert [each.get("sale_id", each["id"]) for each in settled[30:] if not each["id"].isdigit()] == ["missed", "29"]


async def test_an_expired_win_is_paid_once_and_a_counted_auction_is_not_counted_again(exchange, revshare):
    def impression(id, ts):
        return {"type": "impression", "seller": "s", "id": id, "ts": ts}

    exchange.configure(FORGETFUL + 'unsold = "count"\n[sellers.s]\nbill_on = "impression"')
    late = [auction("late", 2, 1, offer=0.9), impression("early", MONDAY), auction("on", ts=MONDAY + 2 * HOUR)]
    late += [impression("late", MONDAY + 2 * HOUR), auction("early", 2, 1, ts=MONDAY + 2 * HOUR)]
    late += [auction("over", ts=MONDAY + 4 * HOUR)]
    unsold = auction("unsold", 1, seller="t", cost=2)
    rewound = [unsold, *hourly(30, "t"), unsold, auction("missed", 2, seller="t", reserve=1)]
    async with exchange.worker():
        await exchange.send(encoded([*late, *rewound]))
        await exchange.caught_up()
        for sent in (3, 0):
            _, out, err = await revshare("redrive")
            assert (f", sent: {sent}," in out, "1 are held back: they may have been counted" in err) == (True, True)
        settled = await exchange.settlements()
        assert ", to send: 1," in (await revshare("redrive", "--even-if-counted", "--dry-run"))[1]
        assert (await revshare("audit"))[::2] == (0, "")
    assert {each["id"]: each["payout_micros"] for each in settled["s"] if each["sold"]} == {
        "early": 800_000,
        "late": 900_000,
    }
    assert settled["t"][-1]["id"] == "missed"


async def test_an_order_that_a_producer_wrote_is_never_sent_to_the_orders_topic(exchange, revshare, monkeypatch):
    exchange.configure(orders_topic=True)
    monkeypatch.setenv("REVSHARE_ORDERS_TOPIC", "true")
    async with exchange.worker():
        await exchange.send(encoded([order("adjustment", "j", amount=5)]))
        await exchange.caught_up()
        assert "not sent: 1 as not_allowed" in (await revshare("redrive"))[1]
        assert "Sent the contract" in (await revshare("contract", "s", "--alpha", "0.1", "--from", "2026-01-01"))[1]
        assert await ids(exchange) == []


async def test_a_slot_whose_sale_settled_under_its_other_id_is_not_paid_again(exchange, revshare):
    exchange.configure(FORGETFUL)
    async with exchange.worker():
        await exchange.send(encoded([*hourly(30), auction("0:top", 2, revshare_same_as="0")]))
        await exchange.caught_up()
        assert (await revshare("redrive"))[1].startswith("Rejections read: 1, sent: 0, already settled: 1")
