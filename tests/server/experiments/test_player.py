"""The clock by which the `viewers` benchmark counts waits and stalls."""

import pytest

from benchmarks.player import Playback


@pytest.mark.parametrize(
    ("arrivals", "stopped", "waits"),
    [
        ({1: 1, 3: 1, 5: 8}, 13, [3]),  # The rest comes just as two seconds have played.
        ({1: 2, 4: 1, 6: 1, 7: 6}, 14, [1, 3]),  # Dry at 3, and two seconds are in hand at 6.
        ({1: 9, 12: 1}, 13, [1, 2]),  # The last second need not be two.
        ({1: 2}, 8, [1, 5]),
        ({1: 1}, 8, [8]),
        ({1: 10, 50: 1}, 50, [1]),  # What is late for after the stretch stalls nothing.
    ],
)
def test_waits_and_stalls(arrivals, stopped, waits):
    playback = Playback(10, now=0, ahead=10)
    for now, seconds in arrivals.items():
        playback.receive(seconds, now)
    playback.stop(stopped)
    assert playback.waits == waits
