"""What the server last told a cache to hold, kept so that `import` works with the link down."""

import base64
from contextlib import suppress
from typing import NamedTuple

import numpy as np

from cacheclient.cache.disk import Disk
from codedcache.errors import CodedCacheError, StorageError
from codedcache.lists.ranked import RECORD, Records
from codedcache.system import files
from codedcache.wire import frames
from codedcache.wire.messages import RankedRoot, Welcome

FORMAT = 1
_RECORD = "assignment.json"


class Assignment(NamedTuple):
    welcome: Welcome  # It has the plan and the column.
    summary: RankedRoot  # It names the stored ranked list, and has the lines in it.
    pins: Records | None

    def save(self, disk: Disk) -> None:
        """It writes only a change. A disk that refuses keeps the earlier record.

        If the pins are not known, as in a `sync`, the stored ones stay.
        """
        pins = stored.pins if self.pins is None and (stored := load_assignment(disk)) else self.pins
        welcome = self.welcome._replace(watched=False, multicast_placement=False)
        parts = {
            "welcome": frames.pack(welcome),
            "summary": frames.pack(self.summary._replace(held=0)),
            "pins": None if pins is None else pins.tobytes(),
        }
        fields = {
            x: base64.b64encode(data).decode() for x, data in parts.items() if data is not None
        }
        with suppress(StorageError):
            disk.require()
            with suppress(files.Damaged):
                if files.read_record(disk.folder / _RECORD, FORMAT) == {"format": FORMAT, **fields}:
                    return
            with disk.writing():
                files.write_record(disk.folder / _RECORD, FORMAT, fields)


def load_assignment(disk: Disk) -> Assignment | None:
    """None if there is no intact one."""
    with suppress(CodedCacheError, ValueError, TypeError):
        if record := files.read_record(disk.folder / _RECORD, FORMAT, welcome=str, summary=str):
            welcome, summary = (
                frames.unpack(base64.b64decode(record[x])[4:]) for x in ("welcome", "summary")
            )
            pins = record.get("pins")
            records = None if pins is None else np.frombuffer(base64.b64decode(pins), RECORD)
            if isinstance(welcome, Welcome) and isinstance(summary, RankedRoot):
                return Assignment(welcome, summary, records)
    return None
