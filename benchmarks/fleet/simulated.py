"""A scenario in the simulation, with the plan and the tiers that the server would give it.

python -m benchmarks.fleet.simulated SCENARIO [OTHER]

Both are JSON. With OTHER, the link is made as tight against perfect rounds as that one's is.
"""

import json
import sys
from collections import Counter
from dataclasses import replace
from fractions import Fraction
from functools import cache
from statistics import median
from typing import NamedTuple

from benchmarks.fleet import rival
from benchmarks.fleet.scenario import Scenario, site_name
from benchmarks.fleet.simulation import Beam, Box, Film, Player, Stream
from cachesrv.planning.demand import EqualFleet
from cachesrv.planning.fleet import ViewingLoad
from cachesrv.planning.fleet_forecast import HeldTiers
from cachesrv.planning.lines import LineChooser
from cachesrv.planning.options import SchemeOptions, resolve_plan
from cachesrv.planning.sites_file import SiteRow, disk_bytes
from cachesrv.planning.sites_plan import SitesPlanner
from codedcache.scheduling.fleet import EQUAL_GATHERING_SECONDS, LISTED_GATHERING_SECONDS
from codedcache.schemes.load import loads
from codedcache.schemes.plan import Plan
from codedcache.segments import Segment, fleet_segment_bytes
from codedcache.wire.messages import TCP_OVERHEAD


class Outcome(NamedTuple):
    plan: str
    link_mbit: float
    wire_bytes: float
    rival_bytes: float  # What the sites lack with the top videos whole, with TCP's headers.
    forecast_bytes: float
    payload_bytes: float
    perfect_bytes: float  # The payload if every box knew at the start all that it will play.
    stalled: float  # The fraction of the viewers.
    median_wait: float
    worst_wait: float
    scheduler_cpu: float  # Cores, while the link is in use.


class _Planned(NamedTuple):
    plan: Plan
    columns: list[int]
    tiers: HeldTiers


@cache
def _plan(scenario: Scenario) -> _Planned:
    names = [name.encode() for name in scenario.ranked_names]
    sizes = dict.fromkeys(names, scenario.video_bytes)
    popularity = dict(zip(names, scenario.weights, strict=True))
    if scenario.is_listed:
        figures = enumerate(zip(scenario.site_viewers, scenario.site_disks, strict=True))
        planner = SitesPlanner(sizes, popularity)
        plan, fleet = planner.plan([SiteRow(site_name(site), *each) for site, each in figures])
        columns = [site.column for site in fleet.planned]
        return _Planned(plan, columns, HeldTiers(plan, planner.chooser(fleet)))
    options = SchemeOptions(scenario.sites, f"{scenario.disk:g}")
    plan = resolve_plan(options, None, sizes=sizes, popularity=popularity, viewers=scenario.viewers)
    chooser = LineChooser.for_library(
        sizes,
        popularity,
        (),
        Fraction(f"{scenario.disk:g}"),
        fleet_segment_bytes(plan.F, 0),
        EqualFleet(scenario.sites, scenario.viewers),
    )
    return _Planned(plan, list(range(scenario.sites)), HeldTiers(plan, chooser))


def forecast_bytes(scenario: Scenario) -> float:
    return _plan(replace(scenario, seed=0, link_mbit=0)).tiers.rivals(ViewingLoad).codedcache


def simulate(scenario: Scenario) -> Outcome:
    plan, columns, tiers = _plan(replace(scenario, seed=0, link_mbit=0))
    size, segment_bytes = scenario.video_bytes, fleet_segment_bytes(plan.F, 0)
    films = [
        Stream(rank, list(scenario.pieces(name).values()), segment_bytes)
        if scenario.piece_seconds
        else Film(rank, size, segment_bytes)
        for rank, name in enumerate(scenario.ranked_names)
    ]

    def top(library_bytes: int) -> set[Segment]:
        count, rest = divmod(library_bytes, size)
        last = films[count].segments if rest else []
        part = last[: round(rest / size * len(last))]
        return {*part, *(segment for film in films[:count] for segment in film.segments)}

    @cache
    def held(disk: Fraction) -> tuple[set[Segment], set[bytes]]:
        own = tiers.on_disk(disk_bytes(disk, size * len(films)) if scenario.is_listed else None)
        return top(own.whole_bytes), {x.id for x in top(own.whole_bytes + own.shared_bytes)}

    boxes = [Box(site, [], *held(x), columns[site]) for site, x in enumerate(scenario.site_disks)]
    for site, rank, start, seconds in scenario.draw_viewers():
        player = Player(films[rank], scenario.bytes_per_second, start, [(0, seconds)])
        boxes[site].players.append(player)
    perfect = perfect_bytes(plan, boxes, segment_bytes)
    gathering = LISTED_GATHERING_SECONDS if scenario.is_listed else EQUAL_GATHERING_SECONDS
    rate = scenario.link_mbit * 1e6 / 8
    beam = Beam(plan, boxes, rate, scenario.round_trip, gathering).play()
    waits = [wait for wait in beam.waits if wait] or [0]
    return Outcome(
        plan.describe(),
        scenario.link_mbit,
        beam.wire_bytes,
        rival.least_bytes(scenario) * TCP_OVERHEAD,
        forecast_bytes(scenario),
        beam.sent_bytes,
        perfect,
        sum(len(player.played[0].waits) > 1 for player in beam.players) / len(beam.players),
        median(waits),
        max(waits),
        beam.scheduler_seconds / max(beam.busy_until, 1),
    )


def perfect_bytes(plan: Plan, boxes: list[Box], segment_bytes: int) -> float:
    """Each round has one box of every column that has any left, and the tail goes to each site."""
    coded: Counter[int] = Counter()
    tail = 0
    for box in boxes:
        lacking = {x for player in box.players for x in player.film.segments if not box.has(x)}
        coded[box.column] += (count := sum(x.id in (box.shared or ()) for x in lacking))
        tail += len(lacking) - count
    costs, rounds = loads(plan), range(max(coded.values()))
    return segment_bytes * (tail + sum(costs[sum(n > j for n in coded.values())] for j in rounds))


def with_link_like(scenario: Scenario, other: Scenario) -> Scenario:
    """The forecasts are those of perfect rounds, with one allowance for both."""
    scale = forecast_bytes(scenario) / forecast_bytes(other)
    return replace(scenario, link_mbit=other.link_mbit * scale)


if __name__ == "__main__":
    first, *others = (Scenario(**json.loads(each)) for each in sys.argv[1:])
    print(json.dumps(simulate(with_link_like(first, *others) if others else first)._asdict()))
