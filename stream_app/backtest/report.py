"""A backtest as one HTML file that opens offline."""

import base64
import re
import zlib
from collections.abc import Iterable, Sequence
from pathlib import Path

import msgspec
from jinja2 import Environment, FileSystemLoader, StrictUndefined

from stream_app.backtest import wording
from stream_app.backtest.results import Backtest, Dual, SellerResult, Trace
from stream_app.market.money import MICROS
from stream_app.market.policies import POLICIES
from stream_app.support.pages.files import CHART_LIBRARY, MODULES, THEME
from stream_app.support.pages.promises import PROMISES

_TEMPLATES = Path(__file__).parent / "templates"
_LISTED_SELLERS = 100
_IMPORT = re.compile(r"^import .*\n", re.MULTILINE)
_METHODS = {
    "naive": "It keeps exactly α of every sale, so its floor is never below cost-plus.",
    "single": "It gives up part of its fee on a sale, where a lower floor earns more that way.",
    "refund": "It sets the lowest floors, and may pay less than the cost on a sale until the close.",
    "prefix": "It discounts floors cautiously, by an amount that is set at each training.",
    "hybrid": "It discounts floors by an amount that is set at each training. If bids then fall, it loses money.",
    "adaptive": "It pays as hybrid does, but corrects its discount after every sale, so it follows bids that move.",
}


def render_report(backtest: Backtest, alpha: float = 0.2, logs: Sequence[Path] = ()) -> str:
    """The answer is given for the α nearest to `alpha`."""
    environment = Environment(loader=FileSystemLoader(_TEMPLATES), autoescape=True, undefined=StrictUndefined)
    modules = "".join(file.read_text(encoding="utf-8") for file in (*MODULES, _TEMPLATES / "report.js"))
    return environment.get_template("report.html").render(
        backtest=backtest,
        words=wording,
        log_names=wording.log_names(logs),
        policies=POLICIES,
        promises=PROMISES,
        methods=_METHODS,
        lead_alpha=wording.nearest_alpha(backtest, alpha),
        listed_sellers=_LISTED_SELLERS,
        plotted=[_plotted(backtest, *case) for case in wording.cases(backtest)],
        theme=THEME.read_text(encoding="utf-8"),
        chart_library=CHART_LIBRARY.read_text(encoding="utf-8"),
        script=_IMPORT.sub("", modules),  # one module, as there are no files to import
    )


def _plotted(backtest: Backtest, alpha: float, currency: str) -> dict[str, object]:
    traces = {trace.seller: trace for trace in backtest.traces if trace.alpha == alpha}
    sweep = [point for point in backtest.sweep if (point.alpha, point.currency) == (alpha, currency)]
    return {
        "currency": currency,
        "policies": POLICIES,
        "sweep": msgspec.to_builtins(sweep),
        "sellers": [
            (dual.seller, _packed(results, dual, traces[dual.seller]))
            for results, dual in wording.seller_rows(backtest, alpha, currency)
            if dual and dual.seller in traces
        ],
    }


def _packed(results: list[SellerResult], dual: Dual, trace: Trace) -> str:
    """Rounded and compressed, since there may be thousands of sellers."""
    plots = {
        "auctions": results[0].auctions,
        "unit": trace.unit,
        "lifts": {
            each.policy: (wording.percent(each.lift.profit), wording.percent_range(each.interval.profit))
            for each in results[1:]
        },
        "costs": _rounded(trace.costs_micros),
        "reserves": {policy: _rounded(own) for policy, own in trace.reserves_micros.items()},
        "banks": {policy: _rounded(own) for policy, own in trace.banks_micros.items()},
        "adaptiveMu": trace.adaptive_mu.tolist(),
        "fittedMu": dual.fitted_mu,
        "training": {"curve": _rounded(dual.training_curve_micros, 7), "lowest": dual.training_minimiser},
        "test": {"curve": _rounded(dual.test_curve_micros, 7), "lowest": dual.test_minimiser},
    }
    return base64.b64encode(zlib.compress(msgspec.json.encode(plots))).decode()


def _rounded(micros: Iterable[float], digits: int = 4) -> list[float]:
    """In whole units."""
    return [float(f"{each / MICROS:.{digits}g}") for each in micros]
