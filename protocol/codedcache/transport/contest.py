"""Claims half of a link whose short queue another flow keeps full.

There the stream loses datagrams at any rate, so backing off at each loss would leave it almost
nothing, and it would never learn how fast the link is. Instead it doubles its rate for as long as
more gets through. If more does, somebody has given way, and the stream keeps a fixed share of the
most that it got. If not, the link was its own, and it waits longer before it tries again.
"""

from collections import deque
from math import inf

from codedcache.transport.bottleneck import Bottleneck
from codedcache.transport.loss import joint_goodput, lost_share
from codedcache.transport.path import Sample

_RIVAL_QUEUE, _RIVAL_SAMPLES, _RECENT = 0.0015, 5, 12
"""Another flow may be there if a queue of these seconds was met by so many of the last samples."""
_REMEMBERED, _OUTLIERS = 32, 2
"""The port's queue is the longest of so many samples, leaving out a few that met a stall."""
_HALF_A_PORT = 20
"""Datagrams. A port holds at least 32, so one that overflows with fewer of ours has others'."""
_SHORT_QUEUE = 0.015
"""Seconds. A standing queue that is longer shows a port with room for everybody."""
_SUSPICION_SECONDS = 1.0
"""One crowded sample may be chance. A second one within this time starts a claim."""
_LONGEST_TRIP = 0.15
"""Seconds. Each step overloads the link for a round trip, which on a longer path loses too much."""
_STEP_GAIN, _FRUITFUL = 2.0, 1.1
"""A step sends this many times the best goodput, and is worth another if that rises by this."""
_GOODPUT_DATAGRAMS, _GOODPUT_SECONDS = 64, 0.05
"""Goodput is taken over at least so many, because the other flow's bursts make loss uneven."""
_STEP_SECONDS = 0.25
"""The other flow has this long to give way. TCP's BBR needs ten of its round trips."""
_UNTRIED_LOSS = 0.02
"""A step that gains nothing and loses less than this was held back by a CPU, not by the link."""
_SHARE = 0.6
"""Of the best goodput. The other flow kept a part even then, so this is about half of the link."""
_STUBBORN_LOSS = 0.06
"""A flow that goes on through this much loss kept far more, so our share is half a port's queue."""
_MOST_LOSS = 0.5
"""If more of the share is lost, the link has slowed or more flows have come."""
_CHECK_SECONDS = 0.5
"""The share is checked this often, which is longer than the pauses that TCP makes."""
_TERM_SECONDS = 8.0
"""After this long the share is measured again."""
_FIRST_WAIT, _MORE_WAIT, _LONGEST_WAIT = 0.5, 3, 60.0
"""Seconds after a fruitless claim, which grow by this factor so that such claims cost little."""


class Contest:
    """`rate` is None, or the bytes a second to send whatever the queue does."""

    def __init__(self) -> None:
        self.rate: float | None = None
        self.won = False  # Whether more got through in the last claim than before it.
        self._best = 0.0  # The highest goodput in that claim.
        self._climbing = False
        self._sampled_at = -inf
        self._crowded_at = -inf
        self._allowed_at = -inf
        self._wait = _FIRST_WAIT
        self._ends_at = inf
        self._step_at = -inf
        self._samples: list[Sample] = []  # Since the last verdict.
        self._queues: deque[float] = deque(maxlen=_REMEMBERED)

    def on_sample(self, link: Bottleneck, sample: Sample, now: float) -> None:
        """Takes each new sample of the slowest link."""
        self._queues.append(link.longest_queue)
        held_by_loss = link.ceiling < inf or link.overflowed_since(self._sampled_at)
        self._sampled_at = now
        if self.rate is None:
            if held_by_loss and not sample.flooded and link.queue <= _SHORT_QUEUE:
                self._suspect(link, sample, now)
        elif link.queue > _SHORT_QUEUE and self._climbing:
            self._give_up(now)
        elif link.sampled_at - sample.sending / 2 >= self._step_at:
            self._samples.append(sample)
            if self._climbing:
                self._climb(link.sampled_at - self._step_at >= _STEP_SECONDS, now)
            elif link.sampled_at - self._step_at >= _CHECK_SECONDS:
                self._check(sample, now)

    def _meets_queues(self) -> bool:
        recent = list(self._queues)[-_RECENT:]
        return sum(queue > _RIVAL_QUEUE for queue in recent) >= _RIVAL_SAMPLES

    def _fair_rate(self, sample: Sample) -> float:
        """The rate that would fill half of the port's queue. Call only if it meets queues."""
        queue = sorted(self._queues, reverse=True)[_OUTLIERS]
        return _HALF_A_PORT * sample.size / sample.datagrams / queue

    def _suspect(self, link: Bottleneck, sample: Sample, now: float) -> None:
        if not self._meets_queues() or not 0 < link.goodput < self._fair_rate(sample):
            return
        again = now - self._crowded_at < _SUSPICION_SECONDS
        self._crowded_at = now
        if again and now >= self._allowed_at and link.round_trip < _LONGEST_TRIP:
            self._best, self._climbing, self.won = link.goodput, True, False
            self._ends_at = now + _TERM_SECONDS
            self._step(_STEP_GAIN * self._best, now)

    def _climb(self, overdue: bool, now: float) -> None:
        samples = self._samples
        loss, datagrams = lost_share(samples)
        seconds = sum(each.arriving for each in samples)
        if not overdue and (datagrams < _GOODPUT_DATAGRAMS or seconds < _GOODPUT_SECONDS):
            return
        if (goodput := joint_goodput(samples)) > _FRUITFUL * self._best:
            self._best, self.won = goodput, True
            self._step(_STEP_GAIN * goodput, now)
        elif not overdue or (self.won and loss < _UNTRIED_LOSS and self._goes_on(now)):
            self._samples = []
        elif self.won:
            self._climbing = False
            self._step(_SHARE * max(self._best, goodput), now)
        else:
            self._give_up(now)

    def _check(self, sample: Sample, now: float) -> None:
        loss, _ = lost_share(self._samples)
        if loss > _MOST_LOSS or not self._goes_on(now):
            self._stop()
            return
        self._wait, share = _FIRST_WAIT, _SHARE * self._best
        if loss > _STUBBORN_LOSS:
            share = min(max(share, self._fair_rate(sample)), self._best)
        self._step(share / (1 - loss), now)

    def _goes_on(self, now: float) -> bool:
        return self._meets_queues() and now < self._ends_at

    def _step(self, rate: float, now: float) -> None:
        self.rate, self._step_at, self._samples = rate, now, []

    def _give_up(self, now: float) -> None:
        self._allowed_at = now + self._wait
        self._wait = min(_MORE_WAIT * self._wait, _LONGEST_WAIT)
        self._stop()

    def _stop(self) -> None:
        self.rate, self._crowded_at = None, -inf
