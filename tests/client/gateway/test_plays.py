from benchmarks.fleet.simulation import Film
from cacheclient.gateway.plays import PlayCounter
from codedcache.wire.messages import Plays


def test_a_class_counts_as_its_size_and_seeks_count_once_an_hour():
    counter, watched, skimmed = PlayCounter(), *(Film(k, 1000, 1000).file for k in (0, 1))
    for _ in range(30 * 10):
        counter.on_read(watched, 100, 0)
    for now in range(20):
        counter.on_read(skimmed, 10, now)
    assert counter.take_reports() == [Plays((b"0", b"1"), (30, 1))]
    counter.on_read(skimmed, 10, 3000)
    assert counter.take_reports() == []
    counter.on_read(skimmed, 10, 4000)
    assert counter.take_reports() == [Plays((b"1",), (1,))]
