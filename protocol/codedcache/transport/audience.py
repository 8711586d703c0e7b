"""Who listens to the multicast, how far the sender may run ahead of them, and who must leave.

A client that holds everyone back is put on trial: for a moment the sender ignores it. If it then
gets under half of what the others get, it is far slower than they are and moves to TCP.
"""

from dataclasses import dataclass
from math import inf
from statistics import median_high

from codedcache.transport.bottleneck import Bottleneck
from codedcache.transport.path import Path, SendLog
from codedcache.transport.rate import RateControl
from codedcache.wire.messages import Feedback, Route

SILENT = "silent"
SLOW = "slow"
SILENCE_SECONDS = 2.0
_QUIET_SECONDS = 0.5
"""The others stop waiting for a client that has said nothing for this long."""
_TRIAL_SECONDS = 0.7
_PROBATION_SECONDS = {SILENT: 0.5, SLOW: 20.0}


@dataclass
class Listener:
    path: Path
    link: Bottleneck
    away: str = ""  # Why it is on TCP.
    returns_at: float = 0.0
    strikes: int = 0
    patience: float = 0.6  # How long it may hold the others back before a trial.
    blocked_at: float = -inf  # When its window was last full.
    limiting_since: float = inf


class Audience:
    def __init__(self, max_rate: float) -> None:
        self.log = SendLog()
        self.control = RateControl(max_rate)
        self.listeners: dict[int, Listener] = {}
        self.moves: list[tuple[int, Route]] = []
        self._followed: list[Listener] = []
        self._links: list[Bottleneck] = []
        self._lagging: set[int] = set()  # Their links seem far slower than most.
        self._suspects: set[int] = set()
        self._trial_ends = 0.0
        self._received_before: dict[int, int] = {}

    def add(self, client: int, window: int, now: float) -> None:
        link = Bottleneck(self.control.rate, now)
        self.listeners[client] = Listener(Path(self.log.sequence, window, now), link)
        self._received_before.pop(client, None)
        self._follow(now)

    def remove(self, client: int) -> None:
        if gone := self.listeners.pop(client, None):
            self._followed = [listener for listener in self._followed if listener is not gone]
            self._links = [listener.link for listener in self._followed]

    def present(self) -> dict[int, Path]:
        return {c: listener.path for c, listener in self.listeners.items() if not listener.away}

    def on_sent(self, count: int, size: int, now: float) -> None:
        for listener in self.listeners.values():
            listener.link.on_sent(size, now)
            if listener.path.seen == self.log.sequence:
                listener.path.heard_at = now  # It had nothing to report until now.
        self.log.add(count, size, now)
        self.control.on_sent(size, now)

    def on_feedback(self, client: int, feedback: Feedback, now: float) -> None:
        listener = self.listeners[client]
        if not (sent := listener.path.on_feedback(feedback, self.log, now)):
            return
        listener.link.on_feedback(listener.path, sent, self.log, now)
        if listener.away == SILENT and now >= listener.returns_at and now - sent.at < 0.5:
            listener.away, listener.link = "", Bottleneck(self.control.rate, now)
            self.moves.append((client, Route("")))
        self.control.judge(self._links, now)

    def allowance(self, size: int, now: float) -> tuple[int, float]:
        """How many datagrams may leave now, or else when to ask again: `inf` awaits feedback.

        Each client's socket buffer must be able to take all that has not left the network.
        """
        count, free_at = self.control.allowance(self._links, size, now)
        per_second = self.control.rate / size
        most, sequence = 64 + 0.3 * per_second, self.log.sequence
        for listener in self._followed if count else ():
            path = listener.path
            travelling = 1.25 * per_second * path.round_trip if path.latest else 0
            allowed = travelling + (path.window if path.window < most else most)
            if (room := allowed - sequence + path.seen) < 1:
                listener.blocked_at, free_at = now, inf
            if room < count:
                count = max(0, int(room))
        return count, free_at

    def link_limit(self, now: float) -> float | None:
        link = min(self._links, key=lambda link: link.rate, default=None)
        if link and link.rate < self.control.max_rate and link.is_limit(now):
            return link.rate
        return None

    def excuse(self, seconds: float) -> None:
        """The server itself was away this long, which is nobody's silence."""
        for listener in self.listeners.values():
            listener.path.heard_at += seconds
            listener.limiting_since = inf
        self._suspects = set()

    def review(self, now: float) -> None:
        """Moves clients that have fallen silent or failed their trial."""
        for client, listener in self.listeners.items():
            if listener.away == SLOW and now >= listener.returns_at:
                listener.away = SILENT  # It joins the group again, and returns once it hears.
                self.moves.append((client, Route(SILENT)))
            elif self._silence(listener, now) > SILENCE_SECONDS:
                self.dismiss(client, SILENT, now)
        if not self._suspects:
            self._accuse(now)
        elif now >= self._trial_ends:
            self._end_trial(now)
        self._follow(now)

    def dismiss(self, client: int, cause: str, now: float) -> None:
        listener = self.listeners.get(client)
        if listener and not listener.away:
            listener.away = cause
            listener.returns_at = now + _PROBATION_SECONDS[cause] * 2 ** min(listener.strikes, 6)
            listener.strikes += 1
            self.moves.append((client, Route(cause)))
            self._follow(now)

    def _silence(self, listener: Listener, now: float) -> float:
        return now - listener.path.heard_at if listener.path.seen < self.log.sequence else 0.0

    def _follow(self, now: float) -> None:
        present = [self.listeners[c] for c in self.present() if c not in self._suspects]
        heard = [each for each in present if self._silence(each, now) < _QUIET_SECONDS]
        followed = heard if 2 * len(heard) >= len(present) else present
        self._followed = followed or [self.listeners[c] for c in self.present()]
        self._links = [listener.link for listener in self._followed]

    def _accuse(self, now: float) -> None:
        present = {client: self.listeners[client] for client in self.present()}
        usual = median_high([listener.link.rate for listener in present.values()] or [0])
        lagging = {client for client, each in present.items() if each.link.rate < usual / 2}
        if lagging and not self._lagging:
            self.control.forget()
        self._lagging = lagging
        limiting = lagging or {
            client
            for client, listener in present.items()
            if now - max(listener.blocked_at, listener.link.limited_at) < 0.4
        }
        for client, listener in present.items():
            if client not in limiting or 2 * len(limiting) > len(present):
                listener.limiting_since = inf
            elif now - listener.limiting_since > listener.patience:
                listener.limiting_since = inf
                listener.patience *= 4
                self._suspects.add(client)
            else:
                listener.limiting_since = min(listener.limiting_since, now)
        if self._suspects:
            self._trial_ends = now + _TRIAL_SECONDS
            self._received_before = {c: listener.path.received for c, listener in present.items()}
            for client in present.keys() - self._suspects:
                present[client].link.search()

    def _end_trial(self, now: float) -> None:
        got = {
            client: path.received - self._received_before[client]
            for client, path in self.present().items()
            if client in self._received_before
        }
        suspects, self._suspects = self._suspects & got.keys(), set()
        for client in suspects:
            if 0 < got[client] < median_high(got.values()) / 2:
                self.dismiss(client, SLOW, now)
        self.control.forget()
