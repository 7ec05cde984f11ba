"""The files that every page has. Chart.js is shipped in the package, beside its licence, so that pages work offline."""

from pathlib import Path

_HERE = Path(__file__).parent

CHART_LIBRARY = _HERE.parent / "vendor" / "chart.umd.min.js"
THEME = _HERE / "theme.css"
MODULES = (_HERE / "text.js", _HERE / "elements.js", _HERE / "charts.js")  # each imports only from those before it
