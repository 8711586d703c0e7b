import sys
from typing import get_args, get_origin

import msgpack
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from codedcache.errors import ProtocolError
from codedcache.wire import frames
from codedcache.wire.frames import FrameReader, pack, unpack
from codedcache.wire.messages import (
    KINDS,
    MAX_LIST,
    Done,
    Feedback,
    File,
    Find,
    Found,
    Goodbye,
    Hello,
    Refused,
    Signed,
)
from coding.coding_support import memory_limit, mutations
from schemes.scheme_strategies import repeatable

PLAIN = {int: (1 << 63) - 1, Signed: -5, bytes: b"\xff\0", str: "é", bool: True, dict: {"a": (1,)}}


def sample(kind):
    if get_origin(kind) is tuple:
        return (sample(get_args(kind)[0]),) * 2
    if hasattr(kind, "_fields"):
        return kind(*map(sample, kind.__annotations__.values()))
    return PLAIN[get_origin(kind) or kind]


MESSAGES = [sample(kind) for kind in KINDS.values()]
STREAM = frames.HEARTBEAT.join(map(pack, MESSAGES))


def read(chunks, limit=frames.SERVER_FRAME_BYTES):
    reader, messages = FrameReader(limit), []
    for chunk in chunks:
        reader.feed(chunk)
        messages += [message for message, _ in reader]
    return messages


def framed(body):
    return len(body).to_bytes(4) + body


def parses(body):
    """Whether the body is a message. Any error but the documented one escapes."""
    try:
        message = unpack(body)
    except ProtocolError:
        return False
    assert type(message) in KINDS.values()
    return True


@pytest.mark.parametrize("size", [len(STREAM), 1, 7])
@pytest.mark.parametrize("trailing", [b"", b"\0\0", pack(Done(1, 2))[:-1]])
def test_every_message_arrives_however_it_is_cut(size, trailing):
    data = STREAM + trailing
    chunks = (data[at : at + size] for at in range(0, len(data), size))
    assert repr(read(chunks)) == repr(MESSAGES)  # Equality would ignore the types.


def test_the_bytes_of_a_frame():
    assert pack(Done(1, 2)) == b"\0\0\0\x04\x93\x13\x01\x02"
    reader = FrameReader(4)
    reader.feed(pack(Done(1, 2)))
    assert [message for message, _ in reader] == [Done(1, 2)]


def test_a_message_is_charged_for_its_memory_and_not_its_frame():
    frame = pack(Feedback(0, 0, 0, (tuple(range(1000, 5000)),) * 10))
    reader = FrameReader(len(frame))
    reader.feed(frame)
    ((message, size),) = reader
    assert size > sum(sys.getsizeof(number) for row in message.arrivals for number in row)


def test_a_reader_can_stop_between_messages():
    reader = FrameReader(100)
    reader.feed(pack(Done(1, 2)) + pack(Done(3, 4)))
    assert next(iter(reader))[0] == Done(1, 2)
    reader.feed(pack(Goodbye()))
    assert [message for message, _ in reader] == [Done(3, 4), Goodbye()]


def test_fields_from_a_later_release_are_ignored():
    assert unpack(msgpack.packb([19, 1, 2, "new", {"x": [1]}])) == Done(1, 2)
    found = unpack(msgpack.packb([5, [[b"a", 1, -2, False, b"", "new"]], [], False]))
    assert found == Found((File(b"a", 1, -2, False, b""),), (), False)


def test_text_with_an_undecodable_name_is_sent_with_escapes():
    assert read([pack(Refused("usage", "a\udcff"))]) == [Refused("usage", "a\\udcff")]


@pytest.mark.parametrize(
    "value",
    [
        [],
        [99],
        [19, 1],
        [19, -1, 2],
        [19, 1 << 63, 2],
        [19, True, 2],
        [19, 1.0, 2],
        [19.0, 1, 2],
        [True, 1, b"", "join", 0, b""],
        [6, "text"],
        [4, b"not a list"],
        [26, {1: 2}],
        [26, {"a": msgpack.ExtType(1, b"x")}],
        b"\x13\x01\x02",
        {"a": 1},
        None,
    ],
)
def test_a_malformed_message_is_refused(value):
    with pytest.raises(ProtocolError, match="malformed"):
        read([framed(msgpack.packb(value))])


def test_bytes_after_the_message_inside_its_frame_are_refused():
    with pytest.raises(ProtocolError):
        read([framed(pack(Done(1, 2))[4:] + b"\0")])


def test_a_long_frame_is_refused_at_its_length():
    hello = Hello(1, bytes(16), "join", 255, bytes(32))
    assert read([pack(hello)], frames.HELLO_BYTES) == [hello]
    with pytest.raises(ProtocolError, match="limit is 1,024"):
        read([(1025).to_bytes(4)], frames.HELLO_BYTES)


def test_lists_have_a_limit():
    assert len(read([pack(Find((b"a",) * MAX_LIST))])[0].demands) == MAX_LIST
    with pytest.raises(ProtocolError):
        read([pack(Find((b"a",) * (MAX_LIST + 1)))])


@pytest.mark.parametrize(
    "body",
    [
        b"\xdd\xff\xff\xff\xff",
        b"\xdf\xff\xff\xff\xff",
        b"\xc6\xff\xff\xff\xff",
        b"\x91" * 100_000,
        b"\xdc\x10\x00" * 2000,
        msgpack.packb([25, [[{}] * MAX_LIST] * 250]),
    ],
    ids=["list", "map", "bytes", "deep", "deep and wide", "a million maps"],
)
def test_a_small_frame_cannot_claim_much_memory(body):
    with memory_limit(40 << 20), pytest.raises(ProtocolError):
        read([framed(body)], frames.CLIENT_FRAME_BYTES)


def test_damaged_messages_parse_or_are_refused():
    with memory_limit(1 << 20):
        outcomes = {parses(body) for each in MESSAGES for body in mutations(pack(each)[4:], 300)}
    assert outcomes == {False, True}


scalars = st.none() | st.booleans() | st.integers(-(2**63), 2**64 - 1) | st.binary() | st.text()
values = st.recursive(scalars, lambda inner: st.lists(inner, max_size=5), max_leaves=10)


@settings(repeatable, max_examples=100)
@given(st.sampled_from(list(KINDS)), st.lists(values, max_size=6))
def test_any_fields_parse_as_their_kind_or_are_refused(number, fields):
    body = msgpack.packb([number, *fields])
    assert not parses(body) or type(unpack(body)) is KINDS[number]
