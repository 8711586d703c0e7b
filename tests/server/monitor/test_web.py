"""The operator's page in Chromium, and the metrics' port, over a made-up status."""

from contextlib import closing

import pytest

from cachesrv.monitor.metrics import serve_metrics
from cachesrv.monitor.web import serve_page
from codedcache.system.web_limits import OPERATOR_LIMITS
from rig import MIB, until
from tests.client.gateway.browser import chromium, missing
from tests.client.gateway.support import Client

NOW = 1_700_000_000
HOSTILE = "<img src=x onerror=alert(1)>"


def sent_files(**fields):
    return {"verified": 0, "waiting": 0, "failed": 0, "problems": []} | fields


def machine(number, **fields):
    return {
        **{"id": number, "name": f"pc-{number}", "paired": True, "address": "192.0.2.9"},
        **{"online": True, "last_seen": NOW, "placed": 1.0, "viewing": False, "orders": 0},
        **{"fetching": [], "fetching_count": 0, "wanted_bytes": 0, "delivered_bytes": 0},
        **{"loss": None, "transport": None, "last_transport": None, "sent_files": sent_files()},
        **{"disk": "away", "disk_cause": "Not mounted.", "unfit_pins": 0, "unfit_pin_names": []},
        **fields,
    }


def room(clients):
    totals = dict.fromkeys(["deliveries", "rounds", "coded_bytes", "repair_bytes"], 0)
    totals |= {"unicast_bytes": 0, "uncoded_bytes": 0, "placement_bytes": 30 * MIB}
    totals |= {"delivered_bytes": 100 * MIB, "wire_bytes": 20 * MIB}
    totals |= {"saved_bytes": 80 * MIB, "net_saved_bytes": 50 * MIB}
    return {
        **{"time": NOW, "state": "delivering", "placing": False, "warnings": []},
        **{"plan": {"cache": "1/2"}, "library": {"files": 24, "bytes": 900 * MIB}},
        **{"bits_per_second": 8_000_000, "unicast_bits_per_second": 48_000_000},
        **{"refused_connections": 0, "totals": totals, "clients": clients},
        "clients_out_of_range": [],
    }


@pytest.fixture(scope="module")
def _chromium():
    with chromium() as browser:
        yield browser


@pytest.fixture
def browser(_chromium, require):
    require(missing("chromium", "chromedriver"))
    return _chromium


async def test_the_page_follows_the_room(browser):
    fetching = {"fetching": [f"films/{HOSTILE}"], "fetching_count": 3, "loss": 0.012}
    problem = {"order": 1, "name": HOSTILE, "state": "failed", "cause": f"{HOSTILE} differs."}
    sent = sent_files(waiting=2, failed=1, problems=[problem])
    status = room(
        [
            machine(0, name=HOSTILE, wanted_bytes=8, delivered_bytes=2, **fetching),
            machine(1, viewing=True, last_transport="tcp", placed=0.999),
            machine(2, online=False, last_seen=NOW - 7300, orders=2, sent_files=sent),
            machine(3, online=False, last_seen=None, name=None, paired=False, placed=None),
        ]
    )
    async with serve_page(lambda: status, "127.0.0.1", 0) as port:
        await browser.open(f"http://127.0.0.1:{port}/")
        await browser.shows("#census", "2 of 3 online · 2 fetching · 2 fully placed · 1 free id")
        figures = await browser.texts(".figures dd")
        assert figures == ["8.0 Mbit/s", "48.0 Mbit/s", "6.0×", "50.0 MiB"]
        columns = [
            await browser.texts(f".{x}") for x in ("name", "doing", "what", "placed", "loss")
        ]
        assert list(zip(*columns, strict=True)) == [
            (HOSTILE, "Fetching · 25%", f"{HOSTILE} and 2 more", "100%", "1.2% loss"),
            ("pc-1", "Watching", "", "99%", "Over TCP"),
            ("pc-2", "Seen 2 h ago", "1 file failed, 2 waiting", "100%", ""),
        ]
        assert await browser.texts("#problems td") == ["pc-2", HOSTILE, "failed", problem["cause"]]
        status["warnings"] = [f"{HOSTILE} hears no multicast."]
        status["totals"]["net_saved_bytes"] = -MIB
        await browser.shows("#warnings", status["warnings"][0])
        assert await browser.texts("#net-label, #net") == [
            "Placement not yet earned back",
            "1.0 MiB",
        ]
        assert await browser.errors() == []
    await browser.shows("#warnings", "does not answer")


async def test_a_hundred_machines_fit_a_screen_and_a_phone(browser):
    status = room([machine(number, name="a-long-name" * 6) for number in range(100)])
    async with serve_page(lambda: status, "127.0.0.1", 0) as port:
        await browser.open(f"http://127.0.0.1:{port}/", width=1920, height=1080)
        await browser.shows("#census", "100 of 100")
        assert await browser.value("all('#machines li')[99].getBoundingClientRect().bottom") < 1080
        await browser.open(f"http://127.0.0.1:{port}/", width=340)
        await browser.shows("#census", "100 of 100")
        assert not await browser.overflows()


async def test_the_page_is_guarded_and_changes_nothing():
    async with serve_page(lambda: room([]), "127.0.0.1", 0) as port:
        with closing(Client(port)) as client:
            assert (await client.get("/api/status")).status == 200
            assert (await client.get("/api/status", host="other.test")).status == 403
            assert (await client.get("/api/status", origin="http://other.test")).status == 403
            assert (await client.get("/api/status", "POST")).status == 405


async def test_metrics_answer_any_name_through_a_crowd_of_idle_connections():
    async with serve_metrics(
        lambda: room([machine(0, sent_files=sent_files(failed=3))]), "127.0.0.1", 0
    ) as port:
        with closing(Client(port)) as client:
            idle = [(await client.connect())[0] for _ in range(249)]
            answer = await client.get("/metrics", host="cache.school.test")
            assert b"\ncodedcache_send_bytes_per_second 1e+06\n" in answer.body
            assert b'\ncodedcache_client_disk{id="0",state="away"} 1.0\n' in answer.body
            assert b'\ncodedcache_client_files_failed{id="0"} 3.0\n' in answer.body
            assert b"pc-0" not in answer.body
            await until(
                lambda: sum(not each.at_eof() for each in idle) < OPERATOR_LIMITS.connections, 10
            )
