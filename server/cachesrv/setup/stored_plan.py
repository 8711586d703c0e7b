"""Keeping the plan across restarts, so that caches stay valid unless the operator says so.

An option that is left out keeps its stored value, and only one that means something else than
before makes a new plan. A later release's better planner therefore changes nothing by itself.
"""

import logging
import shlex
from collections.abc import Mapping
from fractions import Fraction
from typing import Any, NamedTuple

from cachesrv.planning.demand import matching
from cachesrv.planning.options import DEFAULT_SHARE, SchemeOptions, resolve_plan
from cachesrv.setup.settings import NONE, Settings, parse_patterns, parse_viewers
from cachesrv.setup.state import State
from codedcache.errors import SchemeError, StorageError, UsageError
from codedcache.schemes.custom import Custom
from codedcache.schemes.decentralised import Decentralised
from codedcache.schemes.limits import DEFAULT_MAX_PACKETS
from codedcache.schemes.plan import Plan
from codedcache.segments import MAX_SEGMENT_BYTES, fleet_segment_bytes, segment_bytes_for
from codedcache.units import format_size, parse_share, whole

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


class StoredPlan(NamedTuple):
    plan: Plan
    segment_bytes: int
    options: SchemeOptions
    viewers: int = 0  # The --viewers that the array was chosen for.

    def disk_bytes(self, library_bytes: int) -> int:
        """What --cache allows, all of which a cache with whole files can use."""
        cache = self._cache()
        return int(cache * library_bytes) if isinstance(cache, Fraction) else cache

    def budget(self, library_bytes: int) -> int | None:
        """The most bytes in a cache, or None if its share of every file is within --cache."""
        cache = self._cache()
        fits = isinstance(cache, Fraction) and self.plan.cache <= cache
        return None if fits else self.disk_bytes(library_bytes)

    def to_record(self) -> dict[str, Any]:
        return {
            **{key: [getattr(self.options, x) for x in names] for key, names in _STORED.items()},
            "plan": self.plan.to_spec(),
            "segment_bytes": self.segment_bytes,
            **({"viewers": self.viewers} if self.viewers else {}),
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

    def _cache(self) -> Fraction | int:
        if self.options.cache is None and self.plan.scheme == Custom.name:
            return self.plan.cache
        return parse_share(self.options.cache or str(DEFAULT_SHARE))


def keep_plan(
    state: State, settings: Settings, sizes: Mapping[bytes, int], popularity: Mapping[bytes, float]
) -> StoredPlan:
    """The plan to serve: the stored one, the one before it, or a new one that is then stored.

    `sizes` is empty if the library can't be read just now.
    """
    stored, earlier = _read(state, "plan"), _read_earlier(state)
    chosen, is_stored = _choose(settings, stored, earlier, sizes, popularity)
    id_count = chosen.plan.K + (settings.extra_clients or 0)
    if settings.min_clients is not None and not 1 <= settings.min_clients <= id_count:
        raise UsageError(f"--min-clients must be from 1 to {id_count}, not {settings.min_clients}.")
    return chosen if is_stored else _adopt(state, chosen, stored, sizes)


def _choose(
    settings: Settings,
    stored: StoredPlan | None,
    earlier: StoredPlan | None,
    sizes: Mapping[bytes, int],
    popularity: Mapping[bytes, float],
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
        whole=matching(sizes, parse_patterns(settings.whole)) if viewers else (),
    )
    for kept in stored, earlier:
        if kept and kept.plan.to_spec() == plan.to_spec():
            return kept._replace(plan=plan, options=options, viewers=viewers), False
    segment_bytes = (
        fleet_segment_bytes(plan.F, plan.R, sum(sizes.values()))
        if viewers
        else segment_bytes_for(plan.F, plan.R)
    )
    return StoredPlan(plan, segment_bytes, options, viewers), False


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
        way_back = old.as_words()
        if old.viewers != new.viewers and _means(new.options, old, new.viewers):
            way_back += f" --viewers {old.viewers or NONE} --replan"
        log.warning(
            "The plan changes from %s to %s. Every client must place again: %s each, %s in all. "
            "Caches keep the old shares while they have space; to go back, restart with %s.",
            old.plan.describe(),
            new.plan.describe(),
            format_size(each),
            format_size(each * new.plan.K * float(new.plan.mean_cache / (new.plan.cache or 1))),
            way_back,
        )
        state.write("earlier-plan", old.to_record())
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
    except (UsageError, TypeError, AttributeError) as error:
        raise StorageError(f"The plan in {state.folder} is damaged. {error}") from None
    return StoredPlan(plan, segment_bytes, options, viewers)
