from hypothesis import given, settings
from hypothesis import strategies as st
from rich.cells import cell_len

from cachesrv.monitor.terminal import render

IDLE = {
    "online": True,
    "address": "192.0.2.1",
    "placed": 1.0,
    "fetching": [],
    "fetching_count": 0,
    "wanted_bytes": 0,
    "delivered_bytes": 0,
    "loss": None,
    "transport": None,
}
OFF = {"online": False, "address": None}
BUSY = {"fetching": ["film"], "fetching_count": 3, "wanted_bytes": 4, "delivered_bytes": 1}


def status(clients, **fields):
    totals = {"delivered": 2048, "wire": 1024, "saved": 1, "net_saved": -1, "placement": 2}
    return {
        "state": "idle",
        "plan": {"scheme": "mn", "K": len(clients), "cache": "1/2", "R": "2/3"},
        "library": {"files": 2, "bytes": 10},
        "bits_per_second": 0,
        "totals": {f"{name}_bytes": value for name, value in totals.items()},
        "clients": [IDLE | {"id": number} | client for number, client in enumerate(clients)],
        **fields,
    }


def lines(text):
    return [" ".join(line.split()) for line in text.splitlines()]


def test_the_status_of_a_server_without_names_or_times():
    shown = lines(render(status([BUSY, OFF])))
    assert "0 192.0.2.1 online 100% 25% film and 2 more" in shown
    assert "1 offline 100%" in shown
    assert "Delivered 2.0 KiB for 1.0 KiB on the wire." in shown


def test_names_times_orders_and_warnings():
    clients = [OFF | {"name": "pc\x1b", "last_seen": 800, "orders": 2}, OFF | {"placed": None}]
    shown = lines(render(status(clients, time=1000, warnings=["Look\nout."], placing=True)))
    assert shown[0].startswith("Placing")
    assert "0 pc\\x1b off, 3 min ago 100% 2 orders waiting" in shown
    assert "1 never ?" in shown
    assert "Warning: Look\\nout." in shown


def test_a_room_that_pairs_shows_its_machines_with_their_files_and_last_transport():
    problem = {"name": "a\n", "state": "failed", "cause": "It differs."}
    files = {"verified": 7, "waiting": 0, "failed": 1, "problems": [problem]}
    paired = {"name": "pc", "paired": True, "last_transport": "tcp", "sent_files": files}
    fields = status([paired, *23 * [OFF | {"placed": None}]], time=1000, bits_per_second=10**7)
    shown = lines(render(fields))
    assert shown[:2] == ["Idle.", "Library: 2 files, 10 B. Online: 1 of 1. Free ids: 23."]
    assert "0 pc 192.0.2.1 online 100% TCP sent files: 1 failed, 7 verified" in shown
    assert "pc failed a\\n It differs." in shown
    assert not any("never" in line for line in shown)


def test_machines_that_need_attention_come_first_and_the_rest_are_counted():
    clients = [{}] * 509 + [BUSY, OFF | {"orders": 1}, BUSY | {"loss": 0.2}]
    shown = lines(render(status(clients), (80, 24)))
    ids = [int(line.split()[0]) for line in shown if line[:1].isdigit()]
    assert ids[:4] == [511, 510, 509, 0]
    assert f"… and {512 - len(ids)} more: {512 - len(ids)} idle." in shown


texts = st.text("a 教😀\u0301\x1b\n\u202e", max_size=200)


@settings(derandomize=True, database=None, deadline=None, max_examples=60)
@given(st.integers(1, 512), texts, st.lists(texts, max_size=9), st.integers(1, 90))
def test_it_fits_any_screen(K, name, warnings, small):
    fields = status([BUSY | {"name": name, "fetching": [name]}] * K, warnings=warnings)
    for columns, height in ((small + 1, small), (80, 24)):
        shown = render(fields, (columns, height)).split("\n")
        assert len(shown) <= height
        assert all(line.isprintable() and cell_len(line) <= columns for line in shown)
    assert shown[-2].startswith("Delivered")
