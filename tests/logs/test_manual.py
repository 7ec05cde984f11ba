import re
from pathlib import Path

from stream_app.wire.input.records.names import meaning
from tests.logs.reading import read
from tests.markets import HOUR, MONDAY

DOCS = Path(__file__).parents[2] / "docs"


def test_every_example_in_the_manual_is_the_same_auction(tmp_path):
    manual = "".join((DOCS / f"{page}.md").read_text("utf-8") for page in ("logs", "openrtb"))
    examples = re.findall(r"```(?:csv|jsonl?)\n(.*?)```", manual, re.DOTALL)[:-1]  # the last is one impression
    auctions = [auction[1:] for example in examples for auction in read(tmp_path, example).auctions]
    assert auctions == [("news.example", "dsp-1", MONDAY + 10 * HOUR, 850_000, 1_500_000, 900_000)] * 5


def test_every_name_in_the_manual_is_found_as_its_field():
    table = (DOCS / "records.md").read_text("utf-8").partition("among others |")[2].partition("\n\n")[0]
    rows = [[set(re.findall(r"`(\w+)`", cell)) for cell in line.split("|")[1:3]] for line in table.splitlines()[2:]]
    assert len(rows) > 10
    for fields, names in rows:
        assert {meaning(name).field for name in names - {"seat", "is_first_price", "bids"}} <= fields
