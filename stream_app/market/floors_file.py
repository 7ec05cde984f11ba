"""What the writer of a Prebid floors file and the readers of Prebid's events agree on."""

from typing import NamedTuple

DELIMITER, WILDCARD = "|", "*"
OUTSTREAM = "video-outstream"  # Prebid Server's media type, which Prebid.js calls "video"
_US, _NO_FIELDS, _LOWER_CASE = "revshare", "-", "lowercase"


class Provider(NamedTuple):
    """The file's `floorProvider`, as in `revshare:mediaType|size:lowercase`.

    Of a slot that got no bid, Prebid echoes little else of the file, so this says how to spell the slot's segment.
    """

    fields: tuple[str, ...] | None = None  # None where the name does not say
    is_lower_case: bool = False

    @property
    def name(self) -> str:
        return ":".join([_US, DELIMITER.join(self.fields or [_NO_FIELDS]), *[_LOWER_CASE] * self.is_lower_case])

    @classmethod
    def named(cls, name: object) -> "Provider | None":
        """None for someone else."""
        who, *rest = str(name).split(":") if isinstance(name, str) else [""]
        if who.lower() != _US:
            return None
        fields = None if not rest else () if rest[0] == _NO_FIELDS else tuple(rest[0].split(DELIMITER)[:8])
        return cls(fields, _LOWER_CASE in rest[1:])
