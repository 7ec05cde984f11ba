"""The archive's record of each payee's payment, as it was first given out.

A late auction can give a quiet seller a period that its payee has been paid for. With this record the payment and its
key stay as they were, and the seller's money is carried to the next.
"""

from collections.abc import Iterable
from pathlib import Path

import msgspec
from msgspec import Struct

from stream_app.books.archive.disk import locked, written_whole
from stream_app.support.errors import RevshareError

_FOLDER, _FORMAT = "_payments", 1


class Payment(Struct):
    payee: str
    currency: str
    amount_minor: int


class _Period(Struct):
    format: int
    payments: list[Payment]


def issued_payments(archive: Path) -> dict[tuple[str, str, str], int]:
    """Coins, by payee, period and currency."""
    files = (archive / _FOLDER).glob("*.json")
    return {(each.payee, path.stem, each.currency): each.amount_minor for path in files for each in _read(path)}


def record_payments(archive: Path, label: str, payments: Iterable[Payment]) -> None:
    (folder := archive / _FOLDER).mkdir(exist_ok=True)
    with locked(folder / "_lock"):
        path = folder / f"{label}.json"
        known = {(each.payee, each.currency): each for each in (_read(path) if path.exists() else ())}
        for each in payments:
            if known.setdefault((each.payee, each.currency), each) != each:
                raise RevshareError(f"another run has just given out the payment of {each.payee!r}; run this again")
        with written_whole(path) as file:
            file.write(msgspec.json.format(msgspec.json.encode(_Period(_FORMAT, list(known.values()))), indent=1))


def _read(path: Path) -> list[Payment]:
    try:
        period = msgspec.json.decode(path.read_bytes(), type=_Period)
    except (msgspec.MsgspecError, UnicodeError) as error:
        raise RevshareError(f"{path} is damaged: {error}") from None
    if period.format > _FORMAT:
        raise RevshareError(f"{path} has the format {period.format}, which needs a newer revshare")
    return period.payments
