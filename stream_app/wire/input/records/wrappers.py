"""The one function that opens a wrapped value. The JSON parser calls it on each object, so no field can miss it."""

import base64
import re
from contextlib import suppress
from datetime import UTC, datetime, timedelta
from decimal import Decimal
from typing import Any

from stream_app.market.money import as_micros
from stream_app.support.memo import memoized

# The key of an object that has no other: Avro's unions, MongoDB's and DynamoDB's tags, and Firestore's and OTLP's.
TYPE_TAG = re.compile(
    r"string|int|long|float|double|boolean|array|map|null|Some|(?:com|org|io|net|\w+\.\w+)(?:\.\w+)*\.[A-Z]\w*|"
    r"\$(?:date|oid|number\w+)|[SNLM]|BOOL|NULL|(?:string|int|integer|double|number|bool|boolean|timestamp|null|array|map)Value"
)
# Go's sql.Null types and Java's Optional have one of these beside a flag. Protobuf's wrappers have only `value`.
HELD = ("value", "Value", "V", "String", "Int64", "Int32", "Int16", "Float64", "Decimal", "Bool", "Time")
_PRESENT = ("Valid", "valid", "present", "hasValue", "HasValue")


@memoized
def _may_wrap(key: str) -> bool:
    return key in (*HELD, "seconds", "schema") or bool(TYPE_TAG.fullmatch(key))


def unwrapped(found: dict[str, Any]) -> Any:
    """The value that an object holds, or the object if it is no wrapper."""
    if len(found) > 2 or not any(map(_may_wrap, found)):
        return found
    if "seconds" in found and found.keys() <= {"seconds", "nanos"}:
        with suppress(ValueError, TypeError, OverflowError, OSError):
            nanos = timedelta(microseconds=int(found.get("nanos", 0)) // 1000)
            return (datetime.fromtimestamp(int(found["seconds"]), UTC) + nanos).isoformat()
    for key, value in found.items():
        if len(found) == 1 and (TYPE_TAG.fullmatch(key) or key == "value"):
            if key in ("arrayValue", "mapValue") and isinstance(value, dict):
                return value.get("values", value.get("fields", []))
            return None if key.lower().startswith("null") else value
        for flag in _PRESENT if _may_wrap(key) else ():
            if isinstance(found.get(flag), bool):
                return value if found[flag] else None
    if found.keys() == {"scale", "value"} and as_micros(str(found["value"])) is None:
        return _decimal(found["value"], found["scale"]) or found
    if found.keys() == {"schema", "payload"}:
        with suppress(TypeError, KeyError, AttributeError):  # it is not Kafka Connect's
            found["payload"] = _with_decimals(found["payload"], found["schema"])
    return found


def _with_decimals(value: Any, schema: dict[str, Any]) -> Any:
    """Kafka Connect writes a decimal's bytes in base64, and its scale in the schema."""
    if isinstance(value, list) and "items" in schema:
        return [_with_decimals(each, schema["items"]) for each in value]
    if isinstance(value, dict):
        fields = (each for each in schema.get("fields", ()) if each["field"] in value)
        return value | {each["field"]: _with_decimals(value[each["field"]], each) for each in fields}
    is_decimal = schema.get("name") == "org.apache.kafka.connect.data.Decimal"
    return (is_decimal and _decimal(value, schema["parameters"]["scale"])) or value


def _decimal(text: Any, scale: Any) -> str | None:
    with suppress(ValueError, TypeError, ArithmeticError):
        if digits := base64.b64decode(text, validate=True):
            return str(Decimal(int.from_bytes(digits, signed=True)).scaleb(-int(scale)))
    return None
