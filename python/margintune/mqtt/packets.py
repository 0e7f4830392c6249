"""MQTT packets on the path from a sample to a setpoint. paho does the rest of the protocol.

paho reads each packet with three system calls, and keeps a payload of any size. Reading ahead of it
saves most of a sample's cost, and lets the tail of a huge payload be dropped as it arrives.
"""

LARGEST_PAYLOAD = 1 << 20  # bytes

# A topic and a packet id may come before the payload. One that was cut is still too large.
_LARGEST_BODY = 2 + 0xFFFF + 2 + LARGEST_PAYLOAD + 1
_PUBLISH, _RETAIN = 0x30, 0x01
_MORE = 0x80  # in a byte of the length: another follows


class PacketReader:
    """Cuts a stream of bytes into MQTT packets."""

    def __init__(self) -> None:
        self._unread = b""
        self._to_drop = 0

    def feed(self, data: bytes) -> list[tuple[int, bytes]]:
        """The first byte and the body of each packet that is complete. Raises `ValueError`."""
        data, start = self._unread + data, self._to_drop
        packets = []
        while start + 1 < len(data):
            at, length = start + 2, data[start + 1]
            if length & _MORE:
                if (found := _long_length(data, start + 1)) is None:
                    break
                at, length = found
            end = at + min(length, _LARGEST_BODY)
            if end > len(data):
                break
            packets.append((data[start], data[at:end]))
            start = at + length
        self._unread, self._to_drop = data[start:], max(start - len(data), 0)
        return packets


def plain_message(first: int, body: bytes) -> tuple[str, bytes, bool] | None:
    """The topic, payload and retain flag, if this is a PUBLISH that needs no answer."""
    if first & ~_RETAIN != _PUBLISH:
        return None
    end = 2 + int.from_bytes(body[:2])
    return body[2:end].decode(errors="replace"), body[end:], first != _PUBLISH


def plain_publish(topic: str, payload: bytes) -> bytes:
    """A PUBLISH at QoS 0, not retained."""
    name = topic.encode()
    return join(_PUBLISH, len(name).to_bytes(2) + name + payload)


def join(first: int, body: bytes) -> bytes:
    """The packet as it is sent."""
    header, length = [first], len(body)
    while length >= _MORE:
        length, digit = divmod(length, _MORE)
        header.append(digit | _MORE)
    return bytes([*header, length]) + body


def _long_length(data: bytes, start: int) -> tuple[int, int] | None:
    """Where the body starts, and its length. None if more bytes are needed to tell."""
    digits, length = data[start : start + 4], 0
    for index, digit in enumerate(digits):
        length += (digit & ~_MORE) << (7 * index)
        if not digit & _MORE:
            return start + index + 1, length
    if len(digits) == 4:
        raise ValueError("a packet's length has more than four bytes")
    return None
