"""Dynamic revenue sharing for auctions. The names in `__all__` are the public API; every module is private."""

import importlib
import sys
from types import ModuleType
from typing import TYPE_CHECKING

from stream_app.support.errors import RevshareError

__all__ = ["Engine", "Results", "RevshareError", "backtest", "offer", "quote", "reserve_micros", "settle"]

if TYPE_CHECKING:
    from stream_app.api.backtesting import backtest
    from stream_app.api.quoting import offer, quote, reserve_micros
    from stream_app.api.settling import Engine, Results, settle
else:
    _MODULES = {"backtest": "backtesting", "offer": "quoting", "quote": "quoting", "reserve_micros": "quoting"}

    def __getattr__(name: str) -> object:
        """Loads each name on first use, so that `quote` brings in neither numpy nor the compiler."""
        if name not in __all__:
            raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
        globals()[name] = getattr(importlib.import_module(f"stream_app.api.{_MODULES.get(name, 'settling')}"), name)
        return globals()[name]

    def __dir__() -> list[str]:
        return __all__

    class _Package(ModuleType):
        def __setattr__(self, name: str, value: object) -> None:
            """Importing the folder `backtest` would otherwise put it in the place of the public function."""
            if name not in __all__ or not isinstance(value, ModuleType):
                super().__setattr__(name, value)

    sys.modules[__name__].__class__ = _Package
