"""A cache folder: whose it is, its format, and the names in it."""

import json
import logging
import os
import re
import socket
from contextlib import suppress
from enum import StrEnum
from functools import cache
from pathlib import Path
from typing import Any

from codedcache.errors import CodedCacheError, StorageError
from codedcache.names import as_bytes
from codedcache.segments import digest
from codedcache.system import files
from codedcache.wire.messages import Welcome

log = logging.getLogger(__name__)

FORMAT = 2
FLAT_FORMAT = 1
"""That of releases 1.0 and 1.1, which keep all the packs of a plan in one folder."""
PACKS = "packs"
PLAN_AREA = re.compile(r"shares-[0-9a-f]{32}")
_RECORD = "cache.json"


class Reason(StrEnum):
    """Why a whole segment is held, weakest first. Each is an area of the store."""

    KEPT = "kept"  # It was read ahead or read, and goes when its space is needed.
    TIER = "tier"  # The plan holds it whole.
    PINNED = "pinned"


LASTING = Reason.TIER, Reason.PINNED
"""Segments that are held for these reasons are never evicted, and count in the plan's budget."""


def plan_area(welcome: Welcome, client: int) -> str:
    """The name under which a client keeps its shares of that plan, in the column that it has."""
    told = [welcome.column] if welcome.column >= 0 else []
    recipe = json.dumps([welcome.plan, client, *told], sort_keys=True, separators=(",", ":"))
    return f"shares-{digest(recipe.encode())[:16].hex()}"


def area_of(folder: str) -> str:
    """The area of a folder of packs, which is `packs/AREA/NUMBER`, or `AREA` in the flat format."""
    return folder.removeprefix(f"{PACKS}/").partition("/")[0]


def default_folder(fingerprint: bytes, client: int) -> Path:
    return files.cache_home() / fingerprint[:8].hex() / str(client)


def default_caches(fingerprint: bytes | None, client: int | None) -> list["CacheFolder"]:
    """This user's caches in their default places, for one server and id or for any."""
    server = fingerprint[:8].hex() if fingerprint else "*"
    records = files.cache_home().glob(f"{server}/{'*' if client is None else client}/{_RECORD}")
    return [CacheFolder(path.parent) for path in sorted(records, key=lambda p: (len(str(p)), p))]


def choose_caches(
    folder: Path | None, fingerprint: bytes | None, client: int | None
) -> list["CacheFolder"]:
    return [CacheFolder(folder)] if folder else default_caches(fingerprint, client)


@cache
def _real_path(folder: Path) -> str:
    """It is looked up once, since the disk may hang or be away when the link next breaks."""
    return os.path.realpath(folder)


class CacheFolder:
    """Owns `cache.json`, which says whose cache a folder is and which releases may use it."""

    def __init__(self, folder: Path) -> None:
        self.folder = folder
        self.record_path = folder / _RECORD

    @property
    def token(self) -> bytes:
        """Equal for the processes that use this folder, which may therefore share an id."""
        return digest(as_bytes(f"{socket.gethostname()}:{_real_path(self.folder.absolute())}"))[:16]

    def owner(self) -> tuple[str, int] | None:
        """The server's fingerprint and the id, or None for a new cache or a damaged record."""
        record = self._record()
        return (record["server"], record["client"]) if record else None

    def check_owner(self, fingerprint: bytes, client: int) -> None:
        owner = self.owner()
        if owner and owner != (fingerprint.hex(), client):
            if owner[0] == fingerprint.hex():
                raise CodedCacheError(
                    f"The cache {self.folder} belongs to id {owner[1]}. If this machine replaces "
                    f"that one, `cacheclient pair --id {owner[1]}` keeps the cache; otherwise "
                    "choose another --cache-dir."
                )
            raise CodedCacheError(
                f"The cache {self.folder} belongs to another server; "
                "choose another --cache-dir, "
                f"or delete {_RECORD}, {PACKS} and shares-* in that one. "
                "If that server was rebuilt, `cacheclient pair --take-over` keeps the cache."
            )

    def set_owner(self, fingerprint: bytes, client: int) -> None:
        """Raises OSError."""
        if not self.owner():
            path, fields = self.record_path, {"server": fingerprint.hex(), "client": client}
            files.make_folder(self.folder, 0o700)
            with suppress(FileExistsError):
                files.write_record(path, FORMAT, fields, replace=False)
            if not self.owner():
                log.warning("%s was damaged, and is written again.", path)
                files.write_record(path, FORMAT, fields)
        self.check_owner(fingerprint, client)

    def take_over(self, replaced: bytes, fingerprint: bytes, client: int) -> None:
        """Makes the cache of a server that was rebuilt that of its successor. Raises OSError.

        Segments are named by their content, so whatever the new plan can use is used, and the rest
        is surplus like any other.
        """
        if self.folder == default_folder(fingerprint, client) and not self.folder.exists():
            for earlier in (default_caches(replaced, client) or default_caches(replaced, None))[:1]:
                files.make_folder(self.folder.parent, 0o700)
                earlier.folder.rename(self.folder)
        if (record := self._record()) and record["server"] == replaced.hex():
            fields = {"server": fingerprint.hex(), "client": client}
            files.write_record(self.record_path, record["format"], fields)
            log.info("Taking over the cache of the server that this one replaces.")

    def check_exists(self) -> None:
        if not self._has_packs() and not self.record_path.exists():
            raise StorageError(f"{self.folder} is not a cache; `cacheclient sync` makes one.")

    @property
    def is_flat(self) -> bool:
        """Whether an earlier release may still use this cache, and so must find its packs."""
        record = self._record()
        return record is not None and record["format"] == FLAT_FORMAT

    def raise_format(self) -> None:
        """From now on, earlier releases refuse this cache and say that they must be upgraded."""
        if (record := self._record()) and record.pop("format") == FLAT_FORMAT:
            with files.explained(f"write to the cache {self.folder}"):
                files.write_record(self.record_path, FORMAT, record)

    def _record(self) -> dict[str, Any] | None:
        path = self.record_path
        try:
            try:
                return files.read_record(path, FLAT_FORMAT, server=str, client=int)
            except files.Damaged:
                raise
            except StorageError:  # It has another format.
                return files.read_record(path, FORMAT, server=str, client=int)
        except files.Damaged:
            if self.folder.is_relative_to(files.cache_home()) or self._has_packs():
                return None
            raise StorageError(
                f"{path} is not a cache's record; choose another --cache-dir."
            ) from None

    def _has_packs(self) -> bool:
        with files.explained(f"read the cache {self.folder}"):
            areas = {path.name for path in self.folder.glob(f"{PACKS}/*")}
            names = [*areas, *os.listdir(self.folder)]
        return any(map(PLAN_AREA.fullmatch, names)) or not areas.isdisjoint(Reason)
