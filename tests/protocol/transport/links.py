"""Links for the simulated LAN that do more than queue."""

from collections import deque
from dataclasses import dataclass

from transport.simulation import DATAGRAM, UDP_HEADERS, Link

FRAME = DATAGRAM + UDP_HEADERS


@dataclass
class Policed(Link):
    """A token bucket of `burst` seconds that drops and never queues, before a gigabit wire."""

    until: float = float("inf")  # Then the limit is lifted.

    def __post_init__(self):
        self.wire = Link(1e9)

    def cross(self, size, now):
        paid_at = max(self.free_at, now - self.burst) + 8 * size / self.bits
        if now < self.until:
            if paid_at > now:
                return None
            self.free_at = paid_at
        return self.wire.cross(size, now)


@dataclass
class Contested(Link):
    """Shared with a TCP flow that adds a frame each round trip, and gives up 30% at a loss."""

    round_trip: float = 0.0002

    def __post_init__(self):
        self.window, self.carried = 30.0, 0
        self._answers = deque([(0.0, True)])  # When the flow hears of a frame, and if it arrived.
        self._recovers_at = 0.0

    def cross(self, size, now):
        while self._answers[0][0] <= now:
            time, arrived = self._answers.popleft()
            if arrived:
                self.window += 1 / self.window
            elif time >= self._recovers_at:
                self.window = max(2, 0.7 * self.window)
                self._recovers_at = self._answers[-1][0] if self._answers else time
            while len(self._answers) < self.window:
                out = super().cross(FRAME, time)
                self.carried += FRAME if out else 0
                self._answers.append((max(time, self.free_at) + self.round_trip, bool(out)))
        return super().cross(size, now)
