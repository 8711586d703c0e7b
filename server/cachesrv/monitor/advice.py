"""Telling the operator when the counted requests or the sites make another plan clearly better."""

import asyncio
import logging
import time
from collections.abc import Callable, Mapping
from contextlib import suppress

from cachesrv.members.room import Room
from cachesrv.placement.ranked_library import RankedLibrary
from cachesrv.planning.advice import better_plan, better_sites_plan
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
            requests = self._ranked_library.ranking.total
            if not planned_for / _GROWTH <= requests <= planned_for * _GROWTH:
                planned_for, self.text = requests, await self._advise()
            await asyncio.sleep(_LOOK_SECONDS)

    async def follow_sites(
        self,
        room: Room,
        planner: Callable[[Mapping[bytes, int], Mapping[bytes, float]], SitesPlanner],
    ) -> None:
        """`planner` gives the planner of --replan for the files' sizes and counted plays."""
        library, stored = self._ranked_library, self._stored
        await asyncio.shield(library.first_read)
        await asyncio.sleep(_RETURN_SECONDS * len(room.sites.rows))
        rows, figures = None, (0.0, 0.0)
        while True:
            await asyncio.sleep(_LOOK_SECONDS)
            now = library.ranking.total + 1, room.library_bytes + 1
            pairs = zip(figures, now, strict=True)
            if rows is room.sites.rows and all(max(x) <= _GROWTH * min(x) for x in pairs):
                continue
            rows, figures, started = room.sites.rows, now, time.monotonic()
            present = SitesPlan(stored.plan, room.sites.as_they_are(stored.base_disk))
            sizes, counts = library.catalogue.sizes, dict(library.ranking.counts)
            advice = None
            with suppress(SchemeError, UsageError):  # --replan would refuse, and say why.
                if sizes:
                    planning = await asyncio.to_thread(planner, sizes, counts)
                    advice = await asyncio.to_thread(better_sites_plan, planning, present)
            if advice and not self.text:
                log.warning("%s", advice.text)
            self.text = advice.text if advice else ""
            await asyncio.sleep(_SITES_SPACING * (time.monotonic() - started))

    async def _advise(self) -> str:
        catalogue, stored = self._ranked_library.catalogue, self._stored
        try:
            advice = await asyncio.to_thread(
                better_plan,
                stored.plan,
                stored.budget(catalogue.distinct_bytes),
                catalogue.sizes,
                dict(self._ranked_library.ranking.counts),
                stored.options.max_packets,
            )
        except SchemeError:
            return ""
        return advice.text if advice else ""
