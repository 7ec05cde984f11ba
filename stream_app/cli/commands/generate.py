"""revshare generate"""

import sys
from pathlib import Path
from typing import Annotated

from typer import Option

from stream_app.cli.options import Buyers
from stream_app.cli.terminal import notify, progress_bar


def generate(
    out: Annotated[Path, Option(metavar="FILE", help="The JSON Lines file to write, or - for standard output.")],
    auctions: Annotated[int, Option(metavar="N", help="Auctions in all.")] = 200_000,
    sellers: Annotated[int, Option(metavar="N", help="Sellers, each with its own price level.")] = 20,
    days: Annotated[float, Option(metavar="N", help="Days from 2026-01-05 UTC. May be a fraction.")] = 2,
    seed: Annotated[int, Option(metavar="N", help="The same seed and options give the same file.")] = 0,
    thickness: Annotated[float, Option(metavar="X", help="Mean bids per auction.")] = 4,
    cost_level: Annotated[float, Option(metavar="X", help="The median cost over the median bid.")] = 1,
    cost_quality: Annotated[float, Option(metavar="X", help="How closely costs follow item quality, 0 to 1.")] = 0,
    drift: Annotated[float, Option(metavar="X", help="The change in bids: -0.25 is a fall of 25%.")] = 0,
    drift_from: Annotated[float, Option(metavar="X", help="The fraction of the log at which the drift starts.")] = 0,
    drift_until: Annotated[float, Option(metavar="X", help="The fraction at which it is complete.")] = 1,
    wave: Annotated[float, Option(metavar="X", help="The daily swing in bids: 0.3 is 30% either way.")] = 0,
    wave_peak: Annotated[float, Option(metavar="HOUR", help="When the wave is highest, UTC.")] = 6,
    waves: Annotated[int, Option(metavar="N", help="How many peaks a day has.")] = 1,
    cost_spread: Annotated[float, Option(metavar="X", help="How much a seller's costs vary: 0 is one cost.")] = 0.3,
    segments: Annotated[int, Option(metavar="N", help="Segments, with bids from half to twice the usual.")] = 1,
    buyers: Buyers = None,
    skew: Annotated[float, Option(metavar="X", help="Sellers' sizes: 0 is equal, 1 is Zipf's law.")] = 1,
    largest_share: Annotated[float | None, Option(metavar="X", help="One seller's fraction of all auctions.")] = None,
) -> None:
    """Write a synthetic market."""
    from stream_app.logs.synthetic import Market, market_lines, write_market

    market = Market(
        auctions=auctions,
        sellers=sellers,
        days=days,
        seed=seed,
        thickness=thickness,
        cost_level=cost_level,
        cost_quality=cost_quality,
        drift=drift,
        drift_from=drift_from,
        drift_until=drift_until,
        wave=wave,
        wave_peak=wave_peak,
        waves=waves,
        cost_spread=cost_spread,
        segments=segments,
        buyers=buyers,
        skew=skew,
        largest_share=largest_share,
    )
    if out == Path("-"):
        sys.stdout.buffer.writelines(market_lines(market))
        return
    with progress_bar("Generating", auctions) as advance:
        write_market(market, out, advance)
    notify(f"Wrote {auctions:,} synthetic auctions to {out}")
