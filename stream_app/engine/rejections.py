"""Why a record is not settled."""

from enum import StrEnum

_QUOTED_CHARACTERS = 80


class Reason(StrEnum):
    EMPTY = "empty"
    INVALID_JSON = "invalid_json"
    INVALID_ROW = "invalid_row"
    MISSING_FIELD = "missing_field"
    INVALID_FIELD = "invalid_field"
    INVALID_AMOUNT = "invalid_amount"
    INVALID_TIME = "invalid_time"
    FUTURE_TIME = "future_time"
    TOO_LARGE = "too_large"
    UNSUPPORTED = "unsupported"
    CURRENCY_MISMATCH = "currency_mismatch"
    DUPLICATE = "duplicate"
    TOO_OLD = "too_old"
    NO_CONTRACT = "no_contract"
    EXPIRED = "expired"
    NO_AUCTION = "no_auction"
    INVALID_RECORD = "invalid_record"
    NOT_ALLOWED = "not_allowed"


class Rejection(Exception):
    """`message` names the field. `original` is for an impression that had waited: its own record is long past."""

    def __init__(self, reason: Reason, message: str, original: bytes | None = None) -> None:
        super().__init__(reason, message, original)
        self.original = original
        self.reason = reason
        self.message = message


def quoted(value: object) -> str:
    """A user's value for a message: short, and with nothing that a terminal would act on."""
    if isinstance(value, list | dict):
        return "a list" if isinstance(value, list) else "an object"
    text = {None: "null", True: "true", False: "false"}[value] if isinstance(value, bool | None) else repr(value)
    return text if len(text) <= _QUOTED_CHARACTERS else text[:_QUOTED_CHARACTERS] + "…"
