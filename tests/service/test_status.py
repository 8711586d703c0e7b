"""Status and metrics of a server that is left running."""

import socket
import urllib.request

from prometheus_client.parser import text_string_to_metric_families

from rig import MIB, until


async def test_status_and_metrics_show_the_savings_across_restarts(rig):
    names = rig.fill(2, 2 * MIB)
    await rig.serve("--clients", 2)
    report = await rig.deliver(names)
    await rig.server.stop()
    with socket.create_server(("127.0.0.1", 0)) as free:
        port = free.getsockname()[1]
    await rig.serve("--metrics-port", port)
    totals = (await rig.status())["totals"]
    assert totals["saved_bytes"] == 4 * MIB - report["wire_bytes"]
    assert 4 * MIB < totals["saved_bytes"] - totals["net_saved_bytes"] < 4.1 * MIB
    direct = urllib.request.build_opener(urllib.request.ProxyHandler({}))
    with direct.open(f"http://127.0.0.1:{port}/metrics") as page:
        families = list(text_string_to_metric_families(page.read().decode()))
    values = {sample.name: sample.value for family in families for sample in family.samples}
    assert values["codedcache_wire_bytes_total"] == report["wire_bytes"]
    watch = await rig.start("cachesrv", "status", "--state-dir", rig.state, "--watch")
    await until(lambda: watch.out.count("Played 4.0 MiB") > 1)
    await watch.stop()
