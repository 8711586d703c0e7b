"""The coded caching server. docs/api.md describes `Server`; all else is private."""

from typing import TYPE_CHECKING

if TYPE_CHECKING:
    from cachesrv.server import Server

__all__ = ["Server"]


def __getattr__(name: str) -> object:
    """Loads the server on first use, so that the small commands start quickly."""
    if name != "Server":
        raise AttributeError(f"module 'cachesrv' has no attribute '{name}'")
    from cachesrv.server import Server

    return Server
