"""When the server scans its library for a client that asks."""

from cacheclient import fetch
from cachesrv import Server
from cachesrv.library.folder import Library
from rig import KIB


async def test_one_slow_scan_of_a_small_library_hides_no_new_file(rig, monkeypatch):
    real_scan = Library.scan

    def scan_on_a_busy_machine(library):
        real_scan(library)
        library.scan_seconds = 1000

    monkeypatch.setattr(Library, "scan", scan_on_a_busy_machine)
    rig.add("d/old", KIB)
    options = {"state_dir": rig.state, "port": 0, "settle": 0, "max_wait": 0}
    async with Server(rig.library, clients=2, **options) as server:
        own = {"id": 0, "invite": server.invite, "out": rig.out(0), "cache_dir": rig.cache(0)}
        await fetch("d", **own)
        rig.add("d/new", KIB)
        result = await fetch("d", **own)
    assert [file["name"] for file in result["files"]] == ["d/new", "d/old"]
