"""Counts what the reader had to say of single records, so that a log gets one warning of each kind."""

from collections import Counter
from collections.abc import Sequence

from stream_app.logs.chunk import FILE_SHIFT
from stream_app.wire.input.records.reading import LeftOut, Reading

_MOST_NOTES = 20
_WHY = {
    LeftOut.BROKEN: "are broken",
    LeftOut.BLOCKED: "are blocked or refused",
    LeftOut.OTHER_REQUEST: "answer another request",
    LeftOut.BELOW_OWN_FLOOR: "are below their own floor",
    LeftOut.GROUP_LOST: "are in a group that lost",
}


class Remarks:
    def __init__(self) -> None:
        self._counts = Counter[str]()
        self._firsts: dict[str, tuple[int, int, str]] = {}  # a position, its line, and what was said

    def add(self, reading: Reading, position: int, line: int) -> None:
        notes = [note for note in reading.notes if note in self._counts or len(self._counts) < _MOST_NOTES]
        left_out = [(f"bids left out because they {_WHY[why]}", f": {detail}") for why, detail in reading.left_out]
        for kind, detail in (*left_out, *((f"records where {note}", "") for note in notes)):
            self._counts[kind] += 1
            if kind not in self._firsts or position < self._firsts[kind][0]:
                self._firsts[kind] = position, line, detail

    def warnings(self, files: Sequence[str]) -> list[str]:
        return [
            f"{kind}: {self._counts[kind]:,}, the first in {files[position >> FILE_SHIFT]}, line {line}{detail}"
            for kind, (position, line, detail) in self._firsts.items()
        ]
