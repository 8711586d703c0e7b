"""Following a server that names the catalogue's root and sends the blocks that have changed."""

import asyncio
import logging
from collections.abc import Callable, Mapping
from concurrent.futures import Executor

from cacheclient.cache.blobs import BlobsLost
from cacheclient.catalogue.following import Follower, Question
from cacheclient.catalogue.stored import StoredCatalogue
from cacheclient.connection.connection import Connection, Handler
from cacheclient.connection.list_fetcher import ListFetcher
from codedcache.errors import ProtocolError
from codedcache.lists.copy import REQUESTS_IN_FLIGHT
from codedcache.segments import ID_BYTES
from codedcache.wire import messages as m

log = logging.getLogger(__name__)

_MOST_PUSHED_BYTES = 4 << 20
"""The limit on pushed blocks that wait for the update thread. Any more are asked for later."""
_OUTDATED_SECONDS = 0.5
"""The pause before asking for a root in place of one that the server has dropped."""


class BlockFollower(Follower):
    """Fetches the blocks of each root that the server names, and then makes it current.

    One question at most is on its way. All requests that arrive meanwhile share the next one.
    """

    def __init__(
        self,
        connection: Connection,
        stored: StoredCatalogue,
        update_thread: Executor,
        on_change: Callable[[], None],
    ) -> None:
        super().__init__(connection, stored, update_thread, on_change)
        self._next_question: Question | None = None
        self._root = b""  # The last one that the server named.
        self._finished_root = b""  # The last one that was made current, or passed over.
        self._pushed: list[bytes] = []
        self._answers: asyncio.Queue[m.Blocks] = asyncio.Queue(REQUESTS_IN_FLIGHT)
        self._unapplied: list[Question] = []
        self._fetcher = ListFetcher(connection, stored.blobs, self._answers.get, update_thread)

    @property
    def handlers(self) -> Mapping[type[m.Message], Handler]:
        return {m.CatalogueRoot: self._on_root, m.Blocks: self._on_blocks}

    def ask(self, subject: bytes | m.Browse = b"") -> Question:
        question = self._next_question = self._next_question or Question()
        self._send_next()
        return question

    def repair(self) -> None:
        if self._finished_root:  # Otherwise a repair is under way.
            self._finished_root = b""
            self._stored.count_repair()
            self._has_work.set()

    def library_changed(self) -> None:
        """The server tells this connection too."""

    async def run(self) -> None:
        self.ask()
        self.ask()  # This one times the link, since the server may have to build its first answer.
        while True:
            await self._has_work.wait()
            self._has_work.clear()
            questions, self._unapplied = self._unapplied, []
            if self._root == self._finished_root or await self._follow(self._root):
                for question in questions:
                    question.finish()
            else:
                self._unapplied += questions

    async def _follow(self, root: bytes) -> bool:
        """Returns False if it must be tried again, and has then seen to that."""
        before, pushed, self._pushed = self._finished_root, self._pushed, []
        if not before:
            self._fetcher.distrust_storage()
        copy, store = self._fetcher.copy, self._stored.update
        if not await self._fetcher.fetch(root, pushed):
            await asyncio.sleep(0 if self._has_work.is_set() else _OUTDATED_SECONDS)
            self.ask()
            return False
        try:
            await self._update(
                lambda: store(root, copy.leaves(), copy.names, self.segment_bytes, not before)
            )
        except BlobsLost:
            self._finished_root = b""
            self._stored.count_repair()
            self._has_work.set()
            return False
        except ProtocolError as error:
            log.warning("%s This machine goes on with the last one that it could use.", error)
        if self._finished_root == before:  # Otherwise a repair was asked for meanwhile.
            self._finished_root = root
        return True

    def _send_next(self) -> None:
        if self._next_question and not self._in_flight:
            version = self._stored.version
            self._send(self._next_question, m.WatchCatalogue(version.root if version else b""))
            self._next_question = None

    def _on_root(self, message: m.CatalogueRoot) -> None:
        if len(message.root) != ID_BYTES:
            raise ProtocolError("The server named a malformed list.")
        self._root = message.root
        if sum(map(len, [*self._pushed, *message.blocks])) <= _MOST_PUSHED_BYTES:
            self._pushed += message.blocks
        self._has_work.set()
        if message.asked:
            question = self._take_answered(message)
            if self._stored.has(message.root, self.segment_bytes):
                question.finish()
            else:
                self._unapplied.append(question)
            self._send_next()

    def _on_blocks(self, message: m.Blocks) -> None:
        if self._answers.full() or not self._fetcher.copy.awaits_answers:
            raise ProtocolError("The server sent blocks out of turn.")
        self._answers.put_nowait(message)
