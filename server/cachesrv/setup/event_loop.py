"""An event loop whose timers stay punctual while a thousand connections have data at once."""

import asyncio
import selectors
import sys

_SOCKETS_A_TURN = 24
"""A TLS handshake took up to 5 ms with 1,000 boxes, so a timer is at most about 0.12 s late."""


class _FewAtATime(selectors.DefaultSelector):
    """Reports only some of the ready sockets, in turn. The others are still ready the next time."""

    _last_served = -1  # A descriptor.

    def select(self, timeout: float | None = None) -> list[tuple[selectors.SelectorKey, int]]:
        ready = super().select(timeout)
        if len(ready) > _SOCKETS_A_TURN:
            ready.sort(key=lambda event: (event[0].fd <= self._last_served, event[0].fd))
            del ready[_SOCKETS_A_TURN:]
            self._last_served = ready[-1][0].fd
        return ready


def new_event_loop() -> asyncio.AbstractEventLoop:
    if sys.platform == "win32":  # Its `select` takes only 512 sockets.
        return asyncio.new_event_loop()
    return asyncio.SelectorEventLoop(_FewAtATime())
