"""The clock by which things grow old. Whatever frees or forgets reads this one, never the date.

A machine with no battery clock boots in 1970 or in last week, and is set later. So while it is on,
only its monotonic clock counts. The date says just how long it was off, and is trusted little.
"""

import os
import time
from contextlib import suppress
from math import isfinite
from pathlib import Path
from typing import NamedTuple

MOST_SECONDS_OFF = 6 * 60 * 60
"""A quarter of the shortest wait before anything is freed, so no wrong date can use one up."""


def _name_of_this_boot() -> str:
    """Readings of the monotonic clock can be compared where this is equal."""
    with suppress(OSError):
        return Path("/proc/sys/kernel/random/boot_id").read_text().strip()
    return os.urandom(16).hex()  # Without Linux's name, each process counts as a boot.


_BOOT = _name_of_this_boot()


class AgeReading(NamedTuple):
    """One reading, with what it takes to go on from it. It is stored as a JSON list."""

    seconds: float  # The reading itself. It begins at a Unix time, and never goes back.
    date: float
    monotonic: float
    boot: str

    @classmethod
    def resume(cls, stored: object, latest: float | None = None) -> "AgeReading":
        """The reading now. If none is stored, it begins at the `latest` time that was recorded."""
        match stored:
            case [float(seconds), float(date), float(monotonic), str(boot)] if isfinite(
                seconds + date + monotonic
            ):
                reading = cls(seconds, date, monotonic, boot).now()
                return reading._replace(seconds=max(reading.seconds, float(latest or 0)))
        return cls(float(latest or time.time()), time.time(), time.monotonic(), _BOOT)

    def now(self) -> "AgeReading":
        date, monotonic = time.time(), time.monotonic()
        if self.boot == _BOOT:
            passed = monotonic - self.monotonic
        else:
            passed = min(date - self.date, MOST_SECONDS_OFF)
        return AgeReading(self.seconds + max(0.0, passed), date, monotonic, _BOOT)
