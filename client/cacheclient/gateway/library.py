"""The library as this box serves it: names from its catalogue, and bytes from its store.

    server -> rounds -> decoder -> store -> response

A reader only ever reads from the store. What the store lacks is wanted from the server, so being
offline is just a want that can't be met. The one exception is a short range, which is not worth a
whole segment and passes straight through.
"""

import asyncio
import time
import zlib
from collections.abc import AsyncGenerator, Callable, Iterable, Mapping
from concurrent.futures import ThreadPoolExecutor
from typing import Any

from cacheclient.cache.store import Store
from cacheclient.catalogue.local import LocalCatalogue, Unavailable, from_disk
from cacheclient.gateway.media.content_types import content_type, is_media
from cacheclient.gateway.plays.reporter import PlayReporter
from cacheclient.gateway.plays.viewings import Reading
from cacheclient.gateway.readahead.reader import Reader
from cacheclient.gateway.readahead.supply import Supply
from cacheclient.gateway.source import FileChanged
from codedcache.names import as_bytes, as_text
from codedcache.segments import ID_BYTES, FileSegments, Segment
from codedcache.titles.find import Titles
from codedcache.wire.messages import File, Listing

_CHUNK_BYTES = 256 << 10
"""Each response holds one chunk in memory. With smaller ones a lone download is slower."""
_DISK_THREADS = 4
"""Enough that one slow read holds up few others, and few enough for a hard disk."""
_BREAK_SECONDS = 60
"""A response that has begun waits this long for the server, or for its disk, to come back."""
_RETRY_SECONDS = 0.5
"""How often a waiting reader looks whether it should give up."""


class SiteLibrary:
    """The gateway's Source. Its readers outlast any connection to the server."""

    def __init__(
        self,
        catalogue: LocalCatalogue,
        store: Store,
        supply: Supply,
        plays: PlayReporter,
        describe_cache: Callable[[], dict[str, Any]],
    ) -> None:
        self._catalogue = catalogue
        self._store = store
        self._wholes = store.wholes
        self._supply = supply
        self._plays = plays
        self._describe_cache = describe_cache
        self._disk_threads = ThreadPoolExecutor(_DISK_THREADS, "gateway-disk")

    async def file(self, name: bytes) -> File | None:
        """If the server can't give the current version, the last one is served if it is here."""
        try:
            file = await self._catalogue.file(name)
        except Unavailable as error:
            if error.is_settling and self._supply.is_online:  # The new version is coming.
                raise
            if (last := error.last_version) and self._wholes.mask(last.ids).all():
                return last
            if earlier := self._earlier_edition(name):
                return earlier
            raise
        if file and not self._supply.is_online and not self._wholes.mask(file.ids).all():
            return self._earlier_edition(name) or file
        return file

    async def browse(self, folder: bytes, query: str, start: int, most: int) -> Listing:
        return await self._catalogue.browse(folder, query, start, most)

    async def files(self, names: Iterable[bytes]) -> dict[bytes, File]:
        return await self._catalogue.files(names)

    async def titles_around(self, name: bytes) -> Titles:
        return await self._catalogue.titles_around(name)

    async def held(self, names: Iterable[bytes]) -> set[bytes]:
        files = await self._catalogue.files(names)
        return {name for name, file in files.items() if self._is_held(file)}

    async def held_bytes(self, names: Iterable[bytes]) -> tuple[int, int]:
        files = (await self._catalogue.files(names)).values()
        held = await asyncio.to_thread(lambda: sum(x.size for x in files if self._is_held(x)))
        return sum(file.size for file in files), held

    async def held_in_subfolders(self, folder: bytes) -> Mapping[bytes, int]:
        return await self._catalogue.count_files(folder, self._is_held)

    async def read(
        self, file: File, start: int, stop: int, viewer: str | None = None
    ) -> AsyncGenerator[memoryview, None]:
        title = await self._catalogue.title_of(file)
        segment_bytes = self._catalogue.segment_bytes
        if len(file.ids) != ID_BYTES * -(-file.size // segment_bytes):  # The plan has changed.
            raise _changed(file)
        if not self._supply.is_online:
            await self._refuse_unless_held(file, segment_bytes, start, stop)
        rendition, number = title.places.get(file.name, (None, 0))
        if rendition and len(rendition.pieces) > 1:
            new = Reader.of_piece(rendition, number, segment_bytes, start, stop, time.monotonic())
        else:
            plays = is_media(content_type(file.name))
            new = Reader(file, segment_bytes, start, stop, plays, time.monotonic())
        reading = Reading(zlib.crc32(as_bytes(viewer or "")), title, file, start)
        has_begun = False
        try:
            with self._supply.reading(new) as reader:
                while not reader.is_done:
                    chunk, has_begun = await self._next_chunk(file, reader, has_begun), True
                    self._supply.on_given(reader, len(chunk))
                    if viewer is not None:
                        self._plays.on_given(reading, len(chunk))
                    yield memoryview(chunk)
        finally:
            self._plays.on_closed(reading)

    def state(self) -> dict[str, Any]:
        return self._describe_cache() | self._supply.state()

    def _is_held(self, file: File) -> bool:
        if self._wholes.has_stored(file.ids):
            return True
        return bool(self._earlier_edition(file.name)) and not self._supply.is_online

    def _earlier_edition(self, name: bytes) -> File | None:
        earlier = self._catalogue.earlier_editions.get(name)
        return earlier if earlier and self._wholes.has_stored(earlier.ids) else None

    async def _refuse_unless_held(self, file: File, size: int, start: int, stop: int) -> None:
        """A response that could not be finished is better refused than broken off."""
        first, last = FileSegments(file.size, file.ids, size).numbers_between(start, stop)
        if not self._wholes.mask(file.ids[ID_BYTES * first : ID_BYTES * (last + 1)]).all():
            await self._supply.wait_until_online()

    async def _next_chunk(self, file: File, reader: Reader, has_begun: bool) -> bytes:
        segment, start, stop = reader.ask(time.monotonic())
        end = min(stop, start + _CHUNK_BYTES)
        if (chunk := await self._from_store(segment, start, end)) is not None:
            return chunk
        if (chunk := await self._supply.read_short(reader, segment, start, stop)) is not None:
            return chunk
        patience = _BREAK_SECONDS if has_begun else 0
        give_up_at = time.monotonic() + patience
        while True:
            self._supply.on_miss(reader)
            await self._supply.wait_for(segment, _RETRY_SECONDS)
            if (chunk := await self._from_store(segment, start, end)) is not None:
                return chunk
            try:
                await self._check_obtainable(file, segment)
            except Unavailable:
                if time.monotonic() > give_up_at:
                    raise
            else:
                give_up_at = time.monotonic() + patience

    async def _from_store(self, segment: Segment, start: int, stop: int) -> bytes | None:
        if (data := self._wholes.in_memory(segment.id)) is not None:
            return data[start:stop]  # A view would keep the segment alive for a paused reader.
        if segment.id not in self._wholes:
            return None
        read = self._disk_threads.submit(self._wholes.read, segment.id, start, stop)
        return await from_disk(self._store.disk, read)

    async def _check_obtainable(self, file: File, segment: Segment) -> None:
        """Raises Unavailable or FileChanged if waiting for the segment is in vain for now."""
        if self._store.disk.is_silent:  # Decoding needs the shares on it.
            raise Unavailable(self._store.disk.cause)
        if not self._supply.is_online:
            await self._supply.wait_until_online()
        if self._supply.is_gone(segment):
            current = await self._catalogue.file(file.name)
            if not current or current.ids != file.ids:
                raise _changed(file)
            raise Unavailable(f"The server can't read '{as_text(file.name)}' just now.")


def _changed(file: File) -> FileChanged:
    return FileChanged(f"'{as_text(file.name)}' has changed in the library.")
