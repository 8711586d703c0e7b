"""Every case, by group, in the order in which they run."""

from benchmarks.cases import network, race, scale, schemes, service

GROUPS = {
    "race": race.CASES,
    "scale": scale.CASES,
    "network": network.CASES,
    "service": service.CASES,
    "schemes": schemes.CASES,
}
