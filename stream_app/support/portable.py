"""Formulas that run both as plain Python, without the compiler being loaded, and inside kernels."""

from collections.abc import Callable
from typing import Any, TypeVar

_Function = TypeVar("_Function", bound=Callable[..., Any])

unregistered: list[Callable[..., Any]] = []  # `compiled.py` tells numba of these before it makes a kernel


def portable(function: _Function) -> _Function:
    unregistered.append(function)
    return function
