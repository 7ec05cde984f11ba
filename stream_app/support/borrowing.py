"""Kernels that only borrow their arrays.

numba counts references to each array that a call passes on, atomically, and cannot drop the counting where a loop has
many exits. In a scanner that takes most of the time.
"""

from collections.abc import Callable
from typing import Any, TypeVar, cast

import numba
from numba import types
from numba.core import cgutils
from numba.extending import intrinsic

from stream_app.support.kernel_cache import keep_compiled

_Function = TypeVar("_Function", bound=Callable[..., Any])


def borrowing(function: _Function) -> _Function:
    """As `inlined`, for a function that makes no array and returns none."""
    compiled = numba.njit(nogil=True, error_model="numpy", forceinline=True, _nrt=False)(function)
    keep_compiled(compiled, function)
    return cast(_Function, compiled)


@intrinsic  # type: ignore[untyped-decorator]
def borrowed(_: Any, kind: Any) -> Any:
    """For a kernel that does make arrays: an argument, with all in it uncounted. It must not be kept or returned."""
    return kind(kind), lambda context, builder, _, arguments: _uncounted(context, builder, kind, arguments[0])


def _uncounted(context: Any, builder: Any, kind: Any, value: Any) -> Any:
    if isinstance(kind, types.BaseTuple):
        for index, member in enumerate(kind):
            own = _uncounted(context, builder, member, builder.extract_value(value, index))
            value = builder.insert_value(value, own, index)
    elif isinstance(kind, types.Array | types.ListType):
        fields = cgutils.create_struct_proxy(kind)(context, builder, value=value)
        fields.meminfo = cgutils.get_null_value(fields.meminfo.type)
        return fields._getvalue()
    return value
