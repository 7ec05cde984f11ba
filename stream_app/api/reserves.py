"""Computes a reserve from a published model."""

from decimal import Decimal

import msgspec

from stream_app.api.arguments import JsonRecord, as_json
from stream_app.engine import models
from stream_app.engine.outputs import FORMAT, Published, SellerModel
from stream_app.engine.rejections import Rejection
from stream_app.support.errors import RevshareError
from stream_app.wire.input.amounts import read_micros


def reserve_micros(record: JsonRecord, *, cost: float | Decimal | str | None = None) -> int:
    """The reserve, in micros, that a worker sets under this record of the reserves topic.

    `cost` is in the quoted unit, like an auction's. Without it, the contract's default cost applies.
    """
    try:
        cost_micros = None if cost is None else read_micros(str(cost), "cost")
    except Rejection as rejection:
        raise RevshareError(rejection.message) from None
    return int(models.reserve_micros(_read_model(as_json(record, "the record")), cost_micros))


def _read_model(value: bytes) -> SellerModel:
    try:
        if (version := msgspec.json.decode(value, type=Published).format) > FORMAT:
            raise RevshareError(f"the record has format {version}, which needs a newer revshare")
        model = msgspec.json.decode(value, type=SellerModel)
    except (msgspec.MsgspecError, UnicodeDecodeError) as error:
        raise RevshareError(f"not a reserves record: {error}") from None
    # The compiled formulas check nothing themselves.
    if len(model.curve_costs_micros) != len(model.curve_reserves_micros):
        raise RevshareError("not a reserves record: the curve's two lists differ in length")
    if not 0 <= model.alpha < 1 or not all(0 <= mu <= 1 for mu in model.mu.values()):
        raise RevshareError("not a reserves record: alpha or mu is out of range")
    return model
