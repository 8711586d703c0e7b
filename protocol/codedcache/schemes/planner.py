"""Choosing a plan for a number of clients, a cache share and a limit on F."""

from difflib import get_close_matches
from fractions import Fraction
from numbers import Real

from codedcache.errors import SchemeError
from codedcache.schemes.bounded import Bounded
from codedcache.schemes.families import FAMILIES
from codedcache.schemes.family import Family
from codedcache.schemes.limits import DEFAULT_MAX_PACKETS, MAX_CLIENTS, most_packets
from codedcache.schemes.mn import MN
from codedcache.schemes.plan import Plan
from codedcache.schemes.search import best_plan
from codedcache.schemes.uncoded import Uncoded
from codedcache.units import counted, printable, whole

SCHEMES = ("auto", *FAMILIES)


def choose_plan(
    clients: int,
    cache: Fraction,
    scheme: str = "auto",
    n: int | None = None,
    max_packets: int = DEFAULT_MAX_PACKETS,
) -> Plan:
    """The plan with the lowest R that caches at most `cache` and has F ≤ `max_packets`.

    Ties go to the smaller F, then to `bounded`. The scheme `bounded`, which `n` implies, is the
    paper's construction as it stands and needs a share t/K. The others are grouped, cut and
    stacked to fit any share.
    """
    clients, max_packets = whole(clients, "clients"), whole(max_packets, "max_packets")
    n = None if n is None else whole(n, "n")
    check_request(clients, scheme, n, max_packets)
    if not isinstance(cache, Real):
        raise SchemeError(f"The cache share must be a Fraction, not {cache!r}.")
    if not 0 <= cache <= 1:
        raise SchemeError(f"The cache share must be between 0 and 1, not {cache}.")
    cache = Fraction(*map(int, Fraction(cache).as_integer_ratio()))  # It may hold numpy integers.
    limit = min(max_packets, most_packets(clients))
    if scheme == Bounded.name or n is not None:
        return Plan.of(_choose_bounded(clients, cache, n, limit))
    if scheme != "auto":
        return best_plan(clients, cache, _alone(scheme), limit)
    # The search is not exhaustive, so a family can do better alone than in the common pool.
    pools = [tuple(FAMILIES.values()), *(_alone(x) for x in FAMILIES if x != Bounded.name)]
    plan = min((best_plan(clients, cache, x, limit) for x in pools), key=lambda x: (x.R, x.F))
    if isinstance(plan.base, MN):
        return Plan.of(Bounded(clients, plan.base.t, plan.base.t))
    return plan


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


def _alone(scheme: str) -> tuple[type[Family], ...]:
    """One family, with uncoded packets for the shares beyond its own."""
    return tuple(dict.fromkeys((FAMILIES[scheme], Uncoded)))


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
