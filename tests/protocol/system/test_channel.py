import asyncio
import socket
import ssl

import pytest

from cachesrv.setup.state import State
from codedcache.system import channel as channels


async def test_a_client_resets_a_silent_connection_so_that_nothing_of_it_arrives_later(monkeypatch):
    monkeypatch.setattr(channels, "SILENCE_SECONDS", 0)
    context = ssl.SSLContext(ssl.PROTOCOL_TLS_CLIENT)
    context.check_hostname = False
    with socket.create_server(("127.0.0.1", 0)) as silent:
        _, channel = await asyncio.get_running_loop().create_connection(
            lambda: channels.Channel(context, 1024), *silent.getsockname()
        )
        with silent.accept()[0] as peer:
            assert "no answer" in str(await channel.closed)
            with pytest.raises(ConnectionResetError):
                while await asyncio.to_thread(peer.recv, 1 << 16):
                    pass


class _Wire(asyncio.Transport):
    """Hands what is written straight to the other end, unless it has been cut."""

    def __init__(self):
        super().__init__()
        self.peer, self.is_cut, self.writes = None, False, []

    def write(self, data):
        self.writes.append(data)

    def deliver(self):
        writes, self.writes = self.writes, []
        for data in () if self.is_cut else writes:
            self.peer.data_received(data)
        return len(writes)

    def get_write_buffer_size(self):
        return 0

    def is_closing(self):
        return False

    def is_reading(self):
        return True

    set_write_buffer_limits = abort = resume_reading = lambda *_: None


@pytest.fixture
async def idle(tmp_path, monkeypatch):
    """Two ends that have agreed on slow heartbeats, and a function that lets seconds pass."""
    (state := State(tmp_path)).lock().release()
    context = ssl.SSLContext(ssl.PROTOCOL_TLS_CLIENT)
    context.check_hostname, context.verify_mode = False, ssl.CERT_NONE
    monkeypatch.setattr(channels.Channel, "_discard_unsent_on_close", lambda _: None)
    ends = channels.Channel(context, 1024), channels.Channel(state.tls_context(), 1024, id)
    wires = _Wire(), _Wire()
    for end, wire, peer in zip(ends, wires, reversed(ends), strict=True):
        wire.peer = peer
        end.slow_heartbeats(20)
        end.connection_made(wire)

    def wait(seconds):
        """Returns the number of writes."""
        writes = 0
        for _ in range(seconds):
            for end in (end for end in ends if not end.is_closed):
                end._timer.cancel()
                end._tick()
            writes += sum(wire.deliver() for wire in wires)
        return writes

    wait(3)
    yield ends[0], wires, wait
    for end in ends:
        end.close()


async def test_an_idle_connection_is_quiet_and_still_notices_a_dead_link(idle):
    client, wires, wait = idle
    assert wait(200) == 20
    assert (client.is_closed, client.silence) == (False, 0)
    wires[1].is_cut = True
    wait(33)
    assert client.is_closed


async def test_after_a_message_an_answer_is_due_as_soon_as_ever(idle):
    client, wires, wait = idle
    client.ping()
    wait(6)
    assert client.silence == 0
    wires[1].is_cut = True
    client.ping()
    wait(5)
    assert client.silence == 5
