"""Keeping the plan across restarts, so that caches stay valid unless the operator says so.

An option that is left out keeps its stored value, and only one that means something else than
before makes a new plan. A later release's better planner therefore changes nothing by itself.
"""

import logging
import shlex
from collections.abc import Collection, Mapping, Sequence
from fractions import Fraction
from typing import Any, NamedTuple

from cachesrv.planning.demand import ListedFleet, PlannedSite
from cachesrv.planning.options import DEFAULT_SHARE, SchemeOptions, resolve_plan
from cachesrv.planning.sites_file import MAX_SITES, SiteRow, disk_text
from cachesrv.planning.sites_plan import SitesPlanner
from cachesrv.setup.settings import NONE, Settings, parse_viewers
from cachesrv.setup.state import State
from codedcache.errors import SchemeError, StorageError, UsageError
from codedcache.schemes.custom import Custom
from codedcache.schemes.decentralised import Decentralised
from codedcache.schemes.limits import DEFAULT_MAX_PACKETS
from codedcache.schemes.plan import Plan
from codedcache.segments import (
    MAX_SEGMENT_BYTES,
    can_keep_segments,
    fleet_segment_bytes,
    segment_bytes_for,
)
from codedcache.units import counted, format_size, parse_share, whole
from codedcache.wire.machine_names import name_key

log = logging.getLogger(__name__)

_STORED = {
    "options": ("clients", "cache", "scheme", "n", "max_packets"),
    "more_options": ("active", "popularity"),
}
"""The record's two lists of options. Earlier releases refuse a longer list, so neither can grow."""


def _meaning(options: SchemeOptions, K: int) -> tuple[object, ...]:
    """A value that is the same however an option is spelt, and if it names its default."""
    cache = DEFAULT_SHARE if options.cache is None else parse_share(options.cache)
    clients = K if options.clients is None else options.clients
    return (
        clients,
        type(cache),
        cache,
        "bounded" if options.n is not None else (options.scheme or "auto").lower(),
        options.n,
        options.max_packets or DEFAULT_MAX_PACKETS,
        options.active or clients,
        bool(options.popularity),
        options.seed or 0,
    )


class KnownMachines(NamedTuple):
    """What a new plan has to know of the machines that the server has seen."""

    ids: Mapping[str, int] = {}  # Of the paired ones, by the key of their name.
    old: frozenset[int] = frozenset()  # Those that last ran a release before large fleets.


class StoredPlan(NamedTuple):
    plan: Plan
    segment_bytes: int
    options: SchemeOptions
    viewers: int = 0  # The --viewers that the array was chosen for.
    listed: ListedFleet | None = None  # The sites that it was chosen for, if a file listed them.
    moved: Mapping[int, int] = {}  # By id, the columns that this plan gave to paired boxes.

    def disk_bytes(self, library_bytes: int) -> int:
        """What --cache allows, all of which a cache with whole files can use."""
        cache = self.base_disk
        return int(cache * library_bytes) if isinstance(cache, Fraction) else cache

    def budget(self, library_bytes: int) -> int | None:
        """The most bytes in a cache, or None if its share of every file is within --cache."""
        cache = self.base_disk
        fits = isinstance(cache, Fraction) and self.plan.cache <= cache
        return None if fits else self.disk_bytes(library_bytes)

    def to_record(self) -> dict[str, Any]:
        return {
            **{key: [getattr(self.options, x) for x in names] for key, names in _STORED.items()},
            "plan": self.plan.to_spec(),
            "segment_bytes": self.segment_bytes,
            **({"viewers": self.viewers} if self.viewers else {}),
            **({"sites": _sites_record(self.listed)} if self.listed else {}),
            **({"moved": sorted(self.moved.items())} if self.moved else {}),
            **({"seed": base.seed} if isinstance(base := self.plan.base, Decentralised) else {}),
        }

    def as_words(self) -> str:
        """Options that bring this plan back, whatever is stored by then."""
        options = self.options._replace(clients=self.plan.K, scheme=self.options.scheme or "auto")
        if not options.from_file:
            options = options._replace(cache=options.cache or str(DEFAULT_SHARE))
        if isinstance(self.plan.base, Decentralised):
            options = options._replace(seed=self.plan.base.seed)
        return " ".join(f"{name} {shlex.quote(value)}" for name, value in options.arguments())

    @property
    def base_disk(self) -> Fraction | int:
        """--cache, or in a listed fleet the disk that sets the bottom line."""
        if self.options.cache is None and self.plan.scheme == Custom.name:
            return self.plan.cache
        return parse_share(self.options.cache or str(DEFAULT_SHARE))


def keep_plan(
    state: State,
    settings: Settings,
    sizes: Mapping[bytes, int],
    popularity: Mapping[bytes, float],
    rows: Sequence[SiteRow] = (),
    machines: KnownMachines = KnownMachines(),  # noqa: B008
    whole: Collection[bytes] = (),
) -> StoredPlan:
    """The plan to serve: the stored one, the one before it, or a new one that is then stored.

    `sizes` is empty if the library can't be read just now. `rows` are those of the sites file,
    and `whole` is what --whole means.
    """
    stored, earlier = _read(state, "plan"), _read_earlier(state)
    if not rows:
        chosen, is_stored = _choose(settings, stored, earlier, sizes, popularity, whole, machines)
    elif stored and not settings.replan:
        chosen, is_stored = stored, True
        _warn_of_unused_options(settings, stored)
    else:
        chosen = _for_sites(settings, stored, earlier, sizes, popularity, whole, rows, machines)
        is_stored = False
    id_count = MAX_SITES if rows else chosen.plan.K + (settings.extra_clients or 0)
    if settings.min_clients is not None and not 1 <= settings.min_clients <= id_count:
        raise UsageError(f"--min-clients must be from 1 to {id_count}, not {settings.min_clients}.")
    return chosen if is_stored else _adopt(state, chosen, stored, sizes)


def _choose(
    settings: Settings,
    stored: StoredPlan | None,
    earlier: StoredPlan | None,
    sizes: Mapping[bytes, int],
    popularity: Mapping[bytes, float],
    whole: Collection[bytes],
    machines: KnownMachines,
) -> tuple[StoredPlan, bool]:
    """The plan, and whether its record is up to date. It changes nothing."""
    options, viewers = _merged(settings, stored), settings.viewers or 0
    if stored and not settings.replan:
        # A file's array may have been edited, so naming the file again reads it again.
        reread = settings.scheme is not None and options.from_file
        if not reread and _means(options, stored, viewers):
            return stored._replace(options=options), True
        if not reread and earlier and _means(options, earlier, viewers):
            return earlier, False
    plan = resolve_plan(
        options,
        sum(sizes.values()) if sizes else None,
        sizes=sizes or None,
        popularity=popularity or None,
        viewers=viewers,
        whole=whole if viewers else (),
    )
    for kept in stored, earlier:
        if kept and kept.plan.to_spec() == plan.to_spec():
            return kept._replace(plan=plan, options=options, viewers=viewers, listed=None), False
    if not viewers:
        return StoredPlan(plan, segment_bytes_for(plan.F, plan.R), options), False
    segment_bytes = _fleet_segment_bytes(plan, stored, sum(sizes.values()), machines)
    return StoredPlan(plan, segment_bytes, options, viewers), False


def sites_planner(
    settings: Settings,
    stored: StoredPlan | None,
    sizes: Mapping[bytes, int],
    popularity: Mapping[bytes, float],
    whole: Collection[bytes],
    machines: KnownMachines,
) -> SitesPlanner:
    """The planner that --replan would use. It keeps a listed fleet's --scheme and limit on F."""
    before = stored.options if stored and stored.listed else SchemeOptions()
    return SitesPlanner(
        sizes,
        popularity,
        whole,
        SchemeOptions(
            scheme=settings.scheme or before.scheme,
            max_packets=settings.max_packets or before.max_packets,
        ),
        stored.segment_bytes if stored and (stored.viewers or stored.listed) else None,
        {key: client for key, client in machines.ids.items() if client in machines.old},
    )


def _for_sites(
    settings: Settings,
    stored: StoredPlan | None,
    earlier: StoredPlan | None,
    sizes: Mapping[bytes, int],
    popularity: Mapping[bytes, float],
    whole: Collection[bytes],
    rows: Sequence[SiteRow],
    machines: KnownMachines,
) -> StoredPlan:
    if not sizes and any(isinstance(row.disk, int) for row in rows):
        raise UsageError(
            "The sites file gives disks as sizes, so a new plan needs a library to compare them "
            "with; put files in it first."
        )
    log.info("Planning for %s.", counted(len(rows), "site"))
    planner = sites_planner(settings, stored, sizes, popularity, whole, machines)
    plan, fleet = planner.plan(rows)
    same = next((x for x in (stored, earlier) if x and x.plan.to_spec() == plan.to_spec()), None)
    if same:
        segment_bytes, K = same.segment_bytes, plan.K
        placed = {key: same.moved.get(x, x % K) for key, x in machines.ids.items()}
        fleet = planner.with_few_moves(plan, fleet, placed)
    else:
        segment_bytes = _fleet_segment_bytes(plan, stored, sum(sizes.values()), machines)
    ids = ((machines.ids.get(name_key(site.name)), site.column) for site in fleet.planned)
    moved = {x: column for x, column in ids if x is not None and column != x % plan.K}
    if same:  # A box without a row stays as it is.
        listed = {machines.ids.get(name_key(row.name)) for row in rows}
        moved |= {client: x for client, x in same.moved.items() if client not in listed}
    options = planner.options._replace(clients=plan.K, cache=disk_text(fleet.base_disk))
    return StoredPlan(plan, segment_bytes, options, 0, fleet, moved)


def _fleet_segment_bytes(
    plan: Plan, stored: StoredPlan | None, library_bytes: int, machines: KnownMachines
) -> int:
    """A fleet keeps its size of segment, so that whole and pinned segments outlive a plan."""
    if stored and (stored.viewers or stored.listed):
        if machines.old and stored.segment_bytes % plan.F:
            cause = "boxes of release 1.2 or earlier can't use them with this array"
        elif not can_keep_segments(stored.segment_bytes, plan.F, plan.R):
            cause = "they don't suit this array"
        else:
            return stored.segment_bytes
        log.warning(
            "The segments change, since %s. Whole and pinned files are placed again.", cause
        )
    return fleet_segment_bytes(plan.F, library_bytes)


def _warn_of_unused_options(settings: Settings, stored: StoredPlan) -> None:
    for name in "scheme", "max_packets":
        if getattr(settings, name) not in (None, getattr(stored.options, name)):
            log.warning("With --sites, --%s counts only beside --replan.", name.replace("_", "-"))


def _sites_record(fleet: ListedFleet) -> list[list[Any]]:
    return [[x.name, x.viewers, disk_text(x.disk), x.column, x.load] for x in fleet.planned]


def _read_sites(rows: Any, options: SchemeOptions, K: int) -> ListedFleet:
    planned = (
        PlannedSite(str(name), float(viewers), parse_share(disk), column % K, float(load))
        for name, viewers, disk, column, load in rows
    )
    return ListedFleet(tuple(planned), parse_share(options.cache or ""))


def _means(options: SchemeOptions, stored: StoredPlan, viewers: int) -> bool:
    if viewers:  # The line between the tiers follows popularity, so the array need not.
        options = options._replace(popularity=stored.options.popularity)
    return _meaning(options, stored.plan.K) == _meaning(stored.options, stored.plan.K)


def _merged(settings: Settings, stored: StoredPlan | None) -> SchemeOptions:
    values = {name: getattr(settings, name) for name in SchemeOptions._fields}
    given = SchemeOptions(**values)._replace(
        popularity=(settings.popularity and str(settings.popularity)) or None
    )
    if not stored:
        return given.with_t(settings.t)
    given = given.with_t(settings.t, stored.plan.K)
    old = stored.options._replace(clients=stored.plan.K, popularity=None)
    if given.scheme is not None and given.scheme.lower() != (old.scheme or "auto").lower():
        # An array from a file brings its own figures, and n and the seed each belong to one scheme.
        old = (
            SchemeOptions()
            if given.from_file
            else old._replace(n=old.n if given.scheme == "bounded" else None, seed=None)
        )
    if old.active and old.active > (given.clients or stored.plan.K):
        old = old._replace(active=None)
    pairs = zip(given, old, strict=True)
    return SchemeOptions._make(before if now is None else now for now, before in pairs)


def _adopt(
    state: State, new: StoredPlan, old: StoredPlan | None, sizes: Mapping[bytes, int]
) -> StoredPlan:
    if old and old.plan.to_spec() != new.plan.to_spec():
        total = sum(sizes.values())
        each = min(float(new.plan.cache * total), new.budget(total) or total)
        way_back, boxes = old.as_words(), new.listed.sites if new.listed else new.plan.K
        if old.listed:
            way_back = "--replan and the earlier sites file and options"
        elif new.listed:
            way_back += f" --sites none --viewers {old.viewers or NONE}"
        elif old.viewers != new.viewers and _means(new.options, old, new.viewers):
            way_back += f" --viewers {old.viewers or NONE} --replan"
        log.warning(
            "The plan changes from %s to %s. Every client must place again: %s each, %s in all. "
            "Caches keep the old shares while they have space; to go back, restart with %s.",
            old.plan.describe(),
            new.plan.describe(),
            format_size(each),
            format_size(each * boxes * float(new.plan.mean_cache / (new.plan.cache or 1))),
            way_back,
        )
        state.write("earlier-plan", old.to_record())
    elif old and (moved := {client for client, _ in old.moved.items() ^ new.moved.items()}):
        boxes_text = counted(len(moved), "paired site")
        log.warning("The array stays. %s get another column, and place shares again.", boxes_text)
    state.write("plan", new.to_record())
    return new


def _read_earlier(state: State) -> StoredPlan | None:
    return _read(state, "earlier-plan") if state.read_if_intact("earlier-plan") else None


def _read(state: State, name: str) -> StoredPlan | None:
    if not (record := state.read(name, options=list, plan=dict, segment_bytes=int)):
        return None
    try:
        plan, segment_bytes = Plan.from_spec(record["plan"]), record["segment_bytes"]
        if not plan.F <= segment_bytes <= MAX_SEGMENT_BYTES:
            raise SchemeError("Its segment size is out of range.")
        options = SchemeOptions(*record["options"], *record.get("more_options", ()))
        if isinstance(plan.base, Custom) and "seed" in record:
            seed = whole(record["seed"], "Its seed")
            plan, options = (
                Plan.of(Decentralised.named(plan.base, seed)),
                options._replace(seed=seed),
            )
        _meaning(options, plan.K)
        viewers = parse_viewers(record.get("viewers", 0))
        listed = _read_sites(record["sites"], options, plan.K) if record.get("sites") else None
        moved = {
            int(x): whole(column, "A column") % plan.K for x, column in record.get("moved", ())
        }
    except (UsageError, TypeError, AttributeError, ValueError) as error:
        raise StorageError(f"The plan in {state.folder} is damaged. {error}") from None
    return StoredPlan(plan, segment_bytes, options, viewers, listed, moved)
