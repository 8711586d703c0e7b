"""Makes a server's state and a full cache for a library of tiny segments, with the product's code.

python -m benchmarks.large.prepare plan STATE CLIENTS SEGMENT_BYTES
python -m benchmarks.large.prepare cache STATE LIBRARY CACHE
python -m benchmarks.large.prepare requests STATE LIBRARY SECONDS_UNTIL_REVIEW
"""

import asyncio
import os
import random
import sys
import time
from collections.abc import Iterator
from itertools import islice
from pathlib import Path

from cacheclient.cache import packs
from cacheclient.cache.client_plan import open_client_plan
from cacheclient.cache.folder import PACKS, CacheFolder
from cachesrv.library.scan import library_sizes
from cachesrv.placement.lineup import REVIEW_SECONDS
from cachesrv.setup.settings import Settings
from cachesrv.setup.state import State
from cachesrv.setup.stored_plan import keep_plan
from codedcache.names import as_text
from codedcache.segments import cut, digest
from codedcache.system.age import AgeReading
from codedcache.wire.messages import Share, Welcome

_PACKS_AT_ONCE = 20_000
_RESTED_SECONDS = 3600


def store_plan(state: State, clients: int, segment_bytes: int) -> None:
    state.lock().release()
    stored = keep_plan(state, Settings(clients=clients, cache=f"1/{clients}"), {}, {})
    state.write("plan", stored._replace(segment_bytes=segment_bytes).to_record())


async def fill_cache(state: State, library: Path, cache: CacheFolder) -> None:
    """Gives client 0 its true share of every segment, each in a pack of its own as a large one."""
    stored = keep_plan(state, Settings(), {}, {})
    cache.set_owner(state.fingerprint(), 0)
    welcome = Welcome(stored.plan.to_spec(), stored.segment_bytes, "", 0, "")
    client_plan = open_client_plan(cache, welcome, 0)
    await client_plan.build()
    client_plan.store.refresh()

    def each_pack() -> Iterator[packs.Pack]:
        for name, size in library_sizes(library).items():
            with open(library / as_text(name), "rb") as file:
                for data in map(file.read, cut(size, stored.segment_bytes)):
                    yield packs.pack_shares([Share(digest(data), client_plan.share_of(data))])

    remaining = each_pack()
    while some := list(islice(remaining, _PACKS_AT_ONCE)):
        client_plan.store.files.write(client_plan.shares.area, some)
    # The store lists again any folder that changed in the last minute, which a rested cache lacks.
    for folder in cache.folder.glob(f"{PACKS}/*/*"):
        os.utime(folder, (time.time() - _RESTED_SECONDS,) * 2)
    client_plan.store.refresh()


def store_requests(state: State, library: Path, seconds_until_review: float) -> None:
    """Every file has been requested, and the later half so much more that it passes the earlier.

    The counts are stored as release 1.2 did, so the server takes them into its record of plays.
    """
    names, chance = sorted(map(as_text, library_sizes(library))), random.Random(1)
    earlier, later = names[: len(names) // 2], names[len(names) // 2 :]
    counts = {name: chance.uniform(3, 4) for name in earlier}
    counts |= {name: chance.uniform(10, 20) for name in later}
    now = AgeReading.resume(None)
    record = {"counts": counts, "reviewed": counts, "clock": now, "given": digest(b"[]").hex()}
    reviewed_at = now.seconds - REVIEW_SECONDS + seconds_until_review
    state.write("requests", record | {"order": earlier, "reviewed_at": int(reviewed_at)})


if __name__ == "__main__":
    step, folder, first, second = sys.argv[1:]
    if step == "plan":
        store_plan(State(Path(folder)), int(first), int(second))
    elif step == "cache":
        asyncio.run(fill_cache(State(Path(folder)), Path(first), CacheFolder(Path(second))))
    else:
        store_requests(State(Path(folder)), Path(first), float(second))
