"""Knows a floor that came from one of our floors files, by what Prebid echoes of that file."""

from collections.abc import Callable, Mapping
from typing import NamedTuple

from stream_app.market.floors_file import DELIMITER, OUTSTREAM, WILDCARD, Provider
from stream_app.market.outcomes.floors import ARMS
from stream_app.market.quotes import PAUSED
from stream_app.wire.input.fields import label_of
from stream_app.wire.input.records.signals import truth_of


class OurFloors(NamedTuple):
    arm: str | None
    provider: Provider

    def segment(self, rule: object, matched: Mapping[str, object], value_of: Callable[[str], object]) -> str | None:
        """`rule` and `matched` are what Prebid says of a bid, and `value_of` gives a field's value for the slot.

        A slot that matched only the default has its own values, so that it can be learned as a new segment.
        """
        fields = tuple(matched) if self.provider.fields is None else self.provider.fields
        parts = label_of(rule).split(DELIMITER)
        if "mediaType" in fields and value_of("mediaType") == "video":  # see the floors file's twin rules
            parts = ["video" if part == OUTSTREAM else part for part in parts]
        has_rule = any(part not in ("", WILDCARD) for part in parts)
        if not fields:
            return label_of(rule) if has_rule and self.provider.fields is None else None
        values = [label_of(value_of(field)) or label_of(matched.get(field)) or WILDCARD for field in fields]
        if has_rule and len(parts) == len(fields):  # Prebid has it in lower case
            values = [
                value if value.lower() == part.lower() else part for value, part in zip(values, parts, strict=True)
            ]
        segment = DELIMITER.join(values)
        if set(values) == {WILDCARD}:
            return None
        return label_of(segment.lower() if self.provider.is_lower_case else segment) or None


def our_floors(provider: object, model_version: object, is_skipped: object) -> OurFloors | None:
    arm = str(model_version) if model_version in (*ARMS, PAUSED) else None
    ours = Provider.named(provider) if provider else Provider() if arm else None
    return None if ours is None else OurFloors(None if truth_of(is_skipped) else arm, ours)
