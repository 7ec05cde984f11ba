import json
from decimal import ROUND_HALF_UP, Decimal

import pytest
from hypothesis import given
from hypothesis import strategies as st

from stream_app.cli.config import load_config
from stream_app.support.errors import RevshareError
from stream_app.support.packed import pack
from stream_app.wire.input.decode import decode
from tests.sources.reading import MONDAY, outcomes, reader_with

PLAIN = {"id": "a", "seller": "news", "ts": MONDAY, "bids": [{"buyer": "x", "price": 2}]}


def record(**changes):
    return json.dumps({"i": "a", "s": "news", "t": MONDAY, "b": [{"n": "x", "p": 2}]} | changes).encode()


def read(fields=(), **changes):
    """Between two good records, which it must leave alone."""
    before, own, after = outcomes(reader_with(fields), [record(), record(**changes), record()])
    assert before == after
    return own


def test_only_the_mapped_paths_are_read():
    others = {"imp": [{"id": "1"}], "cost": 5, "type": "reversal", "test": True, "id": "other", "currency": "EUR"}
    assert read(**others) == PLAIN


def test_every_field_is_written_as_a_plain_record_that_takes_the_fast_path():
    fields = {"cost": {"path": "imp[1].floor", "unit": "cents"}, "reserve": '"a.b"', "slot": "slot", "offer": "net"}
    fields |= {"cleared_buyer": "b[0].n", "cleared_price": "paid", "segment": "size", "arm": "arm", "pricing": "at"}
    fields |= {"currency": {"value": "eur"}, "unit": {"value": "cpm"}, "price": "b[].p"}
    changes = {"imp": [{}, {"floor": 125}], "a.b": "1.5", "slot": 7, "net": 1.6, "paid": 1.75, "at": "FIRST_PRICE"}
    value = record(size="300x250", arm="holdout", **changes)
    assert outcomes(reader_with(fields), [value]) == [
        PLAIN
        | {"id": "a:7", "cost": 1.25, "reserve": 1.5, "offer": Decimal("1.6"), "segment": "300x250", "arm": "holdout"}
        | {"cleared": {"buyer": "x", "price": 1.75}, "pricing": "first", "currency": "EUR", "unit": "cpm"}
        | {"revshare_same_as": "a"}
    ]
    decoded = decode(reader_with(fields).read(pack([value]), MONDAY).records, MONDAY)
    assert (len(decoded.auctions), decoded.rejections) == (1, [])


@given(
    st.lists(st.decimals(0, 10**8 - 1, places=12) | st.decimals(0, 3, places=7), min_size=1, max_size=8),
    st.sampled_from([(None, 0), ("cents", 2), ("micros", 6), ("nanos", 9)]),
    st.sampled_from(["{:f}", '"{:f}"', "{:e}", '" {:E}"']),
)
def test_an_amount_is_rounded_from_its_own_digits(amounts, unit, spelling):
    reader = reader_with({"cost": {"path": "c", "unit": unit[0]}})
    values = [record(c=0).replace(b"0}", spelling.format(each.scaleb(unit[1])).encode() + b"}") for each in amounts]
    expected = [each.quantize(Decimal("0.000001"), ROUND_HALF_UP) for each in amounts]
    assert [each["cost"] for each in outcomes(reader, values)] == expected


@pytest.mark.parametrize(
    ("unit", "written"),
    [
        ("s", 1_767_571_200.1239),
        ("ms", str(MONDAY + 123)),
        ("us", (MONDAY + 123) * 1000 + 999),
        ("ns", (MONDAY + 123) * 10**6 + 999_999),
        (None, "2026-01-05T00:00:00.123Z"),
        ("s", "2026-01-05T01:00:00.123456789+01:00"),
    ],
)
def test_a_time_is_read_in_its_unit(unit, written):
    (own,) = outcomes(reader_with({"ts": {"path": "t", "unit": unit}}), [record(t=written)])
    assert own["ts"] == MONDAY + 123


@pytest.mark.parametrize(
    ("changes", "expected"),
    [
        ({"i": None}, "missing_field: i is missing; it is the id"),
        ({"s": ""}, "missing_field: s is missing"),
        ({"s": {"a": 1}}, "invalid_field: s should be text or an integer, not an object"),
        ({"i": 1.5}, "invalid_field: i should be text or an integer, not a fraction"),
        ({"i": "\ud800"}, "invalid_field: i is not Unicode"),
        ({"i": "x" * 1025}, "too_large: i has 1,025 characters"),
        ({"t": 0}, "missing_field: t is missing"),
        ({"t": MONDAY // 1000}, 'invalid_time: t 1767571200 looks like epoch seconds; it is read as unit = "ms"'),
        ({"t": MONDAY * 1000}, "future_time: t"),
        ({"t": MONDAY + 86_400_001}, "future_time: t"),
        ({"t": "soon"}, "invalid_time: t should be"),
        ({"b": {"n": "x"}}, "invalid_field: b should be a list"),
        ({"b": [3]}, "invalid_field: b should be a list of objects"),
        ({"b": [{"p": 1}]}, "missing_field: b[].n is missing"),
        ({"b": [{"n": "x", "p": -1}]}, "invalid_amount: b[].p should be a number from 0"),
        ({"b": [{"n": "x", "p": "$2"}]}, "invalid_amount: b[].p"),
        ({"b": [{"n": "x", "p": 100_000_001}]}, "invalid_amount: b[].p"),
        ({"b": [{"n": "x", "p": 1}] * 10_001}, "too_large: the record has over 10,000 bids"),
        ({"c": True}, "invalid_amount: c"),
        ({"cur": "euro"}, "invalid_field: cur should be a three-letter code"),
        ({"paid": 2}, "missing_field: won is missing; it is the cleared_buyer"),
        ({"won": "x"}, "missing_field: paid is missing"),
    ],
)
def test_a_bad_record_is_rejected_by_its_own_path(changes, expected):
    fields = {"cost": "c", "currency": "cur", "cleared_buyer": "won", "cleared_price": "paid"}
    assert read(fields, **changes).startswith(expected)


def test_text_stays_text():
    seller = 'né "ws"\\\n😀","cost":9'
    assert read(s=seller, b=[{"n": seller, "p": 2}]) == PLAIN | {
        "seller": seller,
        "bids": [{"buyer": seller, "price": 2}],
    }


def test_bids_count_by_their_price_and_status():
    bids = [{"n": "a", "p": 1, "st": "WON"}, {"n": "b", "st": "WON"}, {"n": "c", "p": "?", "st": "TIMEOUT"}, None]
    bids += [{"n": "d", "p": 3, "st": "LOST"}]
    for status, buyers in (("st", ["a", "d"]), ({"path": "st", "counts": "WON"}, ["a"])):
        assert [bid["buyer"] for bid in read({"status": status}, b=bids)["bids"]] == buyers
    assert read(b=None)["bids"] == []


def test_the_top_two_bids_can_stand_in_for_a_list():
    fields = {"bids": None, "price": None, "top_bid": "one", "second_bid": "two"}
    assert [bid["price"] for bid in read(fields, n="x", one=3, two=2)["bids"]] == [3, 2]
    assert read(fields, one=0, two=0)["bids"] == []
    assert read(fields, one=3).startswith("missing_field: n")


def test_only_skips_other_records_whatever_they_hold():
    reader = reader_with(only={"kind": ["auction", 1], "test": False})
    values = [record(kind=1, test=False), record(kind="click", test=False, s={}), record(kind="auction"), b"{"]
    assert outcomes(reader, values)[:3] == [PLAIN, None, None]
    assert outcomes(reader, values)[3].startswith("invalid_json")


def test_an_impression_has_only_its_id_seller_and_time():
    reader = reader_with(dict.fromkeys(("bids", "buyer", "price")), records="impression")
    assert outcomes(reader, [record()]) == [{"type": "impression", "id": "a", "seller": "news", "ts": MONDAY}]


def test_a_record_in_another_format_is_named():
    framed, avro, empty = outcomes(reader_with(), [b"\0\0\0\0\7" + record(), b"\0\0\0\0\7\2a\x08news", b""])
    assert framed == PLAIN
    assert "Avro or Protobuf with the schema id 7" in avro
    assert empty.startswith("empty")


def test_a_path_that_no_sampled_record_has_is_warned_of():
    (warning,) = reader_with({"cost": "flor"}).check(pack([record(floor=1)]))
    assert "flor" in warning


_SCALARS = st.none() | st.booleans() | st.integers() | st.floats(allow_nan=False, allow_infinity=False) | st.text()
_ANY = st.recursive(
    _SCALARS, lambda inner: st.lists(inner, max_size=3) | st.dictionaries(st.sampled_from('isb"é'), inner), max_leaves=8
)


@given(_ANY, st.booleans(), st.sampled_from([None, 1]), st.lists(st.tuples(st.integers(0, 999), st.binary(max_size=1))))
def test_the_scanner_agrees_with_a_json_library(noise, is_ascii, indent, damage):
    document = {"x": noise, "i": "a", "s": "news", "b": [{"y": noise, "n": "x", "p": 2}], "t": MONDAY, "z": noise}
    whole = json.dumps(document, ensure_ascii=is_ascii, indent=indent).encode()
    values = [whole[: at % len(whole)] + byte + whole[at % len(whole) + 1 :] for at, byte in damage if byte < b"\x80"]
    values += [whole, whole + b"{}", whole.replace(b'"t"', b'"\\u0074"'), b'{"i":"first","b":[{"p":1}],' + whole[1:]]
    for value, found in zip(values, outcomes(reader_with(), values), strict=True):
        try:
            tidy = json.dumps(json.loads(value.decode(errors="replace"))).encode()
        except ValueError:
            assert found.startswith(("invalid_json", "invalid_record"))
        else:
            assert b"Infinity" in tidy or [found] == outcomes(reader_with(), [tidy])
    assert outcomes(reader_with(), values[-4:])[::3] == [PLAIN, PLAIN]


@pytest.mark.parametrize(
    ("table", "expected"),
    [
        ("", "sources.a.topic is missing"),
        ('topic = "t"', "sources.a needs id, seller, ts among its fields"),
        ('topic = "t"\nformt = "avro"', "did you mean format?"),
        ('topic = "t"\nseller = "s"', r"belongs under \[sources.a.fields\]"),
        ('topic = "t"\nstart = "now"', 'sources.a.start should be "earliest"'),
        ('topic = "t"\nfields.seler = "s"', "sources.a.fields.seler should be one of"),
        ('topic = "t"\nfields.id = "a..b"', "sources.a.fields.id should be a path"),
        ('topic = "t"\nfields.cost = { path = "c", unit = "ms" }', "it should be one of cents"),
        ('topic = "t"\nfields.cleared_price = "p"', "need cleared_buyer too"),
        ('topic = "t"\nrecords = "impression"\nfields.cost = "c"', "an impression has only"),
        ('topic = "revshare.auctions"\nformat = "openrtb"', "revshare's own topic"),
    ],
)
def test_a_wrong_table_is_explained(tmp_path, table, expected):
    (tmp_path / "revshare.toml").write_text(f"[sources.a]\n{table}")
    with pytest.raises(RevshareError, match=expected):
        load_config(tmp_path / "revshare.toml")


def test_a_sellers_name_that_looks_like_a_pattern_is_warned_of(tmp_path, capsys):
    (tmp_path / "revshare.toml").write_text('[sellers."pilot*"]\nalpha = 0.1\n[sellers."news.example"]')
    load_config(tmp_path / "revshare.toml")
    assert capsys.readouterr().err.count("'pilot*' is no pattern") == 1
