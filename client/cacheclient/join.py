"""Fetching files: find them, place what the cache lacks, take part in a delivery, and verify."""

import asyncio
import logging
import os
import time
from collections.abc import Callable, Sequence
from contextlib import suppress
from dataclasses import replace
from pathlib import Path
from typing import TYPE_CHECKING, Any

from cacheclient.connection.access import RECEIVE_BUFFER, Access
from cacheclient.connection.connection import Connection, persist
from cacheclient.connection.lookup import Matches, find, find_exact, no_such_file, parse_demands
from cacheclient.delivery.countdown import Countdown
from cacheclient.outputs.files import Output, Outputs
from codedcache.errors import CodedCacheError, Disconnected, DiskError, StorageError, UsageError
from codedcache.names import as_text
from codedcache.system.progress import Progress
from codedcache.units import counted, format_size, whole
from codedcache.wire.messages import NAMES_A_MESSAGE, DiskState, File, Want

if TYPE_CHECKING:
    from cacheclient.cache.client_plan import ClientPlan
    from cacheclient.delivery.download import Download
    from cacheclient.delivery.to_files import FileSink
    from cacheclient.placement.placement import Placement

log = logging.getLogger(__name__)

_MOST_VERSIONS = 10
"""A file that changes this often while it is being fetched is given up."""


class Incomplete(CodedCacheError):
    """Some files did not arrive. `result` lists those that did."""

    def __init__(self, result: dict[str, Any]) -> None:
        self.result = result
        first, *others = result["refused"]
        more = f" ({len(others):,} more did not arrive either.)" if others else ""
        super().__init__(first["cause"] + more)


async def fetch(
    names: str | Sequence[str],
    *,
    id: int | None = None,
    invite: str | None = None,
    out: str | Path = ".",
    cache_dir: str | Path | None = None,
    sync: bool = True,
    force: bool = False,
    update: bool = False,
    multicast: bool = True,
    receive_buffer: int = RECEIVE_BUFFER,
    timeout: float | None = None,
    progress: Progress | None = None,
    interface: str | None = None,
) -> dict[str, Any]:
    """Does what `cacheclient join` does, and returns what it prints with --json.

    Raises CodedCacheError unless every file was verified and written.
    """
    demands = parse_demands([names] if isinstance(names, str) else names)
    if str(out) == "-":
        raise UsageError("--out is a folder, and can't be the standard output; write ./- for one.")
    client = None if id is None else whole(id, "id")
    access = Access.of(invite, client, Path(cache_dir) if cache_dir else None, timeout)
    if interface is not None:
        from codedcache.system.receiving_card import find_card

        access = replace(access, interface=find_card(interface).name)
    buffer_bytes = whole(receive_buffer, "receive_buffer") if multicast else 0
    outputs = Outputs(Path(out), force, update)
    join = Join(demands, outputs, sync, buffer_bytes, progress or (lambda *_: None))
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
        for name, output in sorted(outputs.done.items())
    ]
    refused = [{"name": as_text(name), "cause": cause} for name, cause in join.refusals()]
    result = {"id": access.client, "files": files, "verified": not refused, "refused": refused}
    result |= {**join.counts, "seconds": round(time.monotonic() - started, 4)}
    if refused:
        raise Incomplete(result)
    return result


class Join:
    """One fetch of some demands into one folder, for `join` or for an order.

    It owns what outlasts a broken connection: the outputs, the causes and the counts. `run` is
    called again with each new connection. With `exact`, each demand is one file's name, and one
    that the library lacks stops no other.
    """

    def __init__(
        self,
        demands: Sequence[bytes],
        outputs: Outputs,
        sync: bool,
        buffer_bytes: int,
        progress: Progress,
        exact: bool = False,
    ) -> None:
        # Told, in a thread, of the outputs that are about to be fetched.
        self.on_prepared: Callable[[Sequence[Output]], None] | None = None
        self.counts = {
            "placed_bytes": 0,
            "packets_cached": 0,
            "packets_decoded": 0,
            "packets_uncoded": 0,
            "datagrams_lost": 0,
            "datagrams_rejected": 0,
            "tcp_fallback": False,
        }
        self._outputs = outputs
        self._demands = demands
        self._exact = exact
        self._sync = sync
        self._buffer_bytes = buffer_bytes
        self._progress = progress
        self._unserved: dict[bytes, str] = {}  # Why the server gave no such file.

    def refusals(self) -> list[tuple[bytes, str]]:
        return sorted((self._unserved | self._outputs.refused).items())

    async def run(self, connection: Connection) -> None:
        self._unserved = {}
        matches = await (find_exact if self._exact else find)(connection, self._demands)
        # numpy loads only now, so that the server hears from us sooner.
        from cacheclient.placement.placement import Placement

        placement = Placement(connection, self._progress)
        outputs = await self._prepare_outputs(connection, matches)
        files = [file for file in matches.files if file.name not in self._outputs.refused]
        if not files:
            return
        try:
            await self._prepare_cache(connection, placement, outputs)
            await placement.client_plan.build()
            await self._take_part(connection, placement, files, outputs)
        finally:
            self.counts["placed_bytes"] += placement.placed_bytes

    async def _prepare_cache(
        self, connection: Connection, placement: "Placement", outputs: Sequence[Output]
    ) -> None:
        """Trouble with the cache's disk costs bytes on the wire, and never a file."""
        if connection.access.watching:  # This process looks after the cache on another connection.
            return
        try:
            await placement.claim()
        except DiskError:
            if (disk := placement.store.disk).state not in (DiskState.FULL, DiskState.AWAY):
                raise
            log.warning("%s So nothing is cached.", disk.cause)
            self._sync = False
            return
        same_disk = os.stat(self._outputs.folder).st_dev == os.stat(connection.cache.folder).st_dev
        reserve = _lacking_bytes(outputs) if same_disk else 0
        if connection.welcome.watched or placement.store.settings.has_window:
            self._sync = False
        if connection.welcome.watched:
            await placement.look(reserve)
        elif not self._sync:
            await placement.declare(reserve)
        else:
            try:
                await placement.sync(reserve)
            except StorageError as error:
                log.warning("%s Fetching with what is cached.", error)
                self._sync = False

    async def _take_part(
        self,
        connection: Connection,
        placement: "Placement",
        files: Sequence[File],
        outputs: list[Output],
    ) -> None:
        from cacheclient.delivery.download import Download
        from cacheclient.delivery.to_files import FileSink

        sink, countdown = FileSink(connection, self._outputs, self._progress), Countdown()
        download = Download(connection, placement.client_plan, sink, self._buffer_bytes)
        download.on_waiting = countdown.show
        try:
            await self._receive(connection, download, sink, placement.client_plan, files, outputs)
            with suppress(Disconnected, StorageError):  # The files are in place by now.
                await self._conclude(download, placement)
        finally:
            countdown.stop()
            await sink.close()
            await download.close()
            self._count_packets(download, placement.client_plan)
            self.counts["datagrams_lost"] += download.multicast.lost
            self.counts["datagrams_rejected"] += download.multicast.rejected
            self.counts["tcp_fallback"] |= download.multicast.fell_back

    def _count_packets(self, download: "Download", client_plan: "ClientPlan") -> None:
        from cacheclient.delivery.decoder import Origin

        F, arrived = client_plan.plan.F, download.arrived
        cached = len(client_plan.engine.cached(client_plan.number))
        coded, uncoded = arrived[Origin.CODED], arrived[Origin.UNCODED]
        self.counts["packets_cached"] += cached * (coded + uncoded)
        self.counts["packets_decoded"] += (F - cached) * coded
        self.counts["packets_uncoded"] += (F - cached) * uncoded + F * arrived[Origin.WHOLE]

    async def _prepare_outputs(self, connection: Connection, matches: Matches) -> list[Output]:
        self._unserved.update((each.name, each.describe()) for each in matches.problems)
        self._unserved.update((each.demand, no_such_file(each)) for each in matches.missing)
        owner = connection.invite.fingerprint + connection.access.client.to_bytes(4)
        wanted = [file for file in matches.files if file.name not in self._outputs.done]
        if not wanted and not matches.folders:
            return []
        size = connection.welcome.segment_bytes
        outputs = await asyncio.to_thread(self._outputs.prepare, wanted, size, owner)
        if matches.folders:
            await asyncio.to_thread(self._outputs.make_folders, matches.folders)
        if self.on_prepared:
            await asyncio.to_thread(self.on_prepared, outputs)
        return await asyncio.to_thread(self._outputs.within_space, outputs)

    async def _receive(
        self,
        connection: Connection,
        download: "Download",
        sink: "FileSink",
        client_plan: "ClientPlan",
        files: Sequence[File],
        outputs: list[Output],
    ) -> None:
        for at in range(0, len(files), NAMES_A_MESSAGE):
            page = files[at : at + NAMES_A_MESSAGE]
            connection.send(Want(tuple(f.name for f in page), sum(f.size for f in page), b""))
        for attempt in range(_MOST_VERSIONS):
            wanted = sink.expect(outputs)
            lacking = await sink.copy_held(wanted, client_plan.store.wholes)
            self.counts["packets_cached"] += client_plan.plan.F * (len(wanted) - len(lacking))
            if lacking and not attempt:
                what = as_text(files[0].name) if len(files) == 1 else counted(len(files), "file")
                size = format_size(_lacking_bytes(outputs))
                log.info("Asking for %s (%s to fetch); waiting for the delivery.", what, size)
            download.ask(lacking)
            while download.wanted or connection.jobs:
                await connection.step()
            self._progress("Receiving", 0, 0)
            if not (changed := [each for each in outputs if each.lacking and not each.refused]):
                return
            name = as_text(changed[0].file.name)
            log.warning("%s changed or is unavailable on the server; asking for it again.", name)
            names = [output.file.name for output in changed]
            if self._exact:
                matches = await find_exact(connection, names)
            else:
                matches = await find(connection, names, strict=False)
            deleted = {each.demand for each in matches.missing}
            for output in changed:
                if output.file.name in deleted:
                    self._outputs.remove_part(output)
            outputs = await self._prepare_outputs(connection, matches)
        for output in outputs:
            name = as_text(output.file.name)
            self._unserved[output.file.name] = f"{name} keeps changing on the server; try later."

    async def _conclude(self, download: "Download", placement: "Placement") -> None:
        """Known damage is mended before Finished, since a server may stop after that."""
        if download.dropped:
            await placement.replace(list(download.dropped))
        await download.finish(verified=not self.refusals())
        if download.dropped and self._sync:
            log.info("Checking the rest of the cache.")
            if await asyncio.to_thread(placement.store.check_all, self._progress):
                await placement.sync()


def _lacking_bytes(outputs: Sequence[Output]) -> int:
    return sum(segment.size for output in outputs for segment in output.lacking.values())
