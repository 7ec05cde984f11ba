"""What a spreadsheet may have made of an id or a seller's name, to tell a sure match from a doubtful one."""

import re
from collections import defaultdict
from collections.abc import Iterable
from decimal import ROUND_DOWN, ROUND_HALF_UP, Context, Decimal

from stream_app.logs.spreadsheet import Row, Sheet

_KEPT_DIGITS = 15
_DIGITS = re.compile(r"[0-9]{1,300}")
_SHOWN_NUMBER = re.compile(r"[0-9]{1,300}([.,]0+)?|[0-9]([.,][0-9]+)?E\+[0-9]{2}")
_SCIENTIFIC_DIGITS = range(3, 7)  # a cell shows as many as its width allows


class NearMatches:
    """Among names that are known."""

    def __init__(self, known: Iterable[str]) -> None:
        self.known = set(known)
        self._by_number, self._by_text = defaultdict[Decimal, set[str]](set), defaultdict[str, set[str]](set)
        for name in self.known:
            self._by_text[name.casefold().lstrip("'")].add(name)
            for number in _as_stored(name):
                self._by_number[number].add(name)
            for digits in _SCIENTIFIC_DIGITS if _DIGITS.fullmatch(name) else ():
                self._by_text[f"{_rounded(name, digits, ROUND_HALF_UP).normalize():E}".casefold()].add(name)

    def rivals(self, listed: str) -> list[str]:
        """The other names that a spreadsheet would have turned into this one."""
        number = _number_in(listed)
        return sorted(self._by_number.get(number, set()) - {listed}) if number is not None else []

    def near(self, listed: str) -> list[str]:
        """For a name that is not known: those that it may stand for."""
        number = _number_in(listed)
        text = f"{number.normalize():E}" if number is not None and "E" in listed else listed
        return sorted({*self.rivals(listed), *self._by_text.get(text.casefold().lstrip("'"), ())} - {listed})


class ListedSellers:
    """The column `seller` of a list, beside the sellers that there are."""

    def __init__(self, sheet: Sheet, known: Iterable[str]) -> None:
        self._matches, self._is_text = NearMatches(known), is_text_column(sheet, "seller")
        self._listed = {row["seller"] for row in sheet.rows}

    def is_known(self, seller: str) -> bool:
        return seller in self._matches.known

    def doubt(self, row: Row) -> str | None:
        """Why the row may mean another seller. One that has a row of its own is not meant."""
        if "seller" in row.kept_as_text or (self.is_known(seller := row["seller"]) and self._is_text):
            return None
        near = self._matches.rivals(seller) if self.is_known(seller) else self._matches.near(seller)
        if others := [name for name in near if name not in self._listed]:
            return f"seller {seller!r} may stand for {either(others)}; {as_text(seller)}"
        if looks_altered(seller) and not self.is_known(seller):
            return f"a spreadsheet may have read seller {seller!r} as a number; {as_text(seller)}"
        return None


def as_text(name: str) -> str:
    return f'if it is meant as it stands, write ="{name}" in a CSV file'


def pattern_of_rivals(listed: str) -> str:
    """A regular expression for at least the `rivals` of a name, or "" if it can have none."""
    if not _DIGITS.fullmatch(listed) or _number_in(listed) is None:
        return ""
    if len(listed) > _KEPT_DIGITS:
        return _pattern_of_number(Decimal(listed), _KEPT_DIGITS) if _as_stored(listed) == {Decimal(listed)} else ""
    return f"0+{listed}"


def pattern_of_near(listed: str) -> str:
    """A regular expression for at least what is `near` a name, and for its slots."""
    text = "".join(char if char.isalnum() else f"\\x{{{ord(char):x}}}" for char in listed.lstrip("'"))
    pattern, number = f"'?(?i:{text})(?::.*)?", _number_in(listed)
    if number is None:
        return pattern
    shown = max(len(number.as_tuple().digits), _SCIENTIFIC_DIGITS[0]) if "E" in listed else _KEPT_DIGITS
    return f"{pattern}|{_pattern_of_number(number, min(shown, _KEPT_DIGITS))}"


def looks_altered(listed: str) -> bool:
    """Such as 1.23457E+17, 731.0, or 16 digits and more that end in zeros."""
    is_whole = _DIGITS.fullmatch(listed) is not None
    return _number_in(listed) is not None and (not is_whole or (len(listed) > _KEPT_DIGITS and listed.endswith("0")))


def _is_altered_as_number(name: str) -> bool:
    return any(f"{number:f}" != name for number in _as_stored(name))


def is_text_column(sheet: Sheet, column: str) -> bool:
    """A cell that no spreadsheet would have left as it is shows that none has read the column as numbers.

    A workbook proves nothing, since each of its cells has a type of its own.
    """
    cells = (row[column] for row in sheet.rows if column not in row.kept_as_text)
    return sheet.separator is not None and any(map(_is_altered_as_number, cells))


def either(names: list[str]) -> str:
    return " or ".join(map(repr, names[:3])) + (f" or {len(names) - 3:,} more" if len(names) > 3 else "")


def _pattern_of_number(number: Decimal, kept: int) -> str:
    """Of the numbers that are cut or rounded to this one, when so many digits are kept."""
    digits = str(int(number))
    if len(digits) <= kept:
        return f"0*{digits}"
    return f"0*(?:{digits[:kept]}|{int(digits[:kept]) - 1})[0-9]{{{len(digits) - kept}}}"


def _as_stored(name: str) -> set[Decimal]:
    """Excel cuts a number off after 15 digits, and other programs round it."""
    if not _DIGITS.fullmatch(name):
        return set()
    return {_rounded(name, _KEPT_DIGITS, rounding) for rounding in (ROUND_DOWN, ROUND_HALF_UP)}


def _rounded(digits: str, kept: int, rounding: str) -> Decimal:
    return Context(prec=kept, rounding=rounding).create_decimal(digits)


def _number_in(listed: str) -> Decimal | None:
    """A spreadsheet writes no leading zero."""
    is_number = _SHOWN_NUMBER.fullmatch(listed) and not re.match("0[0-9]", listed)
    return Decimal(listed.replace(",", ".")) if is_number else None
