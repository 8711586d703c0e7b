"""How long the reader of a multicast socket sleeps between two reads.

Waking a process costs as much CPU as handling dozens of datagrams, so the reader lets the socket's
buffer fill a little. A network card's interrupt coalescing makes the same trade.
"""

_USUAL_SECONDS = 0.018
"""The usual pause. It is under half of the sender's 40 ms queue, so feedback is still fresh."""
_LONGEST_PAUSE = 0.06
"""The longest pause while the sender awaits no answer: a quarter of a quiet receiver's interval."""
_WORTHWHILE_BYTES, _SLOW_STREAM_PAUSE = 512 << 10, 0.15
"""A slow stream allows a pause of up to these seconds, until this many bytes have gathered. On a
beam of 26 Mbit/s, that saves a box a sixth of its CPU."""
_GROWTH_SECONDS = 0.0002
"""Pauses start at zero and grow by this much, since a new stream needs feedback at once."""
_TICK = 0.001
"""The step of an event loop's timer, in seconds. A shorter pause is not taken."""
_BUFFER_FRACTION = 1 / 7
"""The most of the buffer that one pause may fill with payload.

The kernel charges about twice the payload to the buffer, and the process may be woken late.
"""
_PEAK_DECAY = 0.98
"""The peak rate shrinks by this factor at each read, and so halves in about 35 reads."""


class ReadPacer:
    def __init__(self, buffer_bytes: int, now: float) -> None:
        self._bytes_a_pause = _BUFFER_FRACTION * buffer_bytes
        self._read_at = now
        self._peak_rate = 1.0
        self._usual_pause = 0.0

    def pause_after(self, size: int, bytes_until_report_is_due: int, now: float) -> float:
        """Seconds to sleep after reading `size` bytes.

        `bytes_until_report_is_due` can arrive before the sender waits for this client.
        """
        rate = size / max(now - self._read_at, _TICK)
        self._read_at = now
        self._peak_rate = max(rate, _PEAK_DECAY * self._peak_rate, 1.0)
        self._usual_pause = min(self._usual_pause + _GROWTH_SECONDS, _USUAL_SECONDS)
        longest = max(_LONGEST_PAUSE, min(_WORTHWHILE_BYTES / self._peak_rate, _SLOW_STREAM_PAUSE))
        until_report = min(bytes_until_report_is_due / self._peak_rate, longest)
        pause = min(max(self._usual_pause, until_report), self._bytes_a_pause / self._peak_rate)
        return pause if pause >= _TICK else 0.0
