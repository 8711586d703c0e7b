"""R and F over a range of shares: the paper's scheme at several n, and what it is compared with."""

from collections.abc import Callable, Sequence
from fractions import Fraction
from typing import Any, NamedTuple

from cachesrv.planning.comparison import MOST_ON_PAPER
from cachesrv.planning.options import SchemeOptions, common_title, resolve_plan, scheme_name
from codedcache.errors import SchemeError, UsageError
from codedcache.schemes.bounded import Bounded
from codedcache.schemes.family import Family
from codedcache.schemes.mn import MN
from codedcache.schemes.planner import SCHEMES

_USUAL_N = 0, 1, 2, 4, 8
"""R falls about as 1/(n + 1), so these lie well apart, and five curves can still be told apart."""


class Point(NamedTuple):
    share: Fraction
    R: Fraction
    F: int


class Curve(NamedTuple):
    name: str  # That of a scheme, or "optimum".
    title: str
    points: list[Point]  # It has none at a share that the scheme can't give.

    def summary(self) -> dict[str, Any]:
        points = [{"cache": str(x.share), "R": str(x.R), "F": x.F} for x in self.points]
        return {"name": self.name, "title": self.title, "points": points}


def curves(K: int, shares: Sequence[Fraction], options: SchemeOptions) -> list[Curve]:
    """Each share is rounded down to a multiple of 1/K, where the paper's scheme exists."""
    if not 1 <= K <= MOST_ON_PAPER:
        raise UsageError(f"For a range, --clients must be from 1 to {MOST_ON_PAPER:,}, not {K}.")
    ts, scheme = sorted({int(share * K) for share in shares}), scheme_name(options.scheme)
    if options.n is not None and not 0 <= options.n <= ts[-1]:
        raise SchemeError(f"--n must be from 0 to the largest t, {ts[-1]}, not {options.n}.")

    def points(array_for: Callable[[int], Family], least_t: int = 0) -> list[Point]:
        return [Point(x.cache, x.R, x.F) for x in (array_for(t) for t in ts if t >= least_t)]

    def bounded(n: int) -> Curve:
        return Curve(Bounded.name, f"bounded, n = {n}", points(lambda t: Bounded(K, t, n), n))

    # From n = K − 2 on, the paper's scheme is the optimum wherever it exists.
    usual = [n for n in _USUAL_N if n <= min(ts[-1], max(0, K - 3))]
    uncoded = [Point(x := Fraction(t, K), K * (1 - x), x.denominator) for t in ts]
    found = [
        Curve("uncoded", "no coding", uncoded),
        *map(bounded, usual if options.n is None else [options.n]),
        Curve("optimum", "optimum (mn)", points(lambda t: MN(K, t))),
    ]
    if options.seed is not None or (options.scheme and scheme not in (Bounded.name, "uncoded")):
        found.append(_planned(K, ts, options._replace(scheme=scheme, n=None)))
    return found


def _planned(K: int, ts: Sequence[int], options: SchemeOptions) -> Curve:
    """What `serve` would use with those options, within the limit on F."""
    name = options.scheme or "auto"
    if name not in SCHEMES and options.from_file:
        raise UsageError("An array from a file has one share, so it has no curve; drop --scheme.")
    asked = (options._replace(clients=K, cache=str(Fraction(t, K))) for t in ts)
    plans = [resolve_plan(each, None) for each in asked]
    points = [Point(Fraction(t, K), plan.R, plan.F) for t, plan in zip(ts, plans, strict=True)]
    return Curve(name, common_title(name, plans), points)
