"""Why a row cannot be read, as a column: null for a good row."""

from collections.abc import Mapping

import polars as pl

from stream_app.engine.rejections import Reason, Rejection, quoted


def fault(when: pl.Expr, reason: Reason | pl.Expr, message: str | pl.Expr, quoting: str | None = None) -> pl.Expr:
    """`quoting` is the column whose cell ends the message."""
    code, text = (part if isinstance(part, pl.Expr) else pl.lit(str(part)) for part in (reason, message))
    value = pl.col(quoting) if quoting else pl.lit(None, pl.String)
    return pl.when(when).then(pl.struct(reason=code, message=text, value=value))


def missing(field: str, excused: pl.Expr | None = None) -> pl.Expr:
    is_missing = pl.col(field).is_null()
    return fault(is_missing if excused is None else is_missing & ~excused, Reason.MISSING_FIELD, f"{field} is missing")


def unreadable(field: str, headers: Mapping[str, str], reason: Reason, expected: str) -> pl.Expr:
    """The cell has text, and the column of its values has none."""
    failed = pl.col(field).is_not_null() & pl.col(f"{field}_value").is_null()
    return fault(failed, reason, f"{headers.get(field)} should be {expected}, not", field)


def as_rejection(reason: str, message: str, value: str | None) -> Rejection:
    return Rejection(Reason(reason), message if value is None else f"{message} {quoted(value)}")
