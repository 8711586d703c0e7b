"""A disk that hangs."""

import threading
from concurrent.futures import ThreadPoolExecutor

import pytest

from cacheclient.cache import disk as disk_module
from cacheclient.cache.disk import Disk
from codedcache.errors import DiskError
from codedcache.wire.messages import DiskState


async def test_a_disk_is_away_for_as_long_as_a_call_hangs(tmp_path, monkeypatch):
    monkeypatch.setattr(disk_module, "SILENT_SECONDS", 0.01)
    disk, started, released = Disk(tmp_path), threading.Event(), threading.Event()
    with ThreadPoolExecutor(1) as thread:
        call = thread.submit(lambda: started.set() or released.wait(90))
        started.wait(90)
        with pytest.raises(DiskError, match="does not answer"):
            await disk.wait_for(call)
        state = disk.look()
        released.set()
    assert (state, disk.look()) == (DiskState.AWAY, DiskState.WORKING)
