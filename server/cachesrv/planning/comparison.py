"""All that `cachesrv plan` finds out: the choice, its rivals, a forecast, and adding clients."""

from collections.abc import Callable, Collection, Mapping, Sequence
from dataclasses import dataclass, replace
from fractions import Fraction

from cachesrv.planning import options as planning
from cachesrv.planning.demand import EqualFleet
from cachesrv.planning.fleet_forecast import FleetForecast
from cachesrv.planning.forecast import Forecast, disk_read_rate, rate_with_twins
from cachesrv.planning.lessons import LessonModel
from cachesrv.planning.lines import LineChooser
from cachesrv.planning.options import Candidate, SchemeOptions
from cachesrv.planning.sites_file import SiteRow
from cachesrv.planning.sites_forecast import SitesForecast
from cachesrv.planning.sites_plan import SitesPlanner
from codedcache.errors import SchemeError, UsageError
from codedcache.schemes.bounded import Bounded
from codedcache.schemes.custom import Custom
from codedcache.schemes.decentralised import Decentralised
from codedcache.schemes.limits import MAX_CLIENTS
from codedcache.schemes.load import loads
from codedcache.schemes.mn import optimum
from codedcache.schemes.plan import Plan
from codedcache.segments import FLEET_MAX_PACKETS, fleet_segment_bytes

DEFAULT_LINK = 100e6 / 8  # Bytes a second.
# Beyond this many clients, F can be too large for a float, and so for a table or a plot.
MOST_ON_PAPER = 1000


@dataclass(frozen=True)
class PlanQuestion:
    """The command's options, where None means that one was not given."""

    options: SchemeOptions
    sizes: Mapping[bytes, int] | None
    popularity: Mapping[bytes, float] | None
    link: float | None  # Its rate, in bytes a second.
    extra_clients: int
    viewers: int | None = None
    whole: Collection[bytes] = ()  # The names of the files that --whole matches.
    bitrate: float | None = None

    @property
    def K(self) -> int:
        return planning.DEFAULT_CLIENTS if self.options.clients is None else self.options.clients

    @property
    def library_bytes(self) -> int | None:
        return None if self.sizes is None else sum(self.sizes.values())

    @property
    def share(self) -> Fraction:
        return planning.resolve_share(self.options.cache, self.library_bytes)

    def plan(self) -> Plan:
        return planning.resolve_plan(
            self.options,
            self.library_bytes,
            sizes=self.sizes,
            popularity=self.popularity,
            viewers=self.viewers,
            whole=self.whole,
        )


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
    sites: SitesForecast | None = None

    @property
    def plan(self) -> Plan | None:
        return self.chosen if isinstance(self.chosen, Plan) else None

    @property
    def formula(self) -> Fraction | None:
        """For random placement, what its R would be with endless packets."""
        base = self.plan and self.plan.base
        return base.formula if isinstance(base, Decentralised) else None

    @property
    def optimum(self) -> Fraction:
        return optimum(self.chosen.K, self.share)


def compare(asked: PlanQuestion) -> Comparison:
    options = asked.options._replace(scheme=planning.scheme_name(asked.options.scheme))
    asked = replace(asked, options=options)
    if large := _too_large(asked):
        limit = planning.packet_limit(large.K, options.max_packets)
        candidates = planning.compare_n(large, limit if large.K <= MAX_CLIENTS else 0)
        return Comparison(
            large, large, large.cache, limit, candidates, asked.library_bytes, large.K
        )

    plan = asked.plan()
    by_name = options.scheme == Bounded.name or options.n is not None
    paper = plan.base if by_name and isinstance(plan.base, Bounded) else None
    exact = by_name or isinstance(plan.base, Custom)
    # The optimum depends only on the sum of the caches, so unequal ones count by their mean.
    share = (
        plan.mean_cache if exact else plan.cache if asked.viewers else max(asked.share, plan.cache)
    )
    # The budget, as a fraction of the library.
    disk = plan.cache if isinstance(plan.base, Custom) and options.cache is None else asked.share
    usual_limit = FLEET_MAX_PACKETS if asked.viewers and options.n is None else None
    limit = planning.packet_limit(plan.K, options.max_packets or usual_limit)
    if paper and options.n is None:
        candidates = planning.compare_n(paper, limit)
    else:
        candidates = planning.compare_families(plan, share, limit, options.active)

    active, link, size = options.active or plan.K, asked.link or DEFAULT_LINK, asked.library_bytes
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
        fleet=_fleet(asked, plan, disk, EqualFleet(active, asked.viewers))
        if asked.viewers
        else None,
        link_given=asked.link is not None,
    )


def compare_for_sites(asked: PlanQuestion, rows: Sequence[SiteRow]) -> Comparison:
    planner = SitesPlanner(asked.sizes, asked.popularity, asked.whole, asked.options)
    plan, fleet = chosen = planner.plan(rows)
    limit = planning.packet_limit(plan.K, asked.options.max_packets or FLEET_MAX_PACKETS)
    return Comparison(
        chosen=plan,
        paper=None,
        share=plan.cache,
        limit=limit,
        candidates=planning.compare_families(plan, plan.cache, limit, None),
        library_bytes=asked.library_bytes,
        active=plan.K,
        link=asked.link or DEFAULT_LINK,
        load=round(float(plan.R), 6),
        fleet=_forecast(asked, plan, planner.chooser(fleet)),
        link_given=asked.link is not None,
        sites=SitesForecast.of(planner, rows, chosen),
    )


def _fleet(asked: PlanQuestion, plan: Plan, disk: Fraction, fleet: EqualFleet) -> FleetForecast:
    segment_bytes = fleet_segment_bytes(plan.F, asked.library_bytes or 0)
    chooser = LineChooser.for_library(
        asked.sizes, asked.popularity, asked.whole, disk, segment_bytes, fleet
    )
    return _forecast(asked, plan, chooser)


def _forecast(asked: PlanQuestion, plan: Plan, chooser: LineChooser) -> FleetForecast:
    return FleetForecast.of(
        plan, chooser, asked.bitrate, real=bool(asked.library_bytes), assumed=not asked.popularity
    )


def _outweighed(plan: Plan, candidates: list[Candidate], cost: Callable[[Plan], float]) -> bool:
    others = (each.figures for each in candidates if each.fits)
    lower = [x if isinstance(x, Plan) else Plan.of(x) for x in others if x.R < plan.R]
    return bool(lower) and min(map(cost, lower)) > cost(plan)


def _too_large(asked: PlanQuestion) -> Bounded | None:
    """The paper's array for this n, if it exists and only its size rules it out."""
    options = asked.options
    if options.n is None or options.scheme not in ("auto", Bounded.name):
        return None
    if not 1 <= asked.K <= MOST_ON_PAPER or (
        options.max_packets is not None and options.max_packets < 1
    ):
        return None
    t = asked.share * asked.K
    if t.denominator != 1 or not 0 <= options.n <= t:
        return None
    scheme = Bounded(asked.K, int(t), options.n)
    fits = (
        asked.K <= MAX_CLIENTS and planning.packet_limit(asked.K, options.max_packets) >= scheme.F
    )
    return None if fits else scheme


def _growth(asked: PlanQuestion, plan: Plan, share: Fraction) -> Growth:
    clients = plan.K + asked.extra_clients
    if asked.extra_clients > MAX_CLIENTS:
        raise UsageError(f"--extra-clients can be up to {MAX_CLIENTS}, not {asked.extra_clients}.")
    twins = round(rate_with_twins(plan, asked.extra_clients), 6)
    if clients > MAX_CLIENTS:
        return Growth(clients, twins)
    options = asked.options._replace(clients=clients, cache=str(share))
    larger = replace(asked, options=options, popularity=None, viewers=None)
    try:
        new = larger.plan()
    except SchemeError:  # The user's array, or the paper's, may not exist for so many.
        new = replace(larger, options=options._replace(scheme=None, n=None, seed=None)).plan()
    return Growth(clients, twins, round(float(new.R), 6), new.describe())
