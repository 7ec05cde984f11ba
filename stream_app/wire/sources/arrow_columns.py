"""What Avro and Protobuf share: a library decodes a batch into Arrow, and the paths are followed there."""

from abc import ABC, abstractmethod
from collections.abc import Iterator
from contextlib import contextmanager
from decimal import Decimal
from typing import Any

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from stream_app.engine.rejections import Reason, Rejection
from stream_app.support.compiled import Ints
from stream_app.support.packed import Packed, writable
from stream_app.wire.sources.columns import Columns, Faults
from stream_app.wire.sources.paths import Paths, Steps, path_of
from stream_app.wire.sources.schemas import BadSchema, Schema, Unsupported

_FEW = 100
_NANOS = 10**9


class Undecodable(Exception):
    """Some record of a batch does not fit its schema."""


@contextmanager
def as_undecodable(*errors: type[Exception]) -> Iterator[None]:
    """Also a panic in Rust, as on a length that overflows. It is no Exception, and has no class to import."""
    try:
        yield
    except BaseException as error:
        if isinstance(error, errors) or type(error).__name__ == "PanicException":
            raise Undecodable(error) from None
        raise


class ArrowDecoder(ABC):
    def __init__(self, schema: Schema, paths: Paths) -> None:
        self.schema, self.paths = schema, paths

    @abstractmethod
    def table(self, values: Packed) -> pa.StructArray:
        """A row for each record. It raises Undecodable."""

    def column(self, name: str, found: pa.Array) -> pa.Array:
        """A hook for what only the schema knows of a column."""
        return found

    def decode(self, values: Packed) -> Columns:
        unreadable: Faults = {}
        try:
            table = self.table(values)
        except Undecodable:
            unreadable = self._among(values, np.arange(values.size))
            is_bad = np.isin(np.arange(values.size), list(unreadable))
            table = self.table(values.take(~is_bad)).take(pa.array(np.cumsum(~is_bad) - 1, mask=is_bad))
        columns, paths = Columns({}, np.zeros(values.size, np.int64), unreadable), self.paths
        found = {name: _at(table, steps) for name, steps in paths.of_record.items()}
        if paths.bids and (lists := _at(table, paths.bids)).type != pa.null():
            if not pa.types.is_list(lists.type):
                raise Unsupported(f"{path_of(paths.bids)} is not a list")
            columns.bid_counts = pc.list_value_length(lists).fill_null(0).to_numpy().astype(np.int64)
            found |= {name: _at(lists.flatten(), steps) for name, steps in paths.of_bid.items()}
        for name, steps in paths.whole():
            array = self.column(name, found[name]) if name in found else pa.nulls(0)
            if name == "ts" and (times := _epoch_ms(array)) is not None:
                array, columns.time_unit = times, "ms"
            columns.texts[name] = _packed(_as_text(array, steps))
        return columns

    def _unreadable(self, values: Packed, rows: Ints) -> Faults:
        """Narrowing down costs about as much as decoding the rows twice more. Only `table` condemns a record."""
        try:
            if len(rows):
                self.table(values.take(rows))
        except Undecodable as error:
            if len(rows) == 1:
                unfit = Rejection(Reason.INVALID_RECORD, f"the record does not fit {self.schema.name}: {error}")
                return {int(rows[0]): self._suspicion(values.at(rows[0])) or unfit}
            return self._among(values, rows)
        return {}

    def _among(self, values: Packed, rows: Ints) -> Faults:
        """Of rows that do not decode together. A few are quicker to look through one by one than to split."""
        suspects = [row for row in rows.tolist() if self._suspicion(values.at(row))] if len(rows) <= _FEW else []
        pieces = [*np.array(suspects)[:, None], np.setdiff1d(rows, suspects)] if suspects else np.array_split(rows, 3)
        return {row: why for piece in pieces for row, why in self._unreadable(values, piece).items()}

    def _suspicion(self, value: bytes) -> Rejection | None:
        try:
            self.schema.document(value)
        except Rejection as rejection:
            return rejection
        return None


def as_binary(values: Packed) -> pa.BinaryArray:
    data, _, ends = values.compacted()
    offsets = np.append(0, ends).astype(np.int32)
    return pa.BinaryArray.from_buffers(pa.binary(), len(ends), [None, pa.py_buffer(offsets), pa.py_buffer(data)])


def _at(array: pa.Array, steps: Steps) -> pa.Array:
    """Null wherever the path ends early, and everywhere if this version of the schema lacks it."""
    for step in steps:
        kind = array.type
        if pa.types.is_struct(kind) and isinstance(step, str) and kind.get_field_index(step) >= 0:
            array = pc.struct_field(array, [kind.get_field_index(step)])
        elif pa.types.is_map(kind) and isinstance(step, str):
            keys = pa.MapArray.from_arrays(array.offsets, array.keys.cast(pa.string()), array.items)
            array = pc.map_lookup(keys, pa.scalar(step), "last")
        elif pa.types.is_list(kind) and isinstance(step, int):
            lengths = pc.list_value_length(array).fill_null(0).to_numpy()
            array = array.values.take(pa.array(array.offsets.to_numpy()[:-1] + step, mask=lengths <= step))
        elif pa.types.is_union(kind):
            raise Unsupported(f"{path_of(steps)} leads through a union")
        else:
            return pa.nulls(len(array))
    return array


def _members(array: pa.Array) -> set[str]:
    return {each.name for each in array.type} if pa.types.is_struct(array.type) else set()


def _epoch_ms(array: pa.Array) -> pa.Array | None:
    """Of a typed time."""
    if pa.types.is_timestamp(array.type) or pa.types.is_date(array.type):
        return array.cast(pa.timestamp("ms", getattr(array.type, "tz", None)), safe=False).cast(pa.int64())
    if _members(array) == {"seconds", "nanos"}:
        seconds = pc.min_element_wise(pc.max_element_wise(_at(array, ("seconds",)), -1), 2**50, skip_nulls=False)
        times = pc.add(pc.multiply(seconds, 1000), pc.divide(_at(array, ("nanos",)), 10**6))
        return pc.if_else(array.is_valid(), times, None)
    return None


def _as_text(array: pa.Array, steps: Steps) -> pa.Array:
    """A float becomes the shortest numeral that means it. Any other number keeps every digit."""
    kind, members = array.type, _members(array)
    if members == {"value"}:  # Protobuf's wrappers, and google.type.Decimal
        return _as_text(_at(array, ("value",)), steps)
    if members >= {"units", "nanos"} or members >= {"value", "scale"}:
        return pa.array([each and exact_numeral(each) for each in array.to_pylist()], pa.string())
    if pa.types.is_binary(kind) or pa.types.is_fixed_size_binary(kind):
        return pa.array([each and spelled(each) for each in array.to_pylist()], pa.string())
    try:
        return array.cast(pa.string())
    except pa.ArrowNotImplementedError:
        raise (Unsupported if pa.types.is_union(kind) else BadSchema)(
            f"{path_of(steps)} is not a single value"
        ) from None


def exact_numeral(number: dict[str, Any]) -> str:
    """Of google.type.Money, or of the decimal that Confluent and Debezium write: bytes and a scale."""
    if "units" in number:
        return f"{(number['units'] or 0) * _NANOS + (number['nanos'] or 0)}e-9"
    digits = number["value"]
    digits = int.from_bytes(digits, signed=True) if isinstance(digits, bytes) else digits
    return "" if digits is None else f"{Decimal(digits):f}e{-(number['scale'] or 0)}"


def spelled(data: bytes) -> str:
    """The start keeps bytes from ever being read as an amount."""
    return "0x" + data.hex()


def _packed(texts: pa.StringArray) -> Packed:
    texts = texts.fill_null("") if texts.null_count else texts
    if not len(texts):
        return Packed(writable(b""), np.empty(0, np.int64), np.empty(0, np.int64))
    _, offsets, data = texts.buffers()
    bounds = np.frombuffer(offsets, np.int32)[texts.offset : texts.offset + len(texts) + 1].astype(np.int64)
    return Packed(writable(data or b""), bounds[:-1], bounds[1:])
