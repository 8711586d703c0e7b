"""A delay line, for kernels without netem: `delay.py FROM TO SECONDS`.

Frames that arrive on one device leave by the other after a fixed time, in order. It prints a
line when it is ready, and ends when its standard input closes.
"""

import contextlib
import os
import select
import socket
import sys
import time
from collections import deque

_ETH_P_ALL = 3
_SOL_PACKET = 263
_PACKET_VNET_HDR = 15
_PACKET_IGNORE_OUTGOING = 23
_SO_RCVBUFFORCE = 33

_BUFFER = 32 << 20
_LARGEST_FRAME = 66_000
_MOST_HELD = 100_000
_BATCH = 64


def _open(device: str, protocol: int) -> socket.socket:
    sock = socket.socket(socket.AF_PACKET, socket.SOCK_RAW, 0)
    # This header carries unfinished checksums and unsplit batches across the line.
    sock.setsockopt(_SOL_PACKET, _PACKET_VNET_HDR, 1)
    sock.setsockopt(_SOL_PACKET, _PACKET_IGNORE_OUTGOING, 1)
    try:
        sock.setsockopt(socket.SOL_SOCKET, _SO_RCVBUFFORCE, _BUFFER)
    except PermissionError:
        sock.setsockopt(socket.SOL_SOCKET, socket.SO_RCVBUF, _BUFFER)
    sock.bind((device, protocol))
    return sock


def relay(source: socket.socket, sink: socket.socket, seconds: float) -> None:
    held: deque[tuple[float, bytes]] = deque()
    while True:
        wait = max(0, held[0][0] - time.monotonic()) if held else None
        readable = select.select([source, sys.stdin], [], [], wait)[0]
        if sys.stdin in readable:
            return
        with contextlib.suppress(BlockingIOError):
            for _ in range(_BATCH if readable else 0):
                frame = source.recv(_LARGEST_FRAME, socket.MSG_DONTWAIT)
                if len(held) < _MOST_HELD:
                    held.append((time.monotonic() + seconds, frame))
        now = time.monotonic()
        while held and held[0][0] <= now:
            # A frame that the far side has no room for is lost, as on a wire.
            with contextlib.suppress(OSError):
                sink.send(held.popleft()[1])


def main(source: str, sink: str, seconds: str) -> None:
    # Waiting for a busy CPU would lengthen the delay.
    with contextlib.suppress(PermissionError):
        os.nice(-15)
    with _open(source, _ETH_P_ALL) as incoming, _open(sink, 0) as outgoing:
        print("ready", flush=True)
        relay(incoming, outgoing, float(seconds))


if __name__ == "__main__":
    main(*sys.argv[1:])
