"""Words that change the money: the pricing rule, a bid that does not count, and a record that is no sale.

Producers use the same keys for ends of their own, so a value is heeded only where it plainly says one of these things.
"""

import functools
import re
from collections.abc import Iterator
from contextlib import suppress
from enum import Enum, auto
from itertools import chain

from stream_app.engine.rejections import Reason, Rejection, quoted
from stream_app.support.memo import memoized
from stream_app.wire.input.auction import Pricing
from stream_app.wire.input.fields import Document, shown
from stream_app.wire.input.records.lookup import unquoted
from stream_app.wire.input.records.names import plain, words_in


class Signal(Enum):
    UNDONE = auto()  # the sale was refunded or reversed
    WITHDRAWN = auto()  # the record, or the bid, was cancelled, deleted or a test
    NO_BID = auto()
    REFUSED = auto()
    OUTBID = auto()  # or below the floor: a reason that leaves the bid standing
    UNCLEAR = auto()


NO_SALE = (Signal.UNDONE, Signal.WITHDRAWN)
_KINDS = {
    "kind": "type kind event eventtype eventname eventkind recordtype entrytype transactiontype detailtype action "
    "auctionstatus auctionstate salestatus cetype cloudeventstype",
    "change": "op operation operationtype optype changetype cdcoperation",
    "status": "status state bidstatus bidstate statusmessage result bidresult outcome bidoutcome disposition reason",
    "reason": "rejectionreason bidrejectionreason rejectreason rejectedreason filterreason filteredreason blockreason "
    "blockedreason lossreason losscode lossreasoncode nonbidreason error biderror",
}
_FLAGS = {
    Signal.UNDONE: "refund refunded reversal reversed chargeback void voided",
    Signal.WITHDRAWN: "test testmode testauction testevent testrequest testbid dryrun sandbox deleted fivetrandeleted "
    "tombstone cancelled canceled withdrawn retracted nonbillable",
    Signal.REFUSED: "blocked rejected filtered invalid disqualified ineligible timedout timeout late",
    Signal.NO_BID: "nobid",
}
_DENIALS = {Signal.WITHDRAWN: "billable", Signal.REFUSED: "valid eligible"}
_STAMPS = {Signal.UNDONE: "refundedat reversedat voidedat", Signal.WITHDRAWN: "deletedat cancelledat canceledat"}
_KIND_OF: dict[str, tuple[str, Signal | None]] = {
    **{key: (kind, None) for kind, keys in _KINDS.items() for key in keys.split()},
    **{key: ("stamp", signal) for signal, keys in _STAMPS.items() for key in keys.split()},
    **{
        prefix + key: (kind, signal)
        for kind, signals in (("flag", _FLAGS), ("denial", _DENIALS))
        for signal, keys in signals.items()
        for key in keys.split()
        for prefix in ("", "is", "was")
    },
}
_YES, _NO = {"true", "t", "yes", "y", "1", "1 0"}, {"false", "f", "no", "n", "0", "0 0"}
_NOTHING = {"", "null", "none", "nan", "na", "n a", "n", "false", "0", "0 0", "unset", "not set"}
_STANDING_CODES = {"100", "102", "103"}  # OpenRTB's loss reasons: below the floor, lost to a higher bid, or to a deal


def _words(pattern: str) -> re.Pattern[str]:
    return re.compile(rf"(?<!\bno )(?<!\bnot )(?<!\bnon )\b(?:{pattern})\b")


_UNDONE = _words(r"refund(s|ed)?|revers(al|ed|e(?! auction))|charge ?back|void(ed)?|credit note|claw ?back")
_WITHDRAWN = _words(r"cancel(l?ed|l?ation)?|delet(e|ed|ion)|removed?|withdrawn|retracted|aborted|tombstone|preimage")
_TEST = re.compile(r"(test|testing|dry run)( (auction|bid|event|sale|record|request|impression))?|auction test")
_NO_BID = re.compile(r"\bno ?bids?\b|\bno (response|fill)\b|^pass(ed back)?$|\bempty\b|^204$")
_OUTBID = _words(r"winner|winning|won|win|out ?bid|lost$|lose|loser|loss$|lost to|higher bid|floor|reserve|too low")
_REFUSED = _words(
    r"block\w*|reject\w*|refus\w*|filter\w*|invalid|error|fail\w*|timed? ?out|late|expired|den(y|ied)|disapproved|"
    r"disallowed|disqualified|ineligible|excluded|dropped|banned|fraud\w*|malformed|blacklist\w*|[45][0-9][0-9]|"
    r"not (allowed|approved|eligible|valid)|deal floor"
)
_STANDING = _words(
    r"bid|ok|valid|accepted|approved|eligible|success\w*|available|rendered|targeting set|received|good|active|"
    r"complete\w*|sold|served|lost|true|1|200"
)
_FIRST, _SECOND = _words(r"first|1st|firstprice|fpa"), _words(r"second|2nd|secondprice|spa|vickrey")
# What an `auction_type` says where it is about the channel or the length, and not about the price.
_NO_RULE = _words(
    r"open|private|pmp|public|deal|preferred|header|hb|prebid|rtb|exchange|programmatic|unified|client|server|s2s|"
    r"display|banner|video|native|audio|standard|default|unknown|cpm|days?|hours?"
)
_OTHER_RULE = _words(r"fixed|dutch|third|3rd|vcg|gsp|[0-9]{1,3}$")
DIGITS_NOTE = "a digit as {} is read as in OpenRTB: 1 is first price and 2 is second price"


def truth_of(value: object) -> bool | None:
    words = words_in(value)
    return None if str(value).startswith("-") else True if words in _YES else False if words in _NO else None


def is_signal_key(key: str) -> bool:
    return plain(key) in _KIND_OF


def signal_of(key: str, value: object) -> Signal | None:
    kind, signal = _KIND_OF[plain(key)]
    if isinstance(value, str) and value.startswith("{"):  # in a table's cell
        with suppress(Rejection):
            value = unquoted(value, key)
    while isinstance(value, dict) and len(value) == 1:  # a wrapper that we do not know must not hide a flag
        (value,) = value.values()
    if kind in ("flag", "denial"):
        return signal if truth_of(value) is (kind == "flag") else None
    # A Protobuf enum's values start with its name, and the first says nothing.
    if (words := words_in(value).removeprefix(f"{words_in(key)} ")) in _NOTHING or words.endswith("unspecified"):
        return None
    if kind == "stamp":
        return None if words.startswith(("0001", "0000", "1970")) else signal  # zero times stand for none
    return _said_by(kind, words)


@functools.lru_cache(4096)
def _said_by(kind: str, words: str) -> Signal | None:
    if _UNDONE.search(words):
        return Signal.UNDONE
    if _WITHDRAWN.search(words) or _TEST.fullmatch(words) or (kind == "change" and words in ("d", "t")):
        return Signal.WITHDRAWN
    if kind == "change":
        return None
    if _NO_BID.search(words):
        return Signal.NO_BID
    if kind == "kind":
        return None
    is_about_price = "deal floor" not in words and ("floor" in words or not _REFUSED.search(words))
    if (is_about_price and _OUTBID.search(words)) or (kind == "reason" and words in _STANDING_CODES):
        return Signal.OUTBID
    if kind == "reason":
        return None if _STANDING.fullmatch(words) and words not in ("1", "200", "true") else Signal.REFUSED
    return Signal.REFUSED if _REFUSED.search(words) else None if _STANDING.search(words) else Signal.UNCLEAR


def signals_in(document: Document) -> Iterator[tuple[Signal, str]]:
    """Each with its key."""
    for key in _signal_keys(tuple(document)):
        if signal := signal_of(key, document[key]):
            yield signal, key


@memoized
def _signal_keys(keys: tuple[str, ...]) -> list[str]:
    return list(filter(is_signal_key, keys))


def no_sale(field: str, value: object) -> Rejection:
    return Rejection(Reason.UNSUPPORTED, f"{shown(field)} is {quoted(value)}, so the record is no sale")


def require_sale(document: Document, within: str = "", heeded: tuple[Signal, ...] = NO_SALE) -> None:
    for signal, key in signals_in(document):
        if signal in heeded:
            raise no_sale(within + key, document[key])
    if headers := document.get("headers"):
        require_sale(_by_name(headers), f"{within}headers.", heeded)


def _by_name(headers: object) -> Document:
    """A Kafka record's, as its dumps write them: an object, a list of pairs, names and values in turn, or `a=b,c=d`."""
    items = (
        re.split("[,=]", headers) if isinstance(headers, str) else headers if isinstance(headers, list) else [headers]
    )
    flat: list[object] = []
    for item in items:
        if isinstance(item, dict):
            item = [item.get("key", item.get("name")), item["value"]] if "value" in item else list(chain(*item.items()))
        flat += item if isinstance(item, list) else [item]
    return dict(zip(map(str, flat[::2]), flat[1::2], strict=False))


def read_pricing(value: object, field: str, may_be_idle: bool = False) -> Pricing | None:
    """With `may_be_idle`, the key is one that producers also use for other things."""
    words = words_in(value)
    is_first, is_second = words in ("1", "1 0") or _FIRST.search(words), words in ("2", "2 0") or _SECOND.search(words)
    if bool(is_first) != bool(is_second) and not str(value).startswith("-"):
        return "first" if is_first else "second"
    is_time = plain(field) == "at" and re.search(r"[0-9]{4}", words)
    is_unset = words.removeprefix(f"{words_in(field)} ") in _NOTHING or words.endswith("unspecified")
    if may_be_idle and (is_time or is_unset or (_NO_RULE.search(words) and not _OTHER_RULE.search(words))):
        return None
    raise Rejection(Reason.INVALID_FIELD, f'{field} should be "second" or "first", not {quoted(value)}')


def needs_digits_note(key: str, value: object) -> bool:
    """Ad Manager's `AuctionType` uses the same digits for something else."""
    return plain(key) not in ("at", "pricing") and words_in(value)[:1] in ("1", "2") and len(str(value)) < 4


def is_fixed_price(value: object) -> bool:
    return bool(re.search(r"^3$|\b(fixed|preferred|guaranteed|pg)\b", words_in(value)))
