"""One small log, ways to write it, and what comes back when it is read."""

import csv
import io
from dataclasses import dataclass

import xlsxwriter

from stream_app.engine.inputs import Auctions
from stream_app.logs.log import LogOptions, open_log
from stream_app.wire.input.decode import decode
from tests.markets import DAY, HOUR, MONDAY

FAR_FUTURE = MONDAY + 10_000 * DAY
HEADER = ["id", "seller", "ts", "cost", "buyer", "price"]
ROWS = [
    ["a-2", "news.example", "2026-01-25T15:30:00Z", "1200.5", "dsp-1", "1250.75"],
    ["a-1", "café.example", "2026-01-05T10:00:00Z", "0.85", "dsp-1", "1.5"],
    ["a-3", "news.example", "2026-01-26T00:00:00Z", "", "", ""],
    ["a-1", "café.example", "2026-01-05T10:00:00Z", "0.85", "dsp-2", "0.9"],
]
# id, seller, winner, ts, cost, top bid, second bid
EXPECTED = [
    ("a-1", "café.example", "dsp-1", MONDAY + 10 * HOUR, 850_000, 1_500_000, 900_000),
    ("a-2", "news.example", "dsp-1", MONDAY + 20 * DAY + 31 * HOUR // 2, 1_200_500_000, 1_250_750_000, 0),
    ("a-3", "news.example", None, MONDAY + 21 * DAY, -1, -1, 0),
]
RECORDS = [
    {
        "id": "a-2",
        "seller": "news.example",
        "ts": ROWS[0][2],
        "cost": 1200.5,
        "bids": [{"buyer": "dsp-1", "price": 1250.75}],
    },
    {
        "id": "a-1",
        "seller": "café.example",
        "ts": ROWS[1][2],
        "cost": 0.85,
        "bids": [{"buyer": "dsp-1", "price": 1.5}, {"buyer": "dsp-2", "price": 0.9}],
    },
    {"id": "a-3", "seller": "news.example", "ts": ROWS[2][2], "bids": []},
]


@dataclass
class Reading:
    columns: Auctions
    sources: list
    rejected: list
    warnings: list
    has_times: bool

    @property
    def auctions(self):
        return [row[:7] for row in as_tuples(self.columns)]

    @property
    def ids(self):
        return list(self.columns.ids)

    @property
    def faults(self):
        return [(record.source.line, record.reason) for record in self.rejected]

    def numbers(self, name):
        return self.columns.numbers[name].tolist()


def as_tuples(auctions):
    texts = zip(auctions.ids, auctions.sellers, (winner or None for winner in auctions.winners), strict=True)
    return [(*text, *numbers) for text, numbers in zip(texts, auctions.numbers.tolist(), strict=True)]


def read_paths(paths, **options):
    """Also checks that the counts are true, and that the records for the topic decode to the same columns."""
    with open_log(paths, LogOptions(**options)) as log:
        chunks, rejected = list(log.chunks()), list(log.rejected())
        columns = Auctions.joined([chunk.auctions for chunk in chunks])
        records = [record for chunk in chunks for record in chunk.records().unpacked()]
        sources = [chunk.source(row) for chunk in chunks for row in range(len(chunk.auctions))]
        assert (log.auction_count, log.rejected_count) == (len(columns), len(rejected))
    assert len(records) == len(columns)
    assert as_tuples(decode(records, FAR_FUTURE).auctions) == as_tuples(columns)
    return Reading(columns, sources, rejected, list(log.warnings), log.has_times)


def read(folder, *contents, **options):
    """The files' names say nothing of their format."""
    paths = [folder / f"log-{index}" for index in range(len(contents))]
    for path, content in zip(paths, contents, strict=True):
        path.write_bytes(content.encode() if isinstance(content, str) else content)
    return read_paths(paths, **options)


def as_csv(rows=ROWS, header=HEADER, **dialect):
    text = io.StringIO()
    csv.writer(text, **{"lineterminator": "\n", **dialect}).writerows([header, *rows])
    return text.getvalue()


def as_workbook(sheets, **options):
    content = io.BytesIO()
    with xlsxwriter.Workbook(content, {"default_date_format": "yyyy-mm-dd hh:mm", **options}) as book:
        for name, rows in sheets.items():
            sheet = book.add_worksheet(name)
            for index, row in enumerate(rows):
                sheet.write_row(index, 0, row)
    return content.getvalue()
