"""The messages of the TLS connection. docs/formats.md gives their order.

A message travels as `[kind, field, ...]`. Kinds and the order of fields are fixed; a later
release may append fields, which this one ignores. `ids` fields are concatenated segment ids.
"""

from collections.abc import Iterable, Iterator
from itertools import islice
from typing import Any, NamedTuple, NewType

from codedcache.segments import Segment

VERSION = 1
MAX_LIST = 4096
"""Entries of any list in a message."""
MAX_ROUND_SEGMENTS = 32768
MAX_ROUND_BYTES = 256 << 20
MAX_LIBRARY_FILES = 2_000_000
MAX_LIBRARY_SEGMENTS = 8_000_000

Signed = NewType("Signed", int)
"""An integer that may be negative. A plain `int` field may not."""


class Hello(NamedTuple):
    version: int
    secret: bytes
    role: str  # "join", "sync", "list" or "status"
    client: int
    token: bytes  # Names the cache folder: two processes with one token are one client.


class Welcome(NamedTuple):
    plan: dict[str, Any]
    segment_bytes: int
    group: str
    group_port: int
    source: str


class Refused(NamedTuple):
    cause: str  # "usage", "busy" (worth another try) or "failure"
    text: str


class Find(NamedTuple):
    demands: tuple[bytes, ...]


class File(NamedTuple):
    name: bytes
    size: int
    mtime_ns: Signed
    executable: bool
    ids: bytes


class Unmatched(NamedTuple):
    demand: bytes
    near: tuple[bytes, ...]
    settling: bool  # It names a file that is being written, and will match later.


class Found(NamedTuple):
    files: tuple[File, ...]
    unmatched: tuple[Unmatched, ...]
    more: bool


class Holding(NamedTuple):
    digest: bytes


class Inventory(NamedTuple):
    """The library's segments, or `same` and none if the client holds exactly those."""

    segments: tuple[Segment, ...]
    same: bool
    more: bool


class Held(NamedTuple):
    ids: bytes
    present: bool


class Place(NamedTuple):
    ids: bytes
    background: bool


class Share(NamedTuple):
    id: bytes
    data: bytes


class Shares(NamedTuple):
    """Answers one Place. A segment that has left the library is left out."""

    shares: tuple[Share, ...]


class Changed(NamedTuple):
    """Tells a watching client that a sync has work to do."""


class Want(NamedTuple):
    names: tuple[bytes, ...]
    size: int
    ids: bytes


class Ready(NamedTuple):
    buffer_bytes: int  # 0 asks for TCP only.
    datagram_bytes: int


class Stream(NamedTuple):
    id: int
    key: bytes
    since: int  # The first sequence number that is meant for this client.


class Round(NamedTuple):
    number: int
    since: int
    piece_bytes: int
    keys: bytes  # codedcache.coding.layout reads these two.
    layout: bytes


class Feedback(NamedTuple):
    stream: int
    seen: int  # One past the highest sequence number.
    received: int
    arrivals: tuple[tuple[int, ...], ...]  # Recent (sequence number, microseconds).


class Missing(NamedTuple):
    """Bitmaps of a round's pieces after a pass. Both are empty once the client has enough."""

    round: int
    attempt: int
    lacks: bytes
    needs: bytes


class Repair(NamedTuple):
    """Each recipe is a repair datagram's index, then the pieces that it is the XOR of."""

    round: int
    attempt: int
    recipes: tuple[tuple[int, ...], ...]


class Done(NamedTuple):
    round: int
    microseconds: int  # Spent decoding and writing.


class Route(NamedTuple):
    """Moves a client to TCP because it is "silent" or "slow", or back with an empty cause."""

    cause: str


class Again(NamedTuple):
    """Asks for segments over TCP, after they failed to decode."""

    ids: bytes


class Direct(NamedTuple):
    id: bytes
    whole: bool  # Otherwise just the packets that the client does not cache.
    data: bytes
    more: bool  # The next Direct continues this one.


class Gone(NamedTuple):
    ids: bytes


class Finished(NamedTuple):
    verified: bool
    lost: int
    rejected: int


class Goodbye(NamedTuple):
    """Confirms Finished."""


class Status(NamedTuple):
    fields: dict[str, Any]


KINDS: dict[int, type[tuple[Any, ...]]] = {
    1: Hello,
    2: Welcome,
    3: Refused,
    4: Find,
    5: Found,
    6: Holding,
    7: Inventory,
    8: Held,
    9: Place,
    10: Shares,
    11: Changed,
    12: Want,
    13: Ready,
    14: Stream,
    15: Round,
    16: Feedback,
    17: Missing,
    18: Repair,
    19: Done,
    20: Route,
    21: Again,
    22: Direct,
    23: Gone,
    24: Finished,
    25: Goodbye,
    26: Status,
}

Message = tuple[Any, ...]


def id_pages(ids: Iterable[bytes]) -> Iterator[bytes]:
    """The ids as `ids` fields that each fit a message."""
    remaining = iter(ids)
    while page := b"".join(islice(remaining, MAX_LIST)):
        yield page
