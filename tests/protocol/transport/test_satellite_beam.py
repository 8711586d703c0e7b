"""Sixteen sites on 36 Mbit/s, with a round trip of 600 ms."""

import random
from statistics import median

import pytest

from codedcache.wire.messages import SILENT
from transport.simulation import DATAGRAM, UDP_HEADERS, Host, Link, Network

BITS = 36e6
PIECES = 730  # A round of 1 MiB.
ROUND_SECONDS = 8 * PIECES * (DATAGRAM + UDP_HEADERS) / BITS


def beam(first_site=None, loss=0.0):
    hosts = [first_site or Host(loss=loss)] + [Host(loss=loss)] * 15
    return Network(Link(BITS, 0.05, 0.002), hosts, round_trip=0.6, lateness=0.002)


def uplink_bits(network):
    return max(8 * client.uplink_bytes / network.now for client in network.clients)


def test_bursts_of_viewers_leave_at_the_rate_of_the_link_and_cost_little_feedback():
    chance, now, times = random.Random(0), 0.0, []
    for _ in range(12):
        rounds = chance.randint(1, 4)
        times += [now] * rounds
        now += rounds * ROUND_SECONDS + chance.uniform(0, 5)
    network = beam().deliver(len(times), PIECES, times=times)
    last_rounds = {time: number for number, time in enumerate(times, 1)}
    delays = [
        network.decoded_at[number] - time - network.delay - times.count(time) * ROUND_SECONDS
        for time, number in last_rounds.items()
    ]
    assert max(delays) < 0.75
    assert median(delays) < 0.05
    assert network.repair_share < 0.02
    assert uplink_bits(network) < 10e3


def test_a_new_stream_fills_the_beam_within_seconds_and_feedback_stays_small():
    network = beam().deliver(70, PIECES)
    assert 8 * sum(len(batch.data) for at, batch in network.sent if 1 <= at < 4) / 3 > 0.85 * BITS
    assert uplink_bits(network) < 21e3


@pytest.mark.parametrize("gap", [0.35, 0.7])
def test_sites_that_join_one_after_another_do_not_slow_the_stream(gap):
    hosts = [Host(comes_at=gap * number) for number in range(10)]
    network = Network(Link(BITS, 0.05, 0.002), hosts, round_trip=0.6, lateness=0.004)
    sent = network.deliver(35, PIECES).sent
    assert 8 * sum(len(batch.data) for at, batch in sent if 1 <= at < 7) / 6 > 0.9 * BITS


def slowest_round_and_end(network):
    """For the sites that have no fade: the longest that a round took, and when all were done."""
    had = [each for site in network.clients[1:] for each in site.had_at.items()]
    return max(at - network.started[number - 1] for number, at in had), max(at for _, at in had)


@pytest.fixture(scope="module")
def without_fade():
    return slowest_round_and_end(beam(loss=0.005).deliver(40, PIECES))


@pytest.mark.parametrize(("seconds", "causes"), [(1, []), (3.5, [SILENT, ""])])
def test_a_fade_at_one_site_costs_the_others_under_a_second(without_fade, seconds, causes):
    network = beam(Host(faded=(4, 4 + seconds)), loss=0.005).deliver(40, PIECES)
    for with_fade, without in zip(slowest_round_and_end(network), without_fade, strict=True):
        assert with_fade < without + 1
    assert [cause for _, cause in network.clients[0].routes] == causes
    assert [client.finished_at < 60 for client in network.clients] == [True] * 16
    assert not any(client.routes for client in network.clients[1:])


def test_a_site_returns_by_itself_after_a_fade_of_minutes():
    network = beam(Host(faded=(4, 180))).deliver(21, 100, limit=500, every=10)
    (_, left), (returned_at, returned) = network.clients[0].routes
    assert (left, returned) == (SILENT, "")
    assert returned_at < 186
    assert slowest_round_and_end(network)[0] < 1
