"""Telling a client what it should hold, and learning what it does hold."""

import asyncio
import logging
import time
from collections.abc import Iterator

from cachesrv.legacy import inventory
from cachesrv.members.room import Member, Room
from cachesrv.placement.ranked_list import RankedList
from codedcache.errors import ProtocolError
from codedcache.lists.ranked import read_held
from codedcache.lists.tree import BlockTree
from codedcache.wire import messages as m
from codedcache.wire.levels import Since

log = logging.getLogger(__name__)


class HoldingsHandler:
    """Owns the version of the ranked list that one connection was last told of.

    It keeps that version's blocks, so that a client on a slow link can finish its copy and refer
    to positions in it, however often the library changes meanwhile.
    """

    def __init__(self, room: Room, member: Member) -> None:
        self._room = room
        self._member = member
        self._ranked_library = room.ranked_library
        self._holdings = room.ranked_library.holdings
        self._versions = room.ranked_library.ranked_versions
        self._channel, self._client = member.channel, member.hello.client
        self._level = member.hello.level
        self._told: BlockTree | None = None
        self._told_length = 0
        self._placing = False

    def tree(self, root: bytes) -> BlockTree | None:
        """The version of the ranked list that has this root, if the server still has it."""
        return self._told if self._told and self._told.root == root else self._versions.get(root)

    async def on_compare(self, compare: m.Compare) -> None:
        ranked, summary = await self._compare(compare.digest)
        blocks = () if summary.same else ranked.tree.blocks_since(self.tree(compare.known))
        if compare.known and not self.tree(compare.known):
            # The client is likely to have most blocks, though the server can't tell which.
            blocks = () if compare.known == summary.root else blocks[:1]
        self._told, self._told_length = ranked.tree, len(ranked)
        self._channel.send(summary._replace(blocks=blocks))

    async def on_holding(self, holding: m.Holding) -> None:
        for page in await self._inventory(holding):
            self._channel.send(page)
            await self._channel.drain()
            await asyncio.sleep(0)

    def on_quota(self, quota: m.Quota) -> None:
        self._holdings.set_quota(self._client, quota.span, quota.whole_span)

    def on_box_report(self, report: m.BoxReport) -> None:
        before = self._room.health[self._client].report
        self._room.health.on_report(self._client, report, time.time())
        report = self._room.health[self._client].report or report
        self._member.has_reported = True
        if report.disk != (before.disk if before else m.DiskState.WORKING):
            label = self._room.roster.label(self._client)
            level = logging.WARNING if report.cause else logging.INFO
            log.log(level, "The disk of %s is %s. %s", label, report.disk, report.cause)

    def on_held(self, held: m.Held) -> None:
        self._holdings.set(self._client, held.ids, held.present, held.whole)
        self._log_if_placed()

    async def on_held_positions(self, held: m.HeldPositions) -> None:
        told = self._told
        if not told or held.root != told.root or held.start + held.length > self._told_length:
            raise ProtocolError("Held positions must lie in the list that was last compared.")
        await self._ranked_library.set_held(
            self._client, told, held.start, read_held(held), held.whole
        )
        self._log_if_placed()

    def on_placement_started(self) -> None:
        if not self._placing:
            self._placing = True
            log.info("Placing shares on client %d.", self._client)

    async def _compare(self, digest: bytes) -> tuple[RankedList, m.RankedRoot]:
        is_watcher = self._member.hello.watching
        ranked, same = await self._ranked_library.compare(
            self._client, digest, self._level, is_watcher
        )
        self._member.told_of_change, self._member.synced = False, True
        self._room.compared.add(self._client)
        return ranked, ranked.summary(self._holdings.count(self._client), same)

    async def _inventory(self, holding: m.Holding) -> Iterator[m.Inventory]:
        """The pages refer only to the list's blocks, so a slow reader keeps no old catalogue."""
        ranked, summary = await self._compare(holding.digest)
        last = inventory.last_page(summary, ranked.version)
        if summary.same:
            return iter([last])
        if self._level < Since.LONG_LIST:
            return inventory.prefix_pages(ranked.tree, ranked.prefix_length, last)
        return inventory.changed_pages(ranked.tree, self._versions.get(holding.known), last)

    def _log_if_placed(self) -> None:
        if self._placing and self._holdings.placed(self._client) == 1:
            self._placing = False
            log.info("Client %d holds its share of the library.", self._client)
