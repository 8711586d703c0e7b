"""Which bytes of a file a request means, by its Range and its conditions (RFC 9110, 13 and 14)."""

import re
from collections.abc import Sequence
from email.utils import formatdate, mktime_tz, parsedate_tz
from typing import NamedTuple

from aiohttp import ETag
from aiohttp.web import BaseRequest

from codedcache.segments import digest
from codedcache.wire.messages import File

_TAG_BYTES = 16  # Enough that no two versions share a tag.
_LATEST_DATE = 2**32 - 1  # In the year 2106. Some programs can't read a later one.
_RANGE = re.compile(r"\s*([0-9]{0,30})-([0-9]{0,30})\s*")
MAX_RANGES = 200
"""In one request, as in Apache. zsync asks for 20 at a time."""


class Validators(NamedTuple):
    """What a request's conditions are compared with, to tell one version of a file from another."""

    tag: str  # Depends only on the content, so it is the same on every client.
    modified: int  # In seconds. Many programs can't read a date before 1970, so it is not below 0.
    true_date: bool  # Whether `modified` is the file's own date, and not a stand-in for it.
    size: int

    @classmethod
    def of(cls, file: File) -> "Validators":
        tag, dated = digest(file.ids)[:_TAG_BYTES].hex(), file.mtime_ns // 10**9
        # This machine's clock plays no part, since a box may believe that it is 1970.
        return cls(tag, min(max(0, dated), _LATEST_DATE), 0 < dated < _LATEST_DATE, file.size)

    @property
    def last_modified(self) -> str:
        return formatdate(self.modified, usegmt=True)


class Selection(NamedTuple):
    status: int
    ranges: Sequence[tuple[int, int]] = ()  # The start and the stop of each.


def select(request: BaseRequest, version: Validators) -> Selection:
    """The status and the bytes of the answer. A Range means nothing to HEAD.

    Too many ranges, or a malformed one, get the whole file, as the standard allows.
    """
    unmodified_since = _date(request, "If-Unmodified-Since")
    modified_since = _date(request, "If-Modified-Since")
    if request.if_match is not None:
        if not _among(version, tuple(tag for tag in request.if_match if not tag.is_weak)):
            return Selection(412)
    elif unmodified_since is not None and version.modified > unmodified_since:
        return Selection(412)
    if request.if_none_match is not None:
        if _among(version, request.if_none_match):
            return Selection(304)
    elif version.true_date and version.modified == modified_since:
        # As in nginx, only the very date counts: a changed file may have been given an older one.
        return Selection(304)
    if request.method == "GET" and _may_resume(request, version):
        ranges = _ranges(request.headers.get("Range", ""), version.size)
        if ranges is not None:
            return Selection(206, ranges) if ranges else Selection(416)
    return Selection(200, [(0, version.size)])


def _among(version: Validators, tags: tuple[ETag, ...]) -> bool:
    return any(tag.value in ("*", version.tag) for tag in tags)


def _date(request: BaseRequest, header: str) -> int | None:
    """None unless the header holds a date. aiohttp's own reading fails on a huge year."""
    try:
        fields = parsedate_tz(request.headers.get(header, ""))
        return mktime_tz(fields) if fields else None
    except (ValueError, OverflowError):
        return None


def _may_resume(request: BaseRequest, version: Validators) -> bool:
    if request.headers.get("If-Range") in (None, f'"{version.tag}"'):
        return True
    # Two versions may share a stand-in date, and resuming would then mix them.
    return version.true_date and version.modified == _date(request, "If-Range")


def _ranges(header: str, size: int) -> list[tuple[int, int]] | None:
    """Those that lie in the file, or None to ignore the header."""
    unit, _, listed = header.partition("=")
    texts = [text for text in listed.split(",") if text.strip()]
    if unit.lower() != "bytes" or not 0 < len(texts) <= MAX_RANGES:
        return None
    ranges = []
    for text in texts:
        first, last = match.groups() if (match := _RANGE.fullmatch(text)) else ("", "")
        if not (first or last) or (first and last and int(last) < int(first)):
            return None
        if first:
            ranges.append((int(first), min(size, int(last) + 1) if last else size))
        else:
            ranges.append((max(0, size - int(last)), size))
    return _without_overlaps([(start, stop) for start, stop in ranges if start < stop])


def _without_overlaps(ranges: list[tuple[int, int]]) -> list[tuple[int, int]]:
    """No request then gets more than the file. Without overlaps, the order that was asked stays."""
    joined: list[tuple[int, int]] = []
    for start, stop in sorted(ranges):
        if joined and start < joined[-1][1]:
            joined[-1] = joined[-1][0], max(stop, joined[-1][1])
        else:
            joined.append((start, stop))
    return ranges if len(joined) == len(ranges) else joined
