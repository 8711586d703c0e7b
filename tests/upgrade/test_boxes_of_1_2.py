"""A fleet of 1.2 is upgraded one machine at a time, from either end."""

import pytest

from rig import KIB, packs, poll


@pytest.mark.parametrize("first", ["server", "box"])
async def test_a_box_keeps_all_that_it_holds_and_plays_it_offline(rig, released, get, first):
    v1_2, options = released("1.2"), ["--pin", "pinned", "--max-cache", "5MB"]
    names = [rig.add("pinned", 300 * KIB), *rig.fill(8, 200 * KIB)]
    server = await v1_2.serve("--clients", 2, "--viewers", 2, "--whole", "file-0")
    await (await v1_2.keep_running(0, options=options))[0].stop()
    before = packs(rig.cache(0))

    for serving, running in (rig, v1_2) if first == "server" else (v1_2, rig), (rig, rig):
        await server.stop()
        server = await serving.serve()
        (run,) = await running.keep_running(0)
        assert "Hashed" not in server.err
        assert "Placing" not in run.err
        assert packs(rig.cache(0)) == before
        await run.stop()

    await server.stop()
    run = await (await rig.client("run", 0, "--http-port", 0)).serves_http()
    for name in names[:2]:
        answer = await poll(lambda name=name: get(run, f"files/{name}"), lambda x: x[0] != 503)
        assert answer == (200, (rig.library / name).read_bytes())
