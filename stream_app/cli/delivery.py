"""Says what the workers made of what a command sent."""

from typing import TYPE_CHECKING

from stream_app.cli.settlement_options import note
from stream_app.support.errors import RevshareError

if TYPE_CHECKING:
    from stream_app.operations.orders.delivery import Delivery

_UNANSWERED = "no worker was seen to take what was sent; it waits, and any fault goes to the rejected topic"


def report_delivery(delivery: "Delivery", failure: str | None = None) -> bool:
    """Whether a worker was seen to take it. With `failure`, a rejection is an error that says so."""
    if delivery.rejections is None:
        note(_UNANSWERED)
        return False
    if reasons := "; ".join(
        f"{count:,} as {reason}: {first}" for reason, (count, first) in delivery.by_reason().items()
    ):
        if failure:
            raise RevshareError(f"{failure}: {reasons}")
        note(f"the workers rejected {reasons}")
    return True


def counted(count: int, noun: str) -> str:
    return f"{count:,} {noun}{'s' * (count != 1)}"
