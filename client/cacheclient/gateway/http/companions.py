"""What goes with a file in the page's player: its subtitles, and the next file of its folder."""

import asyncio
from typing import NamedTuple

from cacheclient.gateway.media.content_types import content_type, is_media
from cacheclient.gateway.source import Source
from codedcache.titles import subtitle_names
from codedcache.titles.subtitle_names import Subtitles, is_subtitle_folder, is_subtitles
from codedcache.wire.messages import MAX_LIST, Item

MAX_SUBTITLE_BYTES = 4 << 20
"""Subtitles are converted in memory. Those of a long film take about 0.2 MiB in UTF-16."""
MAX_SUBTITLES = 100
"""Of one video. The most translated talks have about this many languages."""
_MOST_SUBTITLE_FOLDERS = 4
"""Bounds the look-ups for one video. A real folder has one."""


class Companions(NamedTuple):
    subtitles: list[Subtitles]
    next: Item | None  # After a picture the next picture, and otherwise the next video or audio.


async def find_companions(source: Source, name: bytes) -> Companions:
    following, has_passed = None, False
    videos, beside, subtitle_folders = [], [], []
    folder, start = name.rpartition(b"/")[0], 0
    while True:
        page = await source.browse(folder, "", start, MAX_LIST)
        for item in page.items:
            if item.folder:
                subtitle_folders += [item.name] * is_subtitle_folder(item.name)
            elif is_subtitles(item.name):
                beside += [item.name] * (item.size <= MAX_SUBTITLE_BYTES)
            elif has_passed and not following and _can_follow(item.name, name):
                following = item
            if not item.folder and _is_video(item.name):
                videos.append(item.name)
            has_passed |= item.name == name
        start += len(page.items)
        if start >= page.total or not page.items:
            break
    if not _is_video(name):
        return Companions([], following)
    found = await asyncio.to_thread(subtitle_names.named_after, name, videos, beside)
    for subtitle_folder in subtitle_folders[:_MOST_SUBTITLE_FOLDERS]:
        found += await _in_subtitle_folder(source, subtitle_folder, name, videos)
    return Companions(found[:MAX_SUBTITLES], following)


async def _in_subtitle_folder(
    source: Source, folder: bytes, video: bytes, videos: list[bytes]
) -> list[Subtitles]:
    """Finds `Subs/film.en.srt`, `Subs/film/English.srt`, and a lone video's `Subs/English.srt`."""
    names = await _subtitle_files(source, folder)
    found = await asyncio.to_thread(subtitle_names.named_after, video, videos, names)
    if len(videos) == 1:
        others = sorted(set(names) - {each.name for each in found})[:MAX_SUBTITLES]
        found += subtitle_names.named_by_language(others, must_have_language=True)
    title = video.rpartition(b"/")[2].rpartition(b".")[0]
    own = (await _subtitle_files(source, folder + b"/" + title))[:MAX_SUBTITLES]
    return found + subtitle_names.named_by_language(own, must_have_language=False)


async def _subtitle_files(source: Source, folder: bytes) -> list[bytes]:
    files = await source.files_in(folder)
    return [f.name for f in files if is_subtitles(f.name) and f.size <= MAX_SUBTITLE_BYTES]


def _is_video(name: bytes) -> bool:
    return content_type(name).startswith("video/")


def _can_follow(candidate: bytes, name: bytes) -> bool:
    if is_media(content_type(name)):
        return is_media(content_type(candidate))
    return content_type(candidate).startswith("image/")
