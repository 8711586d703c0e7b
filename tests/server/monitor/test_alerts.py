"""The example's alert rules, run by promtool over the metrics that the server really gives."""

import json
import re
import subprocess
from contextlib import closing
from pathlib import Path

from cachesrv.monitor.metrics import serve_metrics
from tests.client.gateway.browser import missing
from tests.client.gateway.support import Client
from tests.server.monitor.test_web import machine, room

RULES = Path(__file__).parents[3] / "examples/alerts.yml"
ALERTS = {
    "CodedcacheBoxSilent": ({"id": "1"}, "The box with id 1 has been silent for over a day."),
    "CodedcacheBoxFailing": (
        {"id": "2", "state": "full"},
        "The disk of the box with id 2 is full.",
    ),
    "CodedcacheBoxOnTcp": (
        {"id": "3"},
        "Multicast does not serve the box with id 3, which so saves less.",
    ),
}


async def series(machines):
    async with serve_metrics(lambda: room(machines), "127.0.0.1", 0) as port:
        with closing(Client(port)) as client:
            text = (await client.get("/metrics")).body.decode()
    return dict(re.findall(r"^(codedcache_client_\S+) (\S+)$", text, re.MULTILINE))


async def test_each_troubled_box_gets_one_alert_which_clears(tmp_path, require):
    require(missing("promtool"))
    well = [machine(number, disk="working", last_transport="multicast") for number in range(4)]
    troubles = [
        {},
        {"silent": True, "online": False, "disk": "away", "last_transport": "tcp"},
        {"disk": "full"},
        {"last_transport": "tcp"},
    ]
    before = await series([each | trouble for each, trouble in zip(well, troubles, strict=True)])
    after = await series(well)

    def expected(name):
        labels, summary = ALERTS[name]
        return {
            "exp_labels": labels | {"severity": "warning"},
            "exp_annotations": {"summary": summary},
        }

    test = {
        "interval": "1m",
        "input_series": [
            {"series": x, "values": f"{before[x]}+0x90 {after[x]}+0x30"} for x in after
        ],
        "alert_rule_test": [
            {"eval_time": at, "alertname": name, "exp_alerts": [expected(name)] * (at == "80m")}
            for name in ALERTS
            for at in ("5m", "80m", "100m")
        ],
    }
    (path := tmp_path / "test.yml").write_text(
        json.dumps({"rule_files": [str(RULES)], "tests": [test]})
    )
    done = subprocess.run(["promtool", "test", "rules", path], capture_output=True, text=True)
    assert done.returncode == 0, done.stdout + done.stderr
