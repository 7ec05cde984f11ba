"""Keeps compiled kernels in the user's cache. This is the one place that relies on numba's internals.

numba's own cache refuses a folder that it cannot write to, even one that holds all that is needed. It also notices a
change to a kernel's own file only, and would keep stale copies of what that imports.
"""

import functools
import hashlib
import re
from collections.abc import Callable
from contextlib import suppress
from pathlib import Path
from typing import Any

import numba
from numba.core import caching, config

from stream_app.support.cache import cache_dir

_IMPORT = re.compile(r"^from (stream_app\.[\w.]+) import", re.MULTILINE)


def keep_compiled(dispatcher: Any, function: Callable[..., Any]) -> None:
    dispatcher._cache = _Cache(function)


class _Locator(caching.UserProvidedCacheLocator):
    def __init__(self, function: Callable[..., Any], file: str) -> None:
        self._lineno, self._stamp = function.__code__.co_firstlineno, _fingerprint(Path(file))
        folder = "checked-kernels" if config.BOUNDSCHECK else "kernels"
        # By version too, or two environments would keep overwriting each other's kernels.
        self._cache_path = str(cache_dir() / folder / numba.__version__ / self._stamp)

    def get_source_stamp(self) -> str:
        return self._stamp

    @classmethod
    def from_function(cls, py_func: Callable[..., Any], py_file: str) -> "_Locator":
        return cls(py_func, py_file)


class _Storage(caching.CompileResultCacheImpl):
    _locator_classes = [_Locator]  # noqa: RUF012


class _Cache(caching.FunctionCache):
    """What cannot be read is compiled, and what cannot be written is compiled again at the next start."""

    _impl_class = _Storage

    def _guard_against_spurious_io_errors(self) -> suppress:
        return suppress(OSError)


@functools.cache
def _fingerprint(file: Path) -> str:
    source, root = file.read_text(encoding="utf-8"), Path(__file__).parents[2]
    imported = (root.joinpath(*name.split(".")).with_suffix(".py") for name in _IMPORT.findall(source))
    name = file.resolve().as_posix().rpartition("/stream_app/")[2]  # a kernel is loaded by its module's name
    return hashlib.sha256((name + source + "".join(map(_fingerprint, imported))).encode()).hexdigest()[:16]
