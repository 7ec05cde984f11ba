"""Audits a batch in columns. It only vouches: whatever it cannot prove right goes to the auditor record by record."""

from collections.abc import Callable, Iterable
from typing import Any

import numpy as np
import polars as pl

from stream_app.books.audit import facts
from stream_app.books.audit.auditor import Auditor, Run
from stream_app.books.audit.id_index import IdIndex, IdKeys, id_keys
from stream_app.books.ledger import PAID_BY_THE_SALE, Fault, Ledger
from stream_app.books.settlements.columns import ABSENT, AuctionColumns, Batch
from stream_app.books.settlements.formulas import DAY_STEP_MS, day_of, exact_ratio
from stream_app.books.settlements.records import AuditFailure, Entry, Terms, read_entry
from stream_app.books.sums import DAILY, summed
from stream_app.support.compiled import Ints, Records
from stream_app.support.texts import Texts

_MILLION = 1_000_000
_FAR = 2**62


class BatchAudit:
    """Reads the batch and finds each record's id. `post` then audits it."""

    def __init__(self, batch: Batch, ledger: Ledger) -> None:
        self._batch, self._columns = batch, (columns := batch.auctions)
        self.faults: list[Fault] = []
        self._others: dict[int, Entry | AuditFailure] = {}
        names, self._sellers = columns.distinct("seller")
        self._sellers, self._has_id = self._sellers.copy(), columns.is_read.copy()
        self._facts, id_hashes = _facts_of(columns, ledger), columns.text("id").hashes()
        codes, ids = {name: code for code, name in enumerate(names)}, {}
        for row in np.flatnonzero(~columns.is_read).tolist():
            entry = self._others[row] = _read(batch.values.at(row))
            key = b"" if batch.keys is None else batch.keys.at(row)
            self._sellers[row] = codes.setdefault(entry.seller or key.decode(errors="replace"), len(codes))
            if not isinstance(entry, AuditFailure) and (known := facts.id_and_fact(entry, ledger)):
                ids[row], self._facts[row] = known
        self._names, with_id = list(codes), list(ids)
        self._has_id[with_id], id_hashes[with_id] = True, Texts.of(ids.values()).hashes()
        self.rows_with_id = rows = np.flatnonzero(self._has_id)
        self.keys: IdKeys = id_keys(Texts.of(self._names).hashes()[self._sellers[rows]], id_hashes[rows])

    def post(self, auditor: Auditor, index: IdIndex) -> pl.DataFrame:
        """Returns the batch's daily sums."""
        columns, rows = self._columns, self.rows_with_id
        repeats = index.add(self.keys, self._facts[rows], self._batch.offsets[rows])
        earlier = {int(rows[at]): known for at, known in repeats.items()}
        shares, is_right = _check_auctions(columns)
        is_right[list(earlier)] = False

        order = np.sort(self._sellers << 32 | np.arange(len(self._batch))) & 2**32 - 1  # by seller, and stable
        starts, runs = _runs(columns, order, self._sellers, shares, is_right)
        firsts, lengths = order[starts], np.diff(starts, append=len(order))
        numbers = np.zeros(len(starts), np.int64)
        described = self._sellers[firsts], columns.terms_index[firsts], is_right[firsts], firsts
        for at, (seller, terms, is_run, first, run) in enumerate(_rows(described, runs)):
            if is_run and (number := auditor.post_run(self._names[seller], columns.terms[terms], run)):
                numbers[at] = number
            else:
                for row in order[starts[at] : starts[at] + lengths[at]].tolist():
                    self._post_one(auditor, row, earlier.get(row, []))
            if auditor.new_faults:
                self._place_faults(auditor, first)

        periods = np.empty(len(order), np.int64)
        periods[order] = np.repeat(numbers, lengths)
        lines, auditor.lines = auditor.lines, []
        return pl.concat(
            [_daily_sums(columns, periods, auditor.ledger), summed(pl.DataFrame(lines, DAILY, orient="row"))]
        )

    def _post_one(self, auditor: Auditor, row: int, earlier: list[int]) -> None:
        entry = self._others.get(row) or _read(self._batch.values.at(row))
        key = None if self._batch.keys is None else self._batch.keys.at(row)
        if isinstance(entry, AuditFailure):
            auditor.post_unreadable(entry, key)
        else:
            auditor.post(entry, earlier, key)
        if auditor.new_faults:
            self._place_faults(auditor, row)

    def _place_faults(self, auditor: Auditor, row: int) -> None:
        batch = self._batch
        self.faults += auditor.place_faults(batch.place(row), int(batch.offsets[row]), batch.values.at(row))


def _read(value: bytes) -> Entry | AuditFailure:
    try:
        return read_entry(value)
    except AuditFailure as failure:
        return failure


def _rows(columns: Iterable[Records], runs: Iterable[Records]) -> Iterable[tuple[Any, ...]]:
    made = map(Run._make, zip(*(each.tolist() for each in runs), strict=True))
    return zip(*(each.tolist() for each in columns), made, strict=True)


def _by_text(columns: AuctionColumns, key: str, value: Callable[[str], int]) -> Ints:
    distinct, indexes = columns.distinct(key)
    values: Ints = np.array(list(map(value, distinct)), np.int64)[indexes]
    return values


def _facts_of(columns: AuctionColumns, ledger: Ledger) -> Records:
    """As `facts.id_and_fact` gives them."""

    def unsigned(key: str) -> Records:
        return np.maximum(columns[key], 0).view(np.uint64)

    def buyers(key: str) -> Records:
        return _by_text(columns, key, ledger.buyer_code).view(np.uint64)

    seq, known = unsigned("seq"), np.full(len(columns.is_read), facts.UNSOLD, np.uint64)
    if (is_unshown := columns.is_set("unshown")).any():
        won = unsigned("won_price_micros"), unsigned("offer_micros")
        known = np.where(is_unshown, facts.fact(facts.UNSHOWN, buyers("won_by"), seq, 0, *won), known)
    amounts = map(unsigned, ("cost_micros", "price_micros", "payout_micros"))
    return np.where(columns.is_set("sold"), facts.fact(facts.SALE, buyers("winner"), seq, *amounts), known)


def _alpha_millionths(terms: Terms) -> int:
    kept, whole = exact_ratio(terms.alpha)
    return ABSENT if _MILLION % whole else kept * _MILLION // whole


def _check_auctions(columns: AuctionColumns) -> tuple[Ints, Records]:
    """The rules of `checks.check_auction`, with the bank that each record implies. Returns shares, and who passes."""
    cost, price, payout, bank = (columns[f"{name}_micros"] for name in ("cost", "price", "payout", "bank"))
    offer, mu, is_sold = np.maximum(columns["offer_micros"], 0), columns["mu"], columns.is_set("sold")
    alpha = columns.by_terms(_alpha_millionths)
    whole, rest = np.divmod(price, _MILLION)
    share = price - whole * alpha - rest * alpha // _MILLION
    covered = np.maximum(cost, share - (bank - payout + share))
    blend = cost - (cost - share) * mu // 1000

    def has_policy(*names: str) -> Records:
        return columns.by_terms(lambda terms: terms.policy in names).astype(np.bool_)

    is_held_out = _by_text(columns, "arm", "holdout".__eq__) & columns.by_terms(lambda it: it.holdout is not None)
    by_the_sale = has_policy(*PAID_BY_THE_SALE) | columns.is_set("paused") | (is_held_out == 1)
    is_refund, is_prefix = has_policy("refund"), has_policy("prefix")
    due = np.select(
        [by_the_sale, is_refund, is_prefix], [np.maximum(cost, share), blend, np.maximum(covered, blend)], covered
    )

    is_unshown, has_winner = columns.is_set("unshown"), columns.is_set("winner")
    is_right_sale = (
        has_winner
        & ~is_unshown
        & (payout == np.maximum(due, offer))
        & ((mu != ABSENT) | by_the_sale | ~(is_refund | is_prefix))
        & ((price >= columns["reserve_micros"]) | columns.is_set("cleared"))
        & (columns.is_set("offer_above_price") == (offer > price))
        & ((columns["auction_ts"] != ABSENT) | (columns.by_terms(lambda terms: terms.bill_on == "win") == 1))
    )
    is_right = np.where(is_sold, is_right_sale, ~has_winner & (price == 0) & (payout == 0))
    is_right &= (price == payout + columns["fee_micros"]) & (is_unshown | ~columns.is_set("won_by")) & (alpha != ABSENT)
    fits = np.maximum(np.maximum(cost, price), payout) < _FAR // max(len(price), 1000)  # so no sum or product overflows
    return share, is_right & fits & columns.is_read


def _runs(
    columns: AuctionColumns, order: Ints, sellers: Ints, shares: Ints, is_right: Records
) -> tuple[Ints, list[Records]]:
    """Where each run starts in `order`, and a column for each field of `Run`. A doubtful record is a run alone."""
    seq, ts, bank, price, payout = (
        columns[key][order] for key in ("seq", "ts", "bank_micros", "price_micros", "payout_micros")
    )
    is_late, is_sold, share, is_right = (
        columns.is_set("late")[order],
        columns.is_set("sold")[order],
        shares[order],
        is_right[order],
    )
    seller, terms, bank_before = sellers[order], columns.terms_index[order], bank - payout + share
    follows = (seller[1:] == seller[:-1]) & (terms[1:] == terms[:-1]) & (seq[1:] == seq[:-1] + 1)
    follows &= (bank_before[1:] == bank[:-1]) & is_right[1:] & is_right[:-1]
    starts = np.flatnonzero(np.append(True, ~follows))
    flags = (columns.is_set(flag)[order] for flag in ("unshown", "unit_assumed"))
    added = is_sold, *flags, price, payout, columns["cost_micros"][order] * is_sold, share
    takes = np.divide(price - payout, price, out=np.full(len(price), np.nan), where=price > 0)
    return starts, [
        seq[starts],
        ts[starts],
        bank_before[starts],
        np.maximum.reduceat(ts, starts),
        np.minimum.reduceat(np.where(is_late, _FAR, ts), starts),
        np.maximum.reduceat(np.where(is_late, ts, -_FAR), starts),
        np.diff(starts, append=len(order)),
        *(np.add.reduceat(each, starts, dtype=np.int64) for each in added),
        np.fmin.reduceat(takes, starts),
        np.fmax.reduceat(takes, starts),
    ]


def _days(columns: AuctionColumns, rows: Ints) -> Ints:
    zones = sorted({terms.time_zone for terms in columns.terms if terms})
    zone = columns.by_terms(lambda terms: zones.index(terms.time_zone))[rows]
    keys = columns["ts"][rows] // DAY_STEP_MS * len(zones) + zone
    distinct = np.unique(keys[np.flatnonzero(np.diff(keys, prepend=ABSENT))])
    days = [day_of(key // len(zones) * DAY_STEP_MS, zones[key % len(zones)]) for key in distinct.tolist()]
    return np.array(days, np.int64)[distinct.searchsorted(keys)]


def _daily_sums(columns: AuctionColumns, periods: Ints, ledger: Ledger) -> pl.DataFrame:
    """Of the rows that were posted in runs, which are those with a period."""
    rows, (segments, segment) = np.flatnonzero(periods), columns.distinct("segment")
    keys = {"period": periods[rows], "day": _days(columns, rows), "segment": segment[rows]}
    keys["buyer"] = _by_text(columns, "winner", ledger.buyer_code)[rows]
    values = {"sales": columns.is_set("sold"), "unshown": columns.is_set("unshown")}
    values |= {"revenue": columns["price_micros"], "payouts": columns["payout_micros"]}
    frame = pl.DataFrame(keys | {name: each[rows] for name, each in values.items()}).with_columns(auctions=1)
    sums = summed(frame.cast({pl.Boolean: pl.Int64})).lazy()
    sums = sums.with_columns(segment=pl.lit(pl.Series(segments, dtype=pl.String)).gather(pl.col("segment")))
    given = {name: pl.col(name) if name in frame.columns else pl.lit(0) for name in DAILY}
    return sums.select(given[name].cast(kind).alias(name) for name, kind in DAILY.items()).collect()
