"""Keeping the plan across restarts, so that caches stay valid unless the operator says so."""

import logging
from pathlib import Path

from cachesrv.planning import resolve_plan
from cachesrv.settings import Settings
from cachesrv.state import State
from codedcache.errors import SchemeError, StorageError
from codedcache.schemes.plan import Plan
from codedcache.segments import MAX_SEGMENT_BYTES, segment_bytes_for
from codedcache.units import format_size, parse_share

log = logging.getLogger(__name__)


def keep_plan(state: State, settings: Settings, library_bytes: int) -> tuple[Plan, int]:
    """The plan and the segment size. With the same options, or none, they are the stored ones."""
    options = [settings.clients, settings.cache, settings.scheme, settings.n, settings.max_packets]
    stored, segment_bytes = None, 0
    if record := state.read("plan", options=list, plan=dict, segment_bytes=int):
        try:
            stored, segment_bytes = Plan.from_spec(record["plan"]), record["segment_bytes"]
            if not stored.F <= segment_bytes <= MAX_SEGMENT_BYTES:
                raise SchemeError("Its segment size is out of range.")
        except SchemeError as error:
            raise StorageError(f"The plan in {state.folder} is damaged. {error}") from None
        from_file = settings.scheme is not None and Path(settings.scheme).is_file()
        if options == [None] * 5 or (options == record["options"] and not from_file):
            _check_budget(stored, settings.cache, library_bytes)
            return stored, segment_bytes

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
    return plan, segment_bytes


def _check_budget(plan: Plan, cache: str | None, library_bytes: int) -> None:
    budget = parse_share(cache) if cache else None
    if isinstance(budget, int) and plan.cache * library_bytes > budget:
        log.warning(
            "The library has grown, so the kept plan caches %s on each client, over --cache %s. "
            "Give another --cache to plan afresh.",
            format_size(float(plan.cache * library_bytes)),
            cache,
        )
