"""What all sections of the configuration share."""

import re
from collections.abc import Mapping
from typing import Annotated, Any

from pydantic import BaseModel, BeforeValidator, ConfigDict

_UNIT_MS = {"s": 1000, "m": 60_000, "h": 3_600_000, "d": 86_400_000, "w": 604_800_000}
_MAX_DURATION_MS = 3660 * _UNIT_MS["d"]


def duration_ms(text: object) -> int:
    match = re.fullmatch(r"([0-9]{1,9}) ?([smhdw])", text) if isinstance(text, str) else None
    if not match or not 0 < (length := int(match[1]) * _UNIT_MS[match[2]]) <= _MAX_DURATION_MS:
        raise ValueError('should be a duration such as "90s", "15m", "1h" or "7d", up to ten years')
    return length


Duration = Annotated[int, BeforeValidator(duration_ms)]  # written as text, held as milliseconds


class Section(BaseModel):
    model_config = ConfigDict(extra="forbid", frozen=True)


def problem_in(error: Mapping[str, Any]) -> str:
    """One of pydantic's errors, as words that can follow the key's name."""
    return str(error["msg"]).removeprefix("Value error, ").removeprefix("Input ")
