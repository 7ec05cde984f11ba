"""What must hold for every log. Each check raises `BrokenInvariant`."""

import gc
import random
import sys
from collections import Counter
from itertools import chain, zip_longest
from types import FunctionType, ModuleType
from typing import Any

import msgspec

from scripts.simulation.cluster import BrokenInvariant, Cluster, Entry, Record
from scripts.simulation.scenario import steady_days
from stream_app.books.in_memory import all_periods, audited
from stream_app.engine.state.book import Book
from stream_app.market.denomination import Denomination, Quoted
from stream_app.wire.input.decode import decode

Json = dict[str, Any]
_SETTLING_DAYS = 45  # after so many periods every store that has a cap has reached it


def check_log(log: list[Entry], seed: int) -> tuple[Counter[str], set[str]]:
    """Returns the faults that the log was run under, and the kinds, fields and reasons of what came of it."""
    undisturbed, disturbed = Cluster(), Cluster(random.Random(seed))
    undisturbed.run(log)
    values = list(chain.from_iterable(undisturbed.settlements.values()))
    records: list[Json] = list(map(msgspec.json.decode, values))
    _no_id_is_paid_twice(records)
    _promises_hold(records)
    _nothing_vanishes(log, undisturbed, records)
    _books_balance(values, records)
    disturbed.run(log)
    _equals_undisturbed(disturbed, undisturbed)
    seen = {name for each in records for name in (each["type"], *each)}
    return disturbed.faults, seen | {reason for reason, _ in undisturbed.rejections}


def check_memory(seed: int) -> None:
    cluster, sizes = Cluster(), []
    for day, log in enumerate(steady_days(seed, 2 * _SETTLING_DAYS)):
        cluster.run(log)
        if day in (_SETTLING_DAYS, 2 * _SETTLING_DAYS):
            sizes.append(_footprint(cluster.books[0]))
    assert not cluster.rejections
    if sizes[1] > 1.1 * sizes[0]:
        raise BrokenInvariant(
            "memory", f"{sizes[0]:,} bytes after {_SETTLING_DAYS} periods, and {sizes[1]:,} after twice as many"
        )


def _require(is_true: bool, invariant: str, evidence: object) -> None:
    if not is_true:
        raise BrokenInvariant(invariant, evidence)


def _no_id_is_paid_twice(records: list[Json]) -> None:
    """The simulated auctions have one slot each, so an id with its slot is the same auction as the id without."""
    sales = Counter((each["seller"], each["id"].partition(":")[0]) for each in records if each.get("sold"))
    orders = Counter(
        (each["seller"], each["type"], each.get("sale_seq", each["id"]))
        for each in records
        if each["type"] in ("adjustment", "reversal")
    )
    _require(max((*sales.values(), *orders.values()), default=1) == 1, "paid twice", (sales + orders).most_common(1))


def _promises_hold(records: list[Json]) -> None:
    """Worked out from the sales that stand at each close, apart from the engine's and the audit's own sums."""
    standing: dict[int, tuple[int, int]] = {}
    paid = 0
    for each in records:
        if each.get("sold"):
            share = -(-each["price_micros"] * (10**6 - round(each["alpha"] * 10**6)) // 10**6)
            standing[each["seq"]], paid = (each["cost_micros"], share), paid + each["payout_micros"]
            _require(each["payout_micros"] >= each.get("offer_micros", 0), "offer", each)
        elif each["type"] == "reversal" and standing.pop(each["sale_seq"], None):
            paid += each["payout_micros"]
        elif each["type"] == "close":
            owed = max(sum(cost for cost, _ in standing.values()), sum(share for _, share in standing.values()))
            _require(paid + each["payout_micros"] >= owed, "promises", each)
            standing, paid = {}, 0
    _require(not standing, "promises", "a period was never closed")


def _nothing_vanishes(log: list[Entry], cluster: Cluster, records: list[Json]) -> None:
    """Each auction and impression ends in a settlement, a count or a rejection."""

    def rows_in(values: list[bytes]) -> int:
        return len(decode(values, 2**45).auctions)

    sent = rows_in([msgspec.json.encode(each.value) for each in log if isinstance(each, Record)])
    auctions = [each for each in records if each["type"] == "auction" and "unshown_seq" not in each]
    ended = len(auctions) + sum("auction_ts" in each for each in auctions) + cluster.counted
    ended += rows_in([value for _, value in cluster.rejections.elements()])
    _require(sent == ended, "vanished", f"{sent} auctions and impressions, and {ended} accounted for")


def _books_balance(values: list[bytes], records: list[Json]) -> None:
    books = audited(values)
    _require(not (failures := books.failures()), "audit", [(each.problem, each.record) for each in failures[:1]])
    periods, differences = all_periods(books), Counter[tuple[str, str]]()
    for each in records:
        for side, field in (("payments", "payout_micros"), ("invoices", "price_micros")):
            differences[side, each["currency"]] += (
                Denomination(each["currency"], each["unit"]).real(Quoted(each[field])).nanos
            )
    amounts = {
        "payments": [*(each.amount for each in periods.payments), *(each.carried_out for each in periods.carries)],
        "invoices": [each.charges.due for each in periods.invoices],
    }
    for side, own in amounts.items():
        for amount in own:
            differences[side, amount.currency] -= amount.nanos
    _require(not any(differences.values()), "books", differences)


def _equals_undisturbed(disturbed: Cluster, undisturbed: Cluster) -> None:
    for seller in disturbed.settlements.keys() | undisturbed.settlements.keys():
        for pair in zip_longest(disturbed.settlements[seller], undisturbed.settlements[seller]):
            _require(pair[0] == pair[1], "same settlements", pair)
    differing = (disturbed.rejections - undisturbed.rejections, undisturbed.rejections - disturbed.rejections)
    _require(not any(differing) and disturbed.counted == undisturbed.counted, "same rejections", differing)


def _footprint(book: Book) -> int:
    """The bytes of all that it refers to. Its sellers are packed first, since the arrays of kernels cannot be seen."""
    book.put_all_to_sleep()
    seen, waiting, size = set(), [book], 0
    while waiting:
        if id(each := waiting.pop()) not in seen and not isinstance(each, type | ModuleType | FunctionType):
            seen.add(id(each))
            size += sys.getsizeof(each)
            waiting += () if type(each).__module__.startswith("numba") else gc.get_referents(each)
    return size
