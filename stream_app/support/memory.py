"""Gives freed memory back to the system."""

import ctypes
import sys


def give_back_memory() -> None:
    """glibc keeps what is freed between blocks that are in use, unless it is asked. Other allocators need no asking."""
    if sys.platform == "linux" and (trim := getattr(ctypes.CDLL(None), "malloc_trim", None)):
        trim(0)
