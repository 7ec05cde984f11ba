"""A table per seller that grows on demand up to a cap, and then overwrites its oldest row."""

from typing import Any

import numpy as np
from numba.typed import List

from stream_app.support.compiled import Ints, inlined, kernel

Tables = Any  # a numba list with one two-dimensional array per seller

MARKS = (np.int64, (2,))
WRITTEN, CAP = 0, 1  # rows ever written, and the most that are kept


@inlined
def kept_rows(marks: Ints) -> int:
    return int(min(marks[WRITTEN], marks[CAP]))


@inlined
def position_by_age(marks: Ints, age: int) -> int:
    """Where a kept row is, counting from the oldest."""
    return int((marks[WRITTEN] - kept_rows(marks) + age) % marks[CAP])


@inlined
def claim_row(tables: Tables, slot: int, marks: Ints) -> tuple[Ints, int]:
    """The seller's table, and the position to write next."""
    position = marks[WRITTEN] % marks[CAP]
    marks[WRITTEN] += 1
    if position >= len(tables[slot]):
        grow(tables, slot, min(marks[CAP], position + position // 4 + 2))
    return tables[slot], position


@kernel
def grow(tables: Tables, slot: int, rows: int) -> None:
    old = tables[slot]
    new = np.zeros((rows, old.shape[1]), np.int64)
    for row in range(len(old)):
        for column in range(old.shape[1]):
            new[row, column] = old[row, column]
    tables[slot] = new


# Made and read inside kernels, because numba compiles a list's Python methods anew in every process.
@kernel
def new_tables(empty: Any) -> Tables:
    """An empty list that can hold arrays like `empty`."""
    tables = List()
    tables.append(empty)
    tables.pop()
    return tables


@kernel
def pad_tables(tables: Tables, count: int, empty: Any) -> None:
    while len(tables) < count:
        tables.append(empty)


@kernel
def extend_tables(tables: Tables, more: Tables) -> None:
    for table in more:
        tables.append(table)


@kernel
def tables_at(tables: Tables, slots: Ints) -> list[Ints]:
    return [tables[slot] for slot in slots]
