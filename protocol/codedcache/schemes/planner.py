"""Choosing a plan for a number of clients, a cache share and a limit on F."""

from difflib import get_close_matches
from fractions import Fraction
from functools import lru_cache
from math import inf
from numbers import Real

from codedcache.errors import SchemeError
from codedcache.schemes.bounded import Bounded
from codedcache.schemes.decentralised import Decentralised
from codedcache.schemes.families import FAMILIES
from codedcache.schemes.layers import (
    LayerChoices,
    Pool,
    RatedLayer,
    all_layers,
    frontier,
    plain_layers,
)
from codedcache.schemes.limits import DEFAULT_MAX_PACKETS, MAX_CLIENTS, most_packets
from codedcache.schemes.load import loads, rough_load
from codedcache.schemes.mn import MN
from codedcache.schemes.plan import Plan
from codedcache.schemes.search import best_plans, within
from codedcache.schemes.uncoded import Uncoded
from codedcache.units import counted, printable, whole

SCHEMES = ("auto", *FAMILIES, Decentralised.name)

# An exact load takes a millisecond, so only this many plans, the best by estimate, get one.
_SHORTLIST = 24
_RIVALS_PER_LIMIT = 3
# Among plans of equal R, a larger F must save this fraction of the load in a half-empty room.
_CLEAR_SAVING = 0.02
# An array that 1.0 lacks can have a slightly lower R but no twins. It is passed over if it sends
# this fraction more to a half-empty room.
_MOST_HALF_EMPTY_LOSS = 0.1
# Loads that differ by less than this fraction count as equal, and the plainer plan is taken.
_NEAR_TIE = 0.002
_ROUNDING = 1e-9


def choose_plan(
    clients: int,
    cache: Fraction,
    scheme: str = "auto",
    n: int | None = None,
    max_packets: int = DEFAULT_MAX_PACKETS,
    *,
    active: int | None = None,
    seed: int = 0,
) -> Plan:
    """The plan with the lowest R that caches at most `cache` and has F ≤ `max_packets`.

    Ties go to a plan that every release can read, to one that is clearly better in a half-empty
    room, to the smaller F, then to `bounded`. With `active`, it is instead the plan that sends
    the least, on average, to that many of the clients.

    The scheme `bounded`, which `n` implies, is the paper's construction as it stands and needs a
    share t/K. The others are grouped, rotated, cut and stacked to fit any share. The scheme
    `random` is drawn with `seed`, and is never chosen unless it is named.
    """
    clients, max_packets = whole(clients, "clients"), whole(max_packets, "max_packets")
    n = None if n is None else whole(n, "n")
    check_request(clients, scheme, n, max_packets)
    if not isinstance(cache, Real):
        raise SchemeError(f"The cache share must be a Fraction, not {cache!r}.")
    if not 0 <= cache <= 1:
        raise SchemeError(f"The cache share must be between 0 and 1, not {cache}.")
    cache = Fraction(*map(int, Fraction(cache).as_integer_ratio()))  # It may hold numpy integers.
    if active is not None:
        check_active(active := whole(active, "active"), clients)
    limit = min(max_packets, most_packets(clients))
    if scheme == Decentralised.name:
        return Plan.of(Decentralised.draw(clients, cache, limit, whole(seed, "seed")))
    if scheme == Bounded.name or n is not None:
        return Plan.of(_choose_bounded(clients, cache, n, limit))
    plan = _for_a_full_room(clients, cache, scheme, limit)
    if active is not None and active < clients:
        points = _frontier_for(clients, scheme, limit, active)
        plan = _lightest([plan, *best_plans(points, cache, limit, _SHORTLIST)], active, _NEAR_TIE)
    return _named(plan, scheme)


def rivals(clients: int, cache: Fraction, scheme: str, limit: int, active: int) -> list[Plan]:
    """The best plans under ever lower limits on F, for when padding makes a large F costly."""
    if scheme == Bounded.name:
        return [Plan.of(x) for x in bounded_settings(clients, cache) if limit >= x.F]
    points = _frontier_for(clients, scheme, limit, active)
    plans = []
    while limit:
        plans += best_plans(points, cache, limit, _RIVALS_PER_LIMIT)
        limit = 1 << (limit - 1).bit_length() >> 1  # The next power of two below.
    return [_named(plan, scheme) for plan in dict.fromkeys(plans)]


def corners(clients: int, scheme: str, limit: int, active: int) -> list[Plan]:
    """The single layers at the corners of the best trade between share and load."""
    hull: list[RatedLayer] = []
    for point in _frontier_for(clients, scheme, limit, active):
        if hull and point.R >= hull[-1].R:
            continue
        while len(hull) > 1 and _slope(hull[-2], hull[-1]) > _slope(hull[-1], point):
            hull.pop()
        hull.append(point)
    return [_named(Plan((point.layer,)), scheme) for point in hull]


def check_active(active: int, clients: int) -> None:
    if not 1 <= active <= clients:
        raise SchemeError(f"--active must be from 1 to the {clients} of --clients, not {active}.")


def check_request(clients: int, scheme: str, n: int | None, max_packets: int) -> None:
    """Refuse arguments that no share can make right."""
    if not 1 <= clients <= MAX_CLIENTS:
        raise SchemeError(f"The number of clients must be from 1 to {MAX_CLIENTS}, not {clients}.")
    if max_packets < 1:
        raise SchemeError(f"--max-packets must be at least 1, not {max_packets}.")
    if scheme not in SCHEMES:
        near = get_close_matches(scheme.lower(), SCHEMES, n=1, cutoff=0.5)
        known = f"{', '.join(SCHEMES)} or, with --scheme, FILE.csv"
        advice = f"did you mean '{near[0]}'?" if near else f"use {known}."
        raise SchemeError(f"There is no scheme '{printable(scheme)}'; {advice}")
    if n is not None and scheme not in ("auto", Bounded.name):
        raise SchemeError(f"--n belongs to the bounded scheme; drop it or --scheme {scheme}.")


def bounded_settings(clients: int, cache: Fraction) -> list[Bounded]:
    """The paper's scheme for each n from 0 to t, whatever its size."""
    t = cache * clients
    if t.denominator != 1:
        nearest, other = sorted((int(t), int(t) + 1), key=lambda whole: abs(whole - t))
        raise SchemeError(
            f"The bounded scheme needs a share that is a multiple of 1/{clients}, and {cache} is "
            f"not; use the nearest, {Fraction(nearest, clients)} (or {Fraction(other, clients)}), "
            "or --scheme auto without --n."
        )
    return [Bounded(clients, int(t), n) for n in range(int(t) + 1)]


def _pool(scheme: str) -> Pool:
    """All families, or one with uncoded packets for the shares beyond its own."""
    if scheme == "auto":
        return tuple(FAMILIES.values())
    return tuple(dict.fromkeys((FAMILIES[scheme], Uncoded)))


def _for_a_full_room(clients: int, cache: Fraction, scheme: str, limit: int) -> Plan:
    # The search is not exhaustive, so a family can do better alone than in the common pool.
    alone = [x for x in FAMILIES if x != Bounded.name] if scheme == "auto" else []
    pools = [_pool(x) for x in (scheme, *alone)]
    plain = _lowest_rate([plain_layers(clients, x, limit) for x in pools], cache, limit, [])
    choices = [all_layers(clients, x, limit) for x in pools]
    plan = _lowest_rate(choices, cache, limit, [plain])
    half = (clients + 1) // 2
    if plan.R < plain.R < plan.R * (1 + _CLEAR_SAVING):
        plan = _lightest([plan, plain], half, _MOST_HALF_EMPTY_LOSS)
    ties = [p for p in choices[0].points if float(plan.R) == p.R and within(p, cache)]
    plans = [plan, *(Plan((p.layer,)) for p in sorted(ties, key=lambda p: p.F)[:_SHORTLIST])]
    return _lightest([x for x in plans if not x.needs_upgrade] or plans, half, _CLEAR_SAVING)


def _lowest_rate(
    choices: list[LayerChoices], cache: Fraction, limit: int, known: list[Plan]
) -> Plan:
    plans = list(known)
    for layers in choices:
        to_beat = min((float(plan.R) for plan in plans), default=inf)
        plans.append(best_plans(layers.frontier, cache, limit, to_beat=to_beat)[0])
    return min(plans, key=lambda plan: (plan.R, plan.needs_upgrade, plan.F))


def _lightest(plans: list[Plan], active: int, margin: float) -> Plan:
    """The first plan, or else the plainest, that sends within `margin` of the least."""
    sent = [loads(plan)[active] for plan in plans]
    enough = min(sent) * (1 + margin) + _ROUNDING
    near = [plan for plan, load in zip(plans, sent, strict=True) if load <= enough]
    return min(near, key=lambda plan: (plan is not plans[0], plan.needs_upgrade, plan.F))


@lru_cache(8)
def _frontier_for(clients: int, scheme: str, limit: int, active: int) -> list[RatedLayer]:
    """The frontier with each R replaced by roughly what this many clients are sent."""
    layers = all_layers(clients, _pool(scheme), limit)
    if active == clients:
        return layers.frontier
    # Two kinds of group have fewer twins, so one that is not ahead in R is not ahead here.
    points = [p for p in layers.points if len(p.layer.groups) == 1]
    points += [p for p in layers.frontier if len(p.layer.groups) > 1]
    sent = (rough_load(p.layer, active / clients) for p in points)
    return frontier(
        p._replace(R=R, transmissions=R * p.F) for p, R in zip(points, sent, strict=True)
    )


def _slope(left: RatedLayer, right: RatedLayer) -> float:
    return (right.R - left.R) / (right.share - left.share)


def _named(plan: Plan, scheme: str) -> Plan:
    """Left to choose, call an array that is both `mn` and the paper's by the paper's name."""
    if scheme == "auto" and isinstance(plan.base, MN):
        return Plan.of(Bounded(plan.K, plan.base.t, plan.base.t))
    return plan


def _choose_bounded(clients: int, cache: Fraction, n: int | None, limit: int) -> Bounded:
    settings = bounded_settings(clients, cache)
    fitting = [each for each in settings if limit >= each.F]
    if not fitting:
        raise SchemeError(
            f"The bounded scheme needs at least {counted(settings[0].F, 'packet')} here; "
            "raise --max-packets or use --scheme auto without --n."
        )
    if n is None:
        return min(fitting, key=lambda each: (each.R, each.F, -each.n))
    if 0 <= n < len(fitting):  # F never falls as n grows
        return fitting[n]
    near = fitting[0 if n < 0 else -1]
    advice = f"the nearest that fits is --n {near.n} (F = {near.F:,})"
    if not 0 <= n < len(settings):
        raise SchemeError(f"--n must be from 0 to t = {near.t}, not {n}; {advice}.")
    if most_packets(clients) >= settings[n].F:
        advice += f", or pass --max-packets {settings[n].F}"
    raise SchemeError(
        f"--n {n} needs {settings[n].F:,} packets and the limit is {limit:,}; {advice}."
    )
