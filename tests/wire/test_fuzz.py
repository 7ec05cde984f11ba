"""Seeded damage to good input. FUZZ_ROUNDS=50 makes a long run."""

import copy
import json
import os
import random
from datetime import UTC

import msgspec
import pytest

from stream_app.support.errors import RevshareError
from stream_app.wire.input.auction import Event
from stream_app.wire.input.columns import to_columns
from stream_app.wire.input.decode import auctions_in, decode
from stream_app.wire.input.reader import Reader
from stream_app.wire.input.records.reading import ReadContext
from tests.logs.reading import FAR_FUTURE, HEADER, ROWS, as_csv, as_tuples, read
from tests.logs.test_formats import FORMS
from tests.logs.test_ipinyou import impression as ipinyou_row
from tests.markets import auction
from tests.wire.dialects import RICH, auction_end, wrapped
from tests.wire.test_misreadings import connect
from tests.wire.test_openrtb import (
    DEAL,
    IN_EUROS,
    LENGTHS,
    OPEN,
    WON,
    deals,
    exchange,
    from_our_file,
    from_prebid_server,
    impression,
    response,
)
from tests.wire.test_prebid import CACHED, CONVERTED, SHOWN, with_bids

SEEDS = range(int(os.environ.get("FUZZ_ROUNDS", "1")))
DOCUMENTS = [
    auction("a", 2.13, 1, cost=0.5, reserve=1, pricing="first", currency="USD", ts="2026-01-05T10:00:00.25+01:00"),
    {"type": "close", "sellers": ["s"], "through": 0},
    exchange(
        [impression("1", bidfloor=1, pmp={}), impression("2")], [response("x", 2, dealid=""), None], at=2, cur=["USD"]
    ),
    auction("a", 2, 1, site="x", floor=1, kind="banner") | {"bids": [{"buyer": "b", "price": 2, "crid": 1}]},
    exchange(
        [deals(at=3, bidfloor=2) | {"video": LENGTHS, "qty": {"multiplier": 2}}],
        [response("x", 3, dealid="d", adomain=["a"], attr=[1]), response("7", 4, dur=9)],
        badv=["b"],
        wseat=["x", "7"],
    ),
    from_our_file(rule="banner|*"),
    auction("a", type="banner", test=0, cost=1, floor=2, currency="USD")
    | {"bids": [{"buyer": "b", "price": 2, "status": "won", "cur": "USD"}]},
    {"auction_id": "a", "pub_id": "s", "time": 0, "bids": [{"dsp": "b", "cpm": 2, "size": "s"}]},
    auction_end(),
    RICH,
    with_bids(CONVERTED, highestCpmBids=[CACHED]),
    {"eventType": "adRenderSucceeded", "seller": "s", "args": {"bid": SHOWN}},
    from_prebid_server(IN_EUROS, OPEN | {"ext": {"origbidcpm": 4, "origbidcur": "EUR"}}, DEAL | {"ext": WON}),
    connect(cost="D0JA") | {"headers": [{"key": "a", "value": "b"}]},
    connect(cost="D0JA"),
    auction(
        "a", cleared={"buyer": "b", "price": 2}, offer={"scale": 1, "value": "CA=="}, ts={"seconds": 9, "nanos": 1}
    ),
    {"type": "impression", "id": "a", "seller": "s", "ts": 1, "browser": "x"},
    wrapped(RICH, "debezium", "connect"),
    {"id": "a", "seller": "s", "ts": 0, "slots": [{"id": 1, "top_bid": 2, "second_bid": 1}, {"code": "b", "bids": []}]},
]
ODD_VALUES = [None, True, -1, 0, 1, 1e-9, 1e308, 10**30, float("nan"), "", "1", " ", "\0", "\udc00", "[", [], [[]], {}]
ODD_BYTES = [*(bytes([byte]) for byte in b'\0\n\r\t "\\,;.:-+e09[]{}\xff\xe9'), b"", b"null", b"1e999", "€".encode()]
ODD_CELLS = [
    "",
    " ",
    '"',
    "\0",
    "-0",
    ".",
    ",",
    "1e-999",
    "9" * 40,
    "$",
    "€1",
    "0001-01-01",
    "31/12/9999 23:59-19",
    "a\nb",
]


def damaged_bytes(rng, content):
    for _ in range(rng.randint(1, 3)):
        at = rng.randrange(len(content))
        content = content[:at] + rng.choice(ODD_BYTES) + content[at + rng.choice((0, 1, 1, 8)) :]
    return content


def damaged_document(rng, document):
    holder = document = copy.deepcopy(document)
    while True:
        key = rng.choice(list(holder) if isinstance(holder, dict) else range(len(holder)))
        if not (holder[key] and isinstance(holder[key], dict | list) and rng.random() < 0.85):
            holder[key] = rng.choice(ODD_VALUES)
            return json.dumps(document).encode()
        holder = holder[key]


def damaged_records(rng, count):
    documents = rng.choices(DOCUMENTS, k=count)
    in_bytes = [damaged_bytes(rng, json.dumps(document).encode()) for document in documents]
    return in_bytes + [damaged_document(rng, document) for document in documents]


@pytest.mark.parametrize("seed", SEEDS)
def test_every_record_is_accounted_for_and_both_ways_of_reading_agree(seed):
    values = damaged_records(random.Random(seed), 4000)
    decoded = decode(values, FAR_FUTURE)
    accounted = {*decoded.origins.tolist(), *(index for index, _ in decoded.orders + decoded.rejections)}
    assert accounted == set(range(len(values)))
    assert all(rejection.message.encode() for _, rejection in decoded.rejections)
    assert all(message.encode() for *_, message in decoded.warnings)
    origins, reader = sorted(set(decoded.origins)), Reader(ReadContext())
    read_slowly = [part for index in origins for part in reader.read(values[index], FAR_FUTURE, traces=True).parts]
    expected = as_tuples(decoded.auctions)
    assert as_tuples(to_columns([part for part in read_slowly if isinstance(part, Event)])) == expected
    sent_on = [msgspec.json.encode(each) for index in origins for each in auctions_in(values[index], FAR_FUTURE, UTC)]
    assert (
        as_tuples(decode(sent_on, FAR_FUTURE, fields={"cost": "reserve", "seller": "id", "price": "buyer"}).auctions)
        == expected
    )


@pytest.mark.parametrize("seed", SEEDS)
@pytest.mark.parametrize("form", ["csv", "json lines", "ipinyou"])
def test_every_line_of_a_damaged_file_is_accounted_for(tmp_path, form, seed):
    rng = random.Random(seed)
    rows = {
        "csv": lambda name: ",".join([name, *ROWS[0][1:]]),
        "json lines": lambda name: json.dumps(auction(name, 2, 1)),
        "ipinyou": lambda name: ipinyou_row(name).rstrip(),
    }
    lines = [rows[form](f"{rng.getrandbits(64):016x}").encode() for _ in range(2000)]
    header = [",".join(HEADER).encode()] if form == "csv" else []
    content = b"\n".join([*header, lines[0], *(damaged_bytes(rng, line) for line in lines[1:])])
    log = read(tmp_path, content, decimal="point", date_order="dmy", timezone="Asia/Tokyo")
    originals = [original.decode(errors="replace") for _, original in log.sources] + [r.original for r in log.rejected]
    kept = [line for original in originals for line in original.split("\n") if line.strip(' \t,"')]
    assert len(kept) == sum(bool(line.strip(b' \t,"')) for line in content.splitlines()[len(header) :])


@pytest.mark.parametrize("seed", SEEDS)
def test_odd_cells_give_one_auction_or_one_rejection_each(tmp_path, seed):
    rng, rows = random.Random(seed), []
    for index in range(1000):
        rows.append([index, *ROWS[0][1:], "first", "USD", 1])
        rows[-1][rng.randrange(1, 9)] = rng.choice(ODD_CELLS)
    log = read(tmp_path, as_csv(rows, [*HEADER, "pricing", "currency", "reserve"]), timezone="Europe/Berlin")
    assert len(log.ids) + len(log.rejected) == len(rows)


@pytest.mark.parametrize("seed", SEEDS)
@pytest.mark.parametrize("form", FORMS)
def test_a_damaged_file_is_read_or_refused_in_one_line(tmp_path, form, seed):
    rng, outcomes = random.Random(seed), []
    for _ in range(6):
        try:
            log = read(tmp_path, damaged_bytes(rng, FORMS[form]))
            outcomes.append(bool(log.ids or log.rejected or log.warnings))
        except RevshareError as error:
            outcomes.append(str(error).startswith(str(tmp_path)) and "\n" not in str(error))
    assert all(outcomes)
