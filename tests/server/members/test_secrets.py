"""What the invite, the operator's secret and a pairing key each open, and how they are revoked."""

import asyncio
import os
import stat

import pytest

from cachesrv.setup.state import State
from codedcache import CodedCacheError
from codedcache.system.connect import connect, receive
from codedcache.wire import messages as m
from peers import bare_tls, catalogue, embedded, ending, expect, hello, invite_of, member
from rig import KIB, MIB, tree, until

NOBODY = 65534
KEY = bytes(range(32))


async def _pair(invite, key=KEY, client=1, name="pc"):
    channel = await connect(invite, "pair", key=key)
    channel.send(m.Pair(name, client, ()))
    try:
        return await receive(channel)
    finally:
        channel.close()


async def _operator(rig):
    channel = await connect(invite_of(rig, "status"), "command")
    await receive(channel)
    return channel


@pytest.mark.parametrize("role", m.ROLES)
async def test_each_role_needs_its_own_secret(rig, role):
    async with embedded(rig):
        other = invite_of(rig, "invite" if role in m.OPERATOR_ROLES else "status")
        for invite in other, other._replace(secret=b""):
            with pytest.raises(CodedCacheError, match="does not accept"):
                await receive(await connect(invite, role, key=KEY))


async def test_rotating_as_root_keeps_the_servers_account_as_the_owner(rig, require):
    require(not (hasattr(os, "geteuid") and os.geteuid() == 0) and "It needs root.")
    async with embedded(rig):
        old = invite_of(rig)
    for path in rig.state, *rig.state.iterdir():
        os.chown(path, NOBODY, NOBODY)
    await rig.run("cachesrv", "invite", "--rotate", "--state-dir", rig.state)
    assert invite_of(rig).secret != old.secret
    assert (rig.state / "secrets.json").stat().st_uid == NOBODY


async def test_a_secret_that_cannot_be_read_shuts_everyone_out_until_it_is_back(rig, caplog):
    async with embedded(rig):
        channel = await member(invite := invite_of(rig))
        (rig.state / "secrets.json").rename(rig.folder / "away")
        await asyncio.wait_for(ending(channel), 10)
        with pytest.raises(CodedCacheError, match="can't read its secrets"):
            await member(invite)
        assert [x.levelname for x in caplog.records if "Nobody is let in" in x.message] == ["ERROR"]
        (rig.folder / "away").rename(rig.state / "secrets.json")
        assert len(await catalogue(await member(invite))) == 1


async def test_a_rotation_reaches_a_connection_that_waits_for_its_id(rig):
    async with embedded(rig) as server:
        _, silent = await bare_tls(invite := invite_of(rig))
        silent.write(hello(invite))
        await until(lambda: server.status()["clients"][1]["online"])
        waiting = await connect(invite, "join", 1)
        await member(invite, client=0)  # The server has read the earlier Hello by now.
        State(rig.state).rotate()
        with pytest.raises(CodedCacheError, match="does not accept"):
            await receive(waiting)
        silent.close()


async def test_a_rotation_reaches_an_operators_connection(rig):
    async with embedded(rig):
        channel = await _operator(rig)
        State(rig.state).rotate()
        channel.send(m.Command("follow", {"orders": ()}))
        with pytest.raises(CodedCacheError, match="does not accept"):
            await receive(channel)


async def test_a_rotation_changes_the_key_of_a_stream_that_goes_on(rig):
    async def view(client):
        channel = await member(invite_of(rig), "view", client)
        channel.send(m.Wish(b"", ()))
        channel.send(m.Ready(MIB, 1400))
        return channel, (await expect(channel, m.Stream)).key

    async with embedded(rig):
        former, old = await view(0)
        State(rig.state).rotate()
        staying, key = await view(1)
        await ending(former)
        if key == old:
            key = (await asyncio.wait_for(expect(staying, m.Stream), 10)).key
        assert key != old


async def test_a_paired_id_needs_its_key_until_it_is_forgotten(rig):
    async with embedded(rig):
        assert await _pair(invite := invite_of(rig)) == m.Paired(1, "pc", fresh=True)
    assert not any(KEY in data or KEY.hex().encode() in data for data in tree(rig.state).values())
    async with embedded(rig):
        invite = invite_of(rig)
        assert (await _pair(invite, bytes(32), 0)).name == "pc-2"
        for role in m.ID_ROLES:
            for key in b"", bytes(32), KEY[:-1]:
                with pytest.raises(CodedCacheError, match=r"is paired|has forgotten"):
                    await member(invite, role, key=key)
        with pytest.raises(CodedCacheError, match="is paired"):
            await _pair(invite, bytes(32))
        with pytest.raises(CodedCacheError, match="does not accept"):
            await member(invite._replace(secret=bytes(16)), key=KEY)
        channel = await member(invite, key=KEY)
        (await _operator(rig)).send(m.Command("forget", {"clients": "pc"}))
        await asyncio.wait_for(ending(channel), 10)
        with pytest.raises(CodedCacheError, match="has forgotten"):
            await member(invite, key=KEY)


@pytest.mark.parametrize("name", ["", "x" * 64, "\x1b[2J", "all", "0-3", "a,b"])
async def test_a_machine_cannot_take_a_name_that_would_mislead(rig, name):
    async with embedded(rig):
        with pytest.raises(CodedCacheError, match="name"):
            await _pair(invite_of(rig), name=name)


async def test_a_member_can_neither_give_orders_nor_answer_those_of_others(rig):
    rig.fill(1, KIB)
    send = m.Command("send", {"rows": [("", "0", b"file-0")]})
    async with embedded(rig) as server:
        machine = await member(invite := invite_of(rig), "order", 0)
        (await _operator(rig)).send(send)
        order = await expect(machine, m.Order)
        for message in send, order, m.Outcome(order.number, 1, ""):
            channel = await member(invite)
            channel.send(message)
            assert "not allowed" in str(await asyncio.wait_for(ending(channel), 10))
        assert [client["orders"] for client in server.status()["clients"]] == [1, 0]


async def test_a_pairing_and_a_cache_are_for_their_owner_only(rig):
    rig.fill(1, KIB)
    async with embedded(rig) as server:
        await rig.run("cacheclient", "pair", server.invite)
        await rig.run("cacheclient", "sync")
    home = rig.folder / "home"
    private = [home / "state/pairing.json", *filter(os.path.isfile, (home / "cache").rglob("*"))]
    assert len(private) > 2
    assert [path for path in private if stat.S_IMODE(path.stat().st_mode) & 0o077] == []
