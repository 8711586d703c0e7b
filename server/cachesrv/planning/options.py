"""From the options that `plan`, `serve` and `demo` share to a plan and its rivals."""

import os
from collections.abc import Collection, Mapping
from dataclasses import dataclass
from fractions import Fraction
from pathlib import Path
from typing import Any

from cachesrv.planning import fitting
from cachesrv.planning.demand import Fleet
from cachesrv.planning.lessons import LessonModel
from cachesrv.planning.lines import LineChooser
from codedcache.errors import ArrayError, SchemeError, UsageError
from codedcache.schemes.bounded import Bounded
from codedcache.schemes.csvfile import read_array
from codedcache.schemes.families import FAMILIES
from codedcache.schemes.family import Family
from codedcache.schemes.limits import DEFAULT_MAX_PACKETS, most_packets
from codedcache.schemes.mn import optimum
from codedcache.schemes.plan import Plan
from codedcache.schemes.planner import (
    SCHEMES,
    bounded_settings,
    check_active,
    check_request,
    choose_plan,
)
from codedcache.segments import fleet_segment_bytes
from codedcache.tables import MAX_FILE_BYTES
from codedcache.units import counted, parse_share, printable

DEFAULT_CLIENTS = 4
DEFAULT_SHARE = Fraction(1, 2)


def resolve_plan(
    clients: int | None,
    cache: str | None,
    scheme: str | None,
    n: int | None,
    max_packets: int | None,
    library_bytes: int | None,
    default_clients: int = DEFAULT_CLIENTS,
    *,
    active: int | None = None,
    sizes: Mapping[bytes, int] | None = None,
    popularity: Mapping[bytes, float] | None = None,
    viewers: int | None = None,
    whole: Collection[bytes] = (),
) -> Plan:
    """The plan for raw command-line values, where None means that the option was not given.

    `sizes` are those of the library's files. With their `popularity` too, the plan's share can
    exceed `cache`: the clients then hold it of the most popular files only. With `viewers`,
    the share is the one that does best in three tiers, where the files in `whole` come first.
    """
    scheme = scheme_name(scheme)
    if _names_a_file(scheme):
        plan = _custom_plan(scheme, clients, cache, n, max_packets, library_bytes)
        check_active(plan.K if active is None else active, plan.K)
        return plan
    clients = default_clients if clients is None else clients
    max_packets = DEFAULT_MAX_PACKETS if max_packets is None else max_packets
    check_request(clients, scheme, n, max_packets)
    share = resolve_share(cache, library_bytes)
    if _is_size(cache) and (scheme == Bounded.name or n is not None):
        share = Fraction(int(share * clients), clients)
    plan = choose_plan(clients, share, scheme, n, max_packets, active=active)
    if n is not None:
        return plan
    limit, may_change_share = packet_limit(clients, max_packets), scheme != Bounded.name
    if sizes:
        budget = float(share * sum(sizes.values()))
        lessons = LessonModel(sizes, popularity, active or clients, budget)
        plan = fitting.for_sizes(plan, share, scheme, limit, lessons)
        if popularity and may_change_share and not viewers:
            plan = fitting.for_popularity(plan, scheme, limit, lessons)
    if viewers and may_change_share:
        fleet = Fleet(active or clients, viewers)
        segment_bytes = fleet_segment_bytes(plan.F, plan.R, library_bytes or 0)
        chooser = LineChooser.for_library(sizes, popularity, whole, share, segment_bytes, fleet)
        plan = fitting.for_fleet(plan, scheme, limit, chooser)
    return plan


def resolve_share(cache: str | None, library_bytes: int | None) -> Fraction:
    """The most that `--cache` lets a client hold, as a share of the library."""
    share = DEFAULT_SHARE if cache is None else parse_share(cache)
    if isinstance(share, Fraction):
        return share
    if library_bytes is None:
        raise UsageError(
            f"--cache {cache} is a size, which needs a library to compare with; "
            "name the library folder, or give a share such as 1/2."
        )
    return Fraction(1) if share >= library_bytes else Fraction(share, library_bytes)


@dataclass(frozen=True)
class Candidate:
    """One line of a comparison. A scheme that does not fit is known only by its formulas."""

    name: str
    figures: Plan | Family
    chosen: bool
    fits: bool = True

    @property
    def gain(self) -> Fraction | None:
        """How many times less it sends than unicast with the same caches."""
        x = self.figures
        return x.K * (1 - x.cache) / x.R if x.R else None

    def distance(self, share: Fraction) -> Fraction | None:
        """R as a multiple of the lowest that the share allows at any F."""
        best = optimum(self.figures.K, share)
        return self.figures.R / best if best else None

    def summary(self) -> dict[str, Any]:
        x = self.figures
        return {
            "name": self.name,
            "description": x.describe(),
            "F": x.F,
            "transmissions": x.transmissions,
            "cache": str(x.cache),
            "R": str(x.R),
            "fits": self.fits,
            "chosen": self.chosen,
        }


def packet_limit(clients: int, max_packets: int | None) -> int:
    return min(max_packets or DEFAULT_MAX_PACKETS, most_packets(clients))


def family_plan(
    name: str, clients: int, share: Fraction, limit: int, active: int | None = None
) -> Plan | None:
    """The best plan of one family within the share and the limit on F, if it has one."""
    if name == "bounded":
        share = Fraction(int(share * clients), clients)
    try:
        return choose_plan(clients, share, name, max_packets=limit, active=active)
    except SchemeError:
        return None


def compare_families(
    chosen: Plan, share: Fraction, limit: int, active: int | None
) -> list[Candidate]:
    """The best plan of each family, and the chosen one if it is none of them."""
    candidates = [
        Candidate(name, plan, plan == chosen)
        for name in FAMILIES
        if (plan := family_plan(name, chosen.K, share, limit, active)) and plan.scheme == name
    ]
    if not any(each.chosen for each in candidates):
        name = chosen.scheme if chosen.base else "auto"
        candidates.insert(0, Candidate(name, chosen, True))
    return candidates


def compare_n(chosen: Bounded, limit: int) -> list[Candidate]:
    """The paper's scheme for every n."""
    return [
        Candidate(f"n={each.n}", each, each == chosen, limit >= each.F)
        for each in bounded_settings(chosen.K, chosen.cache)
    ]


def scheme_name(scheme: str | None) -> str:
    """What `--scheme` means: a scheme's name in any case, or else as it was typed."""
    name = "auto" if scheme is None else scheme.strip().lower()
    return name if scheme is None or name in SCHEMES else scheme


def _names_a_file(scheme: str) -> bool:
    return scheme not in SCHEMES and ("." in scheme or "/" in scheme or os.path.isfile(scheme))


def _is_size(cache: str | None) -> bool:
    return cache is not None and not isinstance(parse_share(cache), Fraction)


def _custom_plan(
    path: str,
    clients: int | None,
    cache: str | None,
    n: int | None,
    max_packets: int | None,
    library_bytes: int | None,
) -> Plan:
    name = printable(path)
    if n is not None:
        raise UsageError(f"--n belongs to the bounded scheme; drop it or --scheme {name}.")
    try:
        with Path(path).open("rb") as file:
            plan = Plan.of(read_array(file.read(MAX_FILE_BYTES + 1)))
    except OSError as error:
        raise UsageError(f"Cannot read the array {name}: {error.strerror}.") from None
    except ArrayError as error:
        raise ArrayError(f"{name}: {error}") from None
    if clients is not None and clients != plan.K:
        raise SchemeError(
            f"{name} has {counted(plan.K, 'column')}, one for each client, "
            f"but --clients is {clients}; drop --clients."
        )
    if cache is not None:
        share = resolve_share(cache, library_bytes)
        if plan.cache > share if _is_size(cache) else plan.cache != share:
            raise SchemeError(
                f"{name} caches {plan.cache} of the library, but --cache is {cache}; drop --cache."
            )
    if max_packets is not None and max_packets < plan.F:
        raise SchemeError(
            f"{name} has {counted(plan.F, 'row')}, one for each packet, "
            f"but --max-packets is {max_packets}; drop --max-packets."
        )
    return plan
