"""What the HTTP side of the gateway needs of the side that talks to the server."""

from collections.abc import AsyncGenerator
from typing import Any, Protocol

from codedcache.errors import CodedCacheError
from codedcache.wire.messages import File, Listing


class Unavailable(CodedCacheError):
    """The server or its library can't be reached just now. The message gives the cause."""


class Changed(CodedCacheError):
    """The version of the file that is being read has left the library."""


class Source(Protocol):
    """Every method but `state` may raise Unavailable."""

    async def file(self, name: bytes) -> File | None:
        """The current version of the file with exactly this name."""

    async def browse(self, folder: bytes, query: str, start: int, most: int) -> Listing:
        """Up to `most` items, and never over MAX_LIST. A page of long names may be shorter."""

    def read(self, file: File, start: int, stop: int) -> AsyncGenerator[memoryview, None]:
        """Those bytes of that version, verified, in pieces of up to a segment. Raises Changed.

        The pace at which the pieces are taken sets the deadlines of the read-ahead. Closing the
        generator withdraws it.
        """

    def state(self) -> dict[str, Any]:
        """`id`, `name`, `server`, `connected`, `cause`, `transport`, `readers`, `cached_bytes`,
        `wanted_bytes` (what the cache should hold) and `placing`."""
