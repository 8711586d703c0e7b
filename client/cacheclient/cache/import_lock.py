"""The lock that `import` holds on a cache. Placement waits for it, to leave the link alone."""

from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path

from filelock import FileLock, Timeout

from codedcache.errors import CodedCacheError
from codedcache.system.files import explained

_NAME = "import.lock"
_PATIENCE_SECONDS = 2
"""A watcher takes the lock for a moment, to see whether it is held."""


@contextmanager
def importing(cache_folder: Path) -> Iterator[None]:
    lock = FileLock(cache_folder / _NAME, mode=0o600)
    with explained(f"write to the cache {cache_folder}"):
        try:
            lock.acquire(_PATIENCE_SECONDS)
        except Timeout:
            raise CodedCacheError(
                f"Another `cacheclient import` is filling {cache_folder}; let it finish."
            ) from None
    try:
        yield
    finally:
        lock.release()


def is_importing(cache_folder: Path) -> bool:
    with suppress(OSError):
        try:
            if (path := cache_folder / _NAME).exists():
                with FileLock(path, timeout=0, mode=0o600):
                    pass
        except Timeout:
            return True
    return False
