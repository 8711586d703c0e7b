"""Keeping a box's copy of the catalogue current."""

import asyncio
from contextlib import suppress

from cachesrv.members.room import Member, Room
from codedcache.errors import CodedCacheError
from codedcache.lists.tree import BlockTree
from codedcache.wire import messages as m


class CatalogueHandler:
    """Owns the version of the catalogue that one connection was last told of, and the task that
    tells it of each later one."""

    def __init__(self, room: Room, member: Member) -> None:
        self._room = room
        self._ranked_library = room.ranked_library
        self._versions = room.ranked_library.catalogue_versions
        self._channel = member.channel
        self._told: BlockTree | None = None
        self._telling = asyncio.Lock()  # It keeps an older root from following a newer one.
        self._follower: asyncio.Task[None] | None = None

    def tree(self, root: bytes) -> BlockTree | None:
        """The version of the catalogue that has this root, if the server still has it."""
        return self._told if self._told and self._told.root == root else self._versions.get(root)

    async def on_watch(self, watch: m.WatchCatalogue) -> None:
        await self._ranked_library.catalogue_for_viewer()
        async with self._telling:
            replaced = self._ranked_library.next_catalogue()
            tree = await self._ranked_library.catalogue_tree()
            # A client that was told of a version has its blocks, or is asking for them.
            known = self._told or self.tree(watch.known)
            blocks = tree.blocks_since(known)
            if watch.known and not known:
                # The client is likely to have most blocks, though the server can't tell which.
                blocks = blocks[:1]
            self._told = tree
            self._channel.send(m.CatalogueRoot(tree.root, blocks, asked=True))
        if not self._follower:
            self._follower = asyncio.create_task(self._follow(replaced))

    def close(self) -> None:
        if self._follower:
            self._follower.cancel()

    async def _follow(self, replaced: asyncio.Event) -> None:
        with suppress(CodedCacheError):  # The session learns of a closed connection by itself.
            while True:
                await replaced.wait()
                await asyncio.sleep(self._room.next_news())
                await self._channel.drain()
                async with self._telling:
                    replaced = self._ranked_library.next_catalogue()
                    tree, told = await self._ranked_library.catalogue_tree(), self._told
                    if not told or tree.root != told.root:
                        blocks, self._told = tree.blocks_since(told), tree
                        self._channel.send(m.CatalogueRoot(tree.root, blocks, asked=False))
