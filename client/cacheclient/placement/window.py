"""The hours of the day in which placement may run."""

import re
from datetime import time
from typing import NamedTuple

from codedcache.errors import UsageError

_TIME = r"\s*([01]?[0-9]|2[0-3]|24(?=:00)):([0-5][0-9])\s*"


class Window(NamedTuple):
    start: time
    end: time

    @classmethod
    def parse(cls, text: str) -> "Window":
        if not (match := re.fullmatch(f"{_TIME}[-–]{_TIME}", text)):
            raise UsageError(f"--window {text} is not a span of hours; write it like 22:00-06:00.")
        hour, minute, last_hour, last_minute = map(int, match.groups())
        if (hour, minute) == (last_hour, last_minute):
            raise UsageError(f"--window {text} starts when it ends; drop it to sync at any hour.")
        return cls(time(hour % 24, minute), time(last_hour % 24, last_minute))

    def holds(self, moment: time) -> bool:
        if self.start < self.end:
            return self.start <= moment < self.end
        return moment >= self.start or moment < self.end
