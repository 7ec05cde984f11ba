"""Amounts as spreadsheets write them: with currency signs, thousands marks and either decimal mark."""

import polars as pl

from stream_app.logs.cells.doubt import Doubt
from stream_app.wire.input.amounts import NOTATIONS, SIGNED

_FULL_WIDTH = {chr(ord(char) + 0xFEE0): char for char in "0123456789.,$"}  # as East Asian keyboards type them


def split_sign(cells: pl.Series) -> tuple[pl.Series, pl.Series]:
    """The numerals, and the currency sign or code beside each."""
    if not cells.str.contains(r"[^0-9.,e]").any():
        return cells, cells.clear(len(cells))
    cells = cells.str.replace_many(_FULL_WIDTH)
    cells = cells.str.replace(r"(?i)([^A-Z])\s*CPM$", "${1}").str.strip_chars()
    return cells.str.replace(SIGNED, "${2}${3}"), cells.str.extract(SIGNED, 1).fill_null(cells.str.extract(SIGNED, 4))


def read_amounts(numerals: pl.Series, notation: str) -> pl.Series:
    """Null where there is no number. `notation` matters only to a numeral that can be read both ways."""
    if notation == "point" and not numerals.str.contains(r"[^0-9.]|\..*\.").any():
        return numerals.cast(pl.Float64, strict=False)
    amounts = _read(numerals, notation)
    if amounts.null_count() > numerals.null_count():
        amounts = amounts.fill_null(_read(numerals, "comma" if notation == "point" else "point"))
    return amounts


def survey_amounts(doubt: Doubt, cells: pl.Series, lines: pl.Series) -> None:
    numerals, _ = split_sign(cells)
    marked = numerals.str.contains(r"^[^eE]*[.,][^eE]*$").fill_null(False)
    is_plain = numerals.str.contains(r"^[0-9]+\.([0-9]{1,2}|[0-9]{4,})$").fill_null(False)
    marked &= ~is_plain | is_plain.is_first_distinct()  # one of these tells as much as all of them
    numerals = numerals.filter(marked)
    doubt.survey(
        {notation: _read(numerals, notation) for notation in NOTATIONS}, cells.filter(marked), lines.filter(marked)
    )


def _read(numerals: pl.Series, notation: str) -> pl.Series:
    pattern, gaps = NOTATIONS[notation]
    numerals = numerals.set(~numerals.str.contains(pattern).fill_null(False), None)
    if numerals.str.contains(gaps).any():
        numerals = numerals.str.replace_all(gaps, "")
    return numerals.str.replace(",", ".", literal=True).cast(pl.Float64, strict=False)
