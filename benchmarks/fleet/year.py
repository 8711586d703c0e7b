"""Writes a year of a fleet's plays into a state folder that no server has used yet.

python -m benchmarks.fleet.year STATE SCENARIO
"""

import datetime
import json
import random
import sys
import time
from pathlib import Path

from benchmarks.fleet.scenario import Scenario, site_name
from cachesrv.plays.database import Figures, PlaysDatabase
from cachesrv.plays.record import Moment, PlayRecord
from cachesrv.setup.state import State

DAYS, PLAYS_A_VIEWER = 365, 2


def write_year(state: State, scenario: Scenario) -> None:
    """A first start numbers the titles from 1, in the order of their names."""
    state.lock().release()
    record, chance = PlayRecord(PlaysDatabase(state.plays_path)), random.Random(scenario.seed)
    numbers = {name: number for number, name in enumerate(sorted(scenario.ranked_names), 1)}
    titles, size = [numbers[name] for name in scenario.ranked_names], scenario.video_bytes
    sites = [site_name(x) for x, n in enumerate(scenario.site_viewers) for _ in range(n)]
    sites, weights = sites * PLAYS_A_VIEWER, scenario.weights
    for ago in range(DAYS, 0, -1):
        when = Moment(datetime.date.today().toordinal() - ago, time.time() - 86400 * ago)
        for site, title in zip(sites, chance.choices(titles, weights, k=len(sites)), strict=True):
            record.add(site, title, Figures(1, size, size // 7, size // 2, size // 2), when)
        record.save()


if __name__ == "__main__":
    write_year(State(Path(sys.argv[1])), Scenario(**json.loads(sys.argv[2])))
