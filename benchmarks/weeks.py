"""Weeks of a fleet's life in memory, with the server's own ranking, line and ranked list.

The server has no popularity file. Boxes report seeded plays after each lesson, and halfway through
the files' true popularity is shuffled. Loads come from the planner's model, for the true demand.
"""

import json
import sys
from collections.abc import Mapping
from pathlib import Path
from tempfile import TemporaryDirectory
from typing import NamedTuple

import numpy as np

from cachesrv.library.catalogue import Catalogue, FileEntry
from cachesrv.library.scan import Stamp
from cachesrv.placement.lineup import REVIEW_SECONDS, TitleOrder
from cachesrv.placement.ranked_list import RankedList
from cachesrv.placement.tiers import Tiers
from cachesrv.planning.demand import Site
from cachesrv.planning.fleet import Coding, RankedFiles, ViewingLoad
from cachesrv.planning.forecast import MULTICAST_OVERHEAD, placed_fraction
from cachesrv.planning.options import SchemeOptions, resolve_plan
from cachesrv.plays.database import Figures, PlaysDatabase
from cachesrv.plays.record import Moment, PlayRecord
from cachesrv.setup.settings import Settings
from cachesrv.setup.stored_plan import StoredPlan
from codedcache.segments import ID_BYTES, fleet_segment_bytes

SITES, VIEWERS, CACHE, FILE_BYTES = 16, 10, "1/4", 12 << 20
_DAY_SECONDS, _DAYS_A_WEEK, _LESSONS_A_DAY = 86400, 5, 4


class Week(NamedTuple):
    load: float  # Over that of a server with a true popularity file.
    whole_load: float  # The same for web servers that hold the true top files whole.
    viewing_bytes: float  # On the wire.
    placement_bytes: float  # On the wire, for what has moved up. The first filling is left out.


class _SimulatedServer:
    def __init__(
        self, sizes: Mapping[bytes, int], given: Mapping[bytes, float], path: Path
    ) -> None:
        self.plan = plan = resolve_plan(
            SchemeOptions(SITES, CACHE), None, sizes=sizes, popularity=given, viewers=VIEWERS
        )
        segment_bytes = fleet_segment_bytes(plan.F, sum(sizes.values()))
        rng = np.random.default_rng(0)
        files = {
            name: FileEntry(
                Stamp(size, 0, 0, False, 0), rng.bytes(ID_BYTES * -(-size // segment_bytes))
            )
            for name, size in sizes.items()
        }
        self._catalogue = Catalogue(files, set(), segment_bytes)
        stored = StoredPlan(plan, segment_bytes, SchemeOptions(SITES, CACHE))
        self.tiers = Tiers(stored, Settings(viewers=VIEWERS), given, None)
        self.plays = PlayRecord(PlaysDatabase(path))
        self._order = TitleOrder(self.plays, [], [], given, for_fleet=True)
        self.titles = self._order.numbers(self._catalogue)
        self._coding = Coding.of(plan)
        self.ranked = self._rank(review=False)

    def review(self, now: float) -> float:
        """Returns the bytes of placement that the new list needs."""
        self._order.review(self._catalogue, now)
        before, after = self.ranked, self._rank(review=True)
        self.ranked, was_at = after, after.positions_in(before)
        whole, shared = slice(after.whole_length), slice(after.whole_length, after.prefix_length)
        size = after.sizes[whole][was_at[whole] >= before.whole_length].sum()
        shares = after.sizes[shared][was_at[shared] >= before.prefix_length].sum()
        return float(size + shares * placed_fraction(self.plan)) * MULTICAST_OVERHEAD

    def model(self, chances: Mapping[bytes, float]) -> ViewingLoad:
        """The true demand for the list as it stands. The videos are short, so boxes keep them."""
        entries = self._catalogue.files
        first = {name: self.ranked.position(entries[name].ids[:ID_BYTES]) or 0 for name in entries}
        names = sorted(entries, key=first.__getitem__)
        files = RankedFiles.of([FILE_BYTES] * len(names), [chances[name] for name in names])
        return ViewingLoad(files, [Site(VIEWERS)] * SITES, self.ranked.budget or 0)

    def lesson_bytes(self, chances: Mapping[bytes, float]) -> float:
        return float(self.model(chances).three_tiers(self._coding, self.ranked.whole_bytes)[0])

    def _rank(self, review: bool) -> RankedList:
        return self.tiers.rank(
            self._catalogue, self._order.line_up(self._catalogue), self.plays, review
        )


def simulate(folder: Path, seed: int, files: int, exponent: float, weeks: int) -> list[Week]:
    rng = np.random.default_rng(seed)
    sizes = dict.fromkeys((b"%05d.mp4" % number for number in range(files)), FILE_BYTES)
    names, zipf = list(sizes), np.arange(1.0, files + 1) ** -exponent
    server, results = _SimulatedServer(sizes, {}, folder / "plays.sqlite"), []
    for week in range(weeks):
        if week in (0, weeks // 2):
            shuffled = rng.permutation(zipf / zipf.sum())
            chances = dict(zip(names, shuffled.tolist(), strict=True))
            informed = _SimulatedServer(sizes, chances, folder / "never written")
            best, whole = informed.lesson_bytes(chances), informed.model(chances).top_files_whole()
        loads, placed = [], 0.0
        for day in range(7 * week, 7 * week + _DAYS_A_WEEK):
            loads.append(server.lesson_bytes(chances))
            for lesson in range(1, _LESSONS_A_DAY + 1):
                now = day * _DAY_SECONDS + lesson * REVIEW_SECONDS
                for viewer, pick in enumerate(rng.choice(files, SITES * VIEWERS, p=shuffled)):
                    site, title = str(viewer % SITES), server.titles[names[pick]]
                    server.plays.add(site, title, Figures(1), Moment(day + 1, now))
                placed += server.review(now)
        viewing, mean = sum(loads) * _LESSONS_A_DAY, sum(loads) / len(loads)
        results.append(Week(mean / best, whole / best, viewing, placed))
    return results


if __name__ == "__main__":
    with TemporaryDirectory() as scratch:
        found = simulate(Path(scratch), *json.loads(sys.argv[1]))
    print(json.dumps([week._asdict() for week in found]))
