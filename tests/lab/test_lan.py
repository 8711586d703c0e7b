"""Each process on a host of its own, with the faults of real networks."""

import pytest

from codedcache.scheduling.routes import Cause
from rig import MIB, disk_bytes, until


async def test_the_report_agrees_with_the_kernel(rig, lan):
    lab, names = lan(4), rig.fill(4, 8 * MIB)
    await rig.serve("--clients", 4)
    invite = await rig.run("cachesrv", "invite", "--state-dir", rig.state)
    rig.env |= {"CODEDCACHE_INVITE": invite.out, "CODEDCACHE_HOME": str(rig.folder / "none")}
    await rig.sync(*range(4))
    before = lab.server.tx_bytes()
    report = await rig.deliver(names)
    counted = lab.server.tx_bytes() - before
    # Ethernet, IP and UDP add 42 bytes to each 1,472; the rest is handshakes and TCP's own.
    assert counted == pytest.approx(report["wire_bytes"] * 1514 / 1472, rel=0.015)
    assert counted < 1.07 * 2 / 3 * 8 * MIB
    assert report["unicast_bytes"] == 0
    assert invite.out.strip() not in rig.server.err + rig.server.out


@pytest.mark.parametrize("mtu", [1280, 1400, 9000])
async def test_datagrams_fit_the_mtu(rig, lan, mtu):
    lab, names = lan(2, mtu=mtu), rig.fill(2, 2 * MIB)
    await rig.serve("--clients", 2)
    report = await rig.deliver(names)
    assert (report["unicast_bytes"], lab.fragments()) == (0, 0)
    assert report["multicast_bytes"] < MIB * (1 + 36 / (mtu - 63)) + 12 * mtu


async def test_the_smallest_mtu_among_the_clients_counts(rig, lan):
    lab, names = lan(2), rig.fill(2, 2 * MIB)
    lab.clients[1].batch("ip", "link set dev eth0 mtu 1300")
    await rig.serve("--clients", 2)
    assert (await rig.deliver(names))["unicast_bytes"] == 0


@pytest.mark.parametrize(
    ("six", "group"), [(True, None), (False, "232.1.2.3:7000"), (True, "[ff35::8000:1]:7000")]
)
async def test_ipv6_and_source_specific_groups(rig, lan, six, group):
    lab, names = lan(2), rig.fill(2, 2 * MIB)
    host = lab.server.address6 if six else lab.server.address
    await rig.serve("--clients", 2, "--host", host, *(["--group", group] if group else []))
    report = await rig.deliver(names)
    assert (report["coded_bytes"], report["unicast_bytes"], lab.fragments()) == (MIB, 0, 0)


async def test_the_right_interface_is_used_among_several(rig, lan):
    lab, names = lan(2), rig.fill(2, MIB)
    for host in lab.hosts:
        host.batch(
            "ip",
            "link add name decoy up type veth peer name other",
            "link set dev other up",
            "address add 192.168.9.1/24 dev decoy",
            "route replace 224.0.0.0/4 dev decoy",
        )
    await rig.serve("--clients", 2)
    assert (await rig.deliver(names))["unicast_bytes"] == 0


async def test_loss_is_repaired_by_multicast(rig, lan):
    lab, names = lan(4), rig.fill(4, 8 * MIB)
    await rig.serve("--clients", 4, "--max-rate", "100M")
    lab.set_loss(0.1)
    report = await rig.deliver(names)
    assert report["unicast_bytes"] == 0
    assert 0.03 < report["repair_bytes"] / report["coded_bytes"] < 0.2
    assert all(client["datagrams_lost"] > 100 for client in report["clients"])


async def test_small_receive_buffers_do_not_overflow(rig, lan):
    _, names = lan(2), rig.fill(2, 16 * MIB)
    await rig.serve("--clients", 2)
    report = await rig.deliver(names, "--receive-buffer", "208KiB")
    # A client that waits for a core seems farther away, and so is sent more than its buffer takes.
    assert report["repair_bytes"] + report["unicast_bytes"] < 0.15 * report["coded_bytes"]


async def test_a_client_that_hears_no_multicast_finishes_over_tcp(rig, lan):
    lab, names = lan(2), rig.fill(2, 4 * MIB)
    await rig.serve("--clients", 2, "--group", "239.255.7.7:7007")
    lab.block_multicast(1)
    joins = await rig.join_all(names)
    await rig.finish(joins, names)
    (report,) = await until(rig.reports)
    assert [client["tcp_fallback"] for client in report["clients"]] == [False, True]
    assert report["unicast_bytes"] == 2 * MIB
    assert "239.255.7.7:7007" in joins[1].err
    assert "firewall" in joins[1].err


async def test_multicast_stops_and_comes_back(rig, lan):
    lab, names = lan(2), rig.fill(2, 32 * MIB)
    await rig.serve("--clients", 2, "--max-rate", "20M")
    joins = await rig.join_all(names)
    await until(lambda: disk_bytes(rig.out(1)))
    lab.block_multicast(1)
    await joins[1].says("continuing over TCP")
    lab.unblock_multicast(1)
    await joins[1].says("Back on multicast")
    await rig.finish(joins, names)


async def test_a_far_slower_client_is_moved_to_tcp(rig, lan):
    lab, names = lan(4), rig.fill(4, 12 * MIB)
    await rig.serve("--clients", 4)
    await rig.sync(*range(4))
    lab.shape_server("100M")
    lab.shape_client(3, "8M")
    report = await rig.deliver(names)
    assert [client["tcp_fallback"] for client in report["clients"]] == [False] * 3 + [True]


async def test_a_rebooted_machine_gets_its_id_back(rig, lan):
    lab, names = lan(2), rig.fill(2, MIB)
    await rig.serve("--clients", 2)
    first = await rig.join(0, names[0])
    await rig.asked(0)
    lab.switch.batch("ip", "link set dev port0 nomaster")
    await first.kill()
    lab.clients[0].run("ss", "--kill", "--tcp", "state", "all")
    lab.switch.batch("ip", "link set dev port0 master br0")
    again = await (await rig.join(0, names[0])).says("waiting for the delivery")
    await rig.finish([again, await rig.join(1, names[1])], names)


async def test_a_deaf_client_is_placed_over_tcp_while_the_others_share(rig, lan):
    lab, names = lan(3), rig.fill(3, 4 * MIB)
    await rig.serve("--clients", 3, "--placement", "multicast")
    lab.block_multicast(2)
    await rig.sync(0, 1, 2)
    totals = (await rig.status())["totals"]
    by_tcp = totals["placement_bytes"] - totals["placement_multicast_bytes"]
    assert by_tcp == pytest.approx(6 * MIB, rel=0.05)
    lab.unblock_multicast(2)
    report = await rig.deliver(names, "--no-sync")
    assert (report["unicast_bytes"], report["uncached_bytes"]) == (0, 0)


async def test_it_moves_to_tcp_where_multicast_crawls_and_not_on_a_shared_slow_link(rig, lan):
    lab, names = lan(1), [rig.add("large", 24 * MIB), rig.add("small", 4 * MIB)]
    await rig.serve("--clients", 2, "--min-clients", 1)
    await rig.sync(0)
    lab.shape_server("6M")
    assert (await rig.deliver(names[1:]))["unicast_bytes"] == 0
    lab.shape_server("100M")
    lab.shape_multicast("6M")
    join = await rig.join(0, names[0])
    await rig.finish([join], names[:1])
    assert "TCP is faster than multicast" in join.err


async def test_a_room_moves_to_tcp_where_multicast_crawls(rig, lan):
    lab, names = lan(6), rig.fill(6, 12 * MIB)
    await rig.serve("--clients", 6)
    await rig.sync(*range(6))
    lab.shape_server("100M")
    lab.shape_multicast("6M")
    report = await rig.deliver(names)
    assert all(client["tcp_fallback"] for client in report["clients"])
    causes = {client["last_transport_cause"] for client in (await rig.status())["clients"]}
    assert causes == {Cause.TCP_IS_FASTER.value}
