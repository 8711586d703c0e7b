"""The messages of the TLS connection. docs/formats.md gives their order.

A message travels as `[kind, field, ...]`. Kinds and the order of fields are fixed; a later
release may append fields, which this one ignores. `ids` fields are concatenated segment ids.

A field with a default was appended in that way, and the default is what its absence means. Kinds
from 27 on go only to a peer that has stated a `level` of 1 or more, or in a role that needs one.
"""

from collections.abc import Iterable, Iterator
from enum import IntEnum, StrEnum
from itertools import islice
from typing import Any, NamedTuple, NewType

from codedcache.names import as_text
from codedcache.segments import Segment

VERSION = 1
LEVEL = 5
"""Which additions to the version this release understands."""
MAX_LIST = 4096
"""Entries of any list in a message."""
NAMES_A_MESSAGE = 200
"""This many of the longest names fit one frame from a client."""
MAX_READ_BYTES = 128 << 10
"""The longest range of a Read."""
MAX_CAUSE_LENGTH = 1000
"""Characters in the cause of an undelivered file."""
MAX_PIN_REPORTS = 100
MAX_ROUND_SEGMENTS = 32768
MAX_ROUND_BYTES = 256 << 20
MAX_PLACEMENT_BYTES = 16 << 20
"""Of the segments in a round of placement, unless one segment is larger."""

FETCHING_ROLES = ("join", "view", "order")
ID_ROLES = (*FETCHING_ROLES, "sync")
"""An id may have one connection in each of these roles."""
OPERATOR_ROLES = ("status", "command")
"""These need the operator's secret, which no invite holds."""
ROLES = (*ID_ROLES, *OPERATOR_ROLES, "list", "pair")

BAD_INVITE = "The server does not accept this invite"
FORGOTTEN = "The server has forgotten this machine"
"""The refusals that pairing again mends start with these two texts, in every release."""

SILENT = "silent"
SLOW = "slow"
ASIDE = "aside"
TCP_IS_FASTER = "tcp-is-faster"
TCP_OVERHEAD = 1.046
"""Bytes on the wire for each byte sent over TCP: a frame of 1,514 bytes carries 1,448."""

Signed = NewType("Signed", int)
"""An integer that may be negative. A plain `int` field may not."""


class Hello(NamedTuple):
    version: int
    secret: bytes
    role: str  # One of ROLES.
    client: int
    token: bytes  # Names the cache folder: two processes with one token are one client.
    level: int = 0
    key: bytes = b""  # Shows that this machine is the one that paired with the id.
    watching: bool = False  # It stays connected, and follows the library.
    inbox: bool = False  # It accepts orders.
    name: str = ""  # Of its pairing, for a server that has lost its record of that.


class Welcome(NamedTuple):
    plan: dict[str, Any]
    segment_bytes: int
    group: str
    group_port: int
    source: str
    level: int = 0
    watched: bool = False  # A `sync` of this id is connected, and looks after the cache.
    multicast_placement: bool = False  # This connection should place by Want and Ready.
    budget: Signed = Signed(-1)  # The most that a cache may hold; -1 without a limit.
    column: Signed = Signed(-1)  # The one whose shares it holds; -1 for its id modulo K.
    idle_seconds: int = 0  # If not 0, both sides send heartbeats only this often while idle.
    placement_window: int = 0  # If not 0, a placement asks for this many segments at a time.
    pins: tuple[bytes, ...] = ()  # The patterns of its row in the sites file.


class SitePins(NamedTuple):
    """Replaces the `pins` of the Welcome."""

    patterns: tuple[bytes, ...]


class Ping(NamedTuple):
    """Asks for a sign of life. An idle connection answers any message with a heartbeat."""


class Refused(NamedTuple):
    cause: str  # "usage", "busy" (worth another try) or "failure"
    text: str


class Find(NamedTuple):
    demands: tuple[bytes, ...]
    exact: bool = False  # Each demand is one file's name, never a folder or a pattern.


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


class Problem(NamedTuple):
    """A file or folder of the library that the server can't read."""

    name: bytes
    cause: str
    passing: bool  # Its disk is away or failing, so waiting may help.

    def describe(self) -> str:
        what = f"'{as_text(self.name)}' in the library" if self.name else "The library"
        state = "is unavailable" if self.passing else "can't be read by the server"
        return f"{what} {state}: {self.cause}."


class Found(NamedTuple):
    files: tuple[File, ...]
    unmatched: tuple[Unmatched, ...]
    more: bool
    problems: tuple[Problem, ...] = ()
    folders: tuple[bytes, ...] = ()  # The empty ones, which no file's name implies.
    settling: tuple[bytes, ...] = ()  # Matches that are still being written or hashed.


class Browse(NamedTuple):
    """Asks for a folder's own entries or, with a query, for the matching files anywhere in it."""

    folder: bytes  # Empty for the top of the library.
    query: str
    start: int
    most: int


class Item(NamedTuple):
    name: bytes  # From the top of the library.
    size: int  # For a folder, of all the files in it.
    mtime_ns: Signed  # 0 for a folder.
    folder: bool
    files: int  # How many a folder holds, at any depth.


class Listing(NamedTuple):
    """One page of the answer to a Browse: folders first, then files, each sorted by name."""

    exists: bool
    items: tuple[Item, ...]
    total: int  # Items on all pages.
    files: int  # In the whole folder, at any depth.
    size: int


class Holding(NamedTuple):
    digest: bytes
    known: bytes = b""  # The version of the last Inventory that this connection took.


class Inventory(NamedTuple):
    """The library's segments by rank, or `same` and none if the client holds just what it should.

    At level 0 the list stops at the budget. If `head` or `tail` is not 0, the list is that many
    segments from the start of the known version, these segments, and that many from its end.
    """

    segments: tuple[Segment, ...]
    same: bool
    more: bool
    version: bytes = b""
    span: Signed = Signed(-1)  # Segments from the top fit the budget up to this many bytes.
    budget: Signed = Signed(-1)  # As in Welcome. Both are -1 without a limit.
    head: int = 0
    tail: int = 0
    held: int = 0  # How many segments the server takes this client to hold.
    unavailable: str = ""  # Why part of the library can't be read just now.


class Compare(NamedTuple):
    """Asks for the ranked list's root. It is the Holding of level 2, and RankedRoot answers it."""

    digest: bytes  # Of the sorted ids that the client holds, or empty if it wants the list anyway.
    known: bytes  # The root of the client's complete copy of the list, or empty.


class RankedRoot(NamedTuple):
    """Names the current ranked list, and says how much of it a cache should hold."""

    root: bytes
    blocks: tuple[bytes, ...]  # Some or all of those that the client lacks. None if `same`.
    same: bool  # The digest shows that the client holds just what it should.
    prefix_bytes: Signed  # Segments from the top fit the budget up to this many bytes; -1 for all.
    budget: Signed  # As in Welcome.
    held: int  # How many segments the server takes this client to hold.
    unavailable: str  # Why part of the library can't be read just now.
    whole_bytes: int = 0  # Segments from the top are held whole up to this many bytes.
    # To fit all its shares, a cache may hold only this many of those bytes whole; -1 forbids that.
    least_whole_bytes: Signed = Signed(-1)


class HeldPositions(NamedTuple):
    """Says of each segment in a range of the ranked list whether the client holds its share."""

    root: bytes  # That of the last RankedRoot on this connection.
    start: int
    length: int
    bitmap: bytes  # Under zlib. The first position is the first byte's highest bit.
    whole: bool = False  # It says which segments the client holds whole, and not which shares.


class WatchCatalogue(NamedTuple):
    """Asks for the catalogue's root, now and from then on whenever it changes."""

    known: bytes  # The root of the client's complete copy of the catalogue, or empty.


class CatalogueRoot(NamedTuple):
    root: bytes
    blocks: tuple[bytes, ...]  # Some or all of those that the client lacks.
    asked: bool  # It answers a WatchCatalogue. Each is answered once, in order.


class GetBlocks(NamedTuple):
    """Asks for blocks of one version of a list: those named, and all children of the `parents`."""

    root: bytes
    names: bytes
    parents: bytes


class Blocks(NamedTuple):
    """Answers one GetBlocks. It has no blocks if the server no longer has that version."""

    root: bytes
    blocks: tuple[bytes, ...]


class Quota(NamedTuple):
    """The client has space only for the segments from the top up to this many bytes; -1 for all."""

    span: Signed
    whole_span: Signed = Signed(-1)  # The same for its whole tier.


class Held(NamedTuple):
    ids: bytes
    present: bool
    whole: bool = False  # It is about whole segments, and not about shares. This needs level 2.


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
    """Adds files, for the report, and segments to a request."""

    names: tuple[bytes, ...]
    size: int
    ids: bytes
    whole: bool = False  # A placement asks for whole segments, and not for their shares.


class AskCommon(NamedTuple):
    """From a placement that asks for what it lacks in parts. It is answered by Common."""

    unasked: int  # How many more segments it lacks than it has asked for.


class Common(NamedTuple):
    """Segments that the multicast will soon carry for others, and that this client has not wanted.

    If it lacks any of them, it asks for those next, and so shares their rounds.
    """

    ids: bytes


class Urgency(IntEnum):
    """What a viewer's deadline for a segment stands for."""

    DEADLINE = 0  # A reader will need it by then.
    START = 1  # A player waits for it before it begins, so a short delay does no harm.
    BULK = 2  # A download wants it as soon as no deadline needs the link.


class Wish(NamedTuple):
    """The segments that a viewer wants, and in how long it needs each.

    It replaces the last Wish, unless `update` says that it holds only the changes.
    """

    ids: bytes
    milliseconds: tuple[int, ...]
    update: bool = False
    withdrawn: bytes = b""  # In an update, the ids to drop before the others are added.
    urgencies: bytes = b""  # An Urgency for each id, or none if all are DEADLINE.


class Plays(NamedTuple):
    """How often each file was opened since the last Plays, from a box of level 2 to 4."""

    names: tuple[bytes, ...]
    counts: tuple[int, ...]


class Played(NamedTuple):
    """What was played of one title."""

    key: int  # Of the title's content, by which the server knows it under any name.
    name: bytes  # For a title whose content the server does not know.
    plays: int
    size: int  # The bytes that its viewings had not read before.
    renditions: tuple[int, ...]  # The keys of those that were played.


class PlayBatch(NamedTuple):
    """What was played at a box, from its own disk or not. It is sent until PlaysSaved answers."""

    run: bytes  # Chosen at random by the process that counted it.
    number: int  # It rises from one batch of a run to the next.
    seconds_ago: int
    titles: tuple[Played, ...]


class PlaysSaved(NamedTuple):
    """The server has that batch on its disk."""

    run: bytes
    number: int


class FilmRate(NamedTuple):
    """From a box, the rate of its heaviest recent film. To a box, the highest in its fleet."""

    bytes_a_second: int


class DiskState(StrEnum):
    WORKING = "working"
    FULL = "full"
    READ_ONLY = "read-only"  # It refuses writes for any other cause than space.
    AWAY = "away"  # It is not mounted, or does not answer.


class PinState(StrEnum):
    """From the best to the worst."""

    HELD = "held"
    ON_ITS_WAY = "on its way"
    MOVED = "moved"  # It matches nothing any more, and what it matched stays pinned.
    TOO_LARGE = "too large"
    UNMATCHED = "matches nothing"


class PinReport(NamedTuple):
    pattern: bytes
    state: str  # A PinState.


class BoxReport(NamedTuple):
    """How a watcher's machine is doing. It is sent on each connection, and at each change."""

    disk: str  # A DiskState.
    cause: str  # A sentence, unless the disk works.
    unfit_pins: int  # The pinned files that its cache has no space for.
    unfit_names: tuple[bytes, ...]  # The first of them.
    pins: tuple[PinReport, ...] = ()
    version: str = ""  # Of codedcache. Without it, the fields below say nothing.
    date: Signed = Signed(0)  # Its clock's Unix time, when it sent this.
    held_bytes: int = 0
    wanted_bytes: int = 0
    lacking_bytes: int = 0  # What placement has yet to bring.
    hindrance: str = ""  # A sentence on why it holds less than it should.
    viewers: int = 0


class Listen(NamedTuple):
    """Asks a box that multicast did not reach to listen to the group for a few seconds."""


class Heard(NamedTuple):
    """Answers Listen, if a datagram came."""


class Read(NamedTuple):
    """Asks for a short range of a segment over TCP. It is answered by an Excerpt."""

    id: bytes
    start: int
    size: int


class Excerpt(NamedTuple):
    """A range of a segment that the server has just checked; empty if it can't be read."""

    data: bytes


class Ready(NamedTuple):
    buffer_bytes: int  # 0 asks for TCP only.
    datagram_bytes: int
    rate: int = 0  # The most bytes a second that placement may send; 0 for no limit.


class Waiting(NamedTuple):
    """How near the start of the delivery is."""

    asked: int
    enough: int
    milliseconds: int


class Stream(NamedTuple):
    id: int
    key: bytes
    since: int  # The first sequence number that is meant for this client.
    slot: Signed = Signed(-1)  # Its bit in a marker's list of the clients that may report seldom.
    reports: bool = True  # The client should send Feedback, until a Reporting says otherwise.


class Reporting(NamedTuple):
    """Tells a client of that stream to start or to stop sending Feedback."""

    stream: int
    wanted: bool


class Round(NamedTuple):
    number: int
    since: int
    piece_bytes: int
    keys: bytes  # codedcache.coding.layout reads these two.
    layout: bytes
    seat: Signed = Signed(-1)  # The column that this client has in the layout; -1 for its id.
    check: bytes = b""  # In a round of placement, the hash of this client's shares.
    others: bytes = b""  # The short ids in its column that are for other clients, and not checked.
    first: tuple[int, ...] = ()  # The columns whose X_T lead the stream, in this order.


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
    """Moves a client to TCP because it is "silent" or "slow", or back with an empty cause.

    The cause ASIDE takes a client out of the stream, until it is sent a Stream again.
    """

    cause: str
    detail: str = ""  # With "slow", the reason if it is not this client's own speed.


class Probe(NamedTuple):
    """Padding, to time TCP beside the multicast. The client answers with an empty Probe."""

    padding: bytes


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


class Command(NamedTuple):
    """What the operator asks of a running server. It is answered by a Status."""

    name: str
    fields: dict[str, Any]


class Pair(NamedTuple):
    name: str
    client: Signed  # The id that it asks for, or -1 for any.
    preferred: tuple[int, ...]  # Ids that it already has a cache for.


class Paired(NamedTuple):
    client: int
    name: str
    fresh: bool  # The id was not this machine's before.
    notice: str = ""  # Advice for whoever runs `pair`.


class Order(NamedTuple):
    """Tells a machine to fetch these files, folders or patterns into its inbox."""

    number: int
    demands: tuple[bytes, ...]
    exact: bool = False  # Each demand is one file's name, and failures are told by Undelivered.
    folders: tuple[bytes, ...] = ()  # Empty folders to make.


class UndeliveredFile(NamedTuple):
    place: int  # Among the Order's demands, and after them its folders.
    cause: str
    passing: bool  # Trying again later may succeed.


class Undelivered(NamedTuple):
    """Files of an exact Order that did not arrive. All are told before the Outcome."""

    number: int
    files: tuple[UndeliveredFile, ...]


class OpenOrders(NamedTuple):
    """The orders that may still bring this machine files. It removes the part files of others."""

    numbers: tuple[int, ...]


class Outcome(NamedTuple):
    number: int
    files: int  # Verified and in place.
    error: str  # Empty if that is all of them, or all but those told by Undelivered.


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
    27: Browse,
    28: Listing,
    29: Quota,
    30: Wish,
    31: Probe,
    32: Command,
    33: Pair,
    34: Paired,
    35: Order,
    36: Outcome,
    40: Waiting,
    41: Undelivered,
    42: OpenOrders,
    46: Compare,
    47: RankedRoot,
    48: HeldPositions,
    49: WatchCatalogue,
    50: CatalogueRoot,
    51: GetBlocks,
    52: Blocks,
    53: Read,
    54: Excerpt,
    59: Plays,
    60: AskCommon,
    61: Common,
    62: BoxReport,
    63: Ping,
    64: Reporting,
    65: SitePins,
    66: FilmRate,
    67: PlayBatch,
    68: PlaysSaved,
    69: Listen,
    70: Heard,
}

Message = tuple[Any, ...]


def id_pages(ids: Iterable[bytes]) -> Iterator[bytes]:
    """The ids as `ids` fields that each fit a message."""
    remaining = iter(ids)
    while page := b"".join(islice(remaining, MAX_LIST)):
        yield page
