"""The client's end: finding out which blocks of a list it lacks, and checking those that come."""

from collections import deque
from collections.abc import Iterable, Iterator
from typing import Protocol

from codedcache.errors import ProtocolError
from codedcache.lists.tree import MAX_BLOCK_BYTES, MAX_CHILDREN, children
from codedcache.segments import ID_BYTES, digest
from codedcache.wire.messages import Blocks, GetBlocks

_MAX_HEIGHT = 8
_MAX_BLOCKS = 1 << 20
_MAX_LIST_BYTES = 1 << 30
"""The largest library, with names of 300 bytes, stays within these three limits."""
_BLOCKS_A_REQUEST = 64
REQUESTS_IN_FLIGHT = 8
"""About a megabyte is then on its way, which fills 14 Mbit/s at a round trip of 600 ms."""


class BlockStorage(Protocol):
    """Where a client keeps blocks by name. A dict will do. What it returns may have rotted."""

    def get(self, name: bytes, /) -> bytes | None: ...

    def __setitem__(self, name: bytes, block: bytes, /) -> None: ...


class ListCopy:
    """Brings the blocks in a storage up to one version of a list, over one connection.

    Its owner calls `follow` with each root that the server names, and `receive` with each Blocks.
    After either it sends all of `requests()`, until the copy is `complete` or `outdated`.
    Nothing is ever deleted from the storage: once complete, the owner may drop all but `names`.
    """

    def __init__(self, storage: BlockStorage, requests_in_flight: int = REQUESTS_IN_FLIGHT):
        self.root = b""
        self.outdated = False  # The server no longer has this version, so ask it for its root.
        self._storage = storage
        self._requests_in_flight = requests_in_flight
        self._heights: dict[bytes, int | None] = {}  # Of the blocks known to be in this version.
        self._children: dict[bytes, list[bytes]] = {}  # Of each block found intact, even earlier.
        self._found_heights: dict[bytes, int] = {}
        self._lacking: set[bytes] = set()
        self._unasked: deque[tuple[bytes, list[bytes]]] = deque()  # A parent, and its lacking ones.
        self._in_flight: deque[tuple[bytes, set[bytes]]] = deque()  # A root, and the names asked.
        self._received_bytes = 0

    @property
    def complete(self) -> bool:
        return bool(self.root) and not self._lacking

    @property
    def awaits_answers(self) -> bool:
        """Whether Blocks are still to come, which can be so even when the copy is complete."""
        return bool(self._in_flight)

    @property
    def names(self) -> set[bytes]:
        """All the blocks of a complete copy."""
        return set(self._heights)

    def leaves(self) -> list[bytes]:
        """The names of a complete copy's leaves, in the list's order."""
        names = [self.root]
        while self._children[names[0]]:
            names = [child for name in names for child in self._children[name]]
        return names

    def follow(self, root: bytes, blocks: Iterable[bytes] = ()) -> None:
        """Aims at this version, of which `blocks` came along with the root.

        It reads and hashes the stored blocks that it has not seen yet, so a first call is slow.
        """
        if len(root) != ID_BYTES:
            raise ProtocolError("The server named a malformed list.")
        if self.complete:
            self._children = {name: self._children[name] for name in self._heights}
            self._found_heights = {name: self._found_heights[name] for name in self._heights}
        self.root, self.outdated, self._received_bytes = root, False, 0
        self._heights, self._lacking, self._unasked = {}, set(), deque()
        self._explore(b"", [root], None, {digest(block): block for block in blocks})

    def requests(self) -> Iterator[GetBlocks]:
        """What to send now. It names just the parent if none of its children is here."""
        while self._unasked and len(self._in_flight) < self._requests_in_flight:
            names: list[bytes] = []
            parents: list[bytes] = []
            asked: set[bytes] = set()
            while self._unasked and len(asked) < _BLOCKS_A_REQUEST:
                parent, lacking = self._unasked.popleft()
                lacking = [name for name in lacking if name in self._lacking]
                if lacking == self._children.get(parent):
                    parents.append(parent)
                else:
                    names += lacking
                asked.update(lacking)
            if asked:
                self._in_flight.append((self.root, asked))
                yield GetBlocks(self.root, b"".join(names), b"".join(parents))

    def receive(self, answer: Blocks) -> None:
        if not self._in_flight or self._in_flight[0][0] != answer.root:
            raise ProtocolError("The server sent blocks out of turn.")
        root, asked = self._in_flight.popleft()
        blocks = {digest(block): block for block in answer.blocks}
        if not blocks.keys() <= asked:
            raise ProtocolError("The server sent a block that does not match its name.")
        for name, block in blocks.items():
            if name in self._lacking:
                self._lacking.remove(name)
                self._keep(name, block)
                self._descend(name, {})
        if root == self.root and not asked.isdisjoint(self._lacking):
            self.outdated = True

    def _explore(
        self, parent: bytes, names: list[bytes], height: int | None, sent: dict[bytes, bytes]
    ) -> None:
        lacking = []
        for name in names:
            if name in self._heights or len(self._heights) >= _MAX_BLOCKS:
                raise ProtocolError("The server's list repeats itself, or is past the limits.")
            self._heights[name] = height
            if name not in self._children:
                if name in sent:
                    self._keep(name, sent[name])
                elif (block := self._storage.get(name)) and digest(block) == name:
                    self._note(name, block)
                else:
                    lacking.append(name)
                    continue
            self._descend(name, sent)
        if lacking:
            self._lacking.update(lacking)
            self._unasked.append((parent, lacking))

    def _descend(self, name: bytes, sent: dict[bytes, bytes]) -> None:
        height = self._found_heights[name]
        if self._heights[name] not in (None, height):
            raise ProtocolError("The server sent a malformed list.")
        if height:
            self._explore(name, self._children[name], height - 1, sent)

    def _keep(self, name: bytes, block: bytes) -> None:
        self._received_bytes += len(block)
        if self._received_bytes > _MAX_LIST_BYTES:
            raise ProtocolError("The server's list is past the limits.")
        self._note(name, block)
        self._storage[name] = block

    def _note(self, name: bytes, block: bytes) -> None:
        if not 0 < len(block) <= MAX_BLOCK_BYTES or block[0] > _MAX_HEIGHT:
            raise ProtocolError("The server sent a malformed list.")
        names = children(block)
        if block[0] and not 0 < len(names) <= MAX_CHILDREN:
            raise ProtocolError("The server sent a malformed list.")
        self._children[name], self._found_heights[name] = names, block[0]
