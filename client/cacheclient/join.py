"""Fetching files: find them, place what the cache lacks, take part in a delivery, and verify."""

import asyncio
import logging
import os
import time
from collections.abc import Sequence
from contextlib import suppress
from pathlib import Path
from typing import TYPE_CHECKING, Any

from cacheclient.connection.link import Access, Link, Progress, persist
from cacheclient.connection.lookup import find, parse_demands
from cacheclient.outputs.files import Output, Outputs
from codedcache.errors import CodedCacheError, Disconnected
from codedcache.names import as_text
from codedcache.system.files import check_space
from codedcache.units import counted, format_size, whole
from codedcache.wire.messages import File, Finished, Goodbye

if TYPE_CHECKING:
    from cacheclient.delivery.download import Download
    from cacheclient.placement.placement import Placement

log = logging.getLogger(__name__)

RECEIVE_BUFFER = 8 << 20
_VERSIONS = 10


async def fetch(
    names: str | Sequence[str],
    *,
    id: int,
    invite: str | None = None,
    out: str | Path = ".",
    cache_dir: str | Path | None = None,
    sync: bool = True,
    force: bool = False,
    multicast: bool = True,
    receive_buffer: int = RECEIVE_BUFFER,
    timeout: float | None = None,
    progress: Progress | None = None,
) -> dict[str, Any]:
    """Does what `cacheclient join` does, and returns what it prints with --json.

    Raises CodedCacheError unless every file was verified and written.
    """
    demands = parse_demands([names] if isinstance(names, str) else names)
    id = whole(id, "id")
    access = Access(invite, id, Path(cache_dir) if cache_dir else None, timeout)
    buffer_bytes = whole(receive_buffer, "receive_buffer") if multicast else 0
    join = _Join(demands, Path(out), sync, force, buffer_bytes, progress or (lambda *_: None))
    started = time.monotonic()
    await persist(access, "join", join.run)
    files = [
        {
            "name": as_text(name),
            "path": output.path,
            "size": output.file.size,
            "verified": True,
            "fetched": not output.present,
        }
        for name, output in sorted(join.outputs.done.items())
    ]
    seconds = round(time.monotonic() - started, 4)
    return {"id": id, "files": files, "verified": True, **join.counts, "seconds": seconds}


class _Join:
    """What lasts from one connection to the next."""

    def __init__(
        self,
        demands: list[bytes],
        out: Path,
        sync: bool,
        force: bool,
        buffer_bytes: int,
        progress: Progress,
    ) -> None:
        self.outputs = Outputs(out, force)
        self.counts = {
            "placed_bytes": 0,
            "datagrams_lost": 0,
            "datagrams_rejected": 0,
            "tcp_fallback": False,
        }
        self._demands = demands
        self._sync = sync
        self._buffer_bytes = buffer_bytes
        self._progress = progress

    async def run(self, link: Link) -> None:
        files = await find(link, self._demands)
        # numpy loads only now, so that the server hears from us sooner.
        from cacheclient.delivery.download import Download
        from cacheclient.placement.placement import Placement
        from codedcache.coding.engine import Engine, interleaved

        placement = Placement(link, self._progress)
        try:
            outputs = await self._survey(link, files)
            if self._sync:
                shared = os.stat(self.outputs.folder).st_dev == os.stat(link.cache.folder).st_dev
                await placement.sync(reserve=_lacking_bytes(outputs) * shared)
            else:
                await placement.declare()
            engine = Engine(await asyncio.to_thread(lambda: interleaved(placement.plan.build())))
            download = Download(
                link, placement.store, engine, self.outputs, self._buffer_bytes, self._progress
            )
            try:
                await self._receive(link, download, files, outputs)
                with suppress(Disconnected):  # The files are in place, whatever happens now.
                    await self._conclude(link, download, placement)
            finally:
                await download.close()
                self.counts["datagrams_lost"] += download.listening.lost
                self.counts["datagrams_rejected"] += download.listening.rejected
                self.counts["tcp_fallback"] |= download.listening.fell_back
        finally:
            self.counts["placed_bytes"] += placement.placed_bytes

    async def _survey(self, link: Link, files: Sequence[File]) -> list[Output]:
        owner = link.invite.fingerprint + link.access.client.to_bytes(4)
        wanted = [file for file in files if file.name not in self.outputs.done]
        size = link.welcome.segment_bytes
        outputs = await asyncio.to_thread(self.outputs.survey, wanted, size, owner)
        check_space(self.outputs.folder, _lacking_bytes(outputs))
        return outputs

    async def _receive(
        self, link: Link, download: "Download", files: Sequence[File], outputs: list[Output]
    ) -> None:
        if outputs:
            what = as_text(files[0].name) if len(files) == 1 else counted(len(files), "file")
            size = format_size(_lacking_bytes(outputs))
            log.info("Asking for %s (%s to fetch); waiting for the delivery.", what, size)
        for _ in range(_VERSIONS):
            await download.get(files, outputs)
            if not (changed := [output for output in outputs if output.lacking]):
                return
            name = as_text(changed[0].file.name)
            log.warning("%s changed or vanished on the server; asking for it again.", name)
            try:
                files = await find(link, [output.file.name for output in changed])
            except CodedCacheError as error:
                if type(error) is CodedCacheError:
                    for output in changed:
                        self.outputs.remove_part(output)
                raise
            outputs = await self._survey(link, files)
        raise CodedCacheError(f"{name} keeps changing on the server; try again later.")

    async def _conclude(self, link: Link, download: "Download", placement: "Placement") -> None:
        """Known damage is mended before Finished, since a server may stop after that."""
        if download.dropped:
            await placement.place(download.dropped)
        link.send(Finished(True, download.listening.lost, download.listening.rejected))
        await link.expect(Goodbye)
        if download.dropped and self._sync:
            log.info("Checking the rest of the cache.")
            store = placement.store
            if await asyncio.to_thread(store.check, list(store.slots), self._progress):
                await placement.sync()


def _lacking_bytes(outputs: Sequence[Output]) -> int:
    return sum(segment.size for output in outputs for segment in output.lacking.values())
