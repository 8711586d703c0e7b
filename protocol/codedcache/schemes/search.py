"""The search behind the planner. It works on formulas and builds nothing.

First come the layers: each candidate array, grouped and cut to the number of clients, also with
another array for the clients left over. Then the best layer within the share competes with
every mix of one layer below the share and one above it.
"""

from bisect import bisect_right
from collections.abc import Iterator, Sequence
from dataclasses import replace
from fractions import Fraction
from functools import lru_cache
from typing import NamedTuple

import numpy as np

from codedcache.schemes.compose import Groups, Layer
from codedcache.schemes.family import Family
from codedcache.schemes.limits import most_packets
from codedcache.schemes.plan import Plan

# Mixes are tried in order of their lower bound on R, so this cuts off only near-ties.
_MAX_MIXES = 20_000


class Point(NamedTuple):
    """A layer with its figures. The floats order exactly, since denominators are at most F."""

    share: float
    R: float
    F: int
    stars: int
    transmissions: int
    layer: Layer


def best_plan(
    clients: int, cache: Fraction, families: tuple[type[Family], ...], max_packets: int
) -> Plan:
    """The lowest R, then the smallest F. The families must include one that caches nothing."""
    points = frontier(clients, families, max_packets)
    fits = [p.stars * cache.denominator <= cache.numerator * p.F for p in points]
    below = [p for p, fit in zip(points, fits, strict=True) if fit]
    above = [p for p, fit in zip(points, fits, strict=True) if not fit]
    single = min(below, key=lambda p: (p.R, p.F))
    best, layers = (single.R, single.F), [single.layer]
    for bound, low, high in _mixes(below, above, float(cache), max_packets):
        if bound > best[0] * (1 + 1e-9):
            break
        a, b = _copies(low, high, cache, max_packets)
        F = a * low.F + b * high.F
        figures = ((a * low.transmissions + b * high.transmissions) / F, F)
        if b and figures < best:
            best, layers = figures, [replace(low.layer, copies=a), replace(high.layer, copies=b)]
    return Plan(tuple(layers))


@lru_cache(maxsize=16)
def frontier(clients: int, families: tuple[type[Family], ...], max_packets: int) -> list[Point]:
    """The layers that no other matches in share, R and F at once."""
    bases = [
        base
        for family in families
        for base in family.candidates(clients, max_packets)
        if min(max_packets, most_packets(base.K)) >= base.F
    ]
    # The sort below is stable, so that among equals the plainest layer stays.
    bases.sort(key=lambda base: (clients != base.K, -min(base.K, clients)))
    even = [Layer((Groups(x, clients),)) for x in bases if -clients % x.K <= x.spare]
    points = map(_point, [*even, *_uneven(clients, bases, max_packets)])
    kept: list[Point] = []
    sizes: list[int] = []  # with `rates`, a staircase: the lowest R so far for each F
    rates: list[float] = []
    for point in sorted(points, key=lambda p: p[:3]):
        at = end = bisect_right(sizes, point.F)
        if at and rates[at - 1] <= point.R:
            continue
        while end < len(rates) and rates[end] >= point.R:
            end += 1
        sizes[at:end], rates[at:end] = [point.F], [point.R]
        kept.append(point)
    return kept


def _point(layer: Layer) -> Point:
    F, transmissions, share = layer.F, layer.transmissions, layer.groups[0].base.cache
    stars = F * share.numerator // share.denominator
    return Point(stars / F, transmissions / F, F, stars, transmissions, layer)


def _uneven(clients: int, bases: Sequence[Family], max_packets: int) -> Iterator[Layer]:
    """Whole groups of one array, and the rest served by the best array that caches no more."""
    K, F, spare = np.array([(x.K, x.F, x.spare) for x in bases]).T
    share, R = np.array([(float(x.cache), x.transmissions / x.F) for x in bases]).T
    for rest in sorted({clients % x.K for x in bases if clients > x.K} - {0}):
        cost = -(-rest // K) * R
        tails = np.flatnonzero(-rest % K <= spare)
        tails = tails[np.lexsort((K[tails] != rest, F[tails], cost[tails]))]
        tail_share = share[tails]
        for head in np.flatnonzero((clients > K) & (clients % K == rest)).tolist():
            allowed = tails[tail_share <= share[head]][:256]
            height = np.lcm(F[allowed], F[head])
            # The lowest R at any height, and the lowest that leaves room for memory sharing.
            found = {*allowed[height <= max_packets][:1], *allowed[height == F[head]][:1]}
            for tail in sorted(found - {head}):
                yield Layer((Groups(bases[head], clients - rest), Groups(bases[tail], rest)))


def _mixes(
    below: Sequence[Point], above: Sequence[Point], cache: float, max_packets: int
) -> Iterator[tuple[float, Point, Point]]:
    """Pairs of layers that can be mixed, by a rising lower bound on the R of the mix."""
    if not above:
        return
    s1, R1, F1 = np.array([p[:3] for p in below]).T[:, :, None]
    s2, R2, F2 = np.array([p[:3] for p in above]).T[:, None, :]
    # The part of a file that goes to the upper layer, as the share and F permit.
    least = F2 / (np.maximum((max_packets - F2) // F1, 0) * F1 + F2)
    most = np.minimum((cache - s1) / (s2 - s1), 1 - F1 / max_packets)
    i, j = np.nonzero((least <= most + 1e-9) & (R2 < R1))
    bounds = (R1 + (R2 - R1) * most)[i, j]
    for pair in np.argsort(bounds, kind="stable")[:_MAX_MIXES]:
        yield bounds[pair], below[i[pair]], above[j[pair]]


def _copies(low: Point, high: Point, cache: Fraction, max_packets: int) -> tuple[int, int]:
    """The copies (a, b) with the largest b/a that keep within the share and `max_packets`.

    A walk down the Stern–Brocot tree, between a mix that fits the share and one that does not.
    """
    room = cache.numerator * low.F - cache.denominator * low.stars
    excess = cache.denominator * high.stars - cache.numerator * high.F
    a, b, F = 1, 0, low.F
    over_a, over_b, over_F = 0, 1, high.F
    while room and F + over_F <= max_packets:
        if excess <= room:
            steps = min(room // excess, (max_packets - F) // over_F)
            a, b, F = a + steps * over_a, b + steps * over_b, F + steps * over_F
            room -= steps * excess
        else:
            steps = (excess - 1) // room
            over_a, over_b, over_F = over_a + steps * a, over_b + steps * b, over_F + steps * F
            excess -= steps * room
    return a, b
