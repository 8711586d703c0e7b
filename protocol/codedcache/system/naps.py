"""How long the reader of a multicast socket sleeps between two reads.

Waking costs as much as dozens of datagrams, so the socket's buffer may fill a little meanwhile.
"""

_USUAL_SECONDS = 0.018
"""Short beside the queue that the server keeps, so that its feedback is still fresh."""
_UNHURRIED_SECONDS = 0.06
"""While nobody waits for an answer. A quarter of the time between a quiet client's reports."""
_GROWTH_SECONDS = 0.0002
"""Each nap may be this much longer than the last, as a young stream needs prompt feedback."""
_TICK = 0.001
"""The step of an event loop's timer. A shorter nap is not taken."""
_BUFFER_SHARE = 1 / 7
"""A nap fills this share with payload. The kernel charges twice that, and wakes us late."""
_PEAK_DECAY = 0.98
"""The highest rate is forgotten over some tens of naps."""


class Naps:
    def __init__(self, buffer_bytes: int, now: float) -> None:
        self._room = _BUFFER_SHARE * buffer_bytes
        self._read_at = now
        self._peak_rate = 1.0
        self._longest = 0.0

    def after(self, size: int, unhurried_bytes: int, now: float) -> float:
        """Seconds to sleep after reading `size` bytes, if so many more can come unanswered."""
        rate = size / max(now - self._read_at, _TICK)
        self._read_at = now
        self._peak_rate = max(rate, _PEAK_DECAY * self._peak_rate, 1.0)
        self._longest = min(self._longest + _GROWTH_SECONDS, _USUAL_SECONDS)
        unhurried = min(unhurried_bytes / self._peak_rate, _UNHURRIED_SECONDS)
        nap = min(max(self._longest, unhurried), self._room / self._peak_rate)
        return nap if nap >= _TICK else 0.0
