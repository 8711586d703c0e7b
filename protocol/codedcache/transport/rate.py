"""Congestion control: one sending rate for all clients, judged once an epoch.

The rate doubles until most clients stop getting more. From then on it follows the worst path:
it gives way to a queue of a millisecond, and to loss above that path's baseline. The baseline
is learnt only at rates that the path is known to carry, which tells random loss from congestion.

Giving way so early leaves room for TCP. To keep a greedy flow or a jittery link from starving
the stream, only a sustained overload takes the rate far below the best it has achieved.
"""

from collections.abc import Mapping
from math import inf
from statistics import median_high

from codedcache.transport.path import Path, Sample

INITIAL_RATE = 2.5e6
MIN_RATE = 32e3
_QUEUE = 0.001
_FLOOR = 0.55


class RateControl:
    """Rates are in bytes a second."""

    def __init__(self, max_rate: float = inf) -> None:
        self.rate = min(INITIAL_RATE, max_rate)
        self.epoch_start = 0
        self.max_rate = max_rate
        self._starting = True
        self._best = 0.0
        self._plateaus = 0
        self._previous: dict[int, Sample] = {}
        self._capacity = 0.0
        self._carried = [0.0, 0.0]
        self._calm_since = 0.0
        self._judged_at = 0.0
        self._overloads = 0
        self._lossy: set[int] = set()

    def restart(self) -> None:
        """Doubles again, because the path that held the rate down no longer counts."""
        self._starting, self._best, self._plateaus, self._previous = True, 0.0, 0, {}

    def judge(self, paths: Mapping[int, Path], sequence: int, now: float) -> set[int] | None:
        """Ends the epoch if every path has measured it, and returns the congested clients."""
        count, seconds = (16, 0.003) if self._starting else (32, 0.015)
        samples = {}
        for client, path in paths.items():
            sample = path.sample()
            if not sample or sample.sending < seconds:
                return None
            if sample.datagrams < (48 if sample.lost else count) and sample.sending < 0.25:
                return None
            samples[client] = sample
        if not samples:
            return None
        before = self.rate
        congested: set[int] = set()
        if self._starting:
            self._start(paths, samples, now)
        else:
            congested = self._follow(paths, samples, now)
        self.rate = min(max(self.rate, MIN_RATE), self.max_rate)
        self._judged_at = now
        # After a small rise the next epoch need not wait a round trip for the new rate to show.
        seamless = not congested and before <= self.rate < 1.03 * before
        if not seamless:
            self.epoch_start = sequence
        for path in paths.values():
            path.anchor = path.latest if seamless else None
        return congested

    def _start(self, paths: Mapping[int, Path], samples: dict[int, Sample], now: float) -> None:
        sample = sorted(samples.values(), key=lambda s: s.delivered)[len(samples) // 2]
        queue = median_high(path.queue for path in paths.values())
        busy = sample.idle < sample.sending / 4
        if sample.delivered > 1.5 * self._best:
            for client in self._previous.keys() & paths.keys():
                paths[client].learn(self._previous[client])
        self._previous = samples
        stalled = busy and sample.delivered < 1.25 * self._best
        self._plateaus = self._plateaus + 1 if stalled else 0
        self._best = max(self._best, sample.delivered)
        baseline = median_high(path.baseline for path in paths.values())
        if (queue > 2 * _QUEUE and sample.sending < 0.9 * sample.arriving) or (
            stalled and sample.lost
        ):
            if busy:
                self.rate = min(self.rate, sample.delivered / (1 - baseline))
        elif self._plateaus < 3:
            self.rate = max(self.rate, 2 * min(self.rate, sample.size / sample.sending))
            return
        self._starting, self._calm_since, self._lossy = False, now, set()

    def _follow(
        self, paths: Mapping[int, Path], samples: dict[int, Sample], now: float
    ) -> set[int]:
        targets, lossy = {}, set()
        worst_fit, busy, sending = 1.0, True, inf
        for client, sample in samples.items():
            path = paths[client]
            sent = sample.size / sample.sending
            sending = min(sending, sent)
            busy = busy and sample.idle < sample.sending / 4
            base = min(self.rate, 1.05 * sent) if busy else self.rate
            queued = path.queue > max(_QUEUE, 2 * sample.size / sample.datagrams / self.rate)
            excess = path.excess_loss(sample)
            if client in self._lossy and not queued:
                # We already send less than got through, so this loss is not our doing.
                path.learn(sample, afresh=excess)
                excess = False
            elif not excess and not queued and (sent < 0.95 * self._capacity or not sample.lost):
                path.learn(sample)
            fit = sample.sending / sample.arriving
            if excess:
                lossy.add(client)
                fit *= min(1, (1 - sample.lost / sample.datagrams) / (1 - path.baseline))
                targets[client] = base * min(1, fit) * 0.92
            elif queued:
                targets[client] = base * fit * (1 - min(0.25, max(0.02, path.queue / 0.2)))
            if client in targets:
                worst_fit = min(worst_fit, fit)
        self._lossy = lossy
        self._measure(sending * worst_fit, next(iter(samples.values())).sending)

        self._overloads = self._overloads + 1 if worst_fit < 0.97 else 0
        floor = _FLOOR * self._capacity
        if self._overloads > 1 or worst_fit < 0.75:
            self._capacity *= 0.95
            floor = self.rate / 4
        if targets and self.rate >= floor:
            self.rate = min(self.rate, max(floor, min(targets.values())))
            self._calm_since = now
        elif busy and sending > 0.75 * self.rate:
            # Slow near the last limit, then ever faster.
            speed = 0.15 + 2 * (now - self._calm_since) ** 2
            self.rate *= 1 + min(0.25, speed * (now - self._judged_at))
        return set(targets)

    def _measure(self, rate: float, seconds: float) -> None:
        self._carried[0] += rate * seconds
        self._carried[1] += seconds
        if self._carried[1] >= 0.2:
            self._capacity = max(self._capacity, self._carried[0] / self._carried[1])
            self._carried = [0.0, 0.0]
