"""What the HTTP side of the gateway needs of the side that holds the library."""

from collections.abc import AsyncGenerator, Iterable, Mapping
from typing import Any, Protocol

from codedcache.errors import CodedCacheError
from codedcache.titles.find import Titles
from codedcache.wire.messages import File, Listing


class FileChanged(CodedCacheError):
    """The version of the file that is being read has left the library."""


class Source(Protocol):
    """Every method but `state` may raise the catalogue's Unavailable, which gives the cause."""

    async def file(self, name: bytes) -> File | None:
        """The current version of the file with exactly this name."""

    async def browse(self, folder: bytes, query: str, start: int, most: int) -> Listing:
        """Up to `most` items, and never over MAX_LIST. A page of long names may be shorter."""

    async def files(self, names: Iterable[bytes]) -> dict[bytes, File]:
        """The last known versions of those names."""

    async def titles_around(self, name: bytes) -> Titles:
        """They are true for that file, for others in its folder, and for their companions."""

    async def held(self, names: Iterable[bytes]) -> set[bytes]:
        """Those of the files that are stored here whole, and so can be read without the server."""

    async def held_bytes(self, names: Iterable[bytes]) -> tuple[int, int]:
        """The size of those files, and of those of them that are stored here whole."""

    async def held_in_subfolders(self, folder: bytes) -> Mapping[bytes, int]:
        """For each subfolder, how many of the files in it are stored here whole."""

    def read(
        self, file: File, start: int, stop: int, viewer: str | None = None
    ) -> AsyncGenerator[memoryview, None]:
        """Those bytes of that version, verified, in chunks. Raises FileChanged.

        The pace at which the chunks are taken sets the deadlines of the read-ahead. Closing the
        generator withdraws it. `viewer` tells people apart, and without one no play is counted.
        """

    def state(self) -> dict[str, Any]:
        """The fields of `/api/state`, which docs/watching.md defines."""
