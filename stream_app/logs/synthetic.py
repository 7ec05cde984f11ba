"""A synthetic market as JSON Lines, or as the engine's columns. The same settings give the same auctions."""

import io
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import TYPE_CHECKING

import numpy as np
import polars as pl
import pyarrow as pa

from stream_app.logs.synthetic_market import Block, Market, draw_blocks

if TYPE_CHECKING:
    from stream_app.engine.inputs import Auctions

__all__ = ["Market", "market_auctions", "market_lines", "write_market"]


def market_lines(market: Market) -> Iterator[bytes]:
    """Blocks of whole lines, in time order."""
    for block in draw_blocks(market):
        bids = pl.DataFrame({"buyer": _buyer_names(block), "price": block.prices}).to_struct().to_arrow()
        bid_lists = pa.LargeListArray.from_arrays(np.append(0, np.cumsum(block.bid_counts)), bids)
        names = {"id": _ids(market, block), "seller": _seller_names(market, block)}
        lines = io.BytesIO()
        pl.DataFrame({**names, "ts": block.ts, "cost": block.costs, "bids": pl.Series(bid_lists)}).write_ndjson(lines)
        yield lines.getvalue()


def write_market(market: Market, path: Path, on_progress: Callable[[float], None] = lambda _: None) -> None:
    """`on_progress` is told how many auctions have been written."""
    path.parent.mkdir(parents=True, exist_ok=True)
    written = 0
    with path.open("wb") as file:
        for lines in market_lines(market):
            file.write(lines)
            on_progress(written := written + lines.count(b"\n"))


def market_auctions(market: Market) -> "Auctions":
    """What reading the market's lines would give, without the lines. All of it is held in memory."""
    # The engine's modules load the compiler, which writing a file does not need.
    from stream_app.engine.inputs import AUCTION, Auctions
    from stream_app.logs.arrow_texts import from_series
    from stream_app.market.money import ABSENT
    from stream_app.wire.input.amounts import micros_of
    from stream_app.wire.input.columns import Bids, with_bids

    parts = []
    for block in draw_blocks(market):
        numbers = np.zeros(len(block.ts), AUCTION)
        numbers["ts"], numbers["cost"], numbers["reserve"] = block.ts, micros_of(block.costs), ABSENT
        bids = Bids(block.bid_counts, from_series(_buyer_names(block)).packed, micros_of(block.prices))
        ids, sellers = from_series(_ids(market, block)), from_series(_seller_names(market, block))
        parts.append(with_bids(ids, sellers, numbers, bids, is_first_price=False))
    return Auctions.joined(parts)


def _ids(market: Market, block: Block) -> pl.Series:
    """The seed is part of an id, so that two markets can share a topic without being taken for duplicates."""
    return f"a{market.seed}-" + pl.Series(block.numbers + 1).cast(pl.String)


def _seller_names(market: Market, block: Block) -> pl.Series:
    return "seller-" + pl.Series(block.sellers + 1).cast(pl.String).str.zfill(len(str(market.sellers)))


def _buyer_names(block: Block) -> pl.Series:
    return "dsp-" + pl.Series(block.buyers + 1).cast(pl.String)
