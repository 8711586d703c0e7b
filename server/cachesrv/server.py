"""The server, for the command line and for programs that embed it."""

import asyncio
import json
import logging
from collections.abc import Coroutine, Mapping
from contextlib import AsyncExitStack
from math import inf
from pathlib import Path
from typing import Any, Self

from cachesrv.delivery.dispatcher import Dispatcher
from cachesrv.delivery.encoder import RoundEncoder
from cachesrv.delivery.link_shares import LinkShares
from cachesrv.delivery.measurement import describe_scheme
from cachesrv.delivery.report import Totals
from cachesrv.delivery.reporting import DeliveryReports
from cachesrv.delivery.statistics import Statistics
from cachesrv.delivery.trace import Trace, check_trace
from cachesrv.legacy.plays import CARRIED, carry_over, stored_site_counts
from cachesrv.library import scan
from cachesrv.library.folder import Library
from cachesrv.library.index import Index
from cachesrv.members.admission import Admission
from cachesrv.members.health import Health
from cachesrv.members.orders.service import OrderService
from cachesrv.members.room import Room
from cachesrv.members.roster import Roster
from cachesrv.members.sites import Sites, stored_rows
from cachesrv.members.upkeep import RecordSaver, follow_disks, follow_secret, follow_sites
from cachesrv.monitor import watch
from cachesrv.monitor.advice import Adviser
from cachesrv.monitor.status import RateMeter, snapshot
from cachesrv.placement.lineup import TitleOrder
from cachesrv.placement.ranked_library import RankedLibrary
from cachesrv.placement.ranked_list import RankedList
from cachesrv.placement.tiers import Tiers
from cachesrv.planning.advice import trusted_popularity
from cachesrv.planning.demand import PlannedLibrary
from cachesrv.planning.options import SchemeOptions
from cachesrv.planning.popularity import stored_counts
from cachesrv.planning.sites_file import SiteRow, read_sites
from cachesrv.planning.sites_plan import SitesPlanner, check_options
from cachesrv.plays.database import PlaysDatabase
from cachesrv.plays.record import PlayRecord
from cachesrv.setup import startup
from cachesrv.setup.given_popularity import GivenPopularity
from cachesrv.setup.remembered import Remembered
from cachesrv.setup.settings import Settings, parse_patterns
from cachesrv.setup.state import State
from cachesrv.setup.stored_plan import StoredPlan, keep_plan, sites_planner
from codedcache import names
from codedcache.coding.engine import Engine, interleaved
from codedcache.errors import CodedCacheError, StorageError, UsageError
from codedcache.scheduling.fleet import (
    EQUAL_GATHERING_SECONDS,
    LISTED_GATHERING_SECONDS,
    FleetLayout,
)
from codedcache.scheduling.policy import RoundLimits
from codedcache.scheduling.scheduler import Scheduler
from codedcache.system.accepting import accept_forever
from codedcache.system.age import AgeReading
from codedcache.system.files import explained
from codedcache.system.progress import Progress
from codedcache.system.waiting import cancel_and_wait
from codedcache.units import counted, format_size, parse_rate
from codedcache.wire.invite import format_address
from codedcache.wire.messages import LEVEL, Welcome

log = logging.getLogger(__name__)

_UNREAD_REPORTS = 16
"""The reports that are kept for `next_report`. Past this many, the oldest is dropped."""
_FIRST_SETTLE_SECONDS = 5
"""The longest that a start waits for files to settle. Those that have not are added later."""


class Server:
    """Serves a library folder while it is open: `async with Server(folder) as server`.

    The keyword options are those of `cachesrv serve`, such as `clients=8, cache="1/2"`.
    `progress` is called with a stage's name, the bytes done and the bytes in all.

    It makes the server's parts and joins them, and owns their tasks, the sockets and the lock on
    the state folder. The serving itself is done by the parts.
    """

    def __init__(
        self,
        library: str | Path,
        *,
        progress: Progress | None = None,
        **options: Any,
    ) -> None:
        self._root = Path(library)
        self._settings = settings = Settings(**options)
        self._progress = progress or (lambda stage, done, total: None)
        self._state = State(Path(settings.state_dir) if settings.state_dir else None)
        self._exit = AsyncExitStack()
        self._reports: asyncio.Queue[dict[str, Any] | BaseException] = asyncio.Queue()
        self._rate_meter = RateMeter()
        self._trace: Trace | None = None
        self.local = True  # Whether only this machine can connect. It is known once it is open.

    @property
    def invite(self) -> str:
        """What a client needs to connect. It holds the secret."""
        return self._state.invite().reveal()

    def status(self) -> dict[str, Any]:
        """What `cachesrv status --json` prints."""
        return snapshot(
            self._room, self._plan, self._rate_meter, self._admission.refused, self._adviser.text
        )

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
        """Checks what can fail quickly, then starts the parts, and reads the library last."""
        state, stack = self._state, self._exit
        rate = self._settings.max_rate
        max_rate = inf if rate is None else parse_rate(rate)
        remembered = Remembered(state)
        given = self._settings
        self._settings = settings = remembered.complete(given)
        if settings.trace:
            check_trace(Path(settings.trace), self._root, settings.report)
        sizes = await self._library_sizes(remembered)
        self._check_state_is_private()
        sites_record = state.read_if_intact("sites") or {}
        rows = self._read_sites(given, remembered, sites_record)
        stack.callback(state.lock().release)
        network = await startup.wait_for_network(settings, state, remembered)
        listening = stack.enter_context(startup.listen(network, settings, state))
        transmitter = network.transmitter()
        stack.callback(transmitter.socket.close)
        self._append_report("")  # So that a --report that can't be written stops the start.

        planned = await asyncio.to_thread(PlannedLibrary, sizes, bool(settings.viewers or rows))
        is_remembered = settings.popularity == remembered.get("popularity")
        popularity = GivenPopularity(settings.popularity, is_remembered, planned, state)
        roster = Roster(state.read("machines", machines=dict))
        plays, earlier = await asyncio.to_thread(self._open_plays)
        counts = plays.counts_by_name() if settings.replan else {}
        counts |= planned.titles.counts(stored_counts(earlier).items()) if settings.replan else {}
        demand = self._demand(planned, counts, popularity.counts)
        stored = await asyncio.to_thread(
            keep_plan, state, settings, planned.sizes, demand[0], rows, roster.known(), demand[1]
        )
        library_bytes = sum(sizes.values())
        del (
            sizes,
            planned,
            demand,
        )  # They are as large as the library's index, which is loaded next.
        self._plan = plan = stored.plan
        if not rows:
            roster.ids = plan.K + (settings.extra_clients or 0)
        sites = Sites(stored, roster, sites_record)
        sites.update(rows, library_bytes)
        is_fleet = bool(settings.viewers or rows or stored.listed)
        min_clients = plan.K if settings.min_clients is None else settings.min_clients
        popularity.save()
        log.info("Plan: %s.", describe_scheme(plan))
        port, self.local = listening.getsockname()[1], network.local
        startup.save_address(network, port, settings, state)
        remembered.save(settings, self._root)

        tiers_record = state.read_if_intact("tiers") if is_fleet else None
        ranked_library = await self._open_library(
            stored, plays, popularity.counts, tiers_record, is_fleet
        )
        engine = await asyncio.to_thread(self._build_array)
        holdings = ranked_library.holdings
        holdings.disk_of = sites.disk
        encoder = RoundEncoder(
            ranked_library.library,
            holdings,
            engine,
            sites.column,
            stored.segment_bytes,
            self._trace,
        )
        stack.callback(encoder.close)
        totals = Totals.from_record(state.read_if_intact("totals") or {})
        plays.begin_totals(totals.counters.delivered_bytes, totals.counters.wire_bytes)
        limits = RoundLimits(
            plan.K, plan.F, stored.segment_bytes, is_fleet and engine.covers_segment
        )
        fleet = None  # Boxes with one viewer each are scheduled as a room is.
        if rows or stored.listed:
            fleet = FleetLayout(encoder.twins_of, LISTED_GATHERING_SECONDS)
        elif (settings.viewers or 0) > 1:
            fleet = FleetLayout(encoder.twins_of, EQUAL_GATHERING_SECONDS)
        encoder.puts_urgent_first = bool(fleet)
        scheduler = Scheduler(limits, min_clients, settings.max_wait, holdings.holds, fleet)
        link_shares = LinkShares(ranked_library.title_of_segment)
        statistics = Statistics(totals, link_shares, engine, holdings, sites.column)
        dispatcher = Dispatcher(scheduler, encoder, statistics, transmitter, max_rate)
        reports = DeliveryReports(
            scheduler.delivery,
            statistics,
            plan.summary(),
            measures=not is_fleet,
            on_report=self._on_report,
            progress=self._progress,
        )
        orders = OrderService(ranked_library, roster)
        await orders.load(state)
        self._room = room = Room(
            dispatcher,
            ranked_library,
            encoder.columns,
            roster,
            sites,
            orders,
            Health(state.read_if_intact("health", machines=dict)),
            Welcome(plan.to_spec(), stored.segment_bytes, *network.group, LEVEL),
            settings.placement,
            settings.min_clients,
            is_fleet,
        )
        room.on_roster_changed()
        ranked_library.on_change = room.announce_change
        records = RecordSaver(state, room)
        stack.callback(records.close)
        self._adviser = Adviser(stored, ranked_library, dispatcher.idle)
        self._admission = admission = Admission(room, state, self.status)
        stack.push_async_callback(admission.close)
        for work in (
            dispatcher.run(reports),
            accept_forever(listening, admission.protocol),
            follow_secret(state, admission, room),
            startup.follow_address(network, settings, state),
            records.keep(),
            orders.follow_library(),
            follow_disks(room, state.folder, self._root),
            records.keep_plays(),
            watch.follow_machines(room),
            watch.follow_pins(room),
            watch.retry_multicast(room),
            self._rate_meter.follow(totals),
            *self._following_the_plan(stored, popularity.counts),
            ranked_library.watch(),
            ranked_library.hash_arrivals(),
        ):
            task = asyncio.create_task(work)
            task.add_done_callback(self._pass_on_failure)
            stack.push_async_callback(cancel_and_wait, task)

        # Clients that connect meanwhile are kept waiting, so that they do not time out.
        await self._read_library(ranked_library.library)
        await ranked_library.follow()
        if earlier and ranked_library.catalogue.files:
            site_counts = stored_site_counts(tiers_record or {}, roster.site)
            what = ranked_library.order, plays, earlier, site_counts, popularity.counts, is_fleet
            await ranked_library.in_turn(lambda catalogue: carry_over(catalogue, *what))
            earlier.clear()  # It can be as large as the catalogue.
            await ranked_library.follow()
        ranked_library.first_read.set_result(None)
        await self._describe_library(holdings.ranked)
        log.info(
            "Listening on %s; multicasting to %s on %s.",
            format_address(network.host, port),
            format_address(network.group.address, network.group.port),
            network.interface.name,
        )

    def _following_the_plan(
        self, stored: StoredPlan, popularity: Mapping[bytes, float]
    ) -> list[Coroutine[Any, Any, None]]:
        """An equal fleet needs no advice, since its tiers follow the demand by themselves."""
        settings, room = self._settings, self._room
        if not settings.sites:
            return [] if room.is_fleet else [self._adviser.follow()]

        def planner(library: PlannedLibrary, counts: Mapping[bytes, float]) -> SitesPlanner:
            known, whole = self._demand(library, counts, popularity)
            return sites_planner(settings, stored, library.sizes, known, whole, room.roster.known())

        return [follow_sites(Path(settings.sites), room), self._adviser.follow_sites(room, planner)]

    def _read_sites(
        self, given: Settings, remembered: Remembered, record: Mapping[str, Any]
    ) -> list[SiteRow]:
        """A file that has gone bad since the last start must not keep the server from starting."""
        if not (path := self._settings.sites):
            return []
        options = SchemeOptions(*(getattr(given, name) for name in SchemeOptions._fields))
        check_options(options, t=given.t, viewers=given.viewers, extra_clients=given.extra_clients)
        try:
            return read_sites(Path(path))
        except UsageError:
            if path != remembered.get("sites") or given.replan or not stored_rows(record):
                raise
            return stored_rows(record)  # `follow_sites` gives the warning.

    def _build_array(self) -> Engine:
        array = self._plan.build()
        if path := self._settings.trace:
            with explained(f"write the trace {path}"):
                self._trace = Trace(Path(path), array)
        return Engine(interleaved(array))

    async def _describe_library(self, ranked: RankedList) -> None:
        for option, patterns in ("prefer", self._settings.prefer), ("whole", self._settings.whole):
            for pattern in parse_patterns(patterns):
                if not await asyncio.to_thread(ranked.catalogue.select, pattern):
                    text = names.as_text(pattern)
                    log.warning("--%s %s matches nothing in the library yet.", option, text)
        if rows := self._room.sites.rows:
            shares = f"shares down to {format_size(ranked.prefix_bytes)} of it, below their own"
            log.info(
                "Library: %s, %s. The %s hold %s whole tiers.",
                counted(len(ranked.catalogue.files), "file"),
                format_size(ranked.catalogue.size),
                counted(len(rows), "site"),
                shares
                if ranked.whole_length < ranked.prefix_length and ranked.share < 1
                else "only",
            )
            return
        share_bytes = self._plan.cache * (ranked.prefix_bytes - ranked.whole_bytes)
        log.info(
            "Library: %s, %s; each client caches %s%s.",
            counted(len(ranked.catalogue.files), "file"),
            format_size(ranked.catalogue.size),
            "up to " if self._plan.mean_cache < self._plan.cache else "",
            format_size(float(ranked.whole_bytes + share_bytes)),
        )
        if tiers := self._tiers.sizes:
            log.info(
                "Tiers: %s whole, %s as shares, %s uncached.",
                counted(tiers.whole_files, "file"),
                *(f"{count:,}" for count in (tiers.shared_files, tiers.uncached_files)),
            )

    async def _library_sizes(self, remembered: Remembered) -> dict[bytes, int]:
        """Each file's size. A missing folder that was served before counts as empty, since its disk
        may only be late to mount."""
        try:
            return await asyncio.to_thread(scan.library_sizes, self._root)
        except UsageError:
            if not remembered.has_served(self._root):
                raise
            return {}

    def _open_plays(self) -> tuple[PlayRecord, dict[str, Any]]:
        """The record of plays, and the counts of release 1.2 if it has yet to take those over."""
        plays = PlayRecord(PlaysDatabase(self._state.plays_path))
        earlier = None if CARRIED in plays.notes else self._state.read_if_intact("requests")
        if earlier and "clock" not in plays.notes:
            plays.clock = AgeReading.resume(earlier.get("clock"), earlier.get("reviewed_at"))
        if self._settings.replan:
            plays.weigh(plays.clock.now().seconds)
        return plays, earlier or {}

    def _demand(
        self, library: PlannedLibrary, counts: Mapping[bytes, float], given: Mapping[bytes, float]
    ) -> tuple[dict[bytes, float], set[bytes]]:
        """For a planner: the popularity, and what --whole means. Counted plays go before a file."""
        known = trusted_popularity(library.title_sizes, counts) or given
        return library.popularity(known), library.matching(parse_patterns(self._settings.whole))

    async def _open_library(
        self,
        stored: StoredPlan,
        plays: PlayRecord,
        popularity: Mapping[bytes, float],
        tiers_record: Mapping[str, Any] | None,
        is_fleet: bool,
    ) -> RankedLibrary:
        settings, segment_bytes = self._settings, stored.segment_bytes
        whole, prefer = parse_patterns(settings.whole), parse_patterns(settings.prefer)
        order = await asyncio.to_thread(TitleOrder, plays, whole, prefer, popularity, is_fleet)
        self._tiers = await asyncio.to_thread(Tiers, stored, settings, popularity, tiers_record)
        index = Index(self._state.index_path, segment_bytes)
        library = await asyncio.to_thread(
            Library, self._root, index, segment_bytes, settings.settle
        )
        self._exit.callback(setattr, library, "stopping", True)  # Ends any hashing in a thread.
        ranked_library = RankedLibrary(library, order, self._tiers, plays)
        await ranked_library.follow()
        return ranked_library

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
        await asyncio.to_thread(library.scan)
        await asyncio.to_thread(library.hash_settled, self._progress)
        if library.catalogue.settling:
            changed = counted(len(library.catalogue.settling), "file")
            log.info("Giving %s that just changed %g s to settle.", changed, self._settings.settle)
            await asyncio.sleep(min(self._settings.settle, _FIRST_SETTLE_SECONDS))
            await asyncio.to_thread(library.scan)
            await asyncio.to_thread(library.hash_settled, self._progress)

    def _on_report(self, report: dict[str, Any]) -> None:
        if self._trace and self._trace.failure:
            report["trace_error"] = self._trace.failure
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

    def _pass_on_failure(self, task: asyncio.Task[None]) -> None:
        """Has `next_report` raise the error that ended one of the server's tasks."""
        if not task.cancelled() and (error := task.exception()):
            if not isinstance(error, CodedCacheError):
                log.error("The server has failed: %r", error)
            self._reports.put_nowait(error)
