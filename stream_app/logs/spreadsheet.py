"""Reads a short list that people keep in a spreadsheet: ids to reverse, credits, contracts or rates.

Cells stay text until a caller asks for a number or a day. What could be read in two ways is an error.
"""

import csv
import io
import re
from collections.abc import Callable, Collection, Iterator, Sequence
from contextlib import suppress
from dataclasses import dataclass
from datetime import date, datetime
from decimal import Decimal
from functools import cached_property
from pathlib import Path

import fastexcel

from stream_app.logs.headers import listed
from stream_app.logs.log_file import LogFile, Sample, open_file
from stream_app.logs.options import LogOptions
from stream_app.logs.readers.text import is_utf8, text_pieces
from stream_app.support.errors import RevshareError

_HEADER_SEARCH_ROWS = 50
_WORKBOOKS = (b"PK\x03\x04", b"\xd0\xcf\x11\xe0")
_KEPT_AS_TEXT = re.compile(r"""="(.*)"|'([0-9=+@-].*)""")  # how a cell is kept from being read as a number or formula
_NUMBERS = {
    mark: re.compile(
        rf"[-+]?([0-9]*|[1-9][0-9]{{0,2}}([{group} '\u2019][0-9]{{3}})+)([{mark}][0-9]+)?(?<=[0-9])"
        r"([eE][-+]?[0-9]{1,2})?"
    )
    for mark, group in (".,", ",.")
}
_MIDNIGHT = re.compile(r"[ T](0?0:00(:00(\.0+)?)?(Z|\+00:?00)?|12:00(:00)? AM)$")
_DAY_AND_MONTH = re.compile(r"([0-9]{1,2})([-/.]) ?([0-9]{1,2})\2 ?((?:20)?[0-9]{2})")
_CLEAR_DAYS = ("%Y-%m-%d", "%Y/%m/%d", "%Y.%m.%d", "%d %b %Y", "%d %B %Y", "%b %d, %Y", "%B %d, %Y", "%d-%b-%Y")
_Lines = list[tuple[int, list[str]]]  # each with its number
Alias = Callable[[str], str | None]


@dataclass(frozen=True)
class Row:
    """`cells` are by column, and `others` by the header of each column that was not asked for."""

    line: int
    cells: dict[str, str]
    others: dict[str, str]
    kept_as_text: frozenset[str]

    def __getitem__(self, column: str) -> str:
        return self.cells.get(column, "")


@dataclass(frozen=True)
class Sheet:
    """`separator` is None for a workbook."""

    name: str
    separator: str | None
    rows: list[Row]

    def error(self, message: str, line: int | None = None) -> RevshareError:
        return RevshareError(f"{self.name}{f', line {line}' if line else ''}: {message}")

    def number(self, row: Row, column: str) -> Decimal:
        return self._number(row[column], row.line, column)

    def fraction(self, row: Row, column: str) -> Decimal:
        """Of a cell such as 0.15 or 15%."""
        number = self._number(row[column].removesuffix("%"), row.line, column)
        return number / 100 if row[column].endswith("%") else number

    def day(self, row: Row, column: str) -> date:
        days = _days_in(row[column])
        if len(set(days.values())) > 1 and len(self._date_orders) == 1:
            return days[next(iter(self._date_orders))]
        if len(distinct := sorted(set(days.values()))) != 1:
            problem = f"could be {distinct[0]} or {distinct[1]}" if distinct else "is not a day"
            raise self.error(f"{column} {row[column]!r} {problem}; write it as YYYY-MM-DD", row.line)
        return distinct[0]

    def _number(self, text: str, line: int, column: str) -> Decimal:
        numbers = numbers_in(text)
        if len(set(numbers.values())) > 1 and (mark := self._decimal_mark(text)):
            return numbers[mark]
        if len(distinct := sorted(set(numbers.values()))) != 1:
            doubt = " or ".join(f"{each:f}" for each in distinct)
            problem = f"could be {doubt}; write it with no separator of thousands, or with four decimals"
            raise self.error(f"{column} {text!r} {problem if distinct else 'is not a number'}", line)
        return distinct[0]

    def _decimal_mark(self, text: str) -> str | None:
        """For a cell such as 1,234. Where commas part the cells or there are none to part, a point is a point."""
        if len(self._decimal_marks) == 1:
            return next(iter(self._decimal_marks))
        return "." if "." in text and not self._decimal_marks and self.separator != ";" else None

    @cached_property
    def _decimal_marks(self) -> set[str]:
        readings = (numbers_in(cell.removesuffix("%")) for cell in self._cells())
        return {mark for numbers in readings if len(numbers) == 1 for mark in numbers}

    @cached_property
    def _date_orders(self) -> set[str]:
        return {order for days in map(_days_in, self._cells()) if len(days) == 1 for order in days} & {"dmy", "mdy"}

    def _cells(self) -> Iterator[str]:
        """Names may look like anything, so they are no evidence."""
        names = ("seller", "id", "reason", "payee", "salt")
        return (cell for row in self.rows for column, cell in row.cells.items() if column not in names)


def read_sheet(
    path: Path,
    required: Collection[str],
    optional: Collection[str] = (),
    encoding: str | None = None,
    warnings: list[str] | None = None,
    alias: Alias = lambda _: None,
) -> Sheet:
    """The header is the first row with the `required` columns. `alias` gives the column that another header means."""

    def columns_in(cells: Sequence[str]) -> dict[str, list[int]]:
        names, columns = list(map(column_name, cells)), {}
        for column in (*required, *optional):
            own = [at for at, name in enumerate(names) if name == column]
            if matches := own or [at for at, cell in enumerate(cells) if cell and alias(cell) == column]:
                columns[column] = matches
        return columns

    def header_in(lines: _Lines) -> int | None:
        top = enumerate(lines[:_HEADER_SEARCH_ROWS])
        return next((at for at, (_, cells) in top if set(required) <= columns_in(cells).keys()), None)

    options, warnings = LogOptions(encoding=encoding), [] if warnings is None else warnings
    with open_file(path, options, warnings, Sample(), lambda _: None) as file:
        separator, lines = (_workbook_lines if file.head.startswith(_WORKBOOKS) else _text_lines)(file, header_in)
    if (at := header_in(lines)) is None:
        widest = max((cells for _, cells in lines[:_HEADER_SEARCH_ROWS]), key=len, default=[])
        raise file.error(f"it needs a header with the columns {', '.join(required)}; {listed(widest)}")
    header, column_at = lines[at][1], {}
    for column, matches in columns_in(header).items():
        if len(matches) > 1:
            names = " or ".join(repr(header[each]) for each in matches)
            raise file.error(f"{column} could be the column {names}; leave only the right one, named {column}")
        column_at[matches[0]] = column
    rows = []
    for line, cells in lines[at + 1 :]:
        if any(cells[len(header) :]):
            raise file.error(f"the row has {len(cells)} cells, and the header has {len(header)}", line)
        if any(cells) and cells != header:
            rows.append(_row(line, header, column_at, cells))
    return Sheet(file.name, separator, rows)


def column_name(header: str) -> str:
    """`Minimum Payout` and `minimumPayout` are both `minimum_payout`."""
    return "_".join(re.findall(r"[^\W_]+", re.sub(r"(?<=[a-z])(?=[A-Z])", " ", header).casefold()))


def numbers_in(text: str) -> dict[str, Decimal]:
    """What the text means under each decimal mark that can have written it."""
    text = re.sub(r"\s", " ", text).strip().replace("−", "-")
    digits = {mark: re.sub(rf"[^-+0-9eE{mark}]", "", text) for mark, form in _NUMBERS.items() if form.fullmatch(text)}
    return {mark: Decimal(each.replace(",", ".")) for mark, each in digits.items()}


def _days_in(text: str) -> dict[str, date]:
    """What the text means under each order of day and month."""
    text, days = _MIDNIGHT.sub("", text), {}
    if parts := _DAY_AND_MONTH.fullmatch(text):
        first, second, year = int(parts[1]), int(parts[3]), 2000 + int(parts[4]) % 100
        for order, month, day in [("dmy", second, first), ("mdy", first, second)][: 1 if parts[2] == "." else 2]:
            with suppress(ValueError):
                days[order] = date(year, month, day)
        return days
    for form in (*_CLEAR_DAYS, "%d-%b-%y", *["%Y%m%d"] * (len(text) == len("20260105"))):
        with suppress(ValueError):
            return {"ymd": datetime.strptime(text, form).date()}
    return {}


def _row(line: int, header: list[str], column_at: dict[int, str], cells: list[str]) -> Row:
    own, others, kept_as_text = dict.fromkeys(column_at.values(), ""), dict[str, str](), set()
    for at, cell in enumerate(cells[: len(header)]):
        text = (kept[1] or kept[2] or "") if (kept := _KEPT_AS_TEXT.fullmatch(cell)) else cell
        if at in column_at:
            own[column_at[at]] = text
            kept_as_text |= {column_at[at]} if kept else set()
        elif text:
            others[header[at]] = text
    return Row(line, own, others, frozenset(kept_as_text))


def _text_lines(file: LogFile, header_in: Callable[[_Lines], int | None]) -> tuple[str | None, _Lines]:
    data = b"".join(text_pieces(file))
    if b"\0" in data or not is_utf8(data):
        raise file.error("this is not CSV or a workbook, or its code page has to be named with --encoding")
    texts = list(io.StringIO(data.decode()))

    def header_width(separator: str) -> int:
        with suppress(csv.Error):
            rows = (next(csv.reader([text], delimiter=separator), []) for text in texts[:_HEADER_SEARCH_ROWS])
            top = list(enumerate(rows))
            return 0 if (at := header_in(top)) is None else len(top[at][1])
        return 0

    separator = max(",\t;|", key=header_width)
    reader, lines, line = csv.reader(texts, delimiter=separator, skipinitialspace=True, strict=True), _Lines(), 1
    try:
        for cells in reader:
            lines.append((line, list(map(_trimmed, cells))))
            line = reader.line_num + 1
    except csv.Error:
        raise file.error("a quote is not closed where its cell ends", line) from None
    return separator, lines


def _workbook_lines(file: LogFile, header_in: Callable[[_Lines], int | None]) -> tuple[str | None, _Lines]:
    try:
        book = fastexcel.read_excel(b"".join(file.pieces))
        frames = [book.load_sheet(name, header_row=None, skip_rows=0, dtypes="string") for name in book.sheet_names]
        cells = [frame.to_polars().fill_null("").rows() for frame in frames]
    except fastexcel.FastExcelError as error:
        raise file.error(f"cannot be read as an Excel workbook: {str(error).splitlines()[0]}") from None
    sheets = [[(line, list(map(_trimmed, row))) for line, row in enumerate(rows, 1)] for rows in cells]
    if len(with_header := [lines for lines in sheets if header_in(lines) is not None]) > 1:
        raise file.error("several sheets hold such a list; save the one that you mean as CSV")
    return None, next(iter(with_header or sheets), [])


def _trimmed(cell: str) -> str:
    return cell.strip().strip("\u200b\ufeff")
