"""The names that fields go by, as keys and as headers. Case, spaces and punctuation do not count."""

import functools
import re
import unicodedata
from collections.abc import Iterable
from typing import NamedTuple

from stream_app.support.memo import memoized
from stream_app.wire.input.amounts import CURRENCIES

# A name of a lower rank beats any of a higher one. Only where a table has two USUAL names must its owner choose.
OWN, USUAL, RARE, LAST_RESORT = range(4)
_BIDDERS = "bidder bidderid biddername dsp"
_MORE_BIDDERS = "biddercode dspid dspname demandpartner demandsource partner adaptercode"
_SLOTS = "slotid slotname adslot adslotid adunitcode adunit adunitid adunitname adunitpath impid divid gpid"
# By rank, and within a rank the likeliest first.
_NAMES = {
    "id": ("auctionid auction requestid", "impressionid bidrequestid reqid auctionuuid auctionkey", ""),
    "slot": ("", _SLOTS, "placementid placement placementname placementcode tagid transactionid"),
    "seller": ("sellerid publisherid publisher pubid sellername publishername", "publisherdomain pub", ""),
    "ts": (
        "timestamp time eventtime auctiontime datetime date",
        "auctiontimestamp auctionts auctionstart auctionstarttime eventtimestamp eventts requesttime requesttimestamp "
        "starttime startedat occurredat createdat created eventdate epoch unixtime timeusec",
        "receivedat loggedat logtime publishtime",
    ),
    "bids": ("", "bidlist allbids offers", "bidresponses responses"),
    "cost": (
        "floor bidfloor floorprice floorcpm opportunitycost",
        "floorvalue flooramount bidfloorprice pricefloor cpmfloor hardfloor sellerfloor publisherfloor sellercost "
        "minprice minimumprice mincpm minbid minimumbid floordata floordatafloorvalue",
        "",
    ),
    "reserve": ("reserveprice appliedreserve", "appliedfloor quotedfloor", ""),
    "pricing": (
        "",
        "at auctiontype pricingtype pricingrule pricerule pricingmodel auctionmodel auctionmechanism clearingrule",
        "",
    ),
    "first_price": ("", "isfirstprice isfirstpriced firstpriceauction", ""),
    "second_price": ("", "issecondprice issecondpriced secondpriceauction", ""),
    "currency": ("cur currencycode", "curr ccy", ""),
    "unit": ("", "priceunit priceunits amountunit moneyunit currencyunit", ""),
    "scale": ("", "", "scale exponent decimals precision"),
    "multiplier": ("", "qtymultiplier impmultiplier impressionmultiplier", ""),
    "segment": ("", "", ""),
    "arm": ("", "", ""),
    "offer": ("", "", ""),
    "cleared": ("", "", ""),
    "cleared_buyer": ("", "", ""),
    "cleared_price": ("", "", ""),
    "buyer": (f"buyerid buyername {_BIDDERS} topbuyer buyer1", _MORE_BIDDERS, "winner"),
    "seat": ("", "seatid buyerseat", ""),
    "price": ("bid bidprice bidamount cpm bidcpm", "bidvalue", "amount"),
    "top_bid": ("bid1 b1 firstbid highestbid winningbid", "", ""),
    "second_bid": ("bid2 b2 secondhighestbid", "", ""),
    "second_buyer": ("buyer2 runnerup", "", ""),
    "deal": ("", "deals dealid", ""),
    "deal_floor": ("", "dealbidfloor dealfloorprice", ""),
    "deal_price": ("", "fixedprice dealfixedprice", ""),
    "deal_type": ("", "dealat dealpricing dealauctiontype", ""),
    "status": ("", "", ""),
}
AMOUNTS = ("cost", "reserve", "price", "top_bid", "second_bid", "deal_floor", "deal_price", "offer", "cleared_price")
UNITS = {"micro": 10**6, "micros": 10**6, "cent": 100, "cents": 100, "millis": 1000, "nanos": 10**9}
_UNIT = "|".join(UNITS)
_AMOUNT_ENDING = re.compile(rf"(?:e?cpm)?(?:in)?({_UNIT})?({CURRENCIES})?(?:e?cpm)?(?:in)?({_UNIT})?")
_CURRENCY_ENDING = re.compile(r"(?:floor)?(?:currency|currencycode|cur|curr|ccy)")
_SCALE_KEY = re.compile(r"(?:price|bid|cpm|cost|floor|amount|money|currency|asset)(?:scale|exponent|decimals|divisor)")
_TIME_ENDING = re.compile(r"(?:utc|iso|epoch|unix)?(?:s|secs?|seconds|ms|millis|us|micros|ns|nanos)?")
_SIGN_CODES = str.maketrans({"€": "eur", "£": "gbp", "₹": "inr"})
_NOISE = re.compile(r"[(\[]\s*(utc|cpm|\$)\s*[)\]]|[\W_]")
_NOT_BY_OWN_NAME = {"multiplier", "scale", "status"}  # two often mean something else, and the last is a signal


class Name(NamedTuple):
    field: str
    rank: int
    order: int = 0  # within its rank
    per_unit: int = 1  # how many of the amount's numbers make one quoted unit
    currency: str | None = None


@memoized
def plain(key: str) -> str:
    return _NOISE.sub("", unicodedata.normalize("NFKC", key).casefold().translate(_SIGN_CODES)) or key.strip()


@functools.lru_cache(4096)
def _spelled(text: str) -> str:
    return " ".join(re.findall(r"[^\W_]+", re.sub(r"(?<=[a-z])(?=[A-Z])", " ", text))).lower()


def words_in(value: object) -> str:
    """In lower case and apart, as "no bid" for `noBid` and `NO_BID`. Anything nested has none."""
    return _spelled(str(value)[:200]) if isinstance(value, str | int | float) else ""


_BY_NAME = {
    name: Name(field, rank, order)
    for field, ranks in _NAMES.items()
    for rank, names in reversed(list(enumerate(("" if field in _NOT_BY_OWN_NAME else plain(field), *ranks))))
    for order, name in enumerate(names.split())
}
_LONGEST_NAME, _LONGEST_PATH = 60, 200
BIDDER_NAMES = frozenset(f"{_BIDDERS} {_MORE_BIDDERS}".split())


@memoized
def meaning(key: str) -> Name | None:
    """An amount's name may end in its unit and its currency, as `floor_eur_micros`, or name those, as `floor_cur`."""
    if key.lower() in ("_id", "@id", "$id", "_ts"):  # a database's own, which is new with each copy of a sale
        return Name(plain(key), LAST_RESORT)
    if _SCALE_KEY.fullmatch(plain(key)):
        return Name("scale", RARE)
    if (name := plain(key)) in _BY_NAME or len(name) > _LONGEST_NAME:
        return _BY_NAME.get(name)
    for cut in range(len(name) - 1, 1, -1):
        stem, ending = _BY_NAME.get(name[:cut]), name[cut:]
        if stem and stem.field == "ts" and _TIME_ENDING.fullmatch(ending):
            return Name("ts", max(stem.rank, RARE), stem.order)
        if stem and stem.field in AMOUNTS:
            if _CURRENCY_ENDING.fullmatch(ending):
                return Name(f"{stem.field}_currency", RARE)
            if _AMOUNT_ENDING.fullmatch(ending):
                # "Price (USD)" is a header as usual as "Price".
                rank = stem.rank if key.rstrip().endswith((")", "]")) else max(stem.rank, RARE)
                return Name(stem.field, rank, stem.order, *unit_in(key))
    return None


@memoized
def ranks_of(keys: tuple[str, ...]) -> dict[str, int]:
    """The best rank among each field's names."""
    return {name.field: name.rank for name in sorted(filter(None, map(meaning, keys)), key=lambda name: -name.rank)}


@memoized
def unread_field(key: str) -> str | None:
    """The field that a key which is none of its names still seems to state."""
    if meaning(key) or re.search(r"\b(id|count|version|rule|rate|type|status|soft)\b", words := words_in(key)):
        return None
    return (
        "pricing" if re.search(r"\b(first|second) pric", words) else "cost" if re.search(r"\bfloor\b", words) else None
    )


def units_beside(key: str, keys: Iterable[str]) -> str | None:
    """Flattened, Google's Money is `price.units` and `price.nanos`, and the second alone is only the fraction."""
    stem, nanos, rest = plain(key).rpartition("nanos")
    return next((each for each in keys if plain(each) == f"{stem}units{rest}"), None) if nanos else None


def unit_in(key: str) -> tuple[int, str | None]:
    """What the end of any amount's name says: how many of it make one quoted unit, and its currency."""
    if (name := plain(key)) in _BY_NAME or len(key) > _LONGEST_PATH:
        return 1, None
    words = [word.lower() for word in re.findall(r"[A-Z]?[a-z]+|[A-Z]+", key.translate(_SIGN_CODES))]
    # After a name that we know, or at the start of a word: "percent" and "entry" say nothing.
    endings = [name[cut:] for cut in range(len(name)) if name[:cut] in _BY_NAME]
    endings += ["".join(words[start:]) for start in range(len(words))]
    for ending in endings:
        if (found := _AMOUNT_ENDING.fullmatch(ending)) and found.lastindex:
            return UNITS.get(found[1] or found[3], 1), found[2] and found[2].upper().replace("RMB", "CNY")
    return 1, None
