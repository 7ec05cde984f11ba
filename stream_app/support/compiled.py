"""Compiles the hot loops with numba, once per version of their source."""

import functools
import hashlib
import re
from collections.abc import Callable
from pathlib import Path
from typing import Any, TypeVar, cast

import numba
import numpy as np
from numba.extending import register_jitable
from numpy.typing import NDArray

from stream_app.support.cache import cache_dir
from stream_app.support.portable import unregistered

Ints = NDArray[np.int64]
Floats = NDArray[np.float64]
Bytes = NDArray[np.uint8]
Records = NDArray[Any]
Record = Any  # one element of a structured array; kernels read its fields as attributes

_Function = TypeVar("_Function", bound=Callable[..., Any])
_IMPORT = re.compile(r"^from (stream_app\.[\w.]+) import", re.MULTILINE)


def kernel(function: _Function) -> _Function:
    """Compile on first use. It releases the GIL, and checks no overflow, nor bounds unless NUMBA_BOUNDSCHECK=1."""
    return _compiled(function)


def inlined(function: _Function) -> _Function:
    """A small kernel that is called per auction, where a real call would cost more than its body."""
    return _compiled(function, forceinline=True)


def interpreted(function: _Function) -> _Function:
    """The same code as plain Python, whose integers cannot overflow."""
    return cast(_Function, getattr(function, "py_func", function))


def _compiled(function: _Function, **options: bool) -> _Function:
    while unregistered:
        register_jitable(forceinline=True, error_model="numpy")(unregistered.pop())
    config: Any = numba.config
    users_folder = config.CACHE_DIR
    folder = "checked-kernels" if config.BOUNDSCHECK else "kernels"  # numba's cache does not tell the two apart
    config.CACHE_DIR = str(cache_dir() / folder / _fingerprint(function.__module__))
    try:
        return cast(_Function, numba.njit(cache=True, nogil=True, error_model="numpy", **options)(function))
    finally:
        config.CACHE_DIR = users_folder


@functools.cache
def _fingerprint(module: str) -> str:
    """numba notices a change to a kernel's own file only, and would keep stale copies of what it imports."""
    source = Path(__file__).parents[2].joinpath(*module.split(".")).with_suffix(".py").read_text(encoding="utf-8")
    imported = "".join(_fingerprint(name) for name in _IMPORT.findall(source))
    return hashlib.sha256((source + imported).encode()).hexdigest()[:16]
