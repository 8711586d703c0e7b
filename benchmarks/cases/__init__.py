"""Every case, by group, in the order in which they run."""

from benchmarks.cases import network, race, rooms, scale, schemes, service, term

GROUPS = {
    "race": race.CASES,
    "over-time": term.CASES,
    "rooms": rooms.CASES,
    "scale": scale.CASES,
    "network": network.CASES,
    "service": service.CASES,
    "schemes": schemes.CASES,
}
