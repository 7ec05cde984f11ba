"""A synthetic market as JSON Lines, or as the engine's columns. The same settings give the same auctions."""

import io
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from itertools import islice, zip_longest
from pathlib import Path
from typing import TYPE_CHECKING, Any

import msgspec
import numpy as np
import polars as pl
import pyarrow as pa
from numpy.typing import NDArray

from stream_app.logs.synthetic.buyers import NO_BID, BuyerKind, bids_of, pricing_of
from stream_app.logs.synthetic.market import Block, Market, draw_blocks
from stream_app.logs.synthetic.rivals import WrapperMarket
from stream_app.market.money import ABSENT, MICROS, grossed_up

if TYPE_CHECKING:
    from stream_app.engine.inputs import Auctions

__all__ = ["Lot", "Market", "lots", "market_auctions", "market_lines", "write_market"]

_USUAL_ALPHA = 200_000


@dataclass(frozen=True)
class Lot:
    """Auctions that wait for their floors. A request is a seller, an id, a cost and a segment."""

    requests: list[tuple[str, str, float, str | None]]
    kind: BuyerKind
    ts: list[int]
    bid_counts: list[int]
    buyers: list[str]
    values: NDArray[np.float64]

    def outcomes(self, floors_micros: Sequence[int], arms: Sequence[str | None] = ()) -> list[dict[str, Any]]:
        """The records of the input topic, once the buyers have seen these floors."""
        floors = np.array(floors_micros) / MICROS
        prices = bids_of(self.kind, self.values, np.repeat(floors, self.bid_counts)).round(6).tolist()
        offers, records = zip(self.buyers, prices, strict=True), []
        for (seller, id, cost, segment), ts, count, floor, arm in zip_longest(
            self.requests, self.ts, self.bid_counts, floors.tolist(), arms
        ):
            bids = [{"buyer": buyer, "price": price} for buyer, price in islice(offers, count) if price != NO_BID]
            record = {"id": id, "seller": seller, "ts": ts, "cost": cost, "bids": bids, "reserve": floor}
            record |= {"pricing": pricing_of(self.kind), "segment": segment, "arm": arm}
            records.append({name: value for name, value in record.items() if value is not None})
        return records


def lots(market: Market, size: int) -> Iterator[Lot]:
    assert market.buyers != "wrapper", "a wrapper's market has prices, and no bids"
    for block in draw_blocks(market):
        segments = _segment_names(block) if market.segments > 1 else [None] * len(block.ts)
        requests = list(
            zip(_seller_names(market, block), _ids(market, block), block.costs.tolist(), segments, strict=True)
        )
        buyers, edges = _buyer_names(block).to_list(), np.append(0, np.cumsum(block.bid_counts))
        for start in range(0, len(requests), size):
            rows, bids = slice(start, start + size), slice(edges[start], edges[min(start + size, len(requests))])
            yield Lot(
                requests[rows],
                market.buyers or "open",
                block.ts[rows].tolist(),
                block.bid_counts[rows].tolist(),
                buyers[bids],
                block.prices[bids],
            )


def market_lines(market: Market) -> Iterator[bytes]:
    """Blocks of whole lines, in time order. Buyers who see the floor are shown the cost-plus one.

    A wrapper gets offers at a fixed take, and an impression may come a moment after its place.
    """
    if market.buyers == "wrapper":
        wrapper = WrapperMarket.of(market)
        for wins in wrapper.lots(10_000):
            yield msgspec.json.Encoder().encode_lines(wrapper.at_a_fixed_take(wins, _USUAL_ALPHA))
        return
    if market.buyers:
        for lot in lots(market, 10_000):
            floors = [grossed_up(round(cost * MICROS), _USUAL_ALPHA) for _, _, cost, _ in lot.requests]
            yield msgspec.json.Encoder().encode_lines(lot.outcomes(floors))
        return
    for block in draw_blocks(market):
        bids = pl.DataFrame({"buyer": _buyer_names(block), "price": block.prices}).to_struct().to_arrow()
        bid_lists = pa.LargeListArray.from_arrays(np.append(0, np.cumsum(block.bid_counts)), bids)
        names = {"id": _ids(market, block), "seller": _seller_names(market, block)}
        names |= {"segment": _segment_names(block)} if market.segments > 1 else {}
        lines = io.BytesIO()
        pl.DataFrame({**names, "ts": block.ts, "cost": block.costs, "bids": pl.Series(bid_lists)}).write_ndjson(lines)
        yield lines.getvalue()


def write_market(market: Market, path: Path, on_progress: Callable[[float], None] = lambda _: None) -> None:
    """`on_progress` is told how many auctions have been written."""
    if market.buyers == "wrapper":
        WrapperMarket.of(market)  # its refusal should leave the file as it was
    path.parent.mkdir(parents=True, exist_ok=True)
    written = 0
    with path.open("wb") as file:
        for lines in market_lines(market):
            file.write(lines)
            on_progress(written := written + lines.count(b'"bids":'))


def market_auctions(market: Market) -> "Auctions":
    """What reading the market's lines would give, without the lines. All of it is held in memory."""
    # The engine's modules load the compiler, which writing a file does not need.
    from stream_app.engine.inputs import UNCHECKED, Auctions, blank_auctions
    from stream_app.logs.arrow_texts import from_series
    from stream_app.support.texts import Texts
    from stream_app.wire.input.amounts import micros_of
    from stream_app.wire.input.columns import Bids, with_bids

    parts = []
    for block in draw_blocks(market):
        numbers = blank_auctions(len(block.ts))
        numbers["ts"], numbers["cost"], numbers["reserve"] = block.ts, micros_of(block.costs), ABSENT
        numbers["checked_seq"] = UNCHECKED
        bids = Bids(block.bid_counts, from_series(_buyer_names(block)).packed, micros_of(block.prices))
        ids, sellers = from_series(_ids(market, block)), from_series(_seller_names(market, block))
        segments = from_series(_segment_names(block)) if market.segments > 1 else Texts.blank(len(ids))
        parts.append(with_bids(ids, sellers, segments, Texts.blank(len(ids)), numbers, bids))
    return Auctions.joined(parts)


def _ids(market: Market, block: Block) -> pl.Series:
    """The seed is part of an id, so that two markets can share a topic without being taken for duplicates."""
    return f"a{market.seed}-" + pl.Series(block.numbers + 1).cast(pl.String)


def _seller_names(market: Market, block: Block) -> pl.Series:
    return "seller-" + pl.Series(block.sellers + 1).cast(pl.String).str.zfill(len(str(market.sellers)))


def _buyer_names(block: Block) -> pl.Series:
    return "dsp-" + pl.Series(block.buyers + 1).cast(pl.String)


def _segment_names(block: Block) -> pl.Series:
    return "segment-" + pl.Series(block.segments + 1).cast(pl.String)
