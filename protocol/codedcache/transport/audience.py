"""Who listens to the multicast, how far the sender may run ahead of them, and who must leave.

A client that holds everyone back is put on trial: for a moment the sender ignores it. If it then
gets under half of what the others get, it is far slower than they are and moves to TCP.
"""

from dataclasses import dataclass, field
from statistics import median_high

from codedcache.messages import Feedback, Route
from codedcache.transport.path import Path, SendLog
from codedcache.transport.rate import RateControl

SILENT = "silent"
SLOW = "slow"
SILENCE_SECONDS = 2.0
_TRIAL_SECONDS = 0.7
_PROBATION_SECONDS = {SILENT: 0.5, SLOW: 20.0}


@dataclass
class Listener:
    path: Path
    away: str = ""  # Why it is on TCP.
    returns_at: float = 0.0
    strikes: int = 0
    patience: float = 0.5
    limiting: list[float] = field(default_factory=list)  # The first and the latest time.


class Audience:
    def __init__(self, max_rate: float) -> None:
        self.log = SendLog()
        self.control = RateControl(max_rate)
        self.listeners: dict[int, Listener] = {}
        self.moves: list[tuple[int, Route]] = []
        self._suspects: set[int] = set()
        self._trial_ends = 0.0
        self._received_before: dict[int, int] = {}

    def add(self, client: int, window: int, now: float) -> None:
        self.listeners[client] = Listener(Path(self.log.sequence, window, now))

    def remove(self, client: int) -> None:
        self.listeners.pop(client, None)
        self._received_before.pop(client, None)

    def present(self) -> dict[int, Path]:
        return {c: listener.path for c, listener in self.listeners.items() if not listener.away}

    def on_sent(self, count: int, size: int, now: float, idle: float) -> None:
        for listener in self.listeners.values():
            if listener.path.seen == self.log.sequence:
                listener.path.heard_at = now  # It had nothing to report until now.
        self.log.add(count, size, now, idle)

    def on_feedback(self, client: int, feedback: Feedback, now: float) -> None:
        listener = self.listeners[client]
        path = listener.path
        if not path.on_feedback(feedback, self.log, now):
            return
        current = path.latest and now - path.latest.sent.at < 0.5
        if listener.away == SILENT and now >= listener.returns_at and current:
            listener.away, path.anchor = "", None
            self.moves.append((client, Route("")))
        if not path.anchor and path.seen > self.control.epoch_start:
            path.anchor = path.latest
        followed = self._followed()
        if congested := self.control.judge(followed, self.log.sequence, now):
            self._blame(congested, now)

    def room(self, size: int, now: float) -> int:
        """How many more datagrams of this size may be on their way.

        Each client's socket buffer must be able to take all that has not left the network.
        """
        per_second = self.control.rate / size
        rooms = {}
        for client, path in self._followed().items():
            travelling = per_second * path.round_trip if path.latest else 0
            allowed = min(path.window + travelling, 64 + travelling + 0.3 * per_second)
            rooms[client] = int(allowed) - (self.log.sequence - path.seen)
        if full := {client for client, room in rooms.items() if room < 1}:
            self._blame(full, now)
        return min(rooms.values(), default=64)

    def review(self, now: float) -> None:
        """Moves clients that have fallen silent or failed their trial."""
        for client, listener in self.listeners.items():
            path = listener.path
            if listener.away == SLOW and now >= listener.returns_at:
                listener.away = SILENT  # It joins the group again, and returns once it hears.
                self.moves.append((client, Route(SILENT)))
            elif path.seen < self.log.sequence and now - path.heard_at > SILENCE_SECONDS:
                self.dismiss(client, SILENT, now)
        if self._suspects and now >= self._trial_ends:
            present = self.present()
            got = {
                client: present[client].received - before
                for client, before in self._received_before.items()
                if client in present
            }
            for client in self._suspects & got.keys():
                present[client].anchor = None
                if 0 < got[client] < median_high(got.values()) / 2:
                    self.dismiss(client, SLOW, now)
            self._suspects = set()

    def dismiss(self, client: int, cause: str, now: float) -> None:
        listener = self.listeners[client]
        if not listener.away:
            listener.away = cause
            listener.returns_at = now + _PROBATION_SECONDS[cause] * 2 ** min(listener.strikes, 6)
            listener.strikes += 1
            self.moves.append((client, Route(cause)))

    def _followed(self) -> dict[int, Path]:
        return {c: path for c, path in self.present().items() if c not in self._suspects}

    def _blame(self, limiting: set[int], now: float) -> None:
        if self._suspects:
            return
        present = self.present()
        for client in present:
            listener = self.listeners[client]
            times = listener.limiting
            if client not in limiting or 2 * len(limiting) > len(present):
                times.clear()
            elif not times or now - times[1] > 0.4:
                times[:] = now, now
            elif now - times[0] < listener.patience:
                times[1] = now
            else:
                times.clear()
                listener.patience *= 4
                self._suspects.add(client)
        if self._suspects:
            self._trial_ends = now + _TRIAL_SECONDS
            self._received_before = {client: path.received for client, path in present.items()}
            self.control.restart()
