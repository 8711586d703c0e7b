import pytest

from codedcache.system.read_pacing import ReadPacer

RATE = 12.5e6


def settled(buffer_bytes, bytes_until_report_is_due=0):
    """The pauses of a reader of a steady stream."""
    pacer, now, elapsed, taken = ReadPacer(buffer_bytes, 0), 0.0, 0.001, []
    for _ in range(200):
        now += elapsed
        taken.append(pacer.pause_after(int(RATE * elapsed), bytes_until_report_is_due, now))
        elapsed = max(taken[-1], 0.001)
    return taken


def test_a_new_stream_is_read_at_once_and_an_old_one_in_batches():
    taken = settled(8 << 20)
    assert taken[0] == 0
    assert taken == sorted(taken)
    assert 0.01 < taken[-1] < 0.02


def test_a_reader_that_nobody_waits_for_sleeps_until_somebody_does():
    assert settled(8 << 20, 500_000)[-1] == pytest.approx(500_000 / RATE, rel=0.01)
    assert settled(8 << 20, 1 << 30)[-1] < 0.1


@pytest.mark.parametrize("buffer_bytes", [16 << 10, 208 << 10, 1 << 20])
def test_no_pause_fills_a_small_buffer(buffer_bytes):
    assert max(settled(buffer_bytes, 1 << 30)) * RATE < buffer_bytes / 4
