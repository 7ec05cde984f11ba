"""Which column holds which field."""

import re
from collections.abc import Mapping, Sequence

from stream_app.engine.field_paths import AUCTION_FIELDS, FIELDS
from stream_app.wire.input.exchanges.openrtb_bids import REQUEST_KEYS
from stream_app.wire.input.records.envelopes import WRAPPERS
from stream_app.wire.input.records.names import AMOUNTS, LAST_RESORT, OWN, RARE, USUAL, meaning, plain, units_beside
from stream_app.wire.input.records.signals import is_signal_key

_LAYOUTS = ({"bids"}, {"top_bid", "second_bid"}, {"cleared_buyer", "cleared_price"}, {"buyer", "price"})
_OF_ANY_LAYOUT = {*AUCTION_FIELDS} - {"bids"}
_TAKES_THE_FIRST = (
    "slot",
    "segment",
    "arm",
    "status",
    "offer",
    "cleared_price",
)  # two such columns must not stop a log that does not use them
# What a table only passes on, under its header, to the reader of records.
EXTRA = "extra "
OF_A_BID = {"seat", "buyer", "deal", "deal_floor", "deal_price", "deal_type", "deal_floor_currency"}
OF_AN_AUCTION = {"unit", "multiplier", "first_price", "second_price", "cleared", "scale"}
FILLED_IN = ("cost", "reserve", "pricing")  # from their other columns, where a row leaves the first empty
HOLDERS = {*WRAPPERS[: WRAPPERS.index("source")], *REQUEST_KEYS, "json"}  # of whole records
_LISTED_HEADERS = 40
NO_COST = "no column for cost, so the contract's default_cost applies; name one with --column cost=HEADER"

Columns = dict[str, int]  # each field's position among the headers


class HeaderError(Exception):
    """The headers do not say where the fields are."""


def field_named(name: str) -> str | None:
    """For the FIELD of --column, which may be any of its names."""
    field = found.field if (found := meaning(name)) else plain(name)
    return "buyer" if field == "seat" else field if field in FIELDS else None


def matching(headers: Sequence[str], wanted: str) -> list[int]:
    def bare(header: str) -> str:
        return plain(re.sub(r"(?i)[(\[]\s*usd\s*[)\]]", "", header))

    exact = [at for at, header in enumerate(headers) if header == wanted]
    return exact or [at for at, header in enumerate(headers) if bare(header) == bare(wanted)] if wanted else []


def candidates(headers: Sequence[str], chosen: Mapping[str, str]) -> dict[str, list[int]]:
    """The columns that could hold each field, the likeliest first. `chosen` overrules the usual names."""
    found = {field: matches for field, wanted in chosen.items() if (matches := matching(headers, wanted))}
    taken = {at for matches in found.values() for at in matches}
    named = [(name, at) for at, header in enumerate(headers) if at not in taken and (name := meaning(header))]
    for name, at in sorted(named, key=lambda each: (each[0].rank, each[0].order * (each[0].rank > USUAL))):
        # An empty choice turns off a field's other names, and a slot altogether.
        if name.field not in chosen or (not chosen[name.field] and name.rank == OWN and name.field != "slot"):
            found.setdefault(name.field, []).append(at)
    return found


def header_row(rows: Sequence[Sequence[str]], chosen: Mapping[str, str]) -> tuple[tuple[int, int], int]:
    """The score and the index of the row that looks most like the header, which need not be the first."""
    scores = [(len(candidates(row, chosen)), sum(map(bool, row))) for row in rows]
    most_fields = max(scores, default=(0, 0))[0]
    best = max((score for score in scores if score[0] == most_fields), default=(0, 0))
    return best, scores.index(best) if scores else 0


def rank_of(header: str) -> int:
    return name.rank if (name := meaning(header)) else OWN


def locate(headers: Sequence[str], chosen: Mapping[str, str]) -> tuple[Columns, list[str]]:
    """The columns of one layout, and what the user should know about that choice."""
    found, notes = candidates(headers, chosen), list[str]()
    for field, wanted in chosen.items():
        if wanted and field not in found and not ("bids" in found and field in ("buyer", "price", "status")):
            raise HeaderError(f"no column is named {wanted!r}; {listed(headers)}")
    has_buyer = "buyer" in chosen or any(rank_of(headers[at]) < LAST_RESORT for at in found.get("buyer", ()))
    if "seat" in found and not has_buyer:
        found["buyer"] = found.pop("seat")
    layout = _layout(headers, found, chosen)
    if missing := [field for field in ("id", "seller", *sorted(layout)) if field not in found]:
        flag = f"--column {missing[0]}=HEADER"
        raise HeaderError(f"no column for {', '.join(missing)} (name one with {flag}); {listed(headers)}")
    wanted_fields = _OF_ANY_LAYOUT | layout | ({"buyer", "second_buyer"} if "top_bid" in layout else {"status"})
    wanted_fields |= {f"{field}_currency" for field in wanted_fields & set(AMOUNTS)}
    columns = {
        field: _choose(field, matches, headers, field in chosen, notes)
        for field, matches in found.items()
        if field in wanted_fields
    }
    for field in columns.keys() & AMOUNTS:
        if units := units_beside(nanos := headers[columns[field]], headers):
            raise HeaderError(f"{units!r} and {nanos!r} seem to be two parts of the {field}; add them up in one column")
    if "slot" not in chosen:
        _find_slot(columns, headers, "price" in layout)
    extra = _extra_columns(columns, headers, found, chosen)
    if (
        "cost" not in columns
        and "cost" not in chosen
        and layout
        and len(columns) + len(extra) < sum(map(bool, headers))
    ):
        notes.append(NO_COST)
    return columns | {f"{EXTRA}{at}": at for at in extra}, notes


def _layout(headers: Sequence[str], found: dict[str, list[int]], chosen: Mapping[str, str]) -> set[str]:
    def fit(fields: set[str]) -> tuple[bool, int, bool, int]:
        present = fields & found.keys()
        is_usual = all(rank_of(headers[found[field][0]]) < RARE for field in present - {"buyer"})
        return present == fields, len(fields & chosen.keys()), bool(present) and is_usual, len(present)

    names = set(map(plain, headers))
    if (
        "type" in names
        and names.isdisjoint(HOLDERS)
        and found.keys().isdisjoint(set.union(*_LAYOUTS) - {"cleared_price"})
    ):
        return set()  # impressions
    # What was cleared stands in for the bids only where the table has none.
    layout = max(_LAYOUTS, key=lambda fields: (fit(fields)[0], "cleared_buyer" not in fields, fit(fields)))
    return layout if layout & found.keys() else _LAYOUTS[-1]


def _choose(field: str, matches: list[int], headers: Sequence[str], is_chosen: bool, notes: list[str]) -> int:
    rivals = [at for at in matches if is_chosen or rank_of(headers[at]) < RARE]
    if field in AMOUNTS and not rivals:  # different names, and not one name in two units, may be different amounts
        rare = {name.order: at for at in reversed(matches) if (name := meaning(headers[at])) and name.rank == RARE}
        rivals = sorted(rare.values())
    if len(rivals) > 1 and field not in _TAKES_THE_FIRST:
        names, flag = " or ".join(repr(headers[at]) for at in rivals), f"--column {field}=HEADER"
        if is_chosen or rank_of(headers[rivals[0]]) == rank_of(headers[rivals[1]]):
            raise HeaderError(f"{field} could be the column {names}; choose with {flag}")
        notes.append(f"{field} could be {names}, and is read from {headers[rivals[0]]!r}; {flag} changes that")
    return matches[0]


def _find_slot(columns: Columns, headers: Sequence[str], has_one_bid_a_row: bool) -> None:
    if has_one_bid_a_row and "slot" in columns and plain(headers[columns["slot"]]) == "transactionid":
        del columns["slot"]  # more likely each bid's own
    for at, header in enumerate(headers):
        if plain(header) == "impressionid" and at not in columns.values():
            columns.setdefault("slot", at)


def _extra_columns(
    columns: Columns, headers: Sequence[str], found: dict[str, list[int]], chosen: Mapping[str, str]
) -> list[int]:
    """Takes the buyer's column out of `columns` where it has to be read together with the seat's."""
    fields = OF_AN_AUCTION | OF_A_BID - {"buyer", "seat"}
    if "price" in columns and "seat" in found and "buyer" not in chosen and rank_of(headers[columns["buyer"]]) > OWN:
        fields |= {"buyer", "seat"}
        del columns["buyer"]
    extra = [found[field][0] for field in sorted(fields & found.keys())]
    extra += [at for field in FILLED_IN for at in found.get(field, ())[1:]]
    if "status" not in chosen:
        extra += [at for at, header in enumerate(headers) if is_signal_key(header) and at not in columns.values()]
    return extra


def listed(headers: Sequence[str]) -> str:
    names = [repr(header[:40]) for header in headers if header]
    return "the headers are " + (", ".join(names[:_LISTED_HEADERS]) or "empty") + ", …" * (len(names) > _LISTED_HEADERS)
