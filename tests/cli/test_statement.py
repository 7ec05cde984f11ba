import asyncio
import csv
import html
import io
import json
import re
from decimal import Decimal

import pytest
from selenium.webdriver import Keys

from tests.books.markets import every_kind, impression
from tests.markets import CLOSE, DAY, MONDAY, as_lines, auction, command, order, publish_settlements, reversal, run

NAMES = ["=1+1", "a/b", "[red]", "<script>", ":smile:", 'a,"b"\nc', "\x1b[2J", " @x"]


@pytest.fixture(scope="module")
def values():
    auctions = [auction(1, 2000, 1500, cost=1), auction(2), auction(3, 1, cost=3, reserve=1, ts=MONDAY + DAY)]
    return run([*auctions, *(auction(1, 1, seller=name) for name in NAMES), CLOSE], period="day").values


@pytest.fixture
def file(tmp_path, values):
    path = tmp_path / "settlements.jsonl"
    path.write_bytes(b"\n".join(values))
    return path


def rows(capsys, *arguments):
    return list(csv.DictReader(io.StringIO(command(capsys, "statement", *arguments, "--csv")[1])))


def test_the_table_has_the_totals_the_unit_and_each_promise(file, capsys):
    status, out, _ = command(capsys, "statement", "s", file, "--period", "2026-01-05")
    assert status == 0
    assert {
        "s, period 2026-01-05 (closed)",
        "Policy hybrid, α = 0.2. Amounts in USD as quoted (CPM is per thousand).",
        "Sales 1",
        "Revenue 1,500.000000",
        "Exchange's fee 300.000000",
        "Cost, on each sale 1.000000 1,200.000000 kept",
        "Share, at every moment 1,200.000000 1,200.000000 kept",
    } <= {" ".join(line.split()) for line in out.splitlines()}
    assert "2026-01-06" not in out


def test_csv_has_a_row_for_each_period_and_a_negative_fee_stays_a_number(file, capsys):
    found = [(row["period"], row["auctions"], row["paid"], row["fee"]) for row in rows(capsys, "s", file)]
    assert found == [("2026-01-05", "2", "1200.000000", "300.000000"), ("2026-01-06", "1", "3.000000", "-2.000000")]


def test_cpm_amounts_are_divided_by_a_thousand(file, capsys):
    row = rows(capsys, "s", file, "--cpm")[0]
    assert (row["revenue"], row["refund"], row["unit"]) == (
        "1.500000000",
        "0.000000000",
        "USD, from prices per thousand",
    )


@pytest.mark.parametrize("name", NAMES)
def test_a_sellers_name_stays_text(file, capsys, name):
    shown = name.replace("\n", "\\n").replace("\x1b", "\\x1b")
    assert command(capsys, "statement", name, file)[1].startswith(f"{shown}, period 2026-01-05")
    assert [row["seller"] for row in rows(capsys, name, file)] == [f"'{name}" if name in ("=1+1", " @x") else name]


def test_an_unknown_seller_fails_with_one_line(file, capsys):
    assert command(capsys, "statement", "x", file) == (1, "", "revshare: there are no settlements for seller 'x'\n")


def test_the_topic_gives_the_same_statement_as_the_file(broker, prefix, file, values, capsys):
    asyncio.run(publish_settlements(broker, prefix, values, aborted=values[:2]))
    assert rows(capsys, "s", "--broker", broker, "--topic-prefix", prefix) == rows(capsys, "s", file) != []


@pytest.fixture
def corrected(tmp_path):
    """Prices per thousand. In January two sales; in February the reversal of one, an adjustment and a third sale."""
    february = MONDAY + 30 * DAY
    result = run([auction("<i>", 2005, 2005), auction(2, 1000, 1000)], contract={"unit": "cpm", "minimum_payout": 2})
    adjustment = order("adjustment", "j", ts=february, amount=-500) | {"reason": "<script>alert(1)</script>"}
    result.feed([reversal(result.settlements[0], february), adjustment, auction(3, 5000, 5000, ts=february), CLOSE])
    (tmp_path / "settlements.jsonl").write_bytes(as_lines(result.settlements))
    return tmp_path


@pytest.mark.parametrize("flags", [[], ["--cpm"]])
def test_the_records_unit_is_applied_once_and_orders_count_in_what_is_paid(corrected, capsys, flags):
    row = rows(capsys, "s", corrected, *flags)[1]
    names = ("revenue", "payouts", "taken_back", "adjusted", "paid", "fee", "delivered", "share_promised")
    assert [float(row[name]) for name in names] == [2.995, 4, 1.604, -0.5, 1.896, 1.099, 4, 4]
    lines = {" ".join(line.split()) for line in command(capsys, "statement", "s", corrected, *flags)[1].splitlines()}
    assert {"Taken back -1.604000000", "Adjustments -0.500000000", "Paid to the seller 1.896000000"} <= lines


def test_the_page_has_the_payment_the_carry_and_each_order_as_text(corrected, capsys):
    status, page, _ = command(capsys, "statement", "s", corrected, "--period", "2026-02", "--html")
    text = " ".join(html.unescape(re.sub("</?span[^>]*>", "", page).replace("<", " <")).split())
    text = " ".join(re.sub("<(?!/?script|i>)[^>]*>", "", text).split())
    assert (status, "<script" in page, "<i>" in page) == (0, False, False)
    for expected in (
        "Carried from earlier periods 0.004 Earned 1.896 To be paid 0.00 Carried to the next period 1.90",
        "minimum payout of 2.00",
        "80% of the revenue of 5.00, at every moment 4.00 4.00 kept",
        "a test <i> 2026-01 1 1.604 1.604",
        "<script>alert(1)</script> j 2026-02-04 −0.50",
    ):
        assert expected in text


def test_the_payout_run_writes_the_same_page_for_every_seller_inside_its_folder(file, tmp_path, capsys):
    assert command(capsys, "payouts", file, "--period", "2026-01-05", "--statements", tmp_path / "pages")[0] == 0
    pages = [command(capsys, "statement", name, file, "--period", "2026-01-05", "--html")[1] for name in ["s", *NAMES]]
    assert sorted(path.read_text(encoding="utf-8") for path in (tmp_path / "pages").iterdir()) == sorted(pages)


def test_an_open_periods_page_pays_nothing_and_a_seller_that_fails_the_audit_has_none(file, values, capsys):
    file.write_bytes(values[0])
    _, page, _ = command(capsys, "statement", "s", file, "--html")
    assert ("still open" in page, "To be paid" in page) == (True, False)
    file.write_bytes(values[0].replace(b'"bank_micros":0', b'"bank_micros":1'))
    assert command(capsys, "statement", "s", file, "--html")[:2] == (1, "")


@pytest.fixture
def varied(tmp_path):
    (tmp_path / "settlements.jsonl").write_bytes(b"\n".join(every_kind(2, unsold="count").values))
    return tmp_path


@pytest.mark.parametrize("seller", ["refund", "prefix"])
def test_days_segments_and_lines_add_up_to_each_period(varied, capsys, seller):
    def totals(found, key, *columns):
        return {
            it[key]: [sum(Decimal(row[name]) for row in found if row[key] == it[key]) for name in columns]
            for it in found
        }

    columns = "auctions", "sales", "paid"
    days, segments = (rows(capsys, seller, varied, "--by", by) for by in ("day", "segment"))
    assert totals(days, "period", *columns) == totals(segments, "period", *columns)
    assert totals(days, "period", *columns) == totals(rows(capsys, seller, varied), "period", *columns)
    assert {"'=banner", "video", ""} <= {row["segment"] for row in segments}
    lines = rows(capsys, seller, varied, "--day", "2026-01-06", "--lines")
    assert {"sale", "reversal"} <= {line["type"] for line in lines}
    assert totals(lines, "period", "payout") == totals(
        rows(capsys, seller, varied, "--day", "2026-01-06"), "period", "paid"
    )


@pytest.fixture
def header_bidding(tmp_path):
    """Three wins at 10, with offers of 9, 7 and 5. The first two are shown, and the second is reversed later."""
    wins = [auction(id, 10, 10, cost=1, offer=offer) for id, offer in (("a", 9), ("b", 7), ("c", 5))]
    result = run(
        [*wins, impression("a"), impression("b"), CLOSE | {"expire": True}], contract={"bill_on": "impression"}
    )
    result.feed([reversal(result.auctions[1], MONDAY + 30 * DAY)])
    (tmp_path / "settlements.jsonl").write_bytes(b"\n".join(result.values))
    return tmp_path


def test_wins_impressions_and_takes_are_shown(header_bidding, capsys):
    row = rows(capsys, "s", header_bidding)[0]
    names = "wins", "impressions", "lowest_take", "average_take", "highest_take"
    assert [float(row[name]) for name in names] == [3, 2, 0.1, 0.2, 0.3]
    page = command(capsys, "statement", "s", header_bidding, "--period", "2026-01", "--html")[1]
    assert ("Of 3 wins, buyers paid for 2 impressions" in page, "lowest 10.0%, average 20.0%" in page) == (True, True)


def test_explain_gives_the_price_the_offer_the_bank_and_the_reversal(header_bidding, capsys):
    def explain(id, *flags):
        return command(capsys, "explain", header_bidding, "--seller", "s", "--id", id, *flags)

    assert "was 9.00, which is more, and a payout is never below the offer" in explain("a")[1]
    assert "b0 won it at 10.00, but no impression came in time" in explain("c")[1]
    assert (explain("d")[0], "no settled auction 'd'" in explain("d")[2]) == (1, True)
    figures = json.loads(explain("b", "--json")[1])
    names = "price", "cost", "offer", "share", "payout", "bank_before", "bank_after"
    assert [figures[f"{name}_micros"] / 10**6 for name in names] == [10, 1, 7, 8, 7, 1, 0]
    assert figures["reversal"]["payout_micros"] == -7_000_000
    assert figures["explanation"][-1].endswith("(a test) took 7.00 back from the payment of 2026-02.")


def test_a_payee_has_a_line_for_each_seller_and_a_month_with_only_a_carry_has_a_page(tmp_path, capsys):
    log = [*(auction(1, 5, 5, seller=name) for name in "abs"), auction(1, 1, seller="t", ts=MONDAY + 30 * DAY), CLOSE]
    sellers = {"a": {"payee": "acme"}, "b": {"payee": "acme"}, "s": {"minimum_payout": 9}}
    values = run(log, sellers=sellers, payees={"acme": {"payout_currency": "EUR"}}).values
    (tmp_path / "settlements.jsonl").write_bytes(b"\n".join(values))
    (rates := tmp_path / "rates.csv").write_text("from,to,rate\nUSD,EUR,0.5")
    found = rows(capsys, "acme", tmp_path, "--rates", rates)
    assert [(row["seller"], row["earned"]) for row in found] == [("a", "4"), ("b", "4")]
    assert "Paid in EUR, at 0.5   4.00" in command(capsys, "statement", "acme", tmp_path, "--rates", rates)[1]
    page = command(capsys, "statement", "acme", tmp_path, "--rates", rates, "--html")[1]
    assert ("4.00 EUR" in page, "8.00 USD, at 1 USD = 0.5 EUR" in page) == (True, True)
    page = command(capsys, "statement", "s", tmp_path, "--period", "2026-02", "--html")[1]
    command(capsys, "payouts", tmp_path, "--period", "2026-02", "--statements", tmp_path / "pages")
    assert "no auctions in this period" in page == next((tmp_path / "pages").glob("*_s_*")).read_text(encoding="utf-8")


async def test_in_a_browser_the_page_explains_its_figures_and_hides_no_column_on_a_phone(corrected, capsys, page):
    flags = "--period", "2026-02", "--html", "--by", "day", "--issuer", "Exchange <Ltd>"
    (path := corrected / "page.html").write_text(command(capsys, "statement", "s", corrected, *flags)[1], "utf-8")
    await page.open(path.as_uri())
    text, table = await page.text("article"), await page.table("article")
    assert all(each in text for each in ("Issued by Exchange <Ltd>", "under the minimum payout of 2.00 USD"))
    assert ("at every moment its share" in text, "hybrid" in text) == (True, False)
    assert [table[f"The exchange's fee, {when} adjustments"] for when in ("before", "after")] == [["0.599"], ["1.099"]]
    page.resize(390)
    hidden = "return visible('tbody td').filter((each) => each.getBoundingClientRect().right > innerWidth).length"
    labels = "return visible('.wide td').map((each) => getComputedStyle(each, '::before').content)"
    assert (await page.run(hidden), await page.run("return document.documentElement.scrollWidth <= innerWidth")) == (
        0,
        True,
    )
    assert {'"State"', '"Taken back"', '"Date"'} <= set(await page.run(labels))
    await page.type("body", Keys.TAB)
    assert await page.run("return document.activeElement.ariaLabel") == "Promises"
    assert await page.errors() == []
