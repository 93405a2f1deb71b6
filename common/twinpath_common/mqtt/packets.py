"""MQTT 3.1.1 packets, to bytes and back.

All is at QoS 0: with clean sessions over TCP, QoS 1 would save no message that 0 loses, and it doubles the packets.
"""

from collections.abc import Iterable, Iterator
from typing import NamedTuple

CONNECT, CONNACK, PUBLISH, SUBSCRIBE, SUBACK, PINGRESP = 0x10, 0x20, 0x30, 0x82, 0x90, 0xD0
PINGREQ, DISCONNECT = b"\xc0\x00", b"\xe0\x00"
RETAIN, QOS_BITS = 0x01, 0x06
CLEAN_SESSION, HAS_WILL, WILL_RETAIN, HAS_PASSWORD, HAS_USER = 0x02, 0x04, 0x20, 0x40, 0x80
FROM_BROKER = frozenset({CONNACK, SUBACK, PINGRESP, *range(PUBLISH, PUBLISH + 16)})
"""The first bytes that such a client can be sent."""
REFUSALS = {
    1: "Unsupported protocol version",
    2: "Client identifier not valid",
    3: "Server unavailable",
    4: "Bad user name or password",
    5: "Not authorized",
}
FOREIGN = "it does not speak MQTT 3.1.1"


class Message(NamedTuple):
    topic: str
    payload: bytes
    retain: bool = False


def connect(client_id: str, keepalive: int, will: Message | None, user: str | None, password: str | None) -> bytes:
    flags, fields = CLEAN_SESSION, [client_id.encode()]
    if will:
        flags |= HAS_WILL | (WILL_RETAIN if will.retain else 0)
        fields += will.topic.encode(), will.payload
    if user is not None:
        flags |= HAS_USER
        fields.append(user.encode())
        if password is not None:
            flags |= HAS_PASSWORD
            fields.append(password.encode())
    header = _field(b"MQTT") + bytes((4, flags)) + keepalive.to_bytes(2)
    return _packet(CONNECT, header + b"".join(map(_field, fields)))


def subscribe(topics: Iterable[str]) -> bytes:
    """A connection subscribes once, so the packet's number is always 1."""
    return _packet(SUBSCRIBE, b"\x00\x01" + b"".join(_field(topic.encode()) + b"\x00" for topic in topics))


def publish(message: Message) -> bytes:
    topic, payload, retain = message
    return _packet(PUBLISH | retain, _field(topic.encode()) + payload)


def _field(content: bytes) -> bytes:
    if len(content) > 0xFFFF:
        raise ValueError("a topic, user name or password is longer than MQTT's 65,535 bytes")
    return len(content).to_bytes(2) + content


def _packet(kind: int, body: bytes) -> bytes:
    """The length follows the kind, seven bits to a byte, lowest first."""
    header, length = [kind], len(body)
    while length > 0x7F:
        header.append(length & 0x7F | 0x80)
        length >>= 7
    header.append(length)
    return bytes(header) + body


def take_packets(received: bytearray) -> Iterator[tuple[int, bytes]]:
    """Remove the whole packets from the front, and give each one's kind and body. Raises `ValueError`."""
    while len(received) > 1:
        kind, length, start = received[0], received[1] & 0x7F, 2
        if kind not in FROM_BROKER:
            raise ValueError(FOREIGN)
        while received[start - 1] > 0x7F:
            if start > 4:
                raise ValueError(FOREIGN)
            if start == len(received):
                return
            length |= (received[start] & 0x7F) << 7 * (start - 1)
            start += 1
        if len(received) < start + length:
            return
        body = bytes(received[start : start + length])
        del received[: start + length]
        yield kind, body


def read_message(kind: int, body: bytes) -> Message:
    """Raises `ValueError`."""
    topic_end = 2 + int.from_bytes(body[:2])
    start = topic_end + 2 if kind & QOS_BITS else topic_end  # A broker that ignores our QoS adds a packet number.
    if start > len(body):
        raise ValueError(FOREIGN)
    return Message(body[2:topic_end].decode("utf-8", "replace"), body[start:], bool(kind & RETAIN))


def refusal(kind: int, body: bytes) -> str:
    """What a CONNACK or a SUBACK objects to, or ""."""
    if len(body) < 2:
        return FOREIGN
    if kind == CONNACK:
        return REFUSALS.get(body[1], f"it refused the login with code {body[1]}") if body[1] else ""
    return "it refused a subscription" if 0x80 in body[2:] else ""
