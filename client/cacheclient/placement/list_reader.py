"""Getting the server's ranked list."""

import asyncio
from collections.abc import Iterator
from contextlib import suppress
from functools import partial

from cacheclient.cache.blobs import BlobsLost, BlockFile
from cacheclient.connection.connection import Connection
from cacheclient.connection.list_fetcher import ListFetcher
from cacheclient.legacy.ranked_list import read_pages
from cacheclient.placement.ranked import NO_RECORDS, RankedCopy
from codedcache.errors import ProtocolError
from codedcache.lists.copy import ListCopy
from codedcache.lists.ranked import Records, read_ranked
from codedcache.segments import digest
from codedcache.wire import messages as m
from codedcache.wire.levels import Since

_ROOT = b""
"""The name under which the root of the last complete version is stored."""
_ATTEMPTS = 20
"""The list may change while it is fetched. Each attempt keeps the blocks of the ones before."""


class ListReader:
    """Owns one connection's copy of the ranked list. Placement asks it to compare at each pass."""

    def __init__(self, connection: Connection, blocks: BlockFile) -> None:
        self._connection = connection
        self._blocks = blocks
        self._fetcher = ListFetcher(connection, blocks, partial(connection.expect, m.Blocks))
        self._records: Records = NO_RECORDS
        self._version = b""  # That of `_records`.

    async def compare(self, held_digest: bytes) -> RankedCopy:
        """The current list. It has no records if the digest shows that none are needed."""
        if self._connection.welcome.level < Since.LIST_BLOCKS:
            pages = await read_pages(self._connection, held_digest, self._records, self._version)
            ranked = RankedCopy(*pages)
        else:
            ranked = await self._read_tree(held_digest)
        if not ranked.summary.same:
            self._records, self._version = ranked.records, ranked.summary.root
        return ranked

    async def _read_tree(self, held_digest: bytes) -> RankedCopy:
        # A digest mostly makes the list needless, so a `join` does not open the file for it.
        known = self._version
        if not known and not held_digest:
            known = await asyncio.to_thread(lambda: self._blocks.get(_ROOT) or b"")
        for _ in range(_ATTEMPTS):
            self._connection.send(m.Compare(held_digest, known))
            answer = await self._connection.expect(m.RankedRoot)
            summary = answer._replace(blocks=())
            if answer.same:
                return RankedCopy(NO_RECORDS, summary)
            if answer.root == self._version != b"":
                return RankedCopy(self._records, summary)
            if await self._fetcher.fetch(answer.root, answer.blocks):
                try:
                    return RankedCopy(await asyncio.to_thread(self._read_records), summary)
                except BlobsLost:  # It has rotted since, or another process has freed it.
                    self._fetcher.distrust_storage()
        raise ProtocolError("The server's list of segments changes faster than it can be fetched.")

    def _read_records(self) -> Records:
        copy = self._fetcher.copy
        records = _checked_records(copy, self._blocks, self._connection.welcome.segment_bytes)
        self._blocks.commit({_ROOT: copy.root}, keep=copy.names)
        return records


def stored_records(blocks: BlockFile, root: bytes, segment_bytes: int) -> Records | None:
    """That version of the list, if the cache has all of it."""
    copy = ListCopy(blocks)
    with suppress(BlobsLost):
        copy.follow(root, ())
        return _checked_records(copy, blocks, segment_bytes) if copy.complete else None
    return None


def _checked_records(copy: ListCopy, blocks: BlockFile, segment_bytes: int) -> Records:
    def leaves() -> Iterator[bytes]:
        for name in copy.leaves():
            if digest(block := blocks[name]) != name:
                raise BlobsLost
            yield block

    return read_ranked(leaves(), segment_bytes)
