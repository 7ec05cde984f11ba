"""What each policy promises a seller, in plain words."""

_ON_EACH_SALE = "The seller gets at least its cost and its share of the price on every sale."
_AS_IT_GOES = "The seller gets at least its cost on every sale, and at every moment its share of the period's revenue."

PROMISES = {
    "fixed": _ON_EACH_SALE,
    "naive": _ON_EACH_SALE,
    "single": _ON_EACH_SALE,
    "refund": "The seller gets its costs and its share in sum, by the period's close. A refund makes up any shortfall.",
    "prefix": _AS_IT_GOES,
    "hybrid": _AS_IT_GOES,
    "adaptive": _AS_IT_GOES,
}
