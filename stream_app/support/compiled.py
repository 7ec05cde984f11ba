"""Compiles the hot loops with numba, once per version of their source."""

from collections.abc import Callable
from typing import Any, TypeVar, cast

import numba
import numpy as np
from numba.extending import register_jitable
from numpy.typing import NDArray

from stream_app.support.kernel_cache import keep_compiled
from stream_app.support.portable import unregistered

Ints = NDArray[np.int64]
Floats = NDArray[np.float64]
Bytes = NDArray[np.uint8]
Records = NDArray[Any]
Record = Any  # one element of a structured array; kernels read its fields as attributes

_Function = TypeVar("_Function", bound=Callable[..., Any])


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
    compiled = numba.njit(nogil=True, error_model="numpy", **options)(function)
    keep_compiled(compiled, function)
    return cast(_Function, compiled)
