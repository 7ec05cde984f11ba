"""The examples and tables of the manual's pages on policies, topics and statements are true."""

import json
import re
import shlex
from decimal import Decimal
from pathlib import Path

import pytest

from stream_app import reserve_micros, settle
from stream_app.cluster.deployment import Deployment
from stream_app.engine.rejections import Reason
from stream_app.engine.rules import Contract, Rules
from stream_app.market.money import MAX_AMOUNT
from stream_app.wire.input import limits
from tests.markets import HOUR, MONDAY, POLICIES, as_lines, auction, command, market, settings


def page(name):
    return (Path(__file__).parents[2] / "docs" / f"{name}.md").read_text(encoding="utf-8")


def table(name, heading):
    """The rows of the table whose first headings are these."""
    lines = page(name).partition(f"| {heading} |")[2].partition("\n\n")[0].splitlines()[2:]
    return {cells[0]: cells[1:] for cells in ([cell.strip(" `") for cell in line.split("|")[1:-1]] for line in lines)}


def blocks(name, language):
    return re.findall(f"```{language}\n(.*?)```", page(name), re.DOTALL)


def micros(text):
    return int(Decimal(text) * 10**6)


def worked_example(policy):
    history = [auction(bid, bid, cost=0.9, ts=MONDAY - HOUR) for bid in table("policies", "Reserve | Sales")]
    stated = table("policies", "Auction | Cost")
    auctions = [auction(id, *bids.split(", "), cost=cost) for id, (cost, bids) in stated.items()]
    config = {"period": "day", "min_history": 4, "contract": {"policy": policy}}
    return settle([each | {"seller": "news.example"} for each in history + auctions], config)


@pytest.mark.parametrize("policy", POLICIES[:5])
def test_the_worked_example_is_what_the_engine_pays(policy):
    *cells, refund, fee = table("policies", "Policy | A")[policy]
    *auctions, close = worked_example(policy).settlements[-4:]
    for cell, record in zip(cells, auctions, strict=True):
        amounts = list(map(micros, cell.replace("unsold", "0, 0").split(", ")))
        assert amounts == [record["reserve_micros"], record["price_micros"], record["payout_micros"]]
    assert (micros(refund), micros(fee)) == (close["payout_micros"], close["total_fee_micros"])


def test_the_worked_examples_model_is_what_training_finds():
    model, lines = worked_example("hybrid").reserves[-1], table("policies", "Reserve | Sales")
    assert model["curve_reserves_micros"] == list(map(micros, lines))
    assert model["curve_costs_micros"][1:] == [micros(up_to) + 1 for *_, up_to in lines.values()][:-1]
    assert [model["mu"][policy] for policy in ("refund", "prefix", "hybrid")] == [0.716, 0.716, 0]


def test_the_statement_and_the_audit_print_what_is_shown(tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    Path("settlements.jsonl").write_bytes(as_lines(worked_example("refund").settlements))
    for block in blocks("statements", "console"):
        typed, _, shown = block.partition("\n")
        assert command(capsys, *shlex.split(typed)[2:])[1].split() == shown.split()


def test_the_example_records_settle_as_shown():
    stated, settlement = map(json.loads, blocks("topics", "json"))
    order = {"type": "close", "sellers": [stated["seller"]], "through": 1769904000000}
    sale, close = settle([stated, order], close=False).settlements
    assert (sale, close["period_end"]) == (settlement, order["through"])


def test_the_function_for_auction_servers_gives_the_workers_reserve():
    namespace = {}
    exec(blocks("quotes", "python")[0], namespace)
    for model in settle(market(1), settings(alpha=0.123457)).reserves:
        for cost in (0, 1, 400_001, 850_000, 1_700_000, 10**14, *model["curve_costs_micros"]):
            assert namespace["quote"](model, "a", cost)[0] == reserve_micros(model, cost=Decimal(cost) / 10**6)


def test_every_reason_and_limit_is_listed():
    assert list(table("topics", "Reason")) == list(Reason)
    stated = " ".join(value for (value,) in table("topics", "Limit").values()).split()
    values = [MAX_AMOUNT, *(value for name, value in vars(limits).items() if name.startswith("MAX_"))]
    assert {f"{value:,}" for value in values} <= set(stated)


def test_the_readmes_example_is_what_the_engine_pays():
    *sales, total = table("../README", "Bid | Fixed take: price").items()
    for policy, reserve, columns in (("fixed", None, slice(0, 2)), ("hybrid", 1, slice(2, 4))):
        records = [auction(bid, bid, cost=1, reserve=reserve, pricing="first") for bid, _ in sales]
        *auctions, close = settle(records, {"contract": {"policy": policy}}).settlements
        paid = [[each["price_micros"], each["payout_micros"]] for each in auctions]
        paid.append([close["total_revenue_micros"], close["total_payout_micros"]])
        assert paid == [[micros(cell.replace("no sale", "0")) for cell in row[columns]] for _, row in (*sales, total)]


def test_every_setting_is_listed():
    listed = set(re.findall(r"`\[?(\w+)", page("configuration")))
    assert {*Contract.model_fields, *Rules.model_fields, *Deployment.model_fields} <= listed


def test_every_link_leads_to_a_page_and_its_heading():
    root, broken = Path(__file__).parents[2], []
    for path in (root / "README.md", *(root / "docs").glob("*.md")):
        for target, anchor in re.findall(r"\]\((?!https?:)([^)#\s]*)#?([^)\s]*)\)", path.read_text(encoding="utf-8")):
            linked = path.parent / target if target else path
            headings = (
                re.findall(r"(?m)^#+ (.*)", linked.read_text(encoding="utf-8")) if anchor and linked.exists() else []
            )
            if not linked.exists() or (
                anchor and anchor not in [re.sub(r"[^\w -]", "", it.lower()).replace(" ", "-") for it in headings]
            ):
                broken.append(f"{path.name}: {target}#{anchor}")
    assert not broken
