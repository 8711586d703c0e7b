"""Stand-ins that let the simulation skip encryption and payloads, which are most of its work.

A datagram is then a tuple of its position's fields, and a piece is one byte long. Feedback, answers
to markers and repairs still go through the real code.
"""

import marshal

from codedcache.transport.datagram import INDEX_BITS, MARKER, OVERHEAD, ROUND_MASK, SEQUENCE_SHIFT
from codedcache.transport.receiver import Receiver

ZEROS = memoryview(bytes(1 << 17))


class NullSealer:
    """Returns zeros of the right length, and keeps the datagrams of the last batch in `frames`."""

    def __init__(self):
        self.sequence = 0
        self.frames = []

    def seal(self, round_number, index, data, piece_bytes):
        count = -(-len(data) // piece_bytes)
        first, short = self.sequence, round_number & ROUND_MASK
        payload = data if index == MARKER else b"\0"
        self.frames = [(first + step, short, index + step, payload) for step in range(count)]
        self.sequence += count
        return ZEROS[: len(data) + count * OVERHEAD]


class Frame(tuple):
    """A receiver keeps a datagram as bytes if it comes before its round's announcement."""

    def __bytes__(self):
        return marshal.dumps(tuple(self))


class NullOpener:
    def open(self, frame):
        sequence, short, index, payload = (
            frame if isinstance(frame, Frame) else marshal.loads(frame)
        )
        return sequence << SEQUENCE_SHIFT | short << INDEX_BITS | index, payload


class UnsealedReceiver(Receiver):
    def __init__(self, stream, window, clients):
        super().__init__(stream, window, clients)
        self._opener = NullOpener()

    def on_round(self, announcement, needed):
        super().on_round(announcement._replace(piece_bytes=1), needed)

    def on_frames(self, frames, microseconds):
        before, rounds = self._seen, self._rounds
        for frame in frames:
            sequence, short, index, _ = frame
            round_ = rounds.get(short)
            if sequence == self._seen and round_ and index < len(round_.present):
                round_.present[index] = 1
                self._seen += 1
                self.received += 1
            else:
                self._take_one(Frame(frame))
        if self._seen > before:
            self._feedback.arrivals.append((self._seen - 1, microseconds))
