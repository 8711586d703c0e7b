"""Telling the operator when the counted requests or the sites make another plan clearly better."""

import asyncio
import logging
import time
from collections.abc import Callable, Mapping
from contextlib import suppress

from cachesrv.members.room import Room
from cachesrv.placement.ranked_library import RankedLibrary
from cachesrv.planning.advice import better_plan, better_sites_plan, trusted_popularity
from cachesrv.planning.demand import PlannedLibrary
from cachesrv.planning.sites_plan import SitesPlan, SitesPlanner
from cachesrv.setup.stored_plan import StoredPlan
from codedcache.errors import SchemeError, UsageError

log = logging.getLogger(__name__)

_LOOK_SECONDS = 2
_GROWTH = 1.2
"""Planning takes about a second of CPU, so it is redone only when requests grow by this factor."""
_RETURN_SECONDS = 0.1
"""After a start, planning waits this long for each site, while the boxes all connect."""
_SITES_SPACING = 20
"""Planning for the sites takes seconds of CPU, and so at most one part in this many of the time."""


class Adviser:
    def __init__(
        self, stored: StoredPlan, ranked_library: RankedLibrary, idle: asyncio.Event
    ) -> None:
        """It plans only while `idle` is set, so that no delivery waits for the CPU."""
        self.text = ""
        self._stored = stored
        self._ranked_library = ranked_library
        self._idle = idle

    async def follow(self) -> None:
        planned_for = 0.0
        while not self._stored.options.from_file:
            await self._idle.wait()
            requests = self._ranked_library.plays.total
            if not planned_for / _GROWTH <= requests <= planned_for * _GROWTH:
                planned_for, self.text = requests, await asyncio.to_thread(self._advise)
            await asyncio.sleep(_LOOK_SECONDS)

    async def follow_sites(
        self,
        room: Room,
        planner: Callable[[PlannedLibrary, Mapping[bytes, float]], SitesPlanner],
    ) -> None:
        """`planner` gives the planner of --replan for a library and its titles' plays."""
        library, stored = self._ranked_library, self._stored
        await asyncio.shield(library.first_read)
        await asyncio.sleep(_RETURN_SECONDS * len(room.sites.rows))
        rows, figures = None, (0.0, 0.0)
        while True:
            await asyncio.sleep(_LOOK_SECONDS)
            now = library.plays.total + 1, room.library_bytes + 1
            pairs = zip(figures, now, strict=True)
            if rows is room.sites.rows and all(max(x) <= _GROWTH * min(x) for x in pairs):
                continue
            rows, figures, started = room.sites.rows, now, time.monotonic()
            present = SitesPlan(stored.plan, room.sites.as_they_are(stored.base_disk))
            advice = None
            with suppress(SchemeError, UsageError):  # --replan would refuse, and say why.
                if library.catalogue.sizes:
                    planning = await asyncio.to_thread(lambda: planner(*self._demand(True)))
                    advice = await asyncio.to_thread(better_sites_plan, planning, present)
            if advice and not self.text:
                log.warning("%s", advice.text)
            self.text = advice.text if advice else ""
            await asyncio.sleep(_SITES_SPACING * (time.monotonic() - started))

    def _advise(self) -> str:
        stored, (library, counts) = self._stored, self._demand(for_fleet=False)
        budget = stored.budget(self._ranked_library.catalogue.distinct_bytes)
        popularity = library.popularity(trusted_popularity(library.title_sizes, counts))
        with suppress(SchemeError):
            limit = stored.options.max_packets
            if advice := better_plan(stored.plan, budget, library.sizes, popularity, limit):
                return advice.text
        return ""

    def _demand(self, for_fleet: bool) -> tuple[PlannedLibrary, dict[bytes, float]]:
        catalogue, plays = self._ranked_library.catalogue, self._ranked_library.plays
        return PlannedLibrary(catalogue.sizes, for_fleet, catalogue.titles), plays.counts_by_name()
