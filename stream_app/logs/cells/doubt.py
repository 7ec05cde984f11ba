"""Settles, from the rest of a file, how to take a value such as 1,234 or 01/02/2026."""

from collections.abc import Mapping
from dataclasses import dataclass, field

import polars as pl

from stream_app.engine.rejections import quoted
from stream_app.logs.source import Source


@dataclass
class Doubt:
    flag: str
    shown: set[str] = field(default_factory=set)  # the ways in which some value, and in no other, can be read
    examples: list[tuple[int, str]] = field(default_factory=list)  # lines and values that can be read both ways
    ways: tuple[str, ...] = ()
    has_commas: bool = False

    def survey(self, readings: Mapping[str, pl.Series], cells: pl.Series, lines: pl.Series) -> None:
        """`readings` has the cells' values under each of the two ways, null where that way fails."""
        self.ways = tuple(readings)
        one, other = readings.values()
        for way, own, rival in zip(self.ways, (one, other), (other, one), strict=True):
            if (own.is_not_null() & rival.is_null()).any():
                self.shown.add(way)
        if len(rows := (one != other).arg_true()):
            self.examples = [min([*self.examples, (lines[rows[0]], cells[rows[0]])])]
            self.has_commas |= bool(cells[rows].str.contains(",", literal=True).any())

    def settle(self, source: Source, default: str) -> str:
        """`default` is for when it makes no difference."""
        if len(self.shown) == 1:
            return min(self.shown)
        for line, value in self.examples:
            choices = " or ".join(f"{self.flag} {way}" for way in self.ways)
            raise source.error(f"{quoted(value)} can be read two ways; settle it with {choices}", line)
        return default
