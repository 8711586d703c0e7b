"""Small records beside the packs: the settings of `sync` and `run`, the surplus, and pins' content.

Without them, options must be given again, the surplus stays longer, and a moved title is unpinned.
"""

import re
import threading
import time
from collections.abc import Iterable
from contextlib import suppress
from typing import Any

from cacheclient.cache.disk import Disk
from codedcache.errors import StorageError
from codedcache.system import files
from codedcache.system.age import AgeReading

FORMAT = 1
DAY = 24 * 60 * 60
_SETTINGS, _SURPLUS, _PINS = "care.json", "surplus.json", "pins.json"
_SEGMENT_ID = re.compile(r"[0-9a-f]{64}")
_WINDOW_SECONDS = 2 * DAY
"""A `--window` is respected for this long, since a nightly timer may miss one night."""
_RENEW_SECONDS = 60 * 60
"""A watcher with a `--window` writes the time at most this often."""


class CacheSettings:
    """What `sync` and `run` were told, which a `join` on the same cache must respect.

    Reading answers from memory, as of the last `reload`. The other methods block.
    """

    def __init__(self, disk: Disk) -> None:
        self.is_known = False  # Whether the last `reload` could read the record.
        self._disk = disk
        self._record: dict[str, Any] = {}
        self._unsaved: dict[str, Any] = {}  # They hold for this process until the disk takes them.
        self._lock = threading.RLock()

    def reload(self) -> None:
        with self._lock:
            stored = _read(self._disk, _SETTINGS)
            self.is_known = stored is not None
            if stored is not None:
                self._record = stored | self._unsaved
                if self._unsaved and _write(self._disk, _SETTINGS, self._record):
                    self._unsaved = {}

    @property
    def max_bytes(self) -> int | None:
        value = self._record.get("max_bytes")
        return value if type(value) is int and value >= 0 else None

    @property
    def has_window(self) -> bool:
        return self._window_age < _WINDOW_SECONDS

    @property
    def pins(self) -> list[str]:
        value = self._record.get("pins")
        return [each for each in value if isinstance(each, str)] if isinstance(value, list) else []

    @property
    def check_from(self) -> str | None:
        """The folder at which a check of all packs goes on, if one is under way."""
        value = self._record.get("check_from")
        return value if isinstance(value, str) else None

    def set(self, **fields: Any) -> None:
        with self._lock:
            if any(self._record.get(name) != value for name, value in fields.items()):
                self._record, self._unsaved = self._record | fields, self._unsaved | fields
                self.reload()

    def set_window(self, present: bool) -> None:
        if self._window_age > _RENEW_SECONDS if present else self.has_window:
            self.set(window_seen=int(time.time()) if present else 0)

    @property
    def _window_age(self) -> float:
        seen = self._record.get("window_seen")
        return abs(time.time() - seen) if type(seen) is int else time.time()


def ages(disk: Disk, names: Iterable[str]) -> dict[str, float]:
    """For how many seconds each of these has been surplus. Any others no longer are."""
    record = _read(disk, _SURPLUS) or {}
    known = _since(record)
    reading = AgeReading.resume(record.get("clock"), max(known.values(), default=None))
    since = {name: known.get(name, int(reading.seconds)) for name in names}
    if since or known:
        _write(disk, _SURPLUS, {"since": since, "clock": reading})
    return {name: reading.seconds - moment for name, moment in since.items()}


def surplus_ids(disk: Disk) -> bytes:
    """The joined ids of the segments that `ages` was last given."""
    names = _since(_read(disk, _SURPLUS) or {})
    return b"".join(bytes.fromhex(name) for name in names if _SEGMENT_ID.fullmatch(name))


def followed_pins(disk: Disk) -> object:
    return (_read(disk, _PINS) or {}).get("content")


def save_followed_pins(disk: Disk, record: object) -> None:
    _write(disk, _PINS, {"content": record})


def _since(record: dict[str, Any]) -> dict[str, int]:
    since = record.get("since")
    return {k: v for k, v in since.items() if type(v) is int} if isinstance(since, dict) else {}


def _read(disk: Disk, name: str) -> dict[str, Any] | None:
    """None if the record can't be read just now."""
    try:
        disk.require()
        return files.read_record(disk.folder / name, FORMAT) or {}
    except files.Damaged:
        return {}
    except StorageError:
        return None


def _write(disk: Disk, name: str, fields: dict[str, Any]) -> bool:
    with suppress(StorageError), disk.writing():  # A full disk must not stop what frees it.
        files.write_record(disk.folder / name, FORMAT, fields)
        return True
    return False
