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


@dataclass
class Stubborn(Link):
    """Shared with a flow that ignores loss, and paces itself by the most that it got of late."""

    until: float = float("inf")  # Then the flow ends.
    GAINS = (1.25, 0.75, 1, 1, 1, 1, 1, 1)
    ROUND = 0.02
    BURST = 4

    def __post_init__(self):
        self.carried = self._before = self._round = 0
        self._rates = deque([self.bits / 8], maxlen=10)
        self._sends_at = 0.0

    def cross(self, size, now):
        while self._sends_at <= min(now, self.until):
            if self._sends_at >= (self._round + 1) * self.ROUND:
                self._rates.append((self.carried - self._before) / self.ROUND)
                self._before, self._round = self.carried, self._round + 1
            for _ in range(self.BURST):
                self.carried += FRAME if super().cross(FRAME, self._sends_at) else 0
            pace = self.GAINS[self._round % len(self.GAINS)] * max(self._rates)
            self._sends_at += self.BURST * FRAME / max(pace, self.bits / 800)
        return super().cross(size, now)
