"""Protobuf: protoc compiles the schema, and ptars decodes a batch by a copy of it that has only the mapped fields."""

import base64
import importlib
import re
import subprocess
import sys
import tempfile
from collections.abc import Iterable, Iterator, Sequence
from contextlib import suppress
from datetime import UTC
from pathlib import Path
from typing import Any

import ptars
import pyarrow as pa
import pyarrow.compute as pc
from google.protobuf import descriptor_pb2, descriptor_pool, message_factory
from google.protobuf.message import DecodeError

from stream_app.engine.rejections import Reason, Rejection
from stream_app.support.packed import Packed
from stream_app.wire.sources.arrow_columns import ArrowDecoder, as_binary, as_undecodable, exact_numeral, spelled
from stream_app.wire.sources.columns import Decoder
from stream_app.wire.sources.paths import EACH, Paths, Steps
from stream_app.wire.sources.schemas import ANY_KEY, BadSchema, Members, Schema, SchemaText

_File, _Field = descriptor_pb2.FileDescriptorProto, descriptor_pb2.FieldDescriptorProto
_IMPORT = re.compile(r"""(?:^|;)\s*import\s+(?:public\s+|weak\s+)?["']([^"']+)["']""", re.MULTILINE)
_COMMENT = re.compile(r"""("(?:[^"\\\n]|\\.)*")|//.*|(?s:/\*.*?\*/)""")
_FILE_NAME = re.compile(r"(?:\w[\w.-]*/)*\w[\w.-]*")
_MAIN = "revshare-schema.proto"
# Confluent's serializers register no reference for these, nor for Google's own.
_CONFLUENT = {
    "confluent/type/decimal.proto": """syntax = "proto3"; package confluent.type;
        message Decimal { bytes value = 1; uint32 precision = 2; int32 scale = 3; }""",
    "confluent/meta.proto": """syntax = "proto3"; package confluent; import "google/protobuf/descriptor.proto";
        message Meta { string doc = 1; map<string, string> params = 2; repeated string tags = 3; }"""
    + "".join(
        f"extend google.protobuf.{kind.title().replace('_', '')}Options {{ Meta {kind}_meta = 1088; }}"
        for kind in ("file", "message", "field", "enum", "enum_value")
    ),
}
_VALUES = re.compile(
    r"google\.protobuf\.(Timestamp|(?!List)\w+Value)|google\.type\.(Money|Decimal)|confluent\.type\.Decimal"
)


class ProtobufFile:
    """A compiled `.proto` file, with all that it imports."""

    def __init__(self, files: Sequence[Any]) -> None:
        self._pool, self._main = descriptor_pool.DescriptorPool(), files[-1]
        try:
            for file in files:
                self._pool.Add(file)
        except TypeError as error:
            raise BadSchema(f"{error}; a descriptor set needs protoc's --include_imports") from None

    @classmethod
    def of_text(cls, schema: SchemaText) -> "ProtobufFile":
        files: dict[str, Any] = {}
        _compile(_MAIN, schema.references | {_MAIN: schema.text}, files)
        return cls(list(files.values()))

    @classmethod
    def of_file(cls, path: Path) -> "ProtobufFile":
        """A descriptor set, or a `.proto` file whose imports are in its folder."""
        if path.suffix == ".proto":
            texts, wanted = dict[str, str](), [path.name]
            while wanted:
                if (name := wanted.pop()) not in texts and (name == path.name or (path.parent / name).is_file()):
                    texts[name] = (path.parent / name).read_text("utf-8-sig", "replace")
                    wanted += _imports(texts[name])
            return cls.of_text(SchemaText("protobuf", texts[path.name], texts))
        with suppress(DecodeError):
            if files := descriptor_pb2.FileDescriptorSet.FromString(path.read_bytes()).file:
                known: dict[str, Any] = {}
                texts = {file.name: base64.b64encode(file.SerializeToString()).decode() for file in files}
                for name in texts:
                    _compile(name, texts, known)
                return cls(list(known.values()))
        raise BadSchema("it is neither a .proto file nor a descriptor set, as protoc --descriptor_set_out writes")

    def message_named(self, name: str | None) -> "ProtobufSchema":
        """A file with one message needs no name."""
        names = [f"{self._main.package}.{each.name}".lstrip(".") for each in self._main.message_type]
        with suppress(KeyError):
            if name or len(names) == 1:
                return ProtobufSchema(self._pool.FindMessageTypeByName((name or names[0]).lstrip(".")))
        raise BadSchema(f"say which of its messages with message = one of {', '.join(names)}")

    def message_at(self, indexes: Sequence[int]) -> "ProtobufSchema":
        """They lead from the file's messages into the nested ones."""
        messages, name = self._main.message_type, self._main.package
        for index in indexes:
            if not 0 <= index < len(messages):
                raise BadSchema(f"it has no message at the indexes {list(indexes)}")
            messages, name = messages[index].nested_type, f"{name}.{messages[index].name}"
        return self.message_named(name)

    def messages(self) -> list["ProtobufSchema"]:
        def within(messages: Any, above: tuple[int, ...]) -> Iterator[tuple[int, ...]]:
            for index, message in enumerate(messages):
                yield (*above, index)
                yield from within(message.nested_type, (*above, index))

        return list(map(self.message_at, within(self._main.message_type, ())))


def _imports(text: str) -> list[str]:
    return _IMPORT.findall(_COMMENT.sub(lambda found: found[1] or " ", text))


def _compile(name: str, texts: dict[str, str], files: dict[str, Any], depth: int = 0) -> None:
    """Adds the file to `files`, after its imports. A text is `.proto` source, or a descriptor in base64."""
    if name in files:
        return
    if depth > 100 or not _FILE_NAME.fullmatch(name):
        raise BadSchema(f"its import {name!r} is no relative path, or imports itself")
    file, text = _File(), texts.get(name, _CONFLUENT.get(name))
    if re.fullmatch(r"google/(protobuf|type)/\w+\.proto", name):
        with suppress(ImportError):
            importlib.import_module(name.removesuffix(".proto").replace("/", ".") + "_pb2").DESCRIPTOR.CopyToProto(file)
    if not file.name and text is None:
        raise BadSchema(f"it imports {name}, which it does not come with")
    if not file.name:
        with suppress(ValueError, DecodeError):
            file = _File.FromString(base64.b64decode(text or "", validate=True))
    for imported in file.dependency if file.ByteSize() else _imports(text or ""):
        _compile(imported, texts, files, depth + 1)
    files[name] = file if file.ByteSize() else _protoc(name, text or "", files.values())
    files[name].name = name


def _protoc(name: str, text: str, imports: Iterable[Any]) -> Any:
    """In a process of its own, since it writes its errors to the process's standard error."""
    with tempfile.TemporaryDirectory() as folder:
        (source := Path(folder, "source", name)).parent.mkdir(parents=True)
        source.write_text(text, "utf-8")
        Path(folder, "in").write_bytes(descriptor_pb2.FileDescriptorSet(file=imports).SerializeToString())
        program = "import sys; from grpc_tools.protoc import main; sys.exit(main(sys.argv))"
        flags = ["-Isource", "--descriptor_set_in=in", "--descriptor_set_out=out", f"source/{name}"]
        done = subprocess.run([sys.executable, "-c", program, *flags], cwd=folder, capture_output=True, text=True)
        if done.returncode:
            errors = [line for line in done.stderr.splitlines() if "warning:" not in line] or ["it failed"]
            raise BadSchema(f"protoc says: {errors[0].removeprefix('source/').replace(_MAIN + ':', 'line ')}")
        return descriptor_pb2.FileDescriptorSet.FromString(Path(folder, "out").read_bytes()).file[-1]


class ProtobufSchema(Schema):
    """A type here is a message's descriptor, a list of one type for a repeated field, or None for any other value."""

    format = "protobuf"

    def __init__(self, message: Any) -> None:
        self.root, self.name = message, message.full_name
        self._class = message_factory.GetMessageClass(message)

    def members(self, kind: Any) -> Members:
        if kind is None or isinstance(kind, list):
            return {EACH: kind} if kind else {}
        if kind.GetOptions().map_entry:
            return {ANY_KEY: [kind.fields_by_name["value"].message_type]}
        return {
            each.name: [[each.message_type] if each.is_repeated and not _is_map(each) else each.message_type]
            for each in kind.fields
        }

    def decoder(self, paths: Paths) -> Decoder:
        return _BatchDecoder(self, paths)

    def document(self, value: bytes) -> dict[str, Any]:
        try:
            return dict(_fields_of(self._class.FromString(value)))
        except (DecodeError, UnicodeDecodeError):
            raise Rejection(Reason.INVALID_RECORD, f"the record is not a Protobuf message {self.name}") from None


def _is_map(field: Any) -> bool:
    return bool(field.message_type and field.message_type.GetOptions().map_entry)


def _fields_of(message: Any) -> Iterator[tuple[str, Any]]:
    for field in message.DESCRIPTOR.fields:
        value = getattr(message, field.name)
        if _is_map(field):
            kind = field.message_type.fields_by_name["value"]
            yield field.name, {str(key): _as_in_json(kind, value[key]) for key in value}
        elif field.is_repeated:
            yield field.name, [_as_in_json(field, each) for each in value]
        elif not field.has_presence or message.HasField(field.name):
            yield field.name, _as_in_json(field, value)


def _as_in_json(field: Any, value: Any) -> Any:
    if field.enum_type:
        return each.name if (each := field.enum_type.values_by_number.get(value)) else value
    if not field.message_type:
        return spelled(value) if isinstance(value, bytes) else value
    members = {each.name: getattr(value, each.name) for each in field.message_type.fields}
    if not _VALUES.fullmatch(field.message_type.full_name):
        return dict(_fields_of(value))
    if "seconds" in members:
        with suppress(ValueError, OverflowError):
            return value.ToDatetime(UTC).isoformat()
        return members
    return exact_numeral(members) if len(members) > 1 else members["value"]


class _BatchDecoder(ArrowDecoder):
    def __init__(self, schema: ProtobufSchema, paths: Paths) -> None:
        super().__init__(schema, paths)
        self._enums: dict[str, Any] = {}
        file = _File(name="mapped.proto", syntax="proto3")
        self._copy(schema.root, list(paths.whole()), file.message_type.add(name="Record"), ".Record")
        (pool := descriptor_pool.DescriptorPool()).Add(file)
        copy = pool.FindMessageTypeByName("Record")
        self._handler = ptars.HandlerPool([copy.file]).get_for_message(copy)

    def _copy(self, message: Any, paths: list[tuple[str, Steps]], copy: Any, name: str) -> None:
        """The fields on these paths. The copy is a tree, also of a message that holds itself."""
        # A path may end at a message of a few values: a wrapper, a time or an amount.
        is_whole = not all(steps for _, steps in paths) and not any(each.message_type for each in message.fields)
        if is_entry := message.GetOptions().map_entry:
            copy.options.map_entry = True
            paths = [(column, ("value", *steps[1:])) for column, steps in paths if steps]
        for field in message.fields:
            inner = [(column, steps[1:]) for column, steps in paths if steps[:1] == (field.name,)]
            if not (inner or is_whole or is_entry):
                continue
            if field.is_repeated and not _is_map(field):
                inner = [(column, steps[1:]) for column, steps in inner if steps]
            own = copy.field.add(name=field.name, number=field.number, type=field.type, json_name=f"f{field.number}")
            own.label = _Field.LABEL_REPEATED if field.is_repeated else _Field.LABEL_OPTIONAL
            if field.type == _Field.TYPE_GROUP:
                raise BadSchema(f"{field.full_name} is a group, which cannot be read")
            if field.message_type:
                nested = copy.nested_type.add(name=field.message_type.name if _is_map(field) else f"M{field.number}")
                own.type_name = f"{name}.{nested.name}"
                self._copy(field.message_type, inner, nested, own.type_name)
            elif field.has_presence and not is_entry:
                own.proto3_optional, own.oneof_index = True, len(copy.oneof_decl)
                copy.oneof_decl.add(name=f"_{field.name}")
            if field.enum_type:
                own.type = _Field.TYPE_INT32
                self._enums |= {column: field.enum_type for column, _ in inner}

    def table(self, values: Packed) -> pa.StructArray:
        with as_undecodable(ValueError):
            batch = self._handler.array_to_record_batch(as_binary(values))
        return batch.to_struct_array() if batch.num_columns else pa.array([{}] * values.size, pa.struct([]))

    def column(self, name: str, found: pa.Array) -> pa.Array:
        """An enum's values by their names. One that is newer than the schema has only its number."""
        if name not in self._enums or found.type != pa.int32():
            return found
        known = self._enums[name].values_by_number
        names = pa.array([each.name for each in known.values()]).take(
            pc.index_in(found, pa.array(list(known), pa.int32()))
        )
        return pc.coalesce(names, found.cast(pa.string()))
