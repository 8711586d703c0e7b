"""A stream's receivers: how far the sender may run ahead of them, and which must move to TCP.

The stream follows every receiver that is on multicast, reports in time, and is not being tested for
slowness. All of those limit it by their socket buffers, and the limiting receivers among them also
by their links.

In a fleet only a sample reports, so that feedback does not grow with the fleet. The others
rest: they answer the markers of their own rounds, and are woken if those answers show heavy loss.
"""

import heapq
from itertools import islice
from math import inf
from typing import NamedTuple

from codedcache.ratecontrol.bottleneck import Bottleneck
from codedcache.ratecontrol.controller import RateController
from codedcache.ratecontrol.limiting_receivers import LimitingReceivers, must_report_often
from codedcache.ratecontrol.path import Path
from codedcache.ratecontrol.receiver_state import ReceiverState
from codedcache.ratecontrol.send_log import SendLog
from codedcache.ratecontrol.slow_receivers import SlowReceiverTest
from codedcache.scheduling.routes import Cause, Routes
from codedcache.transport.silence import SilenceLimit
from codedcache.wire.messages import Feedback

_AHEAD_DATAGRAMS, _AHEAD_SECONDS = 64, 0.3
"""The stream runs at most so many datagrams plus so many seconds ahead of a receiver that
reports often, beside the round trip. Further ahead, the model of its link would be a guess."""
_TRIP_MARGIN = 1.25
"""Datagrams on their way take no space in a buffer, so the window is widened by this many round
trips. The part over one allows for a rate that is rising."""
_SAMPLE = 8
"""The receivers that report in a fleet. Three of them set the rate, and the rest can take over."""
_ALIKE = 1.5
"""Links within this factor count as one speed. It is more than the error of their models."""


class LinkLimit(NamedTuple):
    rate: float
    clients: list[int]  # Those whose links are that slow.


class ReceiverSet:
    """Owns each receiver's state and the log of what was sent. Only the Sender calls it.

    It hands the limiting receivers' links to the RateController, and reports silent and slow
    receivers to Routes.
    """

    def __init__(self, routes: Routes, controller: RateController, silence: SilenceLimit) -> None:
        self.states: dict[int, ReceiverState] = {}  # Those that report, also while on TCP.
        self.switched: list[tuple[int, bool]] = []  # Clients to be told to report, or to rest.
        self.moved: list[int] = []  # The clients moved to TCP that the Sender has yet to release.
        self.quiet_slots = 0  # A bit for each receiver that is told to report seldom.
        self._resting: dict[int, ReceiverState] = {}  # They are all on multicast.
        self._may_rest: set[int] = set()
        self._free_slots: list[int] = []  # A heap of those that have been given back.
        self._routes = routes
        self._controller = controller
        self._log = SendLog()
        self._silence = silence
        self._limiting_receivers = LimitingReceivers()
        self._slow_test = SlowReceiverTest()
        self._followed: list[ReceiverState] = []
        self._links: list[Bottleneck] = []  # Those of the limiting receivers.
        self._window_end = 0  # Every followed receiver has space up to this sequence number.

    def add(self, client: int, window: int, now: float, may_rest: bool = False) -> int:
        """Returns the client's slot."""
        self.remove(client)
        in_use = len(self.states) + len(self._resting)
        slot = heapq.heappop(self._free_slots) if self._free_slots else in_use
        receiver = ReceiverState(Path(self._log.sequence, window, now), self._new_link(now), slot)
        self._routes.admit(client)
        if may_rest:
            self._may_rest.add(client)
        if may_rest and len(self.states) >= _SAMPLE:
            self._resting[client] = receiver
        else:
            self.states[client] = receiver
            self._choose_followed(now)
        return slot

    def remove(self, client: int) -> None:
        self._may_rest.discard(client)
        if gone := self._resting.pop(client, None) or self._stop_following(client):
            heapq.heappush(self._free_slots, gone.slot)

    def wake(self, client: int, now: float) -> None:
        """Has a resting receiver report."""
        if receiver := self._resting.pop(client, None):
            receiver.path.resume(self._log.sequence, now)
            receiver.link = self._new_link(now)
            self.states[client] = receiver
            self.switched.append((client, True))

    def is_present(self, client: int) -> bool:
        return client in self._resting or (
            client in self.states and self._routes[client].on_multicast
        )

    def present(self) -> dict[int, ReceiverState]:
        """The reporting receivers that are on multicast, by client."""
        return {k: each for k, each in self.states.items() if self._routes[k].on_multicast}

    def is_overdue(self, client: int, now: float, asked_at: float = inf) -> bool:
        """Whether a receiver has been silent for longer than the others should wait.

        A resting one owes only the answer to the marker that left at `asked_at`.
        """
        if client in self._resting:
            trip = max((each.path.answer_seconds for each in self._followed), default=0)
            return now - asked_at > trip + self._silence.wait_seconds
        return self.states[client].is_silent(self._silence.wait_seconds, self._log, now)

    def on_sent(self, count: int, size: int, now: float) -> None:
        self._log.add(count, size, now)
        self._controller.on_sent(size, now)
        for link in self._links:
            link.catch_up(self._log)

    def on_idle(self, seconds: float, now: float) -> None:
        """The sender has had no data for this long, and is about to send something."""
        self._log.on_idle(seconds, now)
        self._controller.on_idle(seconds)

    def on_feedback(self, client: int, feedback: Feedback, now: float) -> None:
        receiver = self.states[client]
        path = receiver.path
        # A receiver that missed most datagrams without filling its buffer was cut off, not late.
        expected = min((feedback.seen - path.seen) / 2, path.window)
        if feedback.received - path.received >= expected > 0:
            self._silence.on_late_report(client, receiver.silence(self._log, now), now)
        if not path.latest and receiver.link not in self._links:
            receiver.link = self._new_link(now)  # The stream's rate has moved since it joined.
        if not (sent := path.on_feedback(feedback, self._log, now)):
            return
        receiver.link.on_feedback(path, sent, self._log, now)
        behind = now - sent.at - path.credible_round_trip
        if behind < self._silence.wait_seconds and self._routes.on_heard(client, now):
            receiver.link = self._new_link(now)
        if receiver.link in self._links:
            self._controller.on_feedback(self._links, now)

    def allowance(self, size: int, now: float) -> tuple[int, float]:
        """How many datagrams may leave now, or else when to ask again: `inf` awaits feedback."""
        count, free_at = self._controller.allowance(self._links, size, now)
        if count and self._log.sequence + count > self._window_end:
            self._window_end = self._find_window_end(self._controller.rate / size, now)
            count = min(count, self._window_end - self._log.sequence)
            if count < 1:
                return 0, inf
        return count, free_at

    def link_limit(self, now: float) -> LinkLimit | None:
        """The rate of most receivers' links, if their queue and nothing else holds the stream."""
        if self._controller.is_competing or self._slow_test.tested:
            return None
        link = min(self._links, key=lambda link: link.rate, default=None)
        if not (link and link.rate < self._controller.max_rate and link.is_limit(self._log, now)):
            return None
        present = self.present()
        held = [
            client
            for client, each in present.items()
            if each.link.rate < _ALIKE * link.rate and each.link.was_full(now)
        ]
        # A few slow ports say nothing about the network. The SlowReceiverTest deals with them.
        return LinkLimit(link.rate, held) if 2 * len(held) > len(present) else None

    def on_server_pause(self, seconds: float, now: float) -> None:
        """The server itself was stopped for this long, which must not count as anyone's silence."""
        for receiver in self.states.values():
            receiver.path.heard_at = now - receiver.silence(self._log, now) + seconds
        self._slow_test.cancel(self.states)

    def review(self, now: float) -> None:
        """Moves the receivers that have fallen silent or proved far slower than the rest."""
        self._routes.on_time(now)
        present = self.present()
        overdue = [client for client in present if self.is_overdue(client, now)]
        self._silence.update(len(present), len(overdue), now)
        for client in overdue:
            if present[client].is_silent(self._silence.seconds, self._log, now):
                self.move_to_tcp(client, Cause.SILENT, now)
        self._test_slow_receivers(now)
        self._keep_sample(now)
        self._choose_followed(now)

    def move_to_tcp(self, client: int, cause: Cause, now: float) -> None:
        if self._routes.move_to_tcp(client, cause, now):
            self.moved.append(client)
            if client in self._resting:
                self.wake(client, now)  # Only its feedback can bring it back.
            else:
                self._choose_followed(now)

    def _stop_following(self, client: int) -> ReceiverState | None:
        if gone := self.states.pop(client, None):
            self._followed = [receiver for receiver in self._followed if receiver is not gone]
            self._links = [link for link in self._links if link is not gone.link]
            self._links = self._links or self._updated_links(self._followed)
        return gone

    def _keep_sample(self, now: float) -> None:
        """Those whose links limit the stream, or are being tested, go on reporting."""
        present = self.present()
        for client in list(islice(self._resting, max(0, _SAMPLE - len(present)))):
            self.wake(client, now)
        spare = (
            client
            for client, receiver in present.items()
            if client in self._may_rest
            and receiver.path.latest
            and receiver.link not in self._links
            and client not in self._slow_test.tested
        )
        for client in list(islice(spare, max(0, len(present) - _SAMPLE))):
            self._resting[client] = present[client]
            self._stop_following(client)
            self.switched.append((client, False))

    def _test_slow_receivers(self, now: float) -> None:
        test, present = self._slow_test, self.present()
        if self._silence.room_is_late:  # Whoever got a CPU last would seem slow.
            test.cancel(present)
        elif not test.tested:
            test.start_if_due(present, now)
        elif now >= test.ends_at:
            for client in test.end(present):
                self.move_to_tcp(client, Cause.SLOW_LINK, now)
            self._controller.forget_capacity()

    def _new_link(self, now: float) -> Bottleneck:
        """A new receiver is most likely behind the same link as the others."""
        return Bottleneck(self._controller.rate, self._log, now)

    def _find_window_end(self, datagrams_a_second: float, now: float) -> int:
        """Each receiver's socket buffer must be able to take all that has left the network."""
        ends = []
        ahead = _AHEAD_DATAGRAMS + self._silence.stretch * _AHEAD_SECONDS * datagrams_a_second
        # Until a new receiver has reported, it is taken to be as near as the nearest other one.
        nearest = min((each.path.round_trip for each in self._followed), default=inf)
        for receiver in self._followed:
            path = receiver.path
            trip = path.round_trip if path.latest else nearest
            window = path.window if receiver.quiet else min(path.window, ahead)
            travelling = _TRIP_MARGIN * datagrams_a_second * trip if trip < inf else 0
            end = int(path.seen + window + travelling)
            if end <= self._log.sequence:
                receiver.blocked_at = now
            ends.append(end)
        return min(ends, default=self._log.sequence + 1)

    def _choose_followed(self, now: float) -> None:
        present, tested = self.present(), self._slow_test.tested
        untested = [client for client in present if client not in tested]
        in_time = [client for client in untested if not self.is_overdue(client, now)]
        clients = in_time if 2 * len(in_time) >= len(untested) else untested
        followed = self._followed = [present[client] for client in clients or present]
        limiting = followed if tested else self._limiting_receivers.choose(followed, now)
        probing = self._controller.is_looking_for_flows(now)
        quiet = set(followed) - {each for each in limiting if probing or must_report_often(each)}
        for receiver in self.states.values():
            receiver.quiet = receiver in quiet
        self.quiet_slots = sum(1 << receiver.slot for receiver in quiet)
        # The model of a receiver that has yet to report would only keep the rate from rising.
        heard = [each for each in limiting if each.path.latest]
        self._links, self._window_end = self._updated_links(heard or limiting), 0

    def _updated_links(self, receivers: list[ReceiverState]) -> list[Bottleneck]:
        for receiver in receivers:
            receiver.link.catch_up(self._log)
        return [receiver.link for receiver in receivers]
