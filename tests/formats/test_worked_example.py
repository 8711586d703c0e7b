"""The bytes that docs/formats.md gives for one X_T are those that the code makes."""

import re
from pathlib import Path

from codedcache import Bounded
from codedcache.coding.engine import Engine, interleaved
from codedcache.coding.layout import pack_layout, unpack_layout
from codedcache.coding.rounds import plan_round
from codedcache.segments import Segment, digest
from codedcache.transport.datagram import Sealer
from codedcache.wire import frames
from codedcache.wire.messages import Round

PAGE = (Path(__file__).parents[2] / "docs/formats.md").read_text()
SECTION = PAGE.partition("## One X_T, byte by byte")[2].partition("\n## ")[0]
FILES = b"AaBbCcDdEeFf", b"GgHhIiJjKkLl", b"MmNnOoPpQqRr", b"SsTtUuVvWwXx"
PIECE_BYTES = 5


def test_the_worked_example():
    blocks = re.findall(r"```text\n(.*?)```", SECTION, re.DOTALL)
    # Each line of a block is bytes in hex, and after two spaces what they mean.
    terms, stream, frame, *datagrams = (
        bytes.fromhex(" ".join(line.partition("  ")[0] for line in block.splitlines()))
        for block in blocks
    )
    contents = {Segment(digest(file), len(file)): file for file in FILES}
    engine = Engine(interleaved(Bounded(4, 2, 2).build()))
    code = plan_round(engine, {k: [x] for k, x in enumerate(contents)}, lambda _: 0b1111)
    assert stream == code.encode(contents.__getitem__)

    sent = list(code.sent_packets())[2]
    packets = [contents[x.segment][x.start : x.start + x.size] for x in sent.terms]
    assert (sent.label, sent.offset) == (2, 4)
    assert terms == b"".join(packets) + stream[4:6]

    layout = pack_layout(code.segments, list(code.demands.values()))
    message = frames.unpack(frame[4:])
    assert frames.pack(message) == frame
    # Another zlib may compress the layout otherwise, so it is compared unpacked.
    assert message._replace(layout=layout[1]) == Round(1, 0, PIECE_BYTES, *layout)
    assert unpack_layout(message.keys, message.layout) == unpack_layout(*layout)

    assert len(datagrams) == 2
    assert b"".join(datagrams) == Sealer(0x01020304, bytes(range(16))).seal(
        1, 0, stream, PIECE_BYTES
    )
