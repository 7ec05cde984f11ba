"""Long lists as aligned text. Unlike a table of Rich's, it is quick for 10,000 rows and never folds an amount."""

from collections.abc import Sequence

from stream_app.cli.terminal import printable

_WIDEST = 40  # one long name should not push every row out


def print_columns(rows: Sequence[Sequence[str]], texts: int) -> None:
    """The first `texts` columns are set to the left, and the others to the right."""
    cells = [list(map(printable, row)) for row in rows]
    widths = [min(max(map(len, column)), _WIDEST) for column in zip(*cells, strict=True)]
    for row in cells:
        padded = (cell.ljust(widths[at]) if at < texts else cell.rjust(widths[at]) for at, cell in enumerate(row))
        print("   ".join(padded).rstrip())
