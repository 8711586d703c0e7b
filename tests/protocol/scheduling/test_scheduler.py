"""Fetches and placement under the scheduler, on a fake clock."""

from hypothesis import given
from hypothesis import strategies as st

from codedcache.scheduling.backlog import MAX_ROUNDS
from codedcache.scheduling.delivery import ORDER_SECONDS
from codedcache.scheduling.placement import WATCHER_SECONDS
from codedcache.scheduling.policy import Load, RoundLimits
from codedcache.scheduling.request import Kind, Request
from codedcache.scheduling.scheduler import Phase, Scheduler
from codedcache.segments import Segment

FULL = 600
IDLE = Load(rate=1e6, unsent_bytes=0)


def _segments(numbers):
    return [Segment(b"%d" % number, FULL) for number in numbers]


def _scheduler(min_clients=3):
    return Scheduler(
        RoundLimits(4, 6, FULL), min_clients=min_clients, max_wait=30, holds=lambda *_: True
    )


def _ask(scheduler, client, numbers, now=0, kind=Kind.FETCH, **fields):
    request = Request(client, kind, id=client + 10 * (kind is Kind.PLACE), **fields)
    request.pending.update(dict.fromkeys(_segments(numbers)))
    scheduler.routes.admit(request.id)
    scheduler.add(request, now)
    return request


def _round(scheduler, number, now=100, confirm=True):
    scheduler.advance(now)
    bundles = scheduler.next_round(IDLE, now)
    if bundles:
        scheduler.on_round(number, FULL, bundles)
    for request in scheduler.requests if confirm else ():
        request.backlog.confirm(number, 0.01)
    return {request.id: bundle for request, bundle in bundles.items()}


def test_a_delivery_starts_with_enough_clients_or_when_the_first_has_waited():
    scheduler = _scheduler()
    assert scheduler.advance(0) is Phase.IDLE
    first = _ask(scheduler, 0, [0], now=0)
    _ask(scheduler, 1, [1], now=20)
    assert (scheduler.advance(29), scheduler.next_start) == (Phase.GATHERING, 30)
    scheduler.remove(first, finished=False)
    assert scheduler.advance(49) is Phase.GATHERING
    assert scheduler.advance(50) is Phase.DELIVERING

    scheduler = _scheduler()
    for client in range(3):
        _ask(scheduler, client, [client])
    assert scheduler.advance(0) is Phase.DELIVERING


def test_an_order_waits_only_for_the_machines_that_got_it():
    scheduler = _scheduler()
    scheduler.delivery.expect([0, 1, 2])
    _ask(scheduler, 0, [0], skips_max_wait=True)
    _ask(scheduler, 1, [1], skips_max_wait=True)
    assert (scheduler.advance(1), scheduler.next_start) == (Phase.GATHERING, ORDER_SECONDS)
    scheduler.delivery.excuse(2)
    assert scheduler.advance(1) is Phase.DELIVERING


@given(st.lists(st.lists(st.integers(0, 9), min_size=1, unique=True), min_size=1, max_size=4))
def test_every_waiting_client_is_in_every_round_and_gets_each_segment_once(demands):
    scheduler = _scheduler()
    for client, numbers in enumerate(demands):
        _ask(scheduler, client, numbers)
    got = [[] for _ in demands]
    for number in range(1, 1 + max(map(len, demands))):
        bundles = _round(scheduler, number)
        assert bundles.keys() == {k for k, wanted in enumerate(demands) if len(wanted) >= number}
        for client, bundle in bundles.items():
            got[client] += bundle
    assert list(map(sorted, got)) == [sorted(_segments(numbers)) for numbers in demands]


def test_no_round_starts_while_the_link_or_a_client_is_full_and_open_rounds_come_back():
    scheduler = _scheduler(min_clients=1)
    request = _ask(scheduler, 0, range(30))
    scheduler.advance(0)
    assert not scheduler.next_round(Load(1e6, 10**6), 0)
    started = [bool(_round(scheduler, number, confirm=False)) for number in range(1, 30)]
    assert sum(started) == MAX_ROUNDS
    request.requeue()
    assert list(request.pending) == _segments(range(30))


def test_placement_waits_for_watchers_that_have_yet_to_hear_of_the_change():
    scheduler = _scheduler(min_clients=1)
    scheduler.placement.all_told_at = 40
    _ask(scheduler, 0, range(4), now=1, kind=Kind.PLACE, skips_max_wait=True)
    assert scheduler.advance(40) is Phase.IDLE
    assert scheduler.advance(40 + WATCHER_SECONDS) is Phase.PLACING


def test_placement_gathers_briefly_and_gives_way_to_a_delivery():
    scheduler = _scheduler(min_clients=1)
    for client in 0, 1:
        _ask(scheduler, client, range(4), now=client, kind=Kind.PLACE, skips_max_wait=True)
    assert scheduler.advance(WATCHER_SECONDS) is Phase.IDLE
    assert scheduler.advance(1 + WATCHER_SECONDS) is Phase.PLACING
    fetch = _ask(scheduler, 2, [9], now=10)
    assert _round(scheduler, 1) == {2: _segments([9])}
    scheduler.remove(fetch, finished=True)
    assert _round(scheduler, 2) == {10: _segments([0]), 11: _segments([0])}


def test_a_latecomer_joins_the_placement_and_gets_the_rest_afterwards():
    scheduler = _scheduler()
    _ask(scheduler, 0, [2, 3], kind=Kind.PLACE)
    _ask(scheduler, 1, range(4), kind=Kind.PLACE)
    rounds = [_round(scheduler, number) for number in range(1, 5)]
    assert [len(bundles) for bundles in rounds] == [2, 2, 1, 1]
    assert [bundles[11][0] for bundles in rounds] == _segments([2, 3, 0, 1])


def test_placements_with_nothing_in_common_or_with_a_far_lower_limit_go_alone():
    scheduler = _scheduler()
    _ask(scheduler, 0, [0, 1], kind=Kind.PLACE)
    _ask(scheduler, 1, [1, 2], kind=Kind.PLACE)
    apart = _ask(scheduler, 2, [7], kind=Kind.PLACE)
    slow = _ask(scheduler, 3, [0, 1], kind=Kind.PLACE, rate_limit=1e5)
    assert scheduler.placement.served_alone() == {apart, slow}


def test_a_very_long_placement_is_held_a_part_at_a_time_and_nothing_is_lost():
    request = Request(0, Kind.PLACE)
    for page in range(12):
        request.add_page(lambda page=page: _segments(range(4096 * page, 4096 * (page + 1))))
    sent = []
    while request.pending:
        assert len(request.pending) < 40_000
        sent += list(request.pending)[:5000]
        request.dequeue(sent[-5000:])
    assert sent == _segments(range(12 * 4096))
