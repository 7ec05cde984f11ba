"""A cache for what follows from users' keys. Unlike `lru_cache` it is bounded in bytes, whatever they send."""

from collections.abc import Callable, Hashable
from typing import Generic, TypeVar

_Key = TypeVar("_Key", bound=Hashable)
_Value = TypeVar("_Value")
_MOST_CHARACTERS, _LONGEST_KEY = 2**20, 2**13


class _Memo(dict[_Key, _Value], Generic[_Key, _Value]):
    def __init__(self, function: Callable[[_Key], _Value]) -> None:
        self._function, self._characters = function, 0

    def __missing__(self, key: _Key) -> _Value:
        value = self._function(key)
        if (size := len(repr(key)) + 100) <= _LONGEST_KEY:
            if self._characters > _MOST_CHARACTERS:
                self.clear()
                self._characters = 0
            self[key], self._characters = value, self._characters + size
        return value


def memoized(function: Callable[[_Key], _Value]) -> Callable[[_Key], _Value]:
    return _Memo(function).__getitem__
