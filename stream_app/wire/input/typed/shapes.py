"""A msgspec type that grows with the keys that a producer's records turn out to have.

The type forbids any other key. So a record that it decodes has only keys that were found to be fields or to be idle,
and what has been learned changes only the speed.
"""

import re
import threading
from collections.abc import Callable, Iterable, Iterator
from types import GenericAlias
from typing import Annotated, Any, NamedTuple

import msgspec

from stream_app.support.memo import memoized
from stream_app.wire.input.limits import MAX_TEXT_LENGTH
from stream_app.wire.input.records.names import plain
from stream_app.wire.input.records.signals import Signal, signal_of
from stream_app.wire.input.records.wrappers import TYPE_TAG

# As it reads under any key: with no space around it, and no database's word for null.
Name = Annotated[str, msgspec.Meta(max_length=MAX_TEXT_LENGTH, pattern=r"(?s)^(?!(null|NULL|\\N)\Z)\S(.*\S)?\Z")]
_NEVER_IDLE = re.compile(r"revshare.*|headers|schema|seconds|scale|valid|present|hasvalue")
_MOST_KEYS = 500


class Member(NamedTuple):
    """What a key is. With an `inner` shape, `kind` makes the value's type from that shape's struct."""

    attribute: str = ""  # none for a key that is not read
    kind: Any = msgspec.Raw
    inner: "Shape | None" = None


IDLE = Member()


def list_of(kind: Any) -> Any:
    return GenericAlias(list, kind)


def one(attribute: str, shape: "Shape") -> Member:
    return Member(attribute, lambda struct: struct | None, shape)


def many(attribute: str, shape: "Shape") -> Member:
    return Member(attribute, list_of, shape)


def idle_if(holds: Callable[[object], bool]) -> Member:
    return Member("", type("Checked", (), {"holds": staticmethod(holds)}))


def idle_signal(key: str, harmless: tuple[Signal | None, ...]) -> Member:
    def holds(value: object) -> bool:
        is_kind = isinstance(value, str) and value.startswith(("impression", "/openrtb2/", "bidWon", "adRender"))
        return not (is_kind or isinstance(value, dict | list)) and signal_of(key, value) in harmless

    return idle_if(holds)


class Shape:
    """One kind of object. `member_of` says None of a key that only the forgiving reader can judge."""

    def __init__(self, attributes: Iterable[str], member_of: Callable[[str], Member | None]) -> None:
        self._attributes, self._member_of = tuple(attributes), memoized(member_of)
        self._members: dict[str, Member] = {}
        self.keys: dict[str, str] = {}  # by attribute; the first spelling that was seen keeps it

    def new_keys(self, value: Any) -> Iterator[tuple["Shape", str, Member | None]]:
        for each in value if isinstance(value, list) else [value]:
            for key, inside in each.items() if isinstance(each, dict) else ():
                if (member := self._members.get(key)) is None:
                    is_odd = (
                        _NEVER_IDLE.fullmatch(plain(key)) or TYPE_TAG.fullmatch(key) or re.search(r'[^ -~]|["\\.]', key)
                    )
                    member = None if is_odd else self._member_of(key)
                    yield self, key, None if member and member.attribute in self.keys else member
                if member and member.inner:
                    yield from member.inner.new_keys(inside)

    def add(self, key: str, member: Member) -> None:
        if not member.attribute or self.keys.setdefault(member.attribute, key) == key:
            self._members[key] = member

    def struct(self) -> Any:
        """An attribute is UNSET where the object lacks its key."""
        fields = {attribute: (f"unseen.{attribute}", Any) for attribute in self._attributes}
        for index, (key, (attribute, kind, inner)) in enumerate(self._members.items()):
            fields[attribute or f"idle{index}"] = key, kind(inner.struct()) if inner else kind
        return msgspec.defstruct(
            "Shaped",
            [(name, kind, msgspec.UNSET) for name, (_, kind) in fields.items()],
            rename={name: key for name, (key, _) in fields.items()},
            forbid_unknown_fields=True,
            gc=False,
        )


class LearningDecoder:
    def __init__(self, shape: Shape) -> None:
        self._shape, self._lock, self._room = shape, threading.Lock(), _MOST_KEYS
        self._decoder: msgspec.json.Decoder[Any] | None = None

    def decode(self, value: bytes) -> Any:
        """None for a record of another shape."""
        try:
            return self._decoder and self._decoder.decode(value)
        except (msgspec.MsgspecError, ValueError):
            return None

    def learn(self, document: object) -> None:
        """Unless it has a key that would keep it from being decoded anyway."""
        with self._lock:
            found: dict[tuple[Shape, str], Member] = {}
            for shape, key, member in self._shape.new_keys(document):
                if member is None or len(found) >= self._room:
                    return
                found[shape, key] = member
            for (shape, key), member in found.items():
                shape.add(key, member)
            if found:
                self._room -= len(found)
                self._decoder = msgspec.json.Decoder(self._shape.struct(), dec_hook=_checked)


def _checked(kind: Any, value: object) -> object:
    if not kind.holds(value):
        raise ValueError
    return kind()
