"""One admitted connection: which messages its role allows, and which handler takes each."""

import asyncio
import time
from typing import Any

from cachesrv.members.handlers.catalogue import CatalogueHandler
from cachesrv.members.handlers.holdings import HoldingsHandler
from cachesrv.members.handlers.lookups import LookupHandler
from cachesrv.members.handlers.orders import OrderHandler
from cachesrv.members.handlers.plays import PlaysHandler
from cachesrv.members.handlers.requests import RequestHandler
from cachesrv.members.room import Member, Room
from codedcache.errors import ProtocolError
from codedcache.wire import messages as m

_TURN_SECONDS = 0.003
"""Queued messages are handled for this long at a time. Bursts from a whole room of two dozen then
hold up the others for about a tenth of a second."""


class Session:
    """Reads a connection's messages and passes each to its handler.

    It reads the next message only when the answers have drained, so a client that does not read
    costs one buffer and no more.
    """

    def __init__(self, room: Room, member: Member) -> None:
        self._channel, self._role = member.channel, member.hello.role
        self._may_place_in_rounds = room.welcome(member.hello).multicast_placement
        self._lookups = LookupHandler(room.ranked_library, member)
        self._room, self._client = room, member.hello.client
        self._first_read = room.ranked_library.first_read
        self._catalogue = CatalogueHandler(room, member)
        self._holdings = HoldingsHandler(room, member)
        self._plays = PlaysHandler(room, member)
        self._requests = RequestHandler(room, member, self._plays)
        self._orders = OrderHandler(room, member)

    async def run(self) -> None:
        """Serves the client until the connection ends, which raises."""
        self._channel.shortcut = self._handle_progress
        busy_seconds = 0.0
        try:
            if self._role != "view" and not self._first_read.done():
                # Half a library would look as if the rest had been deleted. A viewer frees nothing.
                either: list[asyncio.Future[Any]] = [self._first_read, self._channel.closed]
                await asyncio.wait(either, return_when=asyncio.FIRST_COMPLETED)
                await self._channel.drain()
            while True:
                if self._role == "order":
                    await self._orders.give_next()
                message = await self._channel.receive()
                started = time.monotonic()
                if not self._handle_progress(message):
                    await self._handle(message)
                await self._channel.drain()
                busy_seconds += time.monotonic() - started
                if busy_seconds > _TURN_SECONDS:
                    busy_seconds = 0.0
                    await asyncio.sleep(0)
        finally:
            self._requests.end(None)
            self._catalogue.close()
            if self._role == "order":
                self._orders.close()

    def _handle_progress(self, message: m.Message) -> bool:
        """Handles the messages that come by the thousand. Returns False for any other."""
        is_progress = isinstance(message, m.Feedback | m.Missing | m.Done | m.Probe)
        if is_progress and self._role in m.ID_ROLES:
            self._requests.on_progress(message)
            return True
        return False

    async def _handle(self, message: m.Message) -> None:
        has_id = self._role in m.ID_ROLES
        match message:
            case m.Find():
                await self._lookups.on_find(message)
            case m.Browse():
                await self._lookups.on_browse(message)
            case m.WatchCatalogue() if self._role == "view":
                await self._catalogue.on_watch(message)
            case m.GetBlocks() if has_id:
                tree = self._holdings.tree(message.root) or self._catalogue.tree(message.root)
                self._channel.send(tree.answer(message) if tree else m.Blocks(message.root, ()))
            case m.Compare() if has_id:
                await self._holdings.on_compare(message)
            case m.HeldPositions() if has_id:
                await self._holdings.on_held_positions(message)
            case m.Holding() if has_id:
                await self._holdings.on_holding(message)
            case m.Quota() if has_id:
                self._holdings.on_quota(message)
            case m.BoxReport() if self._role == "sync":
                self._holdings.on_box_report(message)
            case m.Held() if has_id:
                self._holdings.on_held(message)
                self._requests.on_held(message)
            case m.Place() if has_id:
                self._holdings.on_placement_started()
                await self._requests.on_place(message)
            case m.Want() if self._role in m.FETCHING_ROLES:
                self._requests.on_want(message)
            case m.AskCommon() if self._role == "sync":
                self._requests.on_ask_common(message)
            case m.Want() if self._may_place_in_rounds or (message.whole and self._role == "sync"):
                self._holdings.on_placement_started()
                self._requests.on_want(message)
            case m.Wish() if self._role == "view":
                self._requests.on_deadlines(message)
            case m.Plays() if self._role == "view":
                self._plays.on_plays(message)
            case m.PlayBatch() if self._role == "view":
                self._plays.on_batch(message)
            case m.Heard() if self._role == "view":
                self._room.on_multicast_heard(self._client)
            case m.FilmRate() if self._role == "view":
                self._plays.on_film_rate(message)
            case m.Read() if self._role == "view":
                await self._requests.on_read(message)
            case m.Ready():
                self._requests.on_ready(message)
            case m.Again():
                self._requests.on_again(message)
            case m.Finished() if has_id:
                self._requests.end(message)
                self._channel.send(m.Goodbye())
            case m.Outcome():
                await self._orders.on_outcome(message)
            case m.Undelivered():
                self._orders.on_undelivered(message)
            case _:
                raise ProtocolError(f"{type(message).__name__} is not allowed here.")
