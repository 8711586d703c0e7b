"""Every buffer, counter and wait that a peer can feed has an end."""

import asyncio
import re
import ssl
import sys
import time

import pytest

from cachesrv.members import admission
from codedcache.names import MAX_NAME_BYTES, MAX_PATTERN_SETS
from codedcache.system import channel as channels
from codedcache.system.connect import connect, receive
from codedcache.wire import frames
from codedcache.wire import messages as m
from peers import (
    bare_tls,
    catalogue,
    embedded,
    ending,
    expect,
    flood,
    hello,
    invite_of,
    member,
    memory,
)
from rig import KIB, MIB, until

PLENTY = 64 * MIB
"""Far more than the buffers of two sockets hold."""
on_linux = pytest.mark.skipif(sys.platform != "linux", reason="It reads a process's memory.")


async def _close_notify(invite, first):
    """Says that, ends TLS, and returns a writer of the TCP connection, which is still open."""
    context = ssl.SSLContext(ssl.PROTOCOL_TLS_CLIENT)
    context.check_hostname, context.verify_mode = False, ssl.CERT_NONE
    incoming, outgoing = ssl.MemoryBIO(), ssl.MemoryBIO()
    tls = context.wrap_bio(incoming, outgoing)
    reader, writer = await asyncio.open_connection(invite.host, invite.port)

    async def complete(step):
        while True:
            try:
                return step()
            except ssl.SSLWantReadError:
                writer.write(outgoing.read())
                incoming.write(await reader.read(1 << 16))

    await complete(tls.do_handshake)
    if first:
        tls.write(first)
        await complete(tls.read)
    with pytest.raises(ssl.SSLWantReadError):
        tls.unwrap()
    writer.write(outgoing.read())
    return writer


@pytest.mark.parametrize("invited", [False, True])
async def test_nothing_is_read_after_the_end_of_tls(rig, invited):
    async with embedded(rig):
        invite = invite_of(rig)
        writer = await _close_notify(invite, hello(invite) if invited else b"")
        assert await flood(writer, bytes(MIB), PLENTY) < PLENTY
        writer.close()


async def test_a_stranger_can_send_little_more_than_a_hello(rig):
    async with embedded(rig) as server:
        _, writer = await bare_tls(invite_of(rig))
        await flood(writer, frames.HEARTBEAT * KIB, 64 * KIB)
        await until(lambda: server.status()["refused_connections"], 5)
        assert server.status()["refused_connections"] == 1
        writer.close()


@pytest.mark.parametrize("invited", [False, True])
async def test_a_silent_peer_is_dropped(rig, monkeypatch, invited):
    limit = (channels, "SILENCE_SECONDS") if invited else (admission, "HANDSHAKE_SECONDS")
    monkeypatch.setattr(channels, "SILENCE_SECONDS", 1000)
    monkeypatch.setattr(*limit, 0.5)
    async with embedded(rig) as server:
        reader, writer = await bare_tls(invite := invite_of(rig))
        writer.write(hello(invite) if invited else b"")
        assert bool((await reader.read()).strip(b"\0")) == invited
        await until(lambda: not server.status()["clients"][1]["online"])
        writer.close()


@on_linux
async def test_a_member_that_never_reads_is_no_longer_read(rig):
    rig.forks = False  # A fork's memory also grows by the libraries that it touches.
    names = rig.fill(1, KIB)
    server = await rig.serve("--clients", 2, "--min-clients", 1)
    reader, writer = await bare_tls(invite := invite_of(rig))
    writer.write(hello(invite))
    await reader.read(1)
    before, unknown = (
        memory(server.process.pid),
        b"".join(x.to_bytes(32) for x in range(m.MAX_LIST)),
    )
    assert await flood(writer, frames.pack(m.Want((), 0, unknown)), PLENTY) < PLENTY
    assert memory(server.process.pid) < before + 12 * MIB
    await rig.deliver(names)
    writer.transport.abort()


async def test_a_member_that_takes_nothing_is_dropped_in_the_end(rig, monkeypatch):
    monkeypatch.setattr(channels, "STUCK_SECONDS", 0)
    monkeypatch.setattr(channels, "SILENCE_SECONDS", 1000)
    async with embedded(rig) as server:
        reader, writer = await bare_tls(invite := invite_of(rig))
        writer.write(hello(invite))
        await reader.read(1)
        unknown = b"".join(x.to_bytes(32) for x in range(m.MAX_LIST))
        await flood(writer, frames.pack(m.Want((), 0, unknown)), PLENTY)
        await until(lambda: not server.status()["clients"][1]["online"], 20)
        assert server.status()["clients"][1]["last_seen"]
        writer.transport.abort()


async def test_what_waits_to_be_sent_has_a_limit(rig):
    async with embedded(rig):
        channel = await member(invite_of(rig))
        for _ in range(PLENTY // MIB):  # The server shares this thread, so it reads nothing.
            channel.send(m.Probe(bytes(MIB)))
        assert channel.closed.done()
        assert "does not read" in str(channel.closed.result())


async def test_a_members_numbers_never_reach_the_totals(rig):
    huge, (name,) = (1 << 63) - 1, rig.fill(1, KIB)
    async with embedded(rig, min_clients=1) as server:
        channel = await member(invite_of(rig))
        for _ in range(3):
            channel.send(m.Want((name.encode(), b"unknown"), huge, b""))
            channel.send(m.Ready(huge, huge, huge))
            channel.send(m.Finished(True, huge, huge))
            await expect(channel, m.Goodbye)
            assert (await server.next_report())["clients"][0]["datagrams_lost"] <= 1 << 32
    async with embedded(rig):
        channel = await connect(invite_of(rig, "status"), "status")
        assert (await receive(channel)).fields["totals"]["demanded_bytes"] == 3 * KIB
        channel.close()


async def test_totals_that_an_older_release_let_a_member_swell_are_dropped(rig):
    rig.state.mkdir()
    swollen = f'{{"format": 1, "demanded_bytes": {3 << 63}, "deliveries": 3}}'
    (rig.state / "totals.json").write_text(swollen)
    async with embedded(rig):
        channel = await connect(invite_of(rig, "status"), "status")
        totals = (await receive(channel)).fields["totals"]
        channel.close()
    assert (totals["demanded_bytes"], totals["deliveries"]) == (0, 3)


async def test_a_round_counts_against_a_member_until_the_server_can_forget_it(rig):
    rig.fill(1, KIB)
    async with embedded(rig, min_clients=1) as server:
        channel = await member(invite_of(rig))
        (file,) = await catalogue(channel)
        channel.send(m.Want((), 0, file.ids))
        channel.send(m.Ready(MIB, 1400))
        number = (await expect(channel, m.Round)).number
        for enough, counted in ([], 0), ([m.Missing(number, 0, b"", b"")], KIB):
            for message in *enough, m.Done(number, 0):
                channel.send(message)
            await catalogue(channel)
            assert server.status()["totals"]["delivered_bytes"] == counted


@on_linux
async def test_a_long_query_costs_little(rig):
    rig.fill(1, KIB)
    server = await rig.serve()
    channel = await member(invite_of(rig), "list")
    before = memory(server.process.pid)
    channel.send(m.Browse(b"", "\ufdfa" * 300_000, 0, 10))  # It decomposes into 18 letters.
    assert (await expect(channel, m.Listing)).total == 0
    assert memory(server.process.pid) < before + 32 * MIB
    channel.close()


async def test_slow_patterns_hold_up_nobody_else(rig):
    rig.fill(1, KIB)
    async with embedded(rig):
        *hogs, honest = [await member(invite_of(rig), "list") for _ in range(4)]
        for number, hog in enumerate(hogs):
            slow = (f"{number}-{x}{'[ā-￮]' * 4}".encode() for x in range(200))
            hog.send(m.Find(tuple(slow)))
        answers = [asyncio.create_task(receive(hog)) for hog in hogs]
        for _ in range(3):  # By the last, the server has surely begun on the others.
            assert len(await catalogue(honest)) == 1
        assert not any(answer.done() for answer in answers)
        for answer in answers:
            answer.cancel()


async def test_a_burst_of_costly_messages_holds_up_nobody_else(rig, monkeypatch):
    handled = []

    def costly(holdings, client, *spans):  # As counting again is, in a large library.
        handled.append(client)
        time.sleep(0.005)

    async with embedded(rig):
        hog, honest = [await member(invite_of(rig), client=client) for client in (0, 1)]
        monkeypatch.setattr("cachesrv.placement.holdings.Holdings.set_quota", costly)
        for _ in range(100):
            hog.send(m.Quota(0))
        await until(lambda: handled)
        honest.send(m.Quota(0))
        await until(lambda: len(handled) > 100)
    assert handled[-1] == 0


async def test_a_pattern_past_the_limits_matches_nothing(rig):
    rig.add("a" * 40, 1)
    within, past = (b"[a]" * count + b"*" for count in (MAX_PATTERN_SETS, MAX_PATTERN_SETS + 1))
    async with embedded(rig):
        channel = await member(invite_of(rig), "list")
        channel.send(m.Find((within, past, b"*" * (MAX_NAME_BYTES + 1))))
        while (page := await receive(channel)).more:
            assert len(page.files) == 1
        assert [each.demand[:4] for each in page.unmatched] == [past[:4], b"****"]


async def test_a_library_past_the_limit_is_served_in_part(rig, monkeypatch):
    monkeypatch.setattr("cachesrv.library.scan.MAX_LIBRARY_FILES", 2)
    rig.fill(3, 1)
    async with embedded(rig) as server:
        assert server.status()["library"]["files"] == 2


async def test_listings_are_bounded_and_keep_nobody_out(rig):
    rig.fill(1, KIB)
    async with embedded(rig):
        crowd = [await member(invite_of(rig), "list") for _ in range(admission.MAX_LISTERS + 1)]
        assert len(await catalogue(crowd[-1])) == 1
        # A socket that is closed with a heartbeat unread is reset.
        assert re.search("closed|reset", str(await asyncio.wait_for(ending(crowd[0]), 10)))
