"""What a plan will cost and save on a link, in bytes on the wire and in seconds."""

from dataclasses import dataclass
from math import ceil
from typing import Self

import numpy as np

from cachesrv.planning.lessons import LessonModel
from codedcache.schemes.array import STAR
from codedcache.schemes.custom import Custom
from codedcache.schemes.load import loads
from codedcache.schemes.plan import Plan
from codedcache.wire.messages import TCP_OVERHEAD

MULTICAST_OVERHEAD = 1.055
"""Wire bytes per payload byte: a frame of 1,514 carries 1,437, and rounds are announced."""

# A saving of less than this fraction is within the forecast's own error.
_LEAST_SAVING = 0.01


@dataclass(frozen=True)
class Forecast:
    """The fields are those of `plan --json`. A number of lessons is None if it never pays."""

    active: int
    files: int
    cached_files: int
    disk_bytes: int
    placement_bytes: int
    placement_seconds: float
    tcp_placement_bytes: int
    tcp_placement_seconds: float
    lesson_bytes: int
    lesson_seconds: float
    http_lesson_bytes: int
    http_lesson_seconds: float
    multicast_lesson_bytes: int
    multicast_lesson_seconds: float
    lessons_to_pay: int | None
    tcp_lessons_to_pay: int | None
    lessons_to_pay_against_multicast: int | None

    @classmethod
    def of(cls, plan: Plan, lessons: LessonModel, files: int, link: float) -> Self:
        """`link` is in bytes a second."""
        cached = lessons.cached_bytes(plan.cache)
        disk = lessons.whole_bytes + cached * float(plan.cache)
        placement = placement_bytes(plan, lessons)
        tcp = (lessons.whole_bytes + cached * float(plan.mean_cache)) * plan.K * TCP_OVERHEAD
        lesson = lessons.sent(plan) * MULTICAST_OVERHEAD
        http = lessons.unicast() * TCP_OVERHEAD
        multicast = lessons.multicast() * MULTICAST_OVERHEAD
        return cls(
            active=lessons.active,
            files=files,
            cached_files=lessons.cached_files(plan.cache) if plan.cache else 0,
            disk_bytes=round(disk),
            placement_bytes=round(placement),
            placement_seconds=placement / link,
            tcp_placement_bytes=round(tcp),
            tcp_placement_seconds=tcp / link,
            lesson_bytes=round(lesson),
            lesson_seconds=lesson / link,
            http_lesson_bytes=round(http),
            http_lesson_seconds=http / link,
            multicast_lesson_bytes=round(multicast),
            multicast_lesson_seconds=multicast / link,
            lessons_to_pay=lessons_to_pay(placement, http, lesson),
            tcp_lessons_to_pay=lessons_to_pay(tcp, http, lesson),
            lessons_to_pay_against_multicast=lessons_to_pay(placement, multicast, lesson),
        )


def placement_bytes(plan: Plan, lessons: LessonModel) -> float:
    """On the wire, when each packet that any client caches is multicast once."""
    shares = lessons.cached_bytes(plan.cache) * placed_fraction(plan)
    return (lessons.whole_bytes + shares) * MULTICAST_OVERHEAD


def placed_fraction(plan: Plan) -> float:
    """The fraction of a segment's packets that at least one client caches."""
    if isinstance(plan.base, Custom):
        return float((plan.base.cells() == STAR).any(axis=1).mean())
    return sum(min(layer.F, sum(layer.stars())) for layer in plan.layers) / plan.F


def lessons_to_pay(placement: float, before: float, after: float) -> int | None:
    """How many lessons must cost `after` in place of `before` to make up for the placement."""
    return ceil(placement / (before - after)) if after < before * (1 - _LEAST_SAVING) else None


def disk_read_rate(plan: Plan, active: int, link: float) -> float:
    """The bytes a second that a client must read from its cache to keep up with the link.

    In each round it reads its share of the segment of every active client in its group.
    """
    load = float(loads(plan)[active])
    if not plan.R or not load:
        return 0.0
    parts = [each for layer in plan.layers for each in layer.groups]
    group = max(min(x.base.K, x.clients) if x.base.served > 1 else 1 for x in parts)
    return min(active, group) * float(plan.cache) / load * link / MULTICAST_OVERHEAD


def rate_with_twins(plan: Plan, extra: int) -> float:
    """R when `extra` more ids ask too. Id K + j takes column j mod K, in a further pass."""
    passes, rest = divmod(extra, plan.K)
    labels = np.unique(plan.build().cells[:, :rest]) if rest else np.zeros(0)
    return float(plan.R) * (1 + passes) + int(np.count_nonzero(labels != STAR)) / plan.F
