"""Keeping the plan across restarts, so that caches stay valid unless the operator says so."""

import logging
from pathlib import Path
from typing import NamedTuple

from cachesrv.setup.planning import resolve_plan
from cachesrv.setup.settings import Settings
from cachesrv.setup.state import State
from codedcache.errors import SchemeError, StorageError, UsageError
from codedcache.schemes.plan import Plan
from codedcache.segments import MAX_SEGMENT_BYTES, segment_bytes_for
from codedcache.units import format_size, parse_share

log = logging.getLogger(__name__)


class StoredPlan(NamedTuple):
    plan: Plan
    segment_bytes: int
    budget: int | None  # The size that --cache gave, if it gave one.

    def overrun(self, library_bytes: int) -> str:
        """A warning if the plan's share of this much no longer fits the budget."""
        size = self.plan.cache * library_bytes
        if self.budget is None or size <= self.budget:
            return ""
        return (
            f"The library has grown, so each client caches {format_size(float(size))}, over the "
            f"{format_size(self.budget)} of --cache. Restart with another --cache to plan afresh."
        )


def keep_plan(state: State, settings: Settings, library_bytes: int) -> StoredPlan:
    """With the same options, or none, the plan and the segment size are the stored ones."""
    options = [settings.clients, settings.cache, settings.scheme, settings.n, settings.max_packets]
    stored, segment_bytes = None, 0
    if record := state.read("plan", options=list, plan=dict, segment_bytes=int):
        try:
            stored, segment_bytes = Plan.from_spec(record["plan"]), record["segment_bytes"]
            if not stored.F <= segment_bytes <= MAX_SEGMENT_BYTES:
                raise SchemeError("Its segment size is out of range.")
            budget = _budget(*record["options"][1:2])
        except UsageError as error:
            raise StorageError(f"The plan in {state.folder} is damaged. {error}") from None
        from_file = settings.scheme is not None and Path(settings.scheme).is_file()
        if options == [None] * 5 or (options == record["options"] and not from_file):
            return StoredPlan(stored, segment_bytes, budget)

    plan = resolve_plan(
        settings.clients, settings.cache, settings.scheme, settings.n, settings.max_packets,
        library_bytes,
    )  # fmt: skip
    if not stored or stored.to_spec() != plan.to_spec():
        segment_bytes = segment_bytes_for(plan.F, plan.R)
        if stored:
            each = float(plan.cache * library_bytes)
            log.warning(
                "The plan changes from %s to %s. Every client must place again: %s each, %s in "
                "all. To keep the caches, restart with the earlier options before they connect.",
                stored.describe(),
                plan.describe(),
                format_size(each),
                format_size(each * plan.K),
            )
    state.write(
        "plan", {"options": options, "plan": plan.to_spec(), "segment_bytes": segment_bytes}
    )
    return StoredPlan(plan, segment_bytes, _budget(settings.cache))


def _budget(cache: object = None) -> int | None:
    size = None if cache is None else parse_share(str(cache))
    return size if isinstance(size, int) else None
