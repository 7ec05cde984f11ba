"""Guesses a `[sources.NAME]` table from some records. Only `inspect` guesses; a source obeys what was pasted."""

import json
import re
from collections import defaultdict
from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import suppress
from dataclasses import dataclass, field
from statistics import median
from typing import Any, NamedTuple

import msgspec

from stream_app.engine.rejections import Rejection
from stream_app.market.money import as_micros
from stream_app.wire.input.records.names import words_in
from stream_app.wire.input.times import YEAR_2000_SECONDS, YEAR_2100_SECONDS, read_time
from stream_app.wire.sources.paths import EACH, Steps, path_of
from stream_app.wire.sources.settings import AMOUNT_UNITS, REQUIRED, TIME_UNITS

Document = dict[str, Any]

_MONEY = re.compile(
    r"price|floor|cpm|cost|amount|revenue|payout|reserve|currency|micros|cents|discount|margin|multiplier|bid\b|"
    r"\b(fee|cur|rate|net|gross|usd|eur|min|minimum|offer|qty|quantity)\b"
)
_NOT_MONEY = re.compile(r"\b(id|ids|count|time|timestamp|version|weight|rule|provider|status|skip|bitrate|duration)\b")
_WON = r"\b(win|winner|winning|won|clear\w*|settle\w*|paid)\b"
_PRICE = r"price|cpm|\bbid\b|amount|micros"
# What the words of a field's path may hold, the likeliest first. Only the first leaves no doubt.
CLUES = {
    "id": (r"^id$|(auction|request|event|lot|sale|trace) ?(id|key|ref)$", r"\b(id|uuid|lot|ref)\b"),
    "seller": (
        r"\b(publisher|seller|pub)( id| domain| name)?$|^(site|app) (domain|bundle)$",
        r"publisher|seller|\bpub\b",
        r"site|domain|owner|account|shop|bundle",
    ),
    "ts": (r"time|\bts\b", r"date|\bat\b|when|start|clock"),
    "cost": (r"floor", r"cost|\bmin|\bopen"),
    "buyer": (r"bidder|buyer|dsp|seat", r"name|who|partner|\bby\b|from"),
    "price": (r"price|cpm|\bbid\b", r"amount|value|offer|micros"),
}
_MORE_CLUES = {
    "cleared_buyer": (rf"{_WON}.*(bidder|buyer|dsp|seat|name)|^winner$",),
    "cleared_price": (rf"{_WON}.*({_PRICE})|^paid$",),
    "offer": (r"\b(offer|net)\b",),
    "reserve": (r"reserve|applied floor",),
    "currency": (r"\b(cur|currency)\b",),
    "status": (r"\b(status|state|outcome)$",),
    "segment": (r"\bsegment$",),
    "arm": (r"\barm$",),
    "slot": (r"\b(slot|ad unit|placement)( id| code)?$",),
}
# These change what is paid in ways that a name cannot show, so their lines are commented out.
_ONLY_IF = {
    "offer": "if it is the net amount that was bid to the seller",
    "reserve": "if it is the floor that the auction applied",
    "slot": "if one id covers several ad slots",
    "status": "if some bids do not count",
}
_KIND = re.compile(r"(^| )(event|type|kind|action)( type| name| kind)?$")
_KINDS = {"auction": re.compile("auction"), "impression": re.compile(r"\bimp(ression)?\b|render|shown|bill")}
_DEEPEST, _LISTED_ITEMS = 8, 5


class Guess(NamedTuple):
    """`doubts` is what its owner should check."""

    path: str
    examples: list[str]
    unit: str | None = None
    doubts: tuple[str, ...] = ()
    is_on: bool = True


@dataclass
class GuessedTable:
    records: str
    only: dict[str, list[str]] = field(default_factory=dict)
    fields: dict[str, Guess] = field(default_factory=dict)
    missing: list[str] = field(default_factory=list)
    unmapped_money: dict[str, str] = field(default_factory=dict)  # by path, with a value

    def settings(self) -> dict[str, object]:
        fields = {name: {"path": each.path, "unit": each.unit} for name, each in self.fields.items() if each.is_on}
        return {"records": self.records, "only": self.only, "fields": fields}


def guess_tables(documents: Sequence[Document]) -> list[GuessedTable]:
    """One, or two where auctions and impressions share the topic."""
    for steps, values in _columns(documents).items():
        if EACH not in steps and len(steps) <= 2 and _KIND.search(_words(steps)) and 1 < len(set(values)) <= 20:
            kinds = {
                kind: sorted({each for each in values if clue.search(words_in(each))}) for kind, clue in _KINDS.items()
            }
            if kinds["auction"] and not set(kinds["auction"]) & set(kinds["impression"]):
                return [
                    _guess(
                        [each for each in documents if dict(_leaves(each)).get(steps) in own],
                        kind,
                        {path_of(steps): own},
                    )
                    for kind, own in kinds.items()
                    if own
                ]
    return [_guess(documents, None, {})]


def looks_like_money(path: str, value: object) -> bool:
    steps = [words_in(step) for step in path.split(".")]
    name = " ".join(steps[-2:]) if steps[-1] in ("value", "units", "net", "gross") else steps[-1]
    is_amount = value is None or is_number(value) or bool(re.fullmatch("[A-Z]{3}", str(value)))
    return is_amount and bool(_MONEY.search(name)) and not _NOT_MONEY.search(name)


def is_number(value: object) -> bool:
    return not isinstance(value, bool) and bool(re.fullmatch(r"\W?-?[0-9][0-9.,eE+-]*( ?[A-Z]{3})?", str(value)))


def _guess(documents: Sequence[Document], records: str | None, only: dict[str, list[str]]) -> GuessedTable:
    free, table = _columns(documents), GuessedTable("auction", only)
    lists = [(steps[: steps.index(EACH)], steps, values) for steps, values in free.items() if steps.count(EACH) == 1]
    priced = [own for own, steps, values in lists if _is_bid_price(steps[len(own) :], values)]
    bids = next((own for own in priced if re.search(r"bid|respon|offer|quote", _words(own))), next(iter(priced), None))
    of_bid = {steps: free.pop(steps) for own, steps, _ in lists if own == bids}

    def find(
        name: str, among: dict[Steps, list[str]], fits: Callable[[Steps, list[str]], bool], skipped: int = 0
    ) -> None:
        for rank, clue in enumerate((CLUES | _MORE_CLUES)[name]):
            found = [each for each in among if re.search(clue, _words(each[skipped:])) and fits(each, among[each])]
            if found:
                best, *others = sorted(found, key=lambda steps: (-len(among[steps]), len(steps)))
                doubts = ["a guess"] * (rank > 0) + [f"or {path_of(each[skipped:])}" for each in others[:2]]
                table.fields[name] = _described(name, best[skipped:], among.pop(best), doubts)
                return

    find("ts", free, lambda _, values: _is_time(values[0]))
    find("seller", free, _is_name)
    find("id", free, lambda steps, values: _is_name(steps, values) and 2 * len(set(values)) >= len(documents))
    find("slot", free, _is_name)
    if records != "impression":
        for name in ("offer", "cleared_price", "reserve", "cost"):
            find(name, free, _is_amount)
        find("currency", free, lambda _, values: all(re.fullmatch("[A-Za-z]{3}", each) for each in values))
        for name in ("cleared_buyer", "segment", "arm"):
            find(name, free, _is_name)
        if bids:
            table.fields["bids"] = Guess(path_of(bids), [])
            for name, fits in (("price", _is_amount), ("buyer", _is_name), ("status", _is_name)):
                find(name, of_bid, fits, len(bids) + 1)
    fields = table.fields
    if len(pair := fields.keys() & {"cleared_buyer", "cleared_price"}) == 1:
        name = pair.pop()
        fields[name] = fields[name]._replace(is_on=False, doubts=("needs both cleared_buyer and cleared_price",))
    can_sell = bids or len(pair) == 2
    if records == "impression" or not (records or can_sell or fields.keys() - {*REQUIRED, "slot"}):
        table.records = "impression"
    needed = (*REQUIRED, *["bids", "buyer", "price"] * (table.records == "auction" and bool(bids or not can_sell)))
    table.missing = [name for name in needed if name not in fields]
    order = (*needed, "slot", "cost", "reserve", "currency", "cleared_buyer", "cleared_price", *fields)
    table.fields = {name: fields[name] for name in order if name in fields}
    if table.records == "auction":
        unmapped = {path_of(steps): values[0] for steps, values in (free | of_bid).items()}
        table.unmapped_money = {path: value for path, value in unmapped.items() if looks_like_money(path, value)}
    return table


def _described(name: str, steps: Steps, values: list[str], doubts: list[str]) -> Guess:
    unit = None
    if name == "ts":
        unit = _time_unit(values[0])
    elif name in ("cost", "reserve", "offer", "price", "cleared_price"):
        unit = next((each for each in AMOUNT_UNITS if each[:-1] in _words(steps)), None)
        if not unit and all(map(str.isdigit, values)) and (usual := median(map(int, values))) >= 50:
            unit = "micros" if usual >= 10_000 else None
            doubts.append("the unit is a guess from its size" if unit else 'whole numbers: are they unit = "cents"?')
    if EACH in steps:
        doubts.append("only the list's first item is read")
    if name in ("cost", "cleared_price"):
        doubts.append(
            "is it the least that the seller takes?" if name == "cost" else "is it what the buyer is charged?"
        )
    path, examples = path_of(tuple(0 if step == EACH else step for step in steps)), list(dict.fromkeys(values))[:2]
    return Guess(path, examples, unit, (*filter(None, [_ONLY_IF.get(name)]), *doubts), name not in _ONLY_IF)


def _columns(documents: Sequence[Document]) -> dict[Steps, list[str]]:
    columns = defaultdict(list)
    for document in documents:
        for steps, text in _leaves(document):
            columns[steps].append(text)
    return dict(columns)


def _leaves(value: object, steps: Steps = ()) -> Iterator[tuple[Steps, str]]:
    """As the text that a source would see."""
    if isinstance(value, Mapping | list) and len(steps) < _DEEPEST:
        inside = value.items() if isinstance(value, Mapping) else ((EACH, each) for each in value[:_LISTED_ITEMS])
        for step, inner in inside:
            yield from _leaves(inner, (*steps, step))
    elif isinstance(value, msgspec.Raw):
        yield steps, bytes(value).decode()
    elif value is not None and value != "" and not isinstance(value, Mapping | list):
        yield steps, json.dumps(value) if isinstance(value, bool) else str(value)


def _words(steps: Steps) -> str:
    return " ".join(words_in(step) for step in steps if isinstance(step, str))


def _is_amount(steps: Steps, values: list[str]) -> bool:
    numbers = sum(as_micros(each) is not None or each.isdigit() for each in values)
    return 2 * numbers > len(values) and not _NOT_MONEY.search(_words(steps[-1:]))


def _is_bid_price(steps: Steps, values: list[str]) -> bool:
    words = _words(steps)
    return "floor" not in words and bool(re.search("|".join(CLUES["price"]), words)) and _is_amount(steps, values)


def _is_name(steps: Steps, values: list[str]) -> bool:
    is_other = any(each in ("true", "false") or re.fullmatch(r"-?[0-9]+\.[0-9]+", each) for each in values)
    return not is_other and not looks_like_money(path_of(steps), values[0])


def _time_unit(value: str) -> str | None:
    seconds = (
        {unit: int(value.partition(".")[0]) // 10**places for unit, places in TIME_UNITS.items()}
        if _is_epoch(value)
        else {}
    )
    return next((unit for unit, each in seconds.items() if YEAR_2000_SECONDS <= each < YEAR_2100_SECONDS), None)


def _is_epoch(value: str) -> bool:
    return bool(re.fullmatch(r"[0-9]{1,20}(\.[0-9]*)?", value))


def _is_time(value: str) -> bool:
    with suppress(Rejection):
        return bool(_time_unit(value) if _is_epoch(value) else read_time(value))
    return False
