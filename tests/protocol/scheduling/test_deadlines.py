"""The scheduler's policy for viewers: when a round starts, and who is in it."""

from math import inf

from hypothesis import given, settings
from hypothesis import strategies as st

from codedcache.scheduling.backlog import MAX_ROUNDS
from codedcache.scheduling.fleet import FleetLayout
from codedcache.scheduling.policy import Load, RoundLimits
from codedcache.scheduling.request import Kind, Request
from codedcache.scheduling.scheduler import Scheduler
from codedcache.segments import Segment

K, F, SIZE = 8, 8, 1 << 20
IDLE = Load(rate=2 * SIZE, unsent_bytes=0)  # So a deadline is acted on about 1.7 s before.


def _segment(client, number):
    return Segment(bytes([client, number]) * 16, SIZE)


def _room(*wishes, uncached=(), many_viewers=False):
    """Viewer k wants one segment for each deadline in wishes[k]."""
    lacked = {segment.id for segment in uncached}
    limits = RoundLimits(K, F, SIZE)
    fleet = FleetLayout(lambda client: (client % K,), 3) if many_viewers else None
    scheduler = Scheduler(limits, K, 100, lambda _, id: id not in lacked, fleet)
    for client, deadlines in enumerate(wishes):
        request = Request(client, Kind.VIEW, id=client)
        request.set_deadlines({_segment(client, number): at for number, at in enumerate(deadlines)})
        scheduler.add(request, 0)
        scheduler.routes.admit(client)
    return scheduler


def _round(scheduler, now, load=IDLE):
    scheduler.advance(now)
    return {request.id: bundle for request, bundle in scheduler.next_round(load, now).items()}


def _send(scheduler, bundles):
    scheduler.on_round(1, SIZE, {scheduler.find(each): bundles[each] for each in bundles})


def test_a_waiting_reader_is_served_at_once_and_most_urgent_first():
    assert _round(_room([9, 0, 5]), 0) == {0: [_segment(0, 1)]}


def test_time_in_hand_is_spent_waiting_for_others():
    scheduler = _room([10], [12])
    assert _round(scheduler, 8) == {}
    assert list(_round(scheduler, 9)) == [0, 1]


def test_a_slow_link_or_machine_starts_earlier():
    scheduler = _room([10])
    assert _round(scheduler, 6) == {}
    assert _round(scheduler, 6, Load(SIZE / 2, 0))
    scheduler.find(0).backlog.work = 3
    assert _round(scheduler, 6)


def test_a_full_room_has_nobody_to_wait_for():
    assert len(_round(_room(*[[30]] * K), 0)) == K


def test_one_in_a_hurry_goes_alone_unless_the_others_lose_nothing():
    assert list(_round(_room([0], [20], [30]), 0)) == [0]
    assert list(_round(_room([0], [4], [30]), 0)) == [0, 1, 2]
    assert list(_round(_room([30], [0], [0], [0]), 0)) == [1, 2, 3, 0]


def test_only_a_missed_round_moves_a_viewer_ahead_of_the_more_urgent():
    scheduler = _room([0, 0], [1], [30])
    chosen = _round(scheduler, 0)
    assert list(chosen) == [0, 1]
    _send(scheduler, {0: chosen[0]})
    assert list(_round(scheduler, 0)) == [1, 0]
    assert scheduler.find(2).rounds_missed == 0


def test_a_new_reader_finds_little_queued_before_it():
    scheduler = _room([0, 0])
    _send(scheduler, _round(scheduler, 0))
    assert _round(scheduler, 0, IDLE._replace(unsent_bytes=SIZE // 2)) == {}
    assert _round(scheduler, 0, IDLE._replace(unsent_bytes=SIZE // 4))


def test_a_slow_encoder_begins_early_enough_to_keep_the_link_busy():
    scheduler, busy = _room([0, 0]), IDLE._replace(unsent_bytes=SIZE // 2)
    _send(scheduler, _round(scheduler, 0))
    assert _round(scheduler, 0, busy._replace(encoding_seconds=0.2)) == {}
    assert _round(scheduler, 0, busy._replace(encoding_seconds=0.3))


def test_a_fetch_that_waits_for_others_takes_the_viewers_rounds():
    scheduler, fetch = _room([10]), Request(1, Kind.FETCH, id=9)
    fetch.pending[_segment(1, 0)] = None
    scheduler.add(fetch, 0)
    scheduler.routes.admit(fetch.id)
    assert _round(scheduler, 0) == {}
    assert list(_round(scheduler, 9)) == [0, 9]


def test_a_new_wish_withdraws_the_old_and_repeats_nothing_on_its_way():
    scheduler = _room([0, 1, 2])
    request, (first, _, third, fourth) = scheduler.find(0), (_segment(0, n) for n in range(4))
    _send(scheduler, _round(scheduler, 0))
    request.set_deadlines({first: 0, third: 9, fourth: 3})
    assert list(request.pending) == [fourth, third]
    request.requeue()
    assert list(request.pending) == [first, fourth, third]


@settings(derandomize=True, deadline=None)
@given(st.lists(st.lists(st.floats(0, 30), max_size=4), min_size=1, max_size=K), st.floats(0, 30))
def test_whoever_is_about_to_run_out_is_in_the_round(wishes, now):
    chosen = _round(_room(*wishes), now)
    for client, deadlines in enumerate(wishes):
        if client in chosen or min(deadlines, default=99) < now + 1:
            assert chosen[client] == [_segment(client, deadlines.index(min(deadlines)))]


def test_deadlines_that_fall_together_need_a_round_each():
    assert _round(_room([3]), 0) == {}
    assert _round(_room([3, 3, 3, 3]), 0) == {0: [_segment(0, 0)]}


def test_an_uncached_segment_goes_alone_and_leaves_the_coded_round_to_another():
    tail = _segment(0, 0)
    scheduler = _room([0, 30], [1], [40], uncached=[tail], many_viewers=True)
    scheduler.find(2).update_deadlines({tail: 60}, [])
    first = _round(scheduler, 0)
    assert first == {0: [tail], 2: [tail]}
    _send(scheduler, first)
    assert _round(scheduler, 0) == {1: [_segment(1, 0)], 0: [_segment(0, 1)], 2: [_segment(2, 0)]}


def test_a_download_gets_the_rounds_that_deadlines_leave_and_never_starves():
    bulk = [_segment(0, 1), _segment(0, 2)]
    scheduler = _room([30, inf, inf], uncached=bulk)
    assert _round(scheduler, 0) == {0: bulk[:1]}
    assert _round(scheduler, 29) == {0: [_segment(0, 0)]}

    scheduler = _room([inf] * 30, [0] * 30, uncached=[_segment(1, n) for n in range(30)])
    served = [next(iter(_round(scheduler, now))) for now in range(25)]
    assert served.count(0) == 3


def test_a_start_waits_only_where_other_boxes_could_share_its_round():
    def delay(*wishes, **options):
        scheduler = _room(*wishes, **options)
        request, first = scheduler.find(0), _segment(0, 0)
        request.update_deadlines({first: scheduler.delivery.start_deadline(request, first, 0)}, [])
        return request.needed_at(first)

    assert delay([], [], [], many_viewers=True) == 3
    assert delay([], [], many_viewers=True) == 0
    assert delay([], [], [], many_viewers=True, uncached=[_segment(0, 0)]) == 0
    assert delay([], [], []) == 0


def test_boxes_that_full_rounds_would_leave_late_get_a_short_one_unless_many_are():
    busy, quiet = [0] * 10, [30]
    assert list(_round(_room(busy, quiet, busy, quiet, many_viewers=True), 0)) == [0, 2]
    assert len(_round(_room(busy, quiet, busy, busy, many_viewers=True), 0)) == 4
    assert len(_round(_room([0], quiet, quiet, many_viewers=True), 0)) == 3


def test_boxes_of_one_column_take_turns_and_share_a_segment_that_both_want():
    scheduler = _room([1], [2], *[[]] * (K - 2), [0], [30], many_viewers=True)
    scheduler.find(K + 1).update_deadlines({_segment(1, 0): 40}, [])
    first = _round(scheduler, 0)
    assert first == {K: [_segment(K, 0)], 1: [_segment(1, 0)], K + 1: [_segment(1, 0)]}
    _send(scheduler, first)
    assert _round(scheduler, 0) == {0: [_segment(0, 0)], K + 1: [_segment(K + 1, 0)]}


def test_a_column_begins_early_enough_for_all_of_its_boxes():
    def crowd(boxes):
        return _room(*([3] if k % K == 0 else [] for k in range(boxes * K)), many_viewers=True)

    assert _round(crowd(2), 0) == {}
    assert len(_round(crowd(6), 0)) == 1


def test_a_fleet_goes_on_without_a_box_that_confirms_no_rounds():
    scheduler = _room([0] * 20, [0] * 20, many_viewers=True)
    for number in range(MAX_ROUNDS):
        scheduler.find(0).backlog.add(number, [], 1)
    assert list(_round(scheduler, 0)) == [1]


def test_a_join_that_is_still_gathering_holds_up_no_viewer_in_its_column():
    lacked = _segment(0, 0)
    scheduler = _room([0], uncached=[lacked], many_viewers=True)
    (fetch := Request(K, Kind.FETCH, id=K)).add([_segment(K, 0)])
    scheduler.add(fetch, 0)
    scheduler.routes.admit(K)
    assert _round(scheduler, 0) == {0: [lacked]}
