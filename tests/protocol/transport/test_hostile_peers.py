from contextlib import suppress
from math import inf

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from codedcache.errors import ProtocolError
from codedcache.scheduling.routes import Cause, Routes
from codedcache.transport.datagram import MARKER, MIN_BYTES, OVERHEAD, Sealer, pack_marker
from codedcache.transport.receiver import Receiver
from codedcache.transport.sender import Sender
from codedcache.wire.messages import Feedback, Missing, Repair, Round, Stream
from transport.simulation import KEY

PIECE = MIN_BYTES - OVERHEAD
naturals = st.integers(0, 20) | st.integers(0, (1 << 63) - 1)


def started(pieces=16, routes=None):
    sender = Sender(7, KEY, routes or Routes(), 0)
    for client in (0, 1):
        sender.add(client, 1000, 0)
    sender.start_round(1, memoryview(bytes(pieces * PIECE)), [0, 1])
    return sender


def run(sender, start, ticks=20):
    for tick in range(ticks):
        while sender.poll(start + tick / 1000):
            pass
    return start + ticks / 1000


@settings(deadline=None, max_examples=60)
@given(st.lists(st.tuples(st.integers(0, 40), naturals, naturals | st.none()), max_size=15))
def test_no_feedback_breaks_the_sender(lies):
    sender, now = started(pieces=2000), 0.0
    for behind, received, microseconds in lies:
        now = run(sender, now)
        seen = max(1, sender.sequence - behind)
        arrived = int(now * 1e6) if microseconds is None else microseconds
        sender.on_feedback(0, Feedback(7, seen, received, ((seen - 1, arrived),)), now)
    now = run(sender, now)
    assert 0 < sender.rate < inf
    assert sender.deadline <= now + 0.25


@pytest.mark.parametrize("feedback", [Feedback(7, 1, 1, ((),)), Feedback(7, 1, 1, ((0,) * 3,))])
def test_malformed_feedback_is_refused(feedback):
    sender = started()
    with pytest.raises(ProtocolError):
        sender.on_feedback(0, feedback, run(sender, 0))


def test_a_client_that_was_fed_a_forged_sequence_number_moves_to_tcp():
    sender = started(routes=(routes := Routes()))
    sender.on_feedback(0, Feedback(7, 1000, 0, ()), run(sender, 0))
    assert (routes[0].cause, routes[1].cause) == (Cause.SILENT, None)


def test_reports_about_other_streams_rounds_passes_and_clients_are_ignored():
    sender = started(routes=(routes := Routes()))
    now = run(sender, 0)
    sender.on_feedback(0, Feedback(8, 1000, 0, ()), now)
    sender.on_feedback(5, Feedback(7, 1000, 0, ()), now)
    for client in (0, 1, 5):
        sender.on_missing(client, Missing(2, 0, b"\1", b"\1"), now)
        sender.on_missing(client, Missing(1, 9, b"\1", b"\1"), now)
    assert routes[0].on_multicast
    assert (sender.take_messages(), sender.unsent_bytes, sender.open_rounds) == ([], 0, 1)


def test_a_report_of_pieces_past_the_round_is_refused():
    sender = started()
    with pytest.raises(ProtocolError):
        sender.on_missing(0, Missing(1, 0, b"", bytes(500_000) + b"\1"), run(sender, 0))


@settings(deadline=None, max_examples=40)
@given(st.lists(st.tuples(st.integers(0, 1), st.integers(0, 2), st.binary(max_size=3))))
def test_no_report_makes_a_repair_larger_than_its_round(reports):
    sender = started()
    now = run(sender, 0)
    for client, attempt, needs in reports[:10]:
        with suppress(ProtocolError):
            sender.on_missing(client, Missing(1, attempt, needs[::-1], needs), now)
        assert sender.unsent_bytes <= 16 * PIECE
        now = run(sender, now)


def test_a_client_that_asks_for_ever_is_moved():
    sender, now = started(pieces=1, routes=(routes := Routes())), 0.0
    sender.on_missing(1, Missing(1, 0, b"", b""), now)
    for attempt in range(100):
        now = run(sender, now, ticks=5)
        for client in (0, 1):
            sender.on_feedback(client, Feedback(7, sender.sequence, sender.sequence, ()), now)
        sender.on_missing(0, Missing(1, attempt, b"\1", b"\1"), now)
    assert routes[0].cause is Cause.SLOW_LINK
    sender.take_messages()
    assert sender.open_rounds == 0


def receiver():
    made = Receiver(Stream(7, KEY, 0), 100, 1)
    made.on_round(Round(1, 0, PIECE, (), ()), np.ones(4, bool))
    return made


@pytest.mark.parametrize("recipe", [(), (4,), (4, 4), (2, 1), (4, 1 << 62), (4, *[0] * 1000)])
def test_a_malformed_recipe_is_refused(recipe):
    with pytest.raises(ProtocolError):
        receiver().on_repair(Repair(1, 1, (recipe,)))


def test_recipes_cannot_pile_up():
    made = receiver()
    made.on_repair(Repair(2, 1, ((4, 0),) * 100))
    made.on_repair(Repair(1, 1, ((4, 0),) * 4))
    with pytest.raises(ProtocolError):
        made.on_repair(Repair(1, 1, ((4, 0),)))


def test_unannounced_datagrams_are_kept_only_up_to_a_limit():
    made, sealer = Receiver(Stream(7, KEY, 0), 100, 1), Sealer(7, KEY)
    for index in range(0, 2000, 5):
        data = sealer.seal(1, index, bytes(40_000), 8000)
        made.on_datagrams(memoryview(data), 8000 + OVERHEAD, 0)
    made.on_datagrams(memoryview(sealer.seal(0, MARKER, pack_marker([(1, 0)], 6), 6)), 41, 0)
    made.on_round(Round(1, 0, 8000, (), ()), np.ones(2000, bool))
    [missing] = made.outbox
    assert 8000 * (2000 - int.from_bytes(missing.needs).bit_count()) in range(11 << 20, 12 << 20)
