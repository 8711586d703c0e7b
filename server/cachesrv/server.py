"""The server, for the command line and for programs that embed it."""

import asyncio
import json
import logging
import time
from collections.abc import Callable
from contextlib import AsyncExitStack
from math import inf
from pathlib import Path
from typing import Any, Self

from cachesrv.delivery.dispatcher import Dispatcher
from cachesrv.delivery.report import Totals
from cachesrv.delivery.source import Source
from cachesrv.library import scan
from cachesrv.library.folder import Library
from cachesrv.library.index import Index
from cachesrv.members.admission import Admission
from cachesrv.monitor.status import RateMeter, snapshot
from cachesrv.setup.network import choose_network
from cachesrv.setup.settings import Settings
from cachesrv.setup.state import State
from cachesrv.setup.stored_plan import StoredPlan, keep_plan
from codedcache.coding.engine import Engine, interleaved
from codedcache.errors import CodedCacheError, StorageError, UsageError
from codedcache.system.files import explained
from codedcache.units import counted, format_size, parse_rate
from codedcache.wire.invite import format_address

log = logging.getLogger(__name__)

_UNREAD_REPORTS = 16


class Server:
    """Serves a library folder while it is open: `async with Server(folder) as server`.

    The keyword options are those of `cachesrv serve`, such as `clients=8, cache="1/2"`.
    `progress` is called with a stage's name, the bytes done and the bytes in all.
    """

    def __init__(
        self,
        library: str | Path,
        *,
        progress: Callable[[str, int, int], None] | None = None,
        **options: Any,
    ) -> None:
        self._root = Path(library)
        self._settings = settings = Settings(**options)
        self._progress = progress or (lambda stage, done, total: None)
        self._state = State(Path(settings.state_dir) if settings.state_dir else None)
        self._exit = AsyncExitStack()
        self._reports: asyncio.Queue[dict[str, Any] | BaseException] = asyncio.Queue()
        self._rate = RateMeter()
        self._saved_totals: dict[str, Any] = {}

    @property
    def invite(self) -> str:
        """What a client needs to connect. It holds the secret."""
        return self._state.invite().reveal()

    def status(self) -> dict[str, Any]:
        """What `cachesrv status --json` prints."""
        return snapshot(self._service, self._door, self._rate.rate)

    async def next_report(self) -> dict[str, Any]:
        """Waits for a delivery to end. The latest 16 reports are kept until they are read."""
        report = await self._reports.get()
        if isinstance(report, BaseException):
            raise report
        return report

    async def __aenter__(self) -> Self:
        try:
            await self._open()
        except BaseException:
            await self._exit.aclose()
            raise
        return self

    async def __aexit__(self, *exception: object) -> None:
        await self._exit.aclose()

    async def _open(self) -> None:
        settings, state, stack = self._settings, self._state, self._exit
        max_rate = parse_rate(settings.max_rate) if settings.max_rate is not None else inf
        library_bytes = await asyncio.to_thread(scan.library_bytes, self._root)
        self._check_state_is_private()
        stack.callback(state.lock().release)
        network = choose_network(settings, state.fingerprint())
        last = state.address()
        listener = stack.enter_context(network.listen(settings.port, last[1] if last else None))
        transmitter = network.transmitter()
        stack.callback(transmitter.socket.close)
        self._append_report("")
        kept = keep_plan(state, settings, library_bytes)
        plan, segment_bytes = kept.plan, kept.segment_bytes
        min_clients = plan.K if settings.min_clients is None else settings.min_clients
        if not 1 <= min_clients <= plan.K:
            raise UsageError(f"--min-clients must be from 1 to {plan.K}, not {min_clients}.")
        log.info("Plan: %s", plan.describe())
        port = listener.getsockname()[1]
        state.write("address", {"host": network.host, "port": port})

        index = Index(state.index_path, segment_bytes)
        library = await asyncio.to_thread(
            Library, self._root, index, segment_bytes, settings.settle
        )
        engine = Engine(await asyncio.to_thread(lambda: interleaved(plan.build())))
        source = Source(library, engine, segment_bytes)
        stack.callback(source.close)
        await self._read_library(library)

        totals = Totals.from_record(state.read("totals") or {})
        self._service = Dispatcher(plan, source, network.group, transmitter, max_rate, totals)
        self._saved_totals = totals.as_dict()
        stack.callback(self._save_totals)
        self._door = Admission(self._service, state, self.status)
        source.on_change = self._door.announce_change
        stack.push_async_callback(self._door.close)
        loop = asyncio.get_running_loop()
        server = await loop.create_server(self._door.protocol, sock=listener, backlog=1024)
        stack.callback(server.close)
        for work in (
            self._deliver(min_clients),
            self._tend(),
            _watch_budget(kept, library),
            source.watch(),
            source.hash_arrivals(),
        ):
            task = asyncio.create_task(work)
            task.add_done_callback(self._pass_on_failure)
            stack.push_async_callback(_cancel, task)

        catalogue = source.catalogue
        log.info(
            "Library: %s, %s; each client caches %s.",
            counted(len(catalogue.files), "file"),
            format_size(catalogue.size),
            format_size(float(plan.cache * catalogue.distinct_bytes)),
        )
        log.info(
            "Listening on %s; multicasting to %s on %s.",
            format_address(network.host, port),
            format_address(network.group.address, network.group.port),
            network.interface.name,
        )

    def _check_state_is_private(self) -> None:
        folder, root = self._state.folder.resolve(), self._root.resolve()
        if folder.is_relative_to(root) and not any(
            part.startswith(".") for part in folder.relative_to(root).parts
        ):
            raise UsageError(
                f"The state folder {folder} lies in the library, which would hand out its keys; "
                "choose a --state-dir outside it."
            )

    async def _read_library(self, library: Library) -> None:
        await asyncio.to_thread(library.survey)
        await asyncio.to_thread(library.hash_settled, self._progress)
        if library.catalogue.settling:
            young = counted(len(library.catalogue.settling), "file")
            log.info("Giving %s that just changed %g s to settle.", young, self._settings.settle)
            await asyncio.sleep(min(self._settings.settle, 5))
            await asyncio.to_thread(library.survey)
            await asyncio.to_thread(library.hash_settled, self._progress)

    async def _deliver(self, min_clients: int) -> None:
        while True:
            report = await self._service.deliver(
                min_clients, self._settings.max_wait, self._progress
            )
            try:
                self._append_report(json.dumps(report) + "\n")
            except StorageError as error:
                log.warning("%s", error)
            if self._reports.qsize() >= _UNREAD_REPORTS:
                self._reports.get_nowait()
            self._reports.put_nowait(report)

    def _append_report(self, line: str) -> None:
        if path := self._settings.report:
            with explained(f"write the report {path}"), open(path, "a") as file:
                file.write(line)

    async def _tend(self) -> None:
        """Follows a rotated secret, measures the rate and saves the totals."""
        secret, save_at = self._state.secret("invite"), 0.0
        while True:
            await asyncio.sleep(0.5)
            self._rate.update(self._service, time.monotonic())
            try:
                if secret != (secret := self._state.secret("invite")):
                    log.info("The invite has changed; clients with the old one are shut out.")
                    self._door.enforce(secret)
                    if self._service.delivery:
                        self._service.delivery.rekey = True
            except CodedCacheError as error:
                log.debug("%s", error)
            if time.monotonic() > save_at and not self._service.delivery:
                save_at = time.monotonic() + 5
                await asyncio.to_thread(self._save_totals)

    def _save_totals(self) -> None:
        if (totals := self._service.totals.as_dict()) != self._saved_totals:
            self._saved_totals = totals
            try:
                self._state.write("totals", totals)
            except StorageError as error:
                log.warning("%s", error)

    def _pass_on_failure(self, task: asyncio.Task[None]) -> None:
        if not task.cancelled() and (error := task.exception()):
            log.error("The server has failed: %r", error)
            self._reports.put_nowait(error)


async def _watch_budget(kept: StoredPlan, library: Library) -> None:
    """Warns each time that the caches outgrow --cache."""
    warned = False
    while kept.budget is not None:
        if (warning := kept.overrun(library.catalogue.distinct_bytes)) and not warned:
            log.warning("%s", warning)
        warned = bool(warning)
        await asyncio.sleep(0.5)


async def _cancel(task: asyncio.Task[None]) -> None:
    task.cancel()
    await asyncio.wait([task])
