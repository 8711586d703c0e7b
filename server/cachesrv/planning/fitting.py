"""Fitting a plan to a library: to its files' sizes and popularity, and to a fleet's viewers."""

from fractions import Fraction

from cachesrv.planning.fleet import RankedFiles
from cachesrv.planning.lessons import LessonModel
from cachesrv.planning.lines import LineChooser
from codedcache.schemes.load import loads
from codedcache.schemes.plan import Plan
from codedcache.schemes.planner import choose_plan, corners, rivals

# A plan outlives today's library, so it gives way only to one that saves this fraction.
_CLEAR_SAVING = 0.03
# Padding that amounts to less than one datagram's payload a round is not worth a higher R.
_DATAGRAM_BYTES = 1437
# With packets of at least this many bytes, padding adds about 3%.
_SMALL_PACKET_BYTES = 16


def for_sizes(plan: Plan, share: Fraction, scheme: str, limit: int, lessons: LessonModel) -> Plan:
    """The plan, or one with a smaller F if padding each file to F packets costs too much."""

    def sent(plan: Plan) -> float:
        return float(loads(plan)[lessons.active]) * lessons.mean_padded_size(plan.F)

    if lessons.mean_padded_size(plan.F) <= lessons.mean_size * (1 + _CLEAR_SAVING):
        return plan
    others = rivals(plan.K, share, scheme, limit, lessons.active)
    best = min(others, key=lambda other: (round(sent(other)), other.needs_upgrade, other.F))
    saving = sent(plan) - sent(best)
    return best if saving > max(_DATAGRAM_BYTES, _CLEAR_SAVING * sent(plan)) else plan


def for_popularity(plan: Plan, scheme: str, limit: int, lessons: LessonModel) -> Plan:
    """The plan, or one that spends the same budget on a larger share of fewer files."""
    K, active = plan.K, lessons.active
    limits = {limit, min(limit, 1 + int(lessons.mean_size) // _SMALL_PACKET_BYTES)}
    others = [x for each in sorted(limits) for x in corners(K, scheme, each, active)]
    if lessons.wanted_bytes:
        # The share at which just the files that are asked for fill the budget.
        share = min(Fraction(lessons.budget) / Fraction(lessons.wanted_bytes), Fraction(1))
        others.append(choose_plan(K, share, scheme, max_packets=limit, active=active))
    larger = [other for other in others if other.cache > plan.cache]
    best = min(larger, key=lambda other: (lessons.sent(other), other.F), default=plan)
    return best if lessons.sent(best) < lessons.sent(plan) * (1 - _CLEAR_SAVING) else plan


def for_fleet(plan: Plan, scheme: str, limit: int, chooser: LineChooser) -> Plan:
    """The plan, or one whose share does better beside a tier of whole files."""
    limit, sites = min(limit, packets_for_files(chooser.files)), chooser.fleet.sites
    # A fleet's rounds range from full to nearly empty, and other arrays do best half empty.
    others = (
        x for active in (sites, (sites + 1) // 2) for x in corners(plan.K, scheme, limit, active)
    )
    return chooser.best_plan(list(dict.fromkeys([plan, *(x for x in others if 0 < x.cache < 1)])))


def packets_for_files(files: RankedFiles) -> int:
    """The largest F at which padding costs these files little."""
    return 1 + int(files.chances @ files.sizes) // _SMALL_PACKET_BYTES
