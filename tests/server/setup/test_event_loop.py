"""The server's event loop, with more ready sockets than it serves in one turn."""

import asyncio
import socket
from contextlib import ExitStack
from itertools import pairwise

from cachesrv.setup.event_loop import new_event_loop


def test_busy_sockets_take_turns_with_timers_and_none_is_starved():
    async def turns(pairs):
        loop, served, seen = asyncio.get_running_loop(), [], []
        for number, (near, far) in enumerate(pairs):
            far.send(b"never read")
            loop.add_reader(near, served.append, number)
        for _ in range(5):
            await asyncio.sleep(0)
            seen.append(len(served))
        return served, seen

    with ExitStack() as stack, asyncio.Runner(loop_factory=new_event_loop) as runner:
        pairs = [[stack.enter_context(end) for end in socket.socketpair()] for _ in range(200)]
        served, seen = runner.run(turns(pairs))
    assert max(after - before for before, after in pairwise(seen)) < 100
    assert sorted(served[:200]) == list(range(200))
