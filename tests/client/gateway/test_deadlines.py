"""The server's copy of a box's deadlines stays right, for few bytes."""

from hypothesis import given, settings
from hypothesis import strategies as st

from cacheclient.gateway.readahead.deadlines import StatedDeadlines
from cacheclient.gateway.readahead.reader import Deadline
from codedcache.scheduling.request import Kind, Request
from codedcache.segments import Segment, split_ids

SEGMENTS = [Segment(bytes([number]) * 32, 100) for number in range(6)]
steps = st.tuples(
    st.dictionaries(st.sampled_from(SEGMENTS), st.integers(0, 60)),
    st.sets(st.sampled_from(SEGMENTS)),
)


def _named(ids):
    return [Segment(each, 100) for each in split_ids(ids)]


@settings(derandomize=True, deadline=None)
@given(st.lists(steps, max_size=8), st.sampled_from([1, 2]))
def test_the_server_queues_just_what_is_wanted_even_if_it_was_sent_before(history, level):
    stated, request, arrived = StatedDeadlines(level), Request(0, Kind.VIEW), set()
    for now, (wanted, sent) in enumerate(history):
        for wish in stated.restate({s: Deadline(x) for s, x in wanted.items()}, arrived, now):
            times = (now + milliseconds / 1000 for milliseconds in wish.milliseconds)
            deadlines = dict(zip(_named(wish.ids), times, strict=True))
            if wish.update:
                request.update_deadlines(deadlines, _named(wish.withdrawn))
            else:
                request.set_deadlines(deadlines)
        assert request.pending.keys() == wanted.keys()
        for segment, seconds in wanted.items():
            assert request.deadlines[segment] - now <= 1.25 * seconds + 0.4
        arrived = sent & wanted.keys()
        request.dequeue(arrived)


def test_deadlines_that_hold_are_not_repeated():
    stated = StatedDeadlines(2)
    assert stated.restate(dict.fromkeys(SEGMENTS, Deadline(30)), (), 0)
    assert stated.restate(dict.fromkeys(SEGMENTS, Deadline(21)), (), 10) == []
    (wish,) = stated.restate(
        dict.fromkeys(SEGMENTS, Deadline(19)) | {SEGMENTS[2]: Deadline(5)}, (), 11
    )
    assert (_named(wish.ids), wish.milliseconds) == ([SEGMENTS[2]], (5000,))
