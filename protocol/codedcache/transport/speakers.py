"""Chooses the few clients that report often, and whose links set the rate.

The others are quiet: they report a few times a second. That is enough to keep their socket buffers
from overflowing, and to notice when one of them has the narrowest link and must become a speaker.
"""

from collections.abc import Sequence
from math import inf

from codedcache.transport.listener import Listener

_SPEAKERS = 3
"""One would do, but it may be waiting for a CPU."""
_NEW_SAMPLES = 12
"""Until a link has been sampled this often, its model may be far out, and its client speaks."""
_CLEARLY = 0.9
"""A quiet client replaces a speaker only if its link is worse than all of theirs by this factor."""
_OVERFLOWING = 0.8
"""A link that drops counts as this much slower, since its rate alone doesn't show a short queue."""
_TENURE_SECONDS = 0.25
"""Between two replacements. Each costs a mark, and the new speaker's model needs time."""


class Speakers:
    def __init__(self) -> None:
        self._chosen: list[Listener] = []
        self._replaced_at = -inf

    def choose(self, followed: Sequence[Listener], now: float) -> list[Listener]:
        def speed(listener: Listener) -> float:
            link = listener.link
            return link.rate * _OVERFLOWING if link.is_overflowing(now) else link.rate

        known = [each for each in followed if each.link.samples >= _NEW_SAMPLES]
        chosen = [each for each in self._chosen if each in known]
        others = sorted((each for each in known if each not in chosen), key=speed)
        if len(chosen) < _SPEAKERS:
            chosen += others[: _SPEAKERS - len(chosen)]
        elif others and now >= self._replaced_at + _TENURE_SECONDS:
            chosen.sort(key=speed)
            if others[0].link.was_full(now) and speed(others[0]) < _CLEARLY * speed(chosen[0]):
                chosen[-1], self._replaced_at = others[0], now
        self._chosen = chosen
        return chosen + [each for each in followed if each.link.samples < _NEW_SAMPLES]
