import json
from pathlib import Path

import pytest

from tests.markets import MONDAY, command
from tests.worker.harness import auction

HEADER = "seller,from,alpha\n"


@pytest.fixture
def imported(tmp_path, capsys):
    """Returns the exit status, each order without what differs between runs, and standard error."""

    def of(text, *flags, rules=None):
        (tmp_path / "contracts.csv").write_text(text)
        (tmp_path / "rules.toml").write_text(rules or "")
        flags += ("--config", tmp_path / "rules.toml") if rules else ()
        status, out, err = command(capsys, "contract", "--import", tmp_path / "contracts.csv", "--dry-run", *flags)
        orders = [json.loads(line) for line in out.splitlines()]
        return (
            status,
            [{k: v for k, v in each.items() if k not in ("type", "format", "id", "ts")} for each in orders],
            err,
        )

    return of


def test_each_row_becomes_an_order_with_the_terms_that_it_fills_in(imported):
    status, orders, _ = imported(
        "Contracts 2026\nPublisher;From;Alpha;Minimum Payout;Policy;Payee;Segment Costs;Note\n"
        'a;01.02.2026;12,5%;1.000;Fixed;Acme;;new\nb;;0,2;;;;{"top": 0.8};\n',
        *("--from", "2026-03-01"),
    )
    first = {"alpha": "0.125", "minimum_payout": "1000", "policy": "fixed", "payee": "Acme"}
    assert (status, orders[0]) == (0, {"seller": "a", "from": "2026-02-01", **first})
    assert orders[1:] == [{"seller": "b", "from": "2026-03-01", "alpha": "0.2", "segment_costs": {"top": "0.8"}}]


def test_every_fault_is_named_by_its_line_and_no_order_is_made(imported):
    rows = [
        "a,2026-02-01,0.1",
        "b,2026-02-01,15",
        "c,02/03/2026,0.1",
        "a,2026-02-01,0.2",
        ",2026-02-01,0.1",
        "d,2026-02-01,",
    ]
    status, orders, err = imported(HEADER + "\n".join(rows))
    causes = {3: "alpha", 4: "could be 2026-02-03 or 2026-03-02", 5: "line 2 has terms", 6: "seller", 7: "no term"}
    faults = {int(line.split(", line ")[1][0]): line for line in err.splitlines()[:-1]}
    assert (status, orders, faults.keys()) == (1, [], causes.keys())
    assert all(cause in faults[line] for line, cause in causes.items())


@pytest.mark.parametrize(
    ("text", "cause"),
    [
        ("seller,from,alhpa\na,2026-02-01,0.1", "did you mean alpha?"),
        ("seller,alpha\na,0.1", "a column named from"),
        ("seller,from,payee\na,2026-02-01,#N/A", "a formula leaves"),
        ("seller,from,offers\na,2026-02-01,learned", 'needs policy = "adaptive"'),
        (HEADER + "731,2026-02-01,0.1", "may stand for '00731'"),
        (HEADER + "News.example,2026-02-01,0.1", "may stand for 'news.example'"),
        (HEADER + "4.1E+15,2026-02-01,0.1", "as a number"),
        ("seller,from,learning\na,2026-02-01,outcomes", 'needs policy = "adaptive"'),
    ],
)
def test_a_doubtful_list_is_refused(imported, text, cause):
    status, orders, err = imported(text, rules='[sellers]\n00731 = {}\n"news.example" = {}')
    assert (status, orders, cause in err) == (1, [], True)


def test_a_name_that_is_kept_as_text_is_meant_as_it_stands(imported):
    _, (order,), _ = imported(HEADER + '="731",2026-02-01,0.1', rules="[sellers.00731]")
    assert order["seller"] == "731"


async def test_an_imported_list_sets_the_terms_and_a_second_run_sends_only_what_differs(exchange, revshare):
    Path("list.csv").write_text("seller,from,alpha,payee\na,2026-01-01,10%,acme\nb,2026-01-01,0.3,acme\n")
    async with exchange.worker():
        assert (await revshare("contract", "--import", "list.csv"))[:2] == (
            0,
            "Contract orders sent: 2, already entered: 0\n",
        )
        Path("list.csv").write_text(Path("list.csv").read_text().replace("0.3", "0.25"))
        assert "sent: 1, already entered: 1" in (await revshare("contract", "--import", "list.csv"))[1]
        await exchange.send([auction(1, seller, MONDAY) for seller in "ab"])
        settled = await exchange.settlements()
    assert {seller: own[0]["alpha"] for seller, own in settled.items()} == {"a": 0.1, "b": 0.25}
