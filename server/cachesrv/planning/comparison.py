"""All that `cachesrv plan` finds out: the choice, its rivals, a forecast, and adding clients."""

from collections.abc import Callable, Collection, Mapping
from dataclasses import dataclass, replace
from fractions import Fraction

from cachesrv.planning import options as planning
from cachesrv.planning.demand import Fleet
from cachesrv.planning.fleet_forecast import FleetForecast
from cachesrv.planning.forecast import Forecast, disk_read_rate, rate_with_twins
from cachesrv.planning.lessons import LessonModel
from cachesrv.planning.lines import LineChooser
from cachesrv.planning.options import Candidate
from codedcache.errors import SchemeError, UsageError
from codedcache.schemes.bounded import Bounded
from codedcache.schemes.custom import Custom
from codedcache.schemes.limits import MAX_CLIENTS
from codedcache.schemes.load import loads
from codedcache.schemes.mn import optimum
from codedcache.schemes.plan import Plan
from codedcache.segments import fleet_segment_bytes

DEFAULT_LINK = 100e6 / 8  # Bytes a second.
# Beyond this many clients, F can be too large for a float, and so for a table or a plot.
_MOST_ON_PAPER = 1000


@dataclass(frozen=True)
class PlanQuestion:
    """The command's options, where None means that one was not given."""

    clients: int | None
    cache: str | None
    t: int | None
    scheme: str | None
    n: int | None
    max_packets: int | None
    active: int | None
    sizes: Mapping[bytes, int] | None
    popularity: Mapping[bytes, float] | None
    link: float | None  # Its rate, in bytes a second.
    extra_clients: int
    viewers: int | None = None
    whole: Collection[bytes] = ()  # The names of the files that --whole matches.
    bitrate: float | None = None

    @property
    def K(self) -> int:
        return planning.DEFAULT_CLIENTS if self.clients is None else self.clients

    @property
    def library_bytes(self) -> int | None:
        return None if self.sizes is None else sum(self.sizes.values())

    @property
    def share(self) -> Fraction:
        return planning.resolve_share(self.cache, self.library_bytes)

    def plan(self) -> Plan:
        return planning.resolve_plan(
            self.clients, self.cache, self.scheme, self.n, self.max_packets, self.library_bytes,
            active=self.active, sizes=self.sizes, popularity=self.popularity,
            viewers=self.viewers, whole=self.whole,
        )  # fmt: skip


@dataclass(frozen=True)
class Growth:
    """More clients as twins, beside a new plan. The fields are those of `plan --json`."""

    clients: int
    twins_R: float
    new_plan_R: float | None = None  # None if no plan can have so many clients.
    new_plan: str | None = None


@dataclass(frozen=True)
class Comparison:
    """The answer to a PlanQuestion, which `cli.plan` prints as text or as JSON."""

    chosen: Plan | Bounded  # The paper's array by its formulas, if it is too large to be a plan.
    paper: Bounded | None  # The chosen array, if the paper's scheme was asked for.
    share: Fraction
    limit: int  # The most packets that a plan may have.
    candidates: list[Candidate]
    library_bytes: int | None
    active: int
    link: float = DEFAULT_LINK
    load: float | None = None  # The files' worth sent to `active` clients.
    outweighed: bool = False  # Some candidates have a lower R, yet each would send more.
    disk_read: float | None = None
    forecast: Forecast | None = None
    growth: Growth | None = None
    fleet: FleetForecast | None = None
    link_given: bool = False

    @property
    def plan(self) -> Plan | None:
        return self.chosen if isinstance(self.chosen, Plan) else None

    @property
    def optimum(self) -> Fraction:
        return optimum(self.chosen.K, self.share)


def compare(asked: PlanQuestion) -> Comparison:
    asked = replace(asked, cache=_cache_for_t(asked), scheme=planning.scheme_name(asked.scheme))
    if large := _too_large(asked):
        limit = planning.packet_limit(large.K, asked.max_packets)
        candidates = planning.compare_n(large, limit if large.K <= MAX_CLIENTS else 0)
        return Comparison(
            large, large, large.cache, limit, candidates, asked.library_bytes, large.K
        )

    plan = asked.plan()
    by_name = asked.scheme == Bounded.name or asked.n is not None
    paper = plan.base if by_name and isinstance(plan.base, Bounded) else None
    exact = by_name or isinstance(plan.base, Custom)
    share = plan.cache if exact or asked.viewers else max(asked.share, plan.cache)
    # The budget, as a fraction of the library.
    disk = plan.cache if isinstance(plan.base, Custom) and asked.cache is None else asked.share
    limit = planning.packet_limit(plan.K, asked.max_packets)
    if paper and asked.n is None:
        candidates = planning.compare_n(paper, limit)
    else:
        candidates = planning.compare_families(plan, share, limit, asked.active)

    active, link, size = asked.active or plan.K, asked.link or DEFAULT_LINK, asked.library_bytes
    forecast, lessons = None, None
    if asked.sizes and size is not None and not asked.viewers:
        lessons = LessonModel(
            asked.sizes, asked.popularity, active, float(disk * size), asked.whole
        )
        forecast = Forecast.of(plan, lessons, len(asked.sizes), link)
    cost = lessons.sent if lessons else lambda other: float(loads(other)[active])
    return Comparison(
        chosen=plan,
        paper=paper,
        share=share,
        limit=limit,
        candidates=candidates,
        library_bytes=size,
        active=active,
        link=link,
        load=round(float(loads(plan)[active]), 6),
        outweighed=not asked.viewers and _outweighed(plan, candidates, cost),
        disk_read=disk_read_rate(plan, active, link) if forecast or asked.link else None,
        forecast=forecast,
        growth=_growth(asked, plan, share) if asked.extra_clients else None,
        fleet=_fleet(asked, plan, disk, Fleet(active, asked.viewers)) if asked.viewers else None,
        link_given=asked.link is not None,
    )


def _fleet(asked: PlanQuestion, plan: Plan, disk: Fraction, fleet: Fleet) -> FleetForecast:
    segment_bytes = fleet_segment_bytes(plan.F, plan.R, asked.library_bytes or 0)
    chooser = LineChooser.for_library(
        asked.sizes, asked.popularity, asked.whole, disk, segment_bytes, fleet
    )
    return FleetForecast.of(
        plan, chooser, asked.bitrate, real=bool(asked.library_bytes), assumed=not asked.popularity
    )


def _outweighed(plan: Plan, candidates: list[Candidate], cost: Callable[[Plan], float]) -> bool:
    others = (each.figures for each in candidates if each.fits)
    lower = [x if isinstance(x, Plan) else Plan.of(x) for x in others if x.R < plan.R]
    return bool(lower) and min(map(cost, lower)) > cost(plan)


def _cache_for_t(asked: PlanQuestion) -> str | None:
    if asked.t is None or asked.K < 1:
        return asked.cache
    if not 0 <= asked.t <= asked.K:
        raise UsageError(f"--t must be from 0 to K = {asked.K}, not {asked.t}; see --clients.")
    share = Fraction(asked.t, asked.K)
    if asked.cache is not None and asked.share != share:
        raise UsageError(f"--t {asked.t} means the share {share}; drop it or --cache.")
    return str(share)


def _too_large(asked: PlanQuestion) -> Bounded | None:
    """The paper's array for this n, if it exists and only its size rules it out."""
    if asked.n is None or asked.scheme not in ("auto", Bounded.name):
        return None
    if not 1 <= asked.K <= _MOST_ON_PAPER or (
        asked.max_packets is not None and asked.max_packets < 1
    ):
        return None
    t = asked.share * asked.K
    if t.denominator != 1 or not 0 <= asked.n <= t:
        return None
    scheme = Bounded(asked.K, int(t), asked.n)
    fits = asked.K <= MAX_CLIENTS and planning.packet_limit(asked.K, asked.max_packets) >= scheme.F
    return None if fits else scheme


def _growth(asked: PlanQuestion, plan: Plan, share: Fraction) -> Growth:
    clients = plan.K + asked.extra_clients
    if asked.extra_clients > MAX_CLIENTS:
        raise UsageError(f"--extra-clients can be up to {MAX_CLIENTS}, not {asked.extra_clients}.")
    twins = round(rate_with_twins(plan, asked.extra_clients), 6)
    if clients > MAX_CLIENTS:
        return Growth(clients, twins)
    larger = replace(asked, clients=clients, cache=str(share), popularity=None, viewers=None)
    try:
        new = larger.plan()
    except SchemeError:  # The user's array, or the paper's, may not exist for so many.
        new = replace(larger, scheme=None, n=None).plan()
    return Growth(clients, twins, round(float(new.R), 6), new.describe())
