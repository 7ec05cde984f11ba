"""Kernels that only borrow their arrays.

numba counts references to each array that a call passes on, atomically, and cannot drop the counting where a loop has
many exits. In a scanner that takes most of the time.
"""

from collections.abc import Callable
from typing import Any, TypeVar, cast

import numba

from stream_app.support.kernel_cache import keep_compiled

_Function = TypeVar("_Function", bound=Callable[..., Any])


def borrowing(function: _Function) -> _Function:
    """As `inlined`, for a function that makes no array and returns none."""
    compiled = numba.njit(nogil=True, error_model="numpy", forceinline=True, _nrt=False)(function)
    keep_compiled(compiled, function)
    return cast(_Function, compiled)
