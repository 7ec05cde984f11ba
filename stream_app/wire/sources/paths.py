"""Paths into a record, such as `imp[0].floor`, and which of them a mapping reads."""

import json
import re
from collections.abc import Iterator, Mapping
from typing import NamedTuple

EACH = -1  # as a step: every item of a list, written `[]`
Step = str | int
Steps = tuple[Step, ...]

_KEY = r'[^.\[\]"\s](?:[^.\[\]"]*[^.\[\]"\s])?'
_QUOTED_KEY = r'"(?:[^"\\\x00-\x1f]|\\["\\])*"'
_PART = rf"(?:{_KEY}|{_QUOTED_KEY})(?:\[[0-9]{{0,4}}\])*"
_STEP = re.compile(rf"({_KEY})|({_QUOTED_KEY})|\[([0-9]*)\]")


def steps_of(path: str) -> Steps:
    """A key that holds a dot or a bracket is written in double quotes."""
    if not re.fullmatch(rf"{_PART}(?:\.{_PART})*", path):
        raise ValueError('should be a path such as "site.domain" or "imp[0].floor"')
    return tuple(
        key or (json.loads(quoted) if quoted else int(index or EACH)) for key, quoted, index in _STEP.findall(path)
    )


def path_of(steps: Steps) -> str:
    def written(step: Step) -> str:
        if isinstance(step, int):
            return "[]" if step == EACH else f"[{step}]"
        return "." + (step if re.fullmatch(_KEY, step) else json.dumps(step, ensure_ascii=False))

    return "".join(map(written, steps)).removeprefix(".")


class Paths(NamedTuple):
    """By the name of its column, each path from the record, and each from one item of the list at `bids`."""

    of_record: Mapping[str, Steps]
    bids: Steps
    of_bid: Mapping[str, Steps]

    def whole(self) -> Iterator[tuple[str, Steps]]:
        """All of them from the record."""
        yield from self.of_record.items()
        yield from ((name, (*self.bids, EACH, *steps)) for name, steps in self.of_bid.items())
