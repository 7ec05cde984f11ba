import base64
import json

import pytest

from stream_app.support.errors import RevshareError
from tests.logs.reading import HEADER, RECORDS, as_csv, read
from tests.markets import DAY, MONDAY, as_lines, auction


def table(*lines):
    return "\n".join([",".join(HEADER), *(line.replace("T", str(MONDAY)) for line in lines)])


@pytest.mark.parametrize(
    ("row", "reason", "words"),
    [
        ("b,s,T,1,x", "invalid_row", "5 cells"),
        ("b,s,T,1,x,2,5", "invalid_row", "7 cells"),
        ('b,"s,T,1,x,2', "invalid_row", "quote"),
        (",s,T,1,x,2", "missing_field", "id"),
        ("b,,T,1,x,2", "missing_field", "seller"),
        ("b,s,T,1,,2", "missing_field", "buyer"),
        ("b,s,T,1,x,", "missing_field", "price"),
        ("b,s,T,-1,x,2", "invalid_amount", "cost"),
        (f"b,s,T,1,{'x' * 2000},2", "too_large", "buyer"),
    ],
    ids=lambda value: value[:20],
)
def test_a_bad_row_is_rejected_with_its_file_line_and_bytes(tmp_path, row, reason, words):
    log = read(tmp_path, content := table("a,s,T,1,x,2", "", row, "c,s,T,1,x,2", 'd,s,T,1,x",2'))
    (rejected,) = log.rejected
    assert (log.ids, rejected.source.file, log.faults) == (["a", "c", "d"], str(tmp_path / "log-0"), [(4, reason)])
    assert words in rejected.message
    assert base64.b64decode(rejected.original_base64).decode() == content.splitlines()[3]


def test_lines_are_counted_through_cells_of_several_lines(tmp_path):
    log = read(tmp_path, table('a,s,T,1,"x\n\ny",2', "b,s,T,1,x,no"))
    assert (log.auctions[0][2], log.faults) == ("x\n\ny", [(5, "invalid_amount")])


@pytest.mark.parametrize("bad", ["a,s,T,one,y,9", "a,s,T,1,y", "a,,T,1,y,9", '"a","s",T,1,"y,9'])
def test_an_auction_is_not_settled_without_a_row_that_cannot_be_read(tmp_path, bad):
    log = read(tmp_path, table("a,s,T,1,x,2", "b,s,T,1,x,2", bad))
    assert (log.ids, [line for line, _ in log.faults]) == (["b"], [4])
    assert log.rejected[0].original.count("\n") == 1


def test_sellers_may_use_the_same_id(tmp_path):
    assert read(tmp_path, table("a,s,T,1,x,2", "a,t,T,1,y,3")).numbers("second") == [0, 0]


def test_rows_that_differ_give_the_highest_cost_and_the_earliest_time_and_say_so(tmp_path):
    log = read(tmp_path, table(f"a,s,{MONDAY + DAY},0.01,x,2", "a,s,T,1,y,3", "a,s,,,z,1"))
    assert log.auctions == [("a", "s", "y", MONDAY, 1_000_000, 3_000_000, 2_000_000)]
    assert ["highest: 1, such as 'a'" in log.warnings[0], "over an hour apart" in log.warnings[1]] == [True, True]


@pytest.mark.parametrize(("field", "values"), [("currency", ["USD", "EUR"]), ("pricing", ["first", "second"])])
def test_rows_that_differ_in_their_terms_are_rejected(tmp_path, field, values):
    log = read(tmp_path, as_csv([["a", "s", MONDAY, 1, value, 2, value] for value in values], [*HEADER, field]))
    assert (log.ids, [f"differ in {field}" in record.message for record in log.rejected]) == ([], [True])


def test_bad_json_lines_are_rejected_in_file_order_with_their_bytes(tmp_path):
    bad = [b'{"id": 1', as_lines([auction("b", 1, ts=MONDAY // 1000)]).strip(), b"\xff", b'{"type": "close"}', b"[]"]
    log = read(tmp_path, b"\n".join([bad[0], as_lines([auction("a", 1)]), *bad[1:]]))
    assert log.ids == ["a"]
    reasons = ["invalid_json", "invalid_time", "invalid_json", "invalid_field", "invalid_field"]
    assert log.faults == list(zip([1, 4, 5, 6, 7], reasons, strict=True))
    assert [base64.b64decode(record.original_base64) for record in log.rejected] == bad


def test_an_endless_line_is_rejected_and_the_next_is_read(tmp_path):
    log = read(tmp_path, as_lines([auction("a", 1, note="x" * 5_000_000), auction("b", 1)]))
    assert (log.ids, log.faults, log.rejected[0].truncated) == (["b"], [(1, "too_large")], True)


def test_a_broken_element_of_an_indented_array_is_rejected_alone(tmp_path):
    content = json.dumps([*RECORDS, None, auction("cut", 1)], indent=1).replace("0.85", "0.8.5")[:-20]
    log = read(tmp_path, content)
    assert log.ids == ["a-2", "a-3"]
    assert log.faults == [(14, "invalid_json"), (36, "invalid_field"), (37, "invalid_json")]


def test_an_array_that_cannot_be_read_past_its_damage_stops_the_reading(tmp_path):
    with pytest.raises(RevshareError, match="line 1: the JSON is broken"):
        read(tmp_path, json.dumps(RECORDS).replace("0.85", "0.8.5"))
