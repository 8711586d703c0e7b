"""Every case, by group, in the order in which they run."""

from benchmarks.cases import (
    box,
    fleet,
    fleet_weeks,
    large_fleet,
    network,
    race,
    releases,
    rooms,
    scale,
    schemes,
    service,
    soak,
    terabyte,
    term,
    viewers,
)

GROUPS = {
    "race": race.CASES,
    "over-time": term.CASES,
    "rooms": rooms.CASES,
    "scale": [*scale.CASES, *terabyte.CASES],
    "releases": releases.CASES,
    "network": network.CASES,
    "service": service.CASES,
    "watching": viewers.CASES,
    "fleet": fleet.CASES + large_fleet.CASES + box.CASES + soak.CASES + fleet_weeks.CASES,
    "schemes": schemes.CASES,
}
