"""Gives freed memory back to the system, or keeps it."""

import ctypes
import sys

_TRIM_THRESHOLD, _MMAP_MAX = -1, -4  # of mallopt


def give_back_memory() -> None:
    """glibc keeps what is freed between blocks that are in use, unless it is asked. Other allocators need no asking."""
    if sys.platform == "linux" and (trim := getattr(ctypes.CDLL(None), "malloc_trim", None)):
        trim(0)


def reuse_freed_memory() -> None:
    """glibc maps each large array afresh, which costs a process that makes many of them much time."""
    if sys.platform == "linux" and (set_option := getattr(ctypes.CDLL(None), "mallopt", None)):
        set_option(_MMAP_MAX, 0)
        set_option(_TRIM_THRESHOLD, 2**29)
