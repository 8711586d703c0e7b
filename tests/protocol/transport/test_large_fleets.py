"""A stream to more boxes than can all report, and rounds that put urgent boxes first."""

import random
from fractions import Fraction

import numpy as np
import pytest

from codedcache import choose_plan
from codedcache.coding import packets
from codedcache.coding.engine import Engine, interleaved
from codedcache.coding.rounds import plan_round
from codedcache.scheduling.routes import Cause, Routes
from codedcache.segments import Segment
from codedcache.transport import datagram
from codedcache.transport.receiver import Receiver
from codedcache.transport.sender import Sender
from codedcache.wire.messages import Feedback, Missing, Reporting, Round

KEY, PIECE, WINDOW = bytes(16), 1437, 10_000


@pytest.fixture
def sender():
    sender = Sender(1, KEY, Routes(), 0)
    sender.datagram_bytes = PIECE + datagram.OVERHEAD
    return sender


def _batches(sender, now=0.0):
    """All that it sends until it waits for answers, and the time after that."""
    batches = []
    while sender.unsent_bytes or (batches and batches[-1].coded_bytes):
        batches += filter(None, [sender.poll(now := now + 0.001)])
    return batches, now


def test_only_a_sample_reports_and_others_take_the_places_of_those_that_leave(sender):
    streams = [sender.add(client, WINDOW, 0, may_rest=client != 99) for client in range(100)]
    assert [k for k, stream in enumerate(streams) if stream.reports] == [*range(8), 99]
    assert len({stream.slot for stream in streams}) == 100
    for client in range(4):
        sender.remove(client)
    sender.review(0.1)
    assert sender.take_messages() == [(client, Reporting(1, True)) for client in (8, 9, 10)]


def test_a_resting_box_must_report_after_heavy_loss_and_is_moved_if_it_never_answers(sender):
    for client in range(40):
        sender.add(client, WINDOW, 0, may_rest=True)
    sender.start_round(1, memoryview(bytes(80 * PIECE)), [37, 38, 39])
    _, now = _batches(sender)
    for client in range(8):
        sender.on_feedback(client, Feedback(1, sender.sequence, sender.sequence, ()), now)
    sender.on_missing(37, Missing(1, 0, b"\1", b"\1"), now)
    sender.on_missing(38, Missing(1, 0, b"\xff", b"\xff"), now)
    assert sender.take_messages() == [(38, Reporting(1, True))]
    for client in 37, 38:
        sender.on_missing(client, Missing(1, 0, b"", b""), now)
    for step in range(1, 50):
        sender.review(now + step / 10)
    assert sender._routes[39].cause is Cause.SILENT
    assert (39, Reporting(1, True)) in sender.take_messages()


def test_a_box_leaves_the_rounds_of_others_sealed_and_opens_its_own_if_told_late(sender):
    receiver = Receiver(sender.add(0, WINDOW, 0)._replace(reports=False), WINDOW, 40)
    opened, open_run = [], receiver._opener.open_run
    receiver._opener.open_run = lambda *run: opened.append(sum(run[2])) or open_run(*run)
    data = random.Random(1).randbytes(44 * PIECE)
    run = datagram.Sealer(1, KEY).seal(7, 0, data, PIECE)
    receiver.on_datagrams(memoryview(run), sender.datagram_bytes, 0)
    receiver.flush(1)
    assert (opened, receiver.outbox) == ([1], [])
    receiver.on_round(Round(7, 0, PIECE, b"", b"", first=(0,)), np.ones(44, np.bool_))
    receiver.flush(1)
    assert bytes(receiver.complete[0].stream) == data


@pytest.mark.parametrize(("column", "most"), [(15, 0.35), (3, 0.6)])
def test_the_most_urgent_boxes_decode_long_before_the_round_ends(column, most):
    plan, chance = choose_plan(16, Fraction(1, 4)), random.Random(1)
    engine = Engine(interleaved(plan.build()))
    data = {
        Segment(bytes([k]) * 32, size): chance.randbytes(size)
        for k, size in enumerate([364_000, 363_000] * 8)
    }
    bundles = {k: [segment] for k, segment in enumerate(reversed(data))}
    code = plan_round(engine, bundles, lambda _: 0xFFFF, first=(15, 3))
    stream = bytearray(code.encode(data.__getitem__))
    end = PIECE * (np.flatnonzero(code.needed(column, PIECE))[-1] + 1)
    assert end < most * len(stream)
    stream[end:] = bytes(len(stream) - end)

    def share(segment):
        return packets.choose(data[segment], plan.F, engine.cached(column))

    assert bytes(code.decode(column, stream, share)[0]) == data[bundles[column][0]]
