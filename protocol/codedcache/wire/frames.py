"""Messages as length-prefixed msgpack. Parsing gives a well-typed message or ProtocolError."""

from collections.abc import Callable, Iterator, Sized
from functools import cache
from typing import Any, get_args, get_origin

import msgpack

from codedcache.errors import ProtocolError
from codedcache.segments import MAX_SEGMENT_BYTES, Buffer
from codedcache.wire.messages import KINDS, MAX_LIST, Message, Signed

# The largest frames that are accepted: before a peer is admitted, from a client, from the server.
HELLO_BYTES = 1 << 10
CLIENT_FRAME_BYTES = 1 << 20
SERVER_FRAME_BYTES = MAX_SEGMENT_BYTES + (1 << 20)
HEARTBEAT = bytes(4)  # A frame of length 0.

_MAX_ENTRIES = 64 * MAX_LIST
"""The entries of all lists and maps in a message. One byte of a frame can make a whole list."""
_CONTAINER_ENTRIES = 8
"""A list or map itself counts as this many entries, since even an empty one takes memory."""
_ENTRY_BYTES = 40
"""Roughly the bytes of memory that a parsed entry takes, beyond its bytes in the frame."""

_KIND_NUMBERS = {kind: number for number, kind in KINDS.items()}


def pack(message: Message) -> bytes:
    fields = [_KIND_NUMBERS[type(message)], *message]
    # Trailing fields that have their defaults are left out, as a release without them would.
    for default in reversed(getattr(message, "_field_defaults", {}).values()):
        if fields[-1] != default:
            break
        fields.pop()
    # Text may quote a file name that is not UTF-8.
    body: bytes = msgpack.packb(fields, unicode_errors="backslashreplace")
    return len(body).to_bytes(4) + body


def unpack(body: Buffer) -> Message:
    return _parse(body)[0]


def _parse(body: Buffer) -> tuple[Message, int]:
    """The message, and about how much memory it takes."""
    entries = 0

    def count_entries(container: Sized) -> Sized:
        nonlocal entries
        entries += _CONTAINER_ENTRIES + len(container)
        if entries > _MAX_ENTRIES:
            raise ValueError
        return container

    try:
        value = msgpack.unpackb(
            body,
            use_list=False,
            max_array_len=min(MAX_LIST, len(body)),
            max_map_len=min(256, len(body)),
            max_ext_len=0,
            list_hook=count_entries,
            object_hook=count_entries,
        )
        number, *fields = _exactly(tuple, value)
        message: Message = _converter(KINDS[_natural(number)])(tuple(fields))
    except (ValueError, TypeError, KeyError, msgpack.UnpackException):
        raise ProtocolError("The peer sent a malformed message.") from None
    return message, len(body) + _ENTRY_BYTES * entries


def conform(kind: Any, value: object) -> Any:
    """A value from an untyped map in a message, as the type `kind`. Raises ProtocolError."""
    try:
        return _converter(kind)(value)
    except (ValueError, TypeError):
        raise ProtocolError("The peer sent a malformed message.") from None


class FrameReader:
    """Cuts a byte stream into messages. A frame over `limit` is refused unread."""

    def __init__(self, limit: int) -> None:
        self.limit = limit
        self._buffer = bytearray()

    @property
    def is_in_frame(self) -> bool:
        return bool(self._buffer)

    def feed(self, data: Buffer) -> None:
        self._buffer += data

    def __iter__(self) -> Iterator[tuple[Message, int]]:
        """The complete messages so far, with the memory that each takes. Heartbeats are skipped."""
        while len(self._buffer) >= 4:
            size = int.from_bytes(self._buffer[:4])
            if size > self.limit:
                raise ProtocolError(
                    f"The peer sent a frame of {size:,} bytes; the limit is {self.limit:,}."
                )
            if len(self._buffer) < 4 + size:
                return
            if not size:
                del self._buffer[:4]
                continue
            with memoryview(self._buffer)[4 : 4 + size] as body:
                parsed = _parse(body)
            del self._buffer[: 4 + size]
            yield parsed


@cache
def _converter(kind: Any) -> Callable[[Any], Any]:
    """A function that returns a value as that type, or raises TypeError or ValueError."""
    if get_origin(kind) is tuple:
        item = _converter(get_args(kind)[0])
        return lambda value: tuple(map(item, _exactly(tuple, value)))
    if hasattr(kind, "_fields"):
        fields = [_converter(field) for field in kind.__annotations__.values()]
        return lambda value: kind(
            *[convert(part) for convert, part in zip(fields, _exactly(tuple, value), strict=False)]
        )
    if kind is int:
        return _natural
    plain = int if kind is Signed else get_origin(kind) or kind
    return lambda value: _exactly(plain, value)


def _exactly(kind: type, value: Any) -> Any:
    if type(value) is not kind:
        raise TypeError
    return value


def _natural(value: Any) -> Any:
    if type(value) is not int or not 0 <= value < 1 << 63:
        raise ValueError
    return value
