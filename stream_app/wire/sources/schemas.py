"""A schema as a registry or a file gives it, and whether it has a path."""

import difflib
import json
from abc import ABC, abstractmethod
from collections.abc import Iterator, Mapping, Sequence
from typing import Any, NamedTuple

from stream_app.support.errors import RevshareError
from stream_app.wire.sources.columns import Decoder
from stream_app.wire.sources.json_format import JsonDecoder, parse_object
from stream_app.wire.sources.paths import EACH, Paths, Step, Steps, path_of

ANY_KEY = "*"  # among a type's members: it is a map, or does not say what it holds
Members = Mapping[Step, Sequence[Any]]  # the types under each key, and under EACH for a list


class BadSchema(RevshareError):
    pass


class Unsupported(Exception):
    """A path leads through a type that cannot be decoded by the batch."""


class SchemaText(NamedTuple):
    """`references` has all that it needs by name, each after those that it needs itself."""

    format: str
    text: str
    references: dict[str, str]


class Schema(ABC):
    format: str
    name: str
    root: Any

    @abstractmethod
    def members(self, kind: Any) -> Members: ...

    @abstractmethod
    def decoder(self, paths: Paths) -> Decoder: ...

    @abstractmethod
    def document(self, value: bytes) -> dict[str, Any]:
        """The whole record, as JSON would hold it. It raises a Rejection."""

    def lacks(self, paths: Paths) -> dict[str, str]:
        """By column, the paths that it does not have, in words."""
        found = {name: self._lack(steps) for name, steps in paths.whole()}
        return {name: lack for name, lack in found.items() if lack}

    def _lack(self, steps: Steps) -> str | None:
        kinds = [self.root]
        for count, step in enumerate(steps):
            members = [self.members(kind) for kind in kinds]
            key = EACH if isinstance(step, int) else step
            kinds = [kind for own in members for kind in own.get(key, own.get(ANY_KEY, ()) if key != EACH else ())]
            if not kinds:
                names = sorted({name for own in members for name in own if isinstance(name, str)})
                where = path_of(steps[:count]) or "the record"
                if key == EACH:
                    return f"{path_of(steps)}: {where} is not a list"
                if not names:
                    is_list = any(EACH in own for own in members)
                    return f"{path_of(steps)}: {where} is " + (
                        "a list; name an item, as in [0]" if is_list else "a value"
                    )
                near = difflib.get_close_matches(str(step), names, 1)
                return f"{path_of(steps)}: " + (
                    f"did you mean {near[0]}?" if near else f"{where} has {', '.join(names)}"
                )
        return None


class JsonSchema(Schema):
    """It serves only to check the paths. What it does not describe may be anything."""

    format, name = "json", "JSON Schema"

    def __init__(self, text: str = "true") -> None:
        try:
            self.root = json.loads(text)
        except ValueError as error:
            raise BadSchema(f"it is not JSON: {error}") from None

    def members(self, kind: Any) -> Members:
        members: dict[Step, list[Any]] = {}
        for each in self._choices(kind, 0):
            if not each.keys() & {"type", "properties", "items", "$ref", "oneOf", "anyOf", "allOf", "enum", "const"}:
                members |= {ANY_KEY: [True], EACH: [True]}
            for name, inner in each.get("properties", {}).items():
                members.setdefault(name, []).append(inner)
            is_open = "object" in each.get("type", ()) and "properties" not in each
            if is_open or each.get("additionalProperties") or each.get("patternProperties"):
                members[ANY_KEY] = [True]
            if "items" in each or "array" in each.get("type", ()):
                members.setdefault(EACH, []).append(each.get("items", True))
        return members

    def _choices(self, kind: Any, depth: int) -> Iterator[dict[str, Any]]:
        if not isinstance(kind, dict) or depth > 20:
            yield {}
            return
        yield kind
        if isinstance(reference := kind.get("$ref"), str):
            target = self.root if reference.startswith("#") else None
            for key in reference.split("/")[1:]:
                target = target.get(key) if isinstance(target, dict) else None
            yield from self._choices(target, depth + 1)
        for inner in (*kind.get("oneOf", ()), *kind.get("anyOf", ()), *kind.get("allOf", ())):
            yield from self._choices(inner, depth + 1)

    def decoder(self, paths: Paths) -> Decoder:
        return JsonDecoder(paths)

    def document(self, value: bytes) -> dict[str, Any]:
        return parse_object(value)
