import gzip
import json

import pytest
import xlsxwriter

from stream_app.support.clock import now_ms
from tests.markets import CLOSE, DAY, HOUR, MONDAY, as_lines, auction, command, reversal, run

LIST = "seller,id\nzürich,007\n"


@pytest.fixture
def result():
    log = [auction(id, 5, 5) for id in ("a", "b", "123456789012345678")]
    result = run(
        [*log, auction("unsold", ts=MONDAY + HOUR), *(auction(id, 5, 5, seller="zürich") for id in ("007", 7))]
    )
    result.feed([reversal(result.settlements[1]), CLOSE | {"sellers": ["zürich"]}])
    return result


@pytest.fixture
def reverse(result, tmp_path, capsys):
    """Returns the exit status, the orders and standard error."""

    def of(ids, *flags):
        (tmp_path / "settlements.jsonl").write_bytes(as_lines(result.settlements))
        (tmp_path / "ids.csv").write_bytes(ids.encode() if isinstance(ids, str) else ids)
        status, out, err = command(capsys, "reverse", tmp_path / "ids.csv", tmp_path, *flags)
        return status, list(map(json.loads, out.splitlines())), err

    return of


def test_each_standing_sale_gets_one_order_and_every_other_row_is_named(reverse, result):
    status, (order,), err = reverse("seller,id\ns,a\ns,a\ns,b\ns,unsold\ns,007\ns,1.23457E+17\n", "--reason", "bots")
    assert (status, order["sale"], order["reason"]) == (1, result.settlements[0], "bots")
    assert err.splitlines()[:-1] == [
        "not found: line 6, seller 's', id '007'",
        "not found: line 7, seller 's', id '1.23457E+17': it may stand for '123456789012345678', "
        "which a spreadsheet would alter; export the ids as text",
        "unsold: line 5, seller 's', id 'unsold'",
        "already reversed: line 4, seller 's', id 'b'",
        "Reversals printed: 1, not found: 2, unsold: 1, already reversed: 1",
    ]


def test_the_engine_takes_the_orders_once_and_a_second_run_has_none(reverse, result):
    ids = "seller,id,reason\ns,a,never rendered\n"
    _, orders, _ = reverse(ids)
    assert reverse(ids)[1] == orders
    result.feed(orders * 2)
    booked = result.settlements[-1]
    assert (booked["period"], booked["reason"], len(result.rejections)) == ("2026-01", "never rendered", 1)
    assert reverse(ids)[:2] == (0, [])


def test_it_says_when_the_payment_of_another_period_changes(reverse, result):
    assert "note:" not in reverse("seller,id\ns,a")[2]
    assert "the payment of 2026-01 is final, so the next period takes 1 reversal of" in reverse(LIST)[2]
    result.feed([auction("february", 5, ts=MONDAY + 30 * DAY)])
    assert "so 2026-02 takes 1 reversal" in reverse("seller,id\ns,a")[2]


@pytest.mark.parametrize(
    ("ids", "taken", "said"),
    [
        ("id\n5200000000000340", [], "doubtful: line 2, seller 's', id '5200000000000340': it may stand for '52"),
        ("id\n5200000000000350", [], "not found: line 2, seller 's', id '5200000000000350': it may stand for '52"),
        ("id\n42", [], "it may stand for '042'"),
        ("id\n9", [], "it may stand for '0009'"),
        ("id\n9.0", [], "it may stand for '0009'"),
        ("id\nA", [], "it may stand for 'a'"),
        ("id\nreq.1", [], "it was settled by slot, as 'req.1:foot' or 'req.1:top'"),
        ("seller,id\nS,a", [], None),
        ("id,Credit (USD)\na,$1.25", [], "for a part of a sale: line 2"),
        ("id,Percent\na,5", [], "send an adjustment"),
        ('id\n\'5200000000000340\n="42"', ["5200000000000340", "42"], ""),
        ("id\n42\n0009", ["42", "0009"], ""),  # no spreadsheet has been at this column
        ("id,Ad Unit\nreq.1,foot\na,top", ["req.1:foot", "a"], ""),
        ("id,amount,refund %,score,refund id\na,5.00,100,0.9,7", ["a"], ""),
    ],
)
def test_a_row_is_reversed_only_if_it_surely_names_one_whole_sale(reverse, result, ids, taken, said):
    others = ("5200000000000340", "5200000000000347", "42", "042", "0009", "req.1:top", "req.1:foot")
    result.feed([auction(id, 5, 5, ts=MONDAY + HOUR) for id in others])
    status, orders, err = reverse(ids, *(["--seller", "s"] if said is not None else []))
    assert (status, [order["sale"]["id"] for order in orders]) == (0 if taken else 1, taken)
    assert ("seller 'S' may stand for 's'" if said is None else said) in err


def test_an_order_is_dated_within_an_open_period_and_otherwise_now(reverse):
    before, ids = now_ms(), LIST + "s,a"
    after_close, within = (order["ts"] for order in reverse(ids)[1])
    assert (within, before <= after_close <= now_ms()) == (MONDAY + HOUR, True)
    assert {order["ts"] for order in reverse(ids, "--ts", "2026-01-06")[1]} == {MONDAY + DAY}
    assert [reverse(ids, "--ts", ts)[0] for ts in ("soon", "2999-01-01")] == [2, 2]


@pytest.mark.parametrize(
    ("ids", "flags"),
    [
        (LIST.encode("utf-8-sig"), []),
        (LIST.encode("cp1252"), []),
        (LIST.encode("cp437"), ["--encoding", "cp437"]),
        (LIST.replace(",", "\t").replace("\n", "\r\n").encode("utf-16"), []),
        (gzip.compress(LIST.encode()), []),
        ('sep=;\nInvalid traffic, January\n\nScore;Auction ID;Publisher\n0,9; 007 ;"zürich"\n;;\n', []),
        ('seller,id,request id\nzürich,"=""007""",7\n', []),
        (LIST + LIST, []),
        ("id\n007\n", ["--seller", "zürich"]),
        (LIST + "s,a\n", ["--seller", "zürich"]),
    ],
)
def test_a_list_saved_another_way_gives_the_same_order(reverse, ids, flags):
    status, orders, _ = reverse(ids, *flags)
    assert (status, [order["sale"]["id"] for order in orders]) == (0, ["007"])


def test_a_workbook_is_read_with_its_numbers_as_digits(reverse, tmp_path):
    with xlsxwriter.Workbook(tmp_path / "ids.xlsx") as book:
        book.add_worksheet("Notes").write(0, 0, "January")
        sheet = book.add_worksheet()
        for number, row in enumerate([("Seller", "ID"), ("zürich", "007"), ("zürich", 7)]):
            sheet.write_row(number, 0, row)
    assert [order["sale"]["id"] for order in reverse((tmp_path / "ids.xlsx").read_bytes())[1]] == ["007", "7"]


@pytest.mark.parametrize(
    ("ids", "cause"),
    [
        ("s,a\n", "needs a header"),
        ("", "needs a header"),
        ("seller,id\n", "lists no ids"),
        ("seller,auction id,request id\ns,a,b\n", "'auction id' or 'request id'"),
        ("seller,id\ns,a,b\n", "line 2: the row has 3 cells"),
        ('seller,id\ns,"a\ns,b\n', "line 2: a quote"),
        (bytes(range(256)), "not CSV or a workbook"),
    ],
)
def test_a_list_that_cannot_be_read_for_sure_gives_no_order(reverse, ids, cause):
    status, orders, err = reverse(ids)
    assert (status, orders, cause in err) == (1, [], True)
