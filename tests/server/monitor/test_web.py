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
        **{"viewers": 0, "recent_plays": 0, "version": "1.3.0", "clock_error": 0, "pins": []},
        **{
            "hindrance": None,
            "attention": [],
            "silent": False,
            "held_bytes": 5,
            "lacking_bytes": 0,
        },
        **fields,
    }


def room(clients):
    totals = dict.fromkeys(["deliveries", "rounds", "coded_bytes", "repair_bytes"], 0)
    totals |= {"unicast_bytes": 0, "uncoded_bytes": 0, "placement_bytes": 30 * MIB}
    totals |= {"delivered_bytes": 100 * MIB, "wire_bytes": 20 * MIB}
    usage = {"plays": 9, "played_bytes": 100 * MIB, "link_bytes": 20 * MIB}
    usage |= {"top_files_bytes": 45 * MIB, "saved_bytes": 80 * MIB}
    usage |= {"saved_against_top_files_bytes": 25 * MIB}
    never = {"titles": 1, "bytes": MIB, "largest": [{"name": HOSTILE, "bytes": MIB}]}
    library = {"files": 24, "bytes": 900 * MIB, "never_played": never}
    library["most_requested"] = [{"name": HOSTILE, "requests": 6.9}]
    return {
        **{"time": NOW, "state": "delivering", "placing": False, "warnings": []},
        **{"plan": {"cache": "1/2"}, "library": library, "usage": usage},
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
        assert figures == ["8.0 Mbit/s", "48.0 Mbit/s", "6.0×", "80.0 MiB"]
        assert await browser.texts(".titles dl > *") == [HOSTILE, "7 plays", HOSTILE, "1.0 MiB"]
        columns = [
            await browser.texts(f".{x}") for x in ("name", "doing", "what", "placed", "loss")
        ]
        assert list(zip(*columns, strict=True)) == [
            (HOSTILE, "Fetching · 25%", f"{HOSTILE} and 2 more", "100%", "1.2% loss"),
            ("pc-1", "Watching", "", "99%", "Over TCP"),
            ("pc-2", "Offline for 2 h", "1 file failed, 2 waiting", "100%", ""),
        ]
        assert await browser.texts("#problems td") == ["pc-2", HOSTILE, "failed", problem["cause"]]
        status["warnings"] = [f"{HOSTILE} is shut out; run `cacheclient pair`."]
        status["totals"]["placement_bytes"] = 81 * MIB
        await browser.shows("#warnings", f"{HOSTILE} is shut out; run cacheclient pair.")
        balance = await browser.texts("#balance-label, #balance")
        assert balance == ["Of that, still to earn back", "1.0 MiB"]
        assert await browser.errors() == []
    await browser.shows("#stale", "does not answer")
    assert await browser.texts(".doing, #census") == ["Not known"] * 4


async def test_a_thousand_sites_are_searched_and_sorted_on_a_phone(browser):
    name = "saint-marys-primary-school-of-the-northern-district-{}".format
    machines = [
        machine(x, name=name(x), recent_plays=x % 700, disk_cause=None) for x in range(1000)
    ]
    machines[900] |= {"attention": ["Silent for over a day"], "silent": True, "online": False}
    machines[800] |= {"pins": [{"pattern": HOSTILE, "state": "too large"}], "clock_error": -90_000}
    async with serve_page(lambda: room(machines), "127.0.0.1", 0) as port:
        await browser.open(f"http://127.0.0.1:{port}/", width=340, height=640)
        await browser.shows("#census", "1 needs attention · 999 of 1,000 online")
        await browser.shows("#machines li", name(900))
        assert await browser.value("all('.name').every((x) => x.scrollWidth <= x.clientWidth)")
        assert not await browser.overflows()
        await browser.click("#next")
        await browser.shows("#position", "101–200 of 1,000")
        await browser.click("option[value=plays]")
        await browser.shows("#machines li", name(699))
        await browser.click("#search")
        await browser.press("District 800")
        await browser.shows("#position", "1–1 of 1")
        await browser.shows(".notes", f"Clock 1 day slow\nPin {HOSTILE}: too large")
        await browser.value("scrollTo(0, 9999)")
    await browser.shows("#stale", "as it was at")
    assert await browser.value("q('#stale').getBoundingClientRect().top") >= 0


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
