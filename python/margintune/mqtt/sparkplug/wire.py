"""Sparkplug B's payload: the part of its schema that a control loop needs."""

import time
import zlib
from collections.abc import Iterable
from typing import Any, NamedTuple

from margintune.errors import InvalidInput, Refused
from margintune.gainforms.digits import plain
from margintune.reasons import Reason

try:
    from google.protobuf import descriptor_pb2, descriptor_pool, message, message_factory
except ImportError:
    raise InvalidInput("Sparkplug needs an extra: pip install 'margintune[sparkplug]'") from None

FLOAT, DOUBLE, BOOLEAN, STRING, TEXT = 9, 10, 11, 12, 14
# Int8 to Int64 and UInt8 to UInt64, as (bits, signed).
_INTEGERS = {1 + index: (8 << index % 4, index < 4) for index in range(8)}
_GOOD_QUALITY = 192
_COMPRESSED = "SPBV1.0_COMPRESSED"
_LARGEST_BODY = 8 * 2**20  # bytes, once inflated
_LARGEST_FLOAT = 3.4e38

# Field numbers and types. A type in a list is repeated; one with a capital is a message.
_SCHEMA: dict[str, dict[str, tuple[int, Any]]] = {
    "Payload": {
        "timestamp": (1, "uint64"),
        "metrics": (2, ["Metric"]),
        "seq": (3, "uint64"),
        "uuid": (4, "bytes"),
        "body": (5, "bytes"),
    },
    "Metric": {
        "name": (1, "bytes"),
        "alias": (2, "uint64"),
        "timestamp": (3, "uint64"),
        "datatype": (4, "uint32"),
        "is_historical": (5, "bool"),
        "is_null": (7, "bool"),
        "properties": (9, "PropertySet"),
        "int_value": (10, "uint32"),
        "long_value": (11, "uint64"),
        "float_value": (12, "float"),
        "double_value": (13, "double"),
        "boolean_value": (14, "bool"),
        "string_value": (15, "bytes"),
    },
    "PropertySet": {"keys": (1, ["bytes"]), "values": (2, ["PropertyValue"])},
    "PropertyValue": {"int_value": (3, "uint32"), "long_value": (4, "uint64")},
}


def _payload_class() -> Any:
    """Built here because generated code is tied to one version of protobuf."""
    field_kind = descriptor_pb2.FieldDescriptorProto
    file = descriptor_pb2.FileDescriptorProto(name="sparkplug.proto", syntax="proto2")
    for message_name, fields in _SCHEMA.items():
        described = file.message_type.add(name=message_name)
        for name, (number, kind) in fields.items():
            field = described.field.add(name=name, number=number, label=field_kind.LABEL_OPTIONAL)
            if isinstance(kind, list):
                field.label, kind = field_kind.LABEL_REPEATED, kind[0]
            if kind in _SCHEMA:
                field.type, field.type_name = field_kind.TYPE_MESSAGE, f".{kind}"
            else:
                field.type = getattr(field_kind, f"TYPE_{kind.upper()}")
    pool = descriptor_pool.DescriptorPool()
    pool.AddSerializedFile(file.SerializeToString())
    return message_factory.GetMessageClass(pool.FindMessageTypeByName("Payload"))


_Payload = _payload_class()


class Metric(NamedTuple):
    """One value, known by its name or its alias."""

    name: str | None
    alias: int | None = None
    datatype: int = 0  # 0: as the birth said
    raw: object = None  # None: null, of bad quality, or of a type that is not read
    time: float | None = None  # seconds since 1970
    historical: bool = False
    long: bool | None = None  # an integer travels in `long_value`; None: not known

    def value(self, datatype: int) -> object:
        """Integers travel unsigned, in two's complement."""
        bits, signed = _INTEGERS.get(datatype, (0, False))
        if signed and type(self.raw) is int:
            half = 1 << bits - 1
            return (self.raw + half) % (2 * half) - half
        return self.raw


REBIRTH = Metric("Node Control/Rebirth", datatype=BOOLEAN, raw=True)


class Payload(NamedTuple):
    """One message's metrics, with its sequence number and time."""

    seq: int | None
    time: float | None
    metrics: list[Metric]


def decode(data: bytes) -> Payload:
    try:
        outer = payload = _Payload.FromString(data)
        if outer.uuid == _COMPRESSED.encode():
            inflater = zlib.decompressobj(zlib.MAX_WBITS | 32)  # DEFLATE or GZIP
            body = inflater.decompress(outer.body, _LARGEST_BODY)
            if not inflater.eof:
                raise InvalidInput("the compressed payload is cut short or too large")
            payload = _Payload.FromString(body)
    except (message.DecodeError, zlib.error):
        raise InvalidInput("the payload is not Sparkplug B") from None
    seq = next((each.seq for each in (payload, outer) if each.HasField("seq")), None)
    return Payload(seq, _seconds(payload), [_metric(each) for each in payload.metrics])


def encode(metrics: Iterable[Metric], *, prefer_alias: bool = False) -> bytes:
    """A command. Raises `Refused` for a value that its metric's type cannot hold."""
    payload = _Payload(timestamp=int(time.time() * 1000))
    for metric in metrics:
        sent = payload.metrics.add(datatype=metric.datatype, **_value_field(metric))
        if metric.name is not None and not (prefer_alias and metric.alias is not None):
            sent.name = metric.name.encode()
        if metric.alias is not None:
            sent.alias = metric.alias
    return bytes(payload.SerializeToString())


def _seconds(holder: Any) -> float | None:
    return holder.timestamp / 1000.0 if holder.HasField("timestamp") else None


def _metric(metric: Any) -> Metric:
    return Metric(
        metric.name.decode(errors="replace") or None,
        metric.alias if metric.HasField("alias") else None,
        metric.datatype,
        None if metric.is_null or _is_bad(metric.properties) else _raw(metric),
        _seconds(metric),
        metric.is_historical,
        metric.HasField("long_value") or (False if metric.HasField("int_value") else None),
    )


def _is_bad(properties: Any) -> bool:
    return any(
        key == b"Quality" and (value.int_value or value.long_value) != _GOOD_QUALITY
        for key, value in zip(properties.keys, properties.values, strict=False)
    )


def _raw(metric: Any) -> object:
    if metric.HasField("float_value"):
        return float(f"{metric.float_value:.7g}")  # 24.98, not 24.979999542
    if metric.HasField("string_value"):
        return metric.string_value.decode(errors="replace")
    fields = ("double_value", "int_value", "long_value", "boolean_value")
    return next((getattr(metric, field) for field in fields if metric.HasField(field)), None)


def _value_field(metric: Metric) -> dict[str, object]:
    value, datatype = metric.raw, metric.datatype
    if datatype == BOOLEAN and isinstance(value, bool):
        return {"boolean_value": value}
    assert isinstance(value, float)
    if datatype == DOUBLE or (datatype == FLOAT and abs(value) < _LARGEST_FLOAT):
        return {"double_value" if datatype == DOUBLE else "float_value": value}
    if datatype in (STRING, TEXT):
        return {"string_value": plain(value).encode()}
    hint = ""
    if datatype in _INTEGERS:
        bits, signed = _INTEGERS[datatype]
        lowest = -(1 << bits - 1) if signed else 0
        if not value.is_integer():
            hint = ": it takes whole numbers. Set commands.setpoint_decimals or form.decimals"
        elif lowest <= value < lowest + (1 << bits):
            # Eclipse Tahu carries UInt32 in the long field, except in Python. The node knows best.
            usually_long = bits == 32 and not signed
            is_long = bits == 64 or (usually_long if metric.long is None else metric.long)
            return (
                {"long_value": int(value) % 2**64} if is_long else {"int_value": int(value) % 2**32}
            )
    raise Refused(
        f"the metric {metric.name} cannot hold {value:g}{hint}", reason=Reason.UNWRITABLE_VALUE
    )
