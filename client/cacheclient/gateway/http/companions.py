"""What goes with a file in the page's player: its subtitles, and the next title of its folder."""

from typing import NamedTuple

from cacheclient.gateway.media.content_types import content_type, is_media
from cacheclient.gateway.source import Source
from codedcache.titles.films import Companion, is_subtitles
from codedcache.titles.find import TitleKind, Titles
from codedcache.wire.messages import MAX_LIST, Item

MAX_SUBTITLE_BYTES = 4 << 20
"""Subtitles are converted in memory. Those of a long film take about 0.2 MiB in UTF-16."""
MAX_SUBTITLES = 100
"""Of one video. The most translated talks have about this many languages."""


class Companions(NamedTuple):
    subtitles: list[Companion]
    next: Item | None  # After a picture the next picture, and otherwise the next video or audio.


async def find_companions(source: Source, name: bytes) -> Companions:
    titles = await source.titles_around(name)
    subtitles = [each for each in titles.companions.get(name, ()) if is_subtitles(each.name)]
    files = await source.files(each.name for each in subtitles)
    fitting = [x for x in subtitles if x.name in files and files[x.name].size <= MAX_SUBTITLE_BYTES]
    return Companions(fitting[:MAX_SUBTITLES], await _following(source, titles, name))


async def _following(source: Source, titles: Titles, name: bytes) -> Item | None:
    folder, start, has_passed = name.rpartition(b"/")[0], 0, False
    while True:
        page = await source.browse(folder, "", start, MAX_LIST)
        for item in page.items:
            if has_passed and not item.folder and _can_follow(item.name, name, titles):
                return item
            has_passed |= item.name == name
        start += len(page.items)
        if start >= page.total or not page.items:
            return None


def _can_follow(candidate: bytes, name: bytes, titles: Titles) -> bool:
    if content_type(name).startswith("image/"):
        return content_type(candidate).startswith("image/")
    title = titles.of(candidate)
    if title.kind is TitleKind.STREAM:
        return candidate == title.name
    return is_media(content_type(candidate))
