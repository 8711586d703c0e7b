"""Keeping the plan across restarts, so that caches stay valid unless the operator says so.

An option that is left out keeps its stored value, and only one that means something else than
before makes a new plan. A later release's better planner therefore changes nothing by itself.
"""

import logging
import shlex
from collections.abc import Mapping
from fractions import Fraction
from pathlib import Path
from typing import Any, NamedTuple

from cachesrv.planning.demand import matching
from cachesrv.planning.options import DEFAULT_SHARE, resolve_plan
from cachesrv.setup.settings import NONE, Settings, parse_patterns, parse_viewers
from cachesrv.setup.state import State
from codedcache.errors import SchemeError, StorageError, UsageError
from codedcache.schemes.custom import Custom
from codedcache.schemes.limits import DEFAULT_MAX_PACKETS
from codedcache.schemes.plan import Plan
from codedcache.segments import MAX_SEGMENT_BYTES, fleet_segment_bytes, segment_bytes_for
from codedcache.units import format_size, parse_share

log = logging.getLogger(__name__)


class Options(NamedTuple):
    """The options that a plan was made from, as the operator typed them."""

    clients: int | None = None
    cache: str | None = None
    scheme: str | None = None
    n: int | None = None
    max_packets: int | None = None
    active: int | None = None
    popularity: str | None = None

    @property
    def from_file(self) -> bool:
        return self.scheme is not None and Path(self.scheme).is_file()

    def meaning(self, K: int) -> tuple[object, ...]:
        """A value that is the same however an option is spelt, and if it names its default."""
        cache = DEFAULT_SHARE if self.cache is None else parse_share(self.cache)
        scheme = "bounded" if self.n is not None else (self.scheme or "auto").lower()
        limit = self.max_packets or DEFAULT_MAX_PACKETS
        clients = K if self.clients is None else self.clients
        return (
            clients,
            type(cache),
            cache,
            scheme,
            self.n,
            limit,
            self.active or clients,
            bool(self.popularity),
        )

    def as_words(self, K: int) -> str:
        """Options that bring this plan back, whatever is stored by then."""
        values = self._replace(clients=K, scheme=self.scheme or "auto")._asdict()
        if not self.from_file:
            values["cache"] = self.cache or str(DEFAULT_SHARE)
        given = (
            f"--{k.replace('_', '-')} {shlex.quote(str(x))}"
            for k, x in values.items()
            if x is not None
        )
        return " ".join(given)


class StoredPlan(NamedTuple):
    plan: Plan
    segment_bytes: int
    options: Options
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
            "options": self.options[:5],
            "more_options": self.options[5:],
            "plan": self.plan.to_spec(),
            "segment_bytes": self.segment_bytes,
            **({"viewers": self.viewers} if self.viewers else {}),
        }

    def _cache(self) -> Fraction | int:
        if self.options.cache is None and isinstance(self.plan.base, Custom):
            return self.plan.cache
        return parse_share(self.options.cache or str(DEFAULT_SHARE))


def keep_plan(
    state: State, settings: Settings, sizes: Mapping[bytes, int], popularity: Mapping[bytes, float]
) -> StoredPlan:
    """The plan to serve: the stored one, the one before it, or a new one that is then stored.

    `sizes` is empty if the library can't be read just now.
    """
    stored, earlier = _read(state, "plan"), _read_earlier(state)
    options, viewers = _merged(settings, stored), settings.viewers or 0
    if stored and not settings.replan:
        # A file's array may have been edited, so naming the file again reads it again.
        reread = settings.scheme is not None and options.from_file
        if not reread and _means(options, stored, viewers):
            return stored._replace(options=options)
        if not reread and earlier and _means(options, earlier, viewers):
            return _adopt(state, earlier, stored, sizes)
    plan = resolve_plan(
        *options[:5],
        sum(sizes.values()) if sizes else None,
        active=options.active,
        sizes=sizes or None,
        popularity=popularity or None,
        viewers=viewers,
        whole=matching(sizes, parse_patterns(settings.whole)) if viewers else (),
    )
    for kept in stored, earlier:
        if kept and kept.plan.to_spec() == plan.to_spec():
            return _adopt(state, kept._replace(options=options, viewers=viewers), stored, sizes)
    segment_bytes = (
        fleet_segment_bytes(plan.F, plan.R, sum(sizes.values()))
        if viewers
        else segment_bytes_for(plan.F, plan.R)
    )
    return _adopt(state, StoredPlan(plan, segment_bytes, options, viewers), stored, sizes)


def _means(options: Options, stored: StoredPlan, viewers: int) -> bool:
    if viewers:  # The line between the tiers follows popularity, so the array need not.
        options = options._replace(popularity=stored.options.popularity)
    return options.meaning(stored.plan.K) == stored.options.meaning(stored.plan.K)


def _merged(settings: Settings, stored: StoredPlan | None) -> Options:
    values = {name: getattr(settings, name) for name in Options._fields}
    given = Options(**values)._replace(
        popularity=(settings.popularity and str(settings.popularity)) or None
    )
    if not stored:
        return given
    old = stored.options._replace(clients=stored.plan.K, popularity=None)
    if given.scheme is not None and given.scheme.lower() != (old.scheme or "auto").lower():
        # An array from a file brings its own figures, and n belongs to one scheme.
        old = (
            Options()
            if given.from_file
            else old._replace(n=old.n if given.scheme == "bounded" else None)
        )
    if old.active and old.active > (given.clients or stored.plan.K):
        old = old._replace(active=None)
    pairs = zip(given, old, strict=True)
    return Options._make(before if now is None else now for now, before in pairs)


def _adopt(
    state: State, new: StoredPlan, old: StoredPlan | None, sizes: Mapping[bytes, int]
) -> StoredPlan:
    if old and old.plan.to_spec() != new.plan.to_spec():
        total = sum(sizes.values())
        each = min(float(new.plan.cache * total), new.budget(total) or total)
        way_back = old.options.as_words(old.plan.K)
        if old.viewers != new.viewers and _means(new.options, old, new.viewers):
            way_back += f" --viewers {old.viewers or NONE} --replan"
        log.warning(
            "The plan changes from %s to %s. Every client must place again: %s each, %s in all. "
            "Caches keep the old shares while they have space; to go back, restart with %s.",
            old.plan.describe(),
            new.plan.describe(),
            format_size(each),
            format_size(each * new.plan.K),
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
        options = Options(*record["options"], *record.get("more_options", ()))
        options.meaning(plan.K)
        viewers = parse_viewers(record.get("viewers", 0))
    except (UsageError, TypeError, AttributeError) as error:
        raise StorageError(f"The plan in {state.folder} is damaged. {error}") from None
    return StoredPlan(plan, segment_bytes, options, viewers)
