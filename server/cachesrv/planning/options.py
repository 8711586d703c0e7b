"""From the options that `plan`, `serve` and `demo` share to a plan and its rivals."""

import os
from collections.abc import Collection, Mapping, Sequence
from dataclasses import dataclass
from fractions import Fraction
from pathlib import Path
from typing import Any, NamedTuple

from cachesrv.planning import fitting
from cachesrv.planning.demand import EqualFleet
from cachesrv.planning.lessons import LessonModel
from cachesrv.planning.lines import LineChooser
from codedcache.errors import SchemeError, UsageError
from codedcache.schemes.bounded import Bounded
from codedcache.schemes.csvfile import read_array
from codedcache.schemes.decentralised import Decentralised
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
from codedcache.segments import FLEET_MAX_PACKETS, fleet_segment_bytes
from codedcache.system.files import table_file
from codedcache.units import counted, parse_share, printable

DEFAULT_CLIENTS = 4
DEFAULT_SHARE = Fraction(1, 2)


class SchemeOptions(NamedTuple):
    """The options that a plan is made from, as they were typed. None is one that was left out."""

    clients: int | None = None
    cache: str | None = None
    scheme: str | None = None
    n: int | None = None
    max_packets: int | None = None
    active: int | None = None
    popularity: str | None = None
    seed: int | None = None

    @property
    def from_file(self) -> bool:
        return self.scheme is not None and Path(self.scheme).is_file()

    def with_t(self, t: int | None, default_clients: int = DEFAULT_CLIENTS) -> "SchemeOptions":
        """The options with the paper's t, if it was given, turned into the share t/K."""
        if t is None:
            return self
        if self.clients is None and _names_a_file(scheme_name(self.scheme)):
            default_clients = resolve_plan(self._replace(cache=None), None).K
        K = default_clients if self.clients is None else self.clients
        if K < 1:  # Planning refuses this, with a better reason.
            return self
        if not 0 <= t <= K:
            raise SchemeError(f"--t must be from 0 to K = {K}, not {t}; see --clients.")
        if self.cache is not None and parse_share(self.cache) != Fraction(t, K):
            raise UsageError(f"--t {t} means the share {Fraction(t, K)}; drop it or --cache.")
        return self._replace(cache=str(Fraction(t, K)))

    def arguments(self) -> list[tuple[str, str]]:
        """Each option that was given, with its value."""
        given = ((name, value) for name, value in self._asdict().items() if value is not None)
        return [(f"--{name.replace('_', '-')}", str(value)) for name, value in given]


def resolve_plan(
    options: SchemeOptions,
    library_bytes: int | None,
    default_clients: int = DEFAULT_CLIENTS,
    *,
    sizes: Mapping[bytes, int] | None = None,
    popularity: Mapping[bytes, float] | None = None,
    viewers: int | None = None,
    whole: Collection[bytes] = (),
) -> Plan:
    """`sizes` are those of the library's files. With their `popularity` too, the plan's share can
    exceed `--cache`: the clients then hold it of the most popular files only. With `viewers`,
    the share is the one that does best in three tiers, where the files in `whole` come first.
    """
    scheme, n, active = scheme_name(options.scheme), options.n, options.active
    if _names_a_file(scheme):
        _check_seed(options)
        plan = _custom_plan(scheme, options, library_bytes)
        check_active(plan.K if active is None else active, plan.K)
        return plan
    clients = default_clients if options.clients is None else options.clients
    usual_packets = FLEET_MAX_PACKETS if viewers and n is None else DEFAULT_MAX_PACKETS
    max_packets = usual_packets if options.max_packets is None else options.max_packets
    check_request(clients, scheme, n, max_packets)
    _check_seed(options)
    share = resolve_share(options.cache, library_bytes)
    if _is_size(options.cache) and (scheme == Bounded.name or n is not None):
        share = Fraction(int(share * clients), clients)
    plan = choose_plan(
        clients, share, scheme, n, max_packets, active=active, seed=options.seed or 0
    )
    if n is not None or scheme == Decentralised.name:
        return plan
    limit, may_change_share = packet_limit(clients, max_packets), scheme != Bounded.name
    if sizes:
        budget = float(share * sum(sizes.values()))
        lessons = LessonModel(sizes, popularity, active or clients, budget)
        plan = fitting.for_sizes(plan, share, scheme, limit, lessons)
        if popularity and may_change_share and not viewers:
            plan = fitting.for_popularity(plan, scheme, limit, lessons)
    if viewers and may_change_share:
        fleet = EqualFleet(active or clients, viewers)
        segment_bytes = fleet_segment_bytes(plan.F, library_bytes or 0)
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
    def title(self) -> str:
        """The name, after a word such as "grouped" if this is not the family's own array."""
        x = self.figures
        return x.title if isinstance(x, Plan) and self.name == x.scheme else self.name

    @property
    def gain(self) -> Fraction | None:
        """How many times less it sends than unicast with the same caches."""
        x = self.figures
        return x.K * (1 - x.mean_cache) / x.R if x.R else None

    def distance(self, share: Fraction) -> Fraction | None:
        """R as a multiple of the lowest that the share allows at any F."""
        best = optimum(self.figures.K, share)
        return self.figures.R / best if best else None

    def summary(self) -> dict[str, Any]:
        x = self.figures
        return {
            "name": self.name,
            "title": self.title,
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


def common_title(name: str, plans: Sequence[Plan]) -> str:
    """One true name for a curve through several plans of the scheme with that name."""
    operations = {plan.operation for plan in plans if plan.scheme == name and 0 < plan.cache < 1}
    if name not in FAMILIES or not (word := min(operations - {""}, default="")):
        return name
    is_always = "" not in operations and (word == "grouped" or len(operations) == 1)
    return f"{word} {name}" if is_always else f"{name}, {word} in places"


def scheme_name(scheme: str | None) -> str:
    """What `--scheme` means: a scheme's name in any case, or else as it was typed."""
    name = "auto" if scheme is None else scheme.strip().lower()
    return name if scheme is None or name in SCHEMES else scheme


def check_scheme(scheme: str) -> str:
    """As `scheme_name`, but refuses what is neither a scheme nor meant as a file."""
    if not _names_a_file(name := scheme_name(scheme)):
        check_request(1, name, None, 1)
    return name


def _names_a_file(scheme: str) -> bool:
    return scheme not in SCHEMES and ("." in scheme or "/" in scheme or os.path.isfile(scheme))


def _is_size(cache: str | None) -> bool:
    return cache is not None and not isinstance(parse_share(cache), Fraction)


def _check_seed(options: SchemeOptions) -> None:
    if options.seed is not None and scheme_name(options.scheme) != Decentralised.name:
        raise UsageError("--seed belongs to the random scheme; drop it, or give --scheme random.")


def _custom_plan(path: str, options: SchemeOptions, library_bytes: int | None) -> Plan:
    name = printable(path)
    clients, cache, max_packets = options.clients, options.cache, options.max_packets
    if options.n is not None:
        raise UsageError(f"--n belongs to the bounded scheme; drop it or --scheme {name}.")
    with table_file(Path(path), "the array") as data:
        plan = Plan.of(read_array(data))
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
