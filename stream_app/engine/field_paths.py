"""The `[fields]` section: where in a producer's own records each field of an auction is."""

import re
from typing import Annotated

from pydantic import AfterValidator, Field

AUCTION_FIELDS = (
    "id",
    "slot",
    "seller",
    "ts",
    "bids",
    "cost",
    "reserve",
    "pricing",
    "currency",
    "segment",
    "arm",
    "offer",
    "cleared_buyer",
    "cleared_price",
)
BID_FIELDS = ("buyer", "price", "status")
TOP_TWO_FIELDS = ("top_bid", "second_bid", "second_buyer")
FIELDS = (*AUCTION_FIELDS, *BID_FIELDS, *TOP_TWO_FIELDS)


def _field(name: str) -> str:
    if name not in FIELDS:
        raise ValueError(f"should be one of {', '.join(FIELDS)}")
    return name


def _path(path: str) -> str:
    if re.search(r"\.\.|^[.\s]|[.\s]$", path):
        raise ValueError('should be a path such as "publisher.domain"')
    return path


# An empty path says that the field has no other name than its own.
FieldPaths = dict[
    Annotated[str, AfterValidator(_field)], Annotated[str, Field(max_length=200, strict=True), AfterValidator(_path)]
]
