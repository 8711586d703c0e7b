"""What the gateway gets from the box's catalogue, with the server near, far and gone."""

import asyncio

import pytest

from cacheclient.catalogue import local
from cacheclient.catalogue.local import Unavailable
from codedcache.errors import ProtocolError
from codedcache.lists.catalogue import CatalogueItem
from codedcache.titles.patterns import FollowedPatterns
from codedcache.wire import messages as m


async def listed(catalogue, folder=b"", query=""):
    return [item.name for item in (await catalogue.browse(folder, query, 0, 100)).items]


async def test_it_answers_after_a_restart_without_a_server(box, any_server):
    film = any_server.file("films/a.mp4", 700_500)
    any_server.put(film, "films/a.fr.srt", "films/a.d/x", "films/b.mp4", "notes")
    any_server.put(CatalogueItem(b"empty", empty_folder=True))
    async with box.connected(any_server):
        pass
    catalogue = await box.restart()
    assert await catalogue.file(film.name) == film
    assert catalogue.segment_bytes == any_server.segment_bytes
    assert await catalogue.file(b"films") is None
    assert await listed(catalogue) == [b"empty", b"films", b"notes"]
    assert await listed(catalogue, query="MP4") == [film.name, b"films/b.mp4"]
    assert await catalogue.files([film.name, b"films", b"zz"]) == {film.name: film}
    assert (await catalogue.titles_around(film.name)).name_of(b"films/a.fr.srt") == film.name
    selections = await catalogue.select([b"*.mp4", b"notes", b"none"], FollowedPatterns())
    chosen = [file.name for each in selections for file in each.files]
    assert chosen == [film.name, b"films/a.fr.srt", b"films/b.mp4", b"notes"]


async def test_without_a_catalogue_it_gives_the_cause(box, server, monkeypatch):
    monkeypatch.setattr(local, "_UNKNOWN_SECONDS", 0)
    server.put("a")
    async with box.connected(server):
        pass
    box.retry.cause = "No server answers."
    catalogue = await box.restart(fingerprint=b"another server")
    with pytest.raises(Unavailable, match="No server answers"):
        await catalogue.file(b"a")


async def test_a_change_shows_in_the_next_answer_even_if_it_was_not_pushed(box, any_server):
    any_server.put("a", "b")
    async with box.connected(any_server) as catalogue:
        new = any_server.file("a", 5, version=1)
        any_server.put(new, push=False)
        assert await catalogue.file(b"a") == new
        any_server.put("c", push=False)
        assert await catalogue.file(b"c")
        del any_server.items[b"b"]
        any_server.put("renamed", push=False)
        assert await listed(catalogue) == [b"a", b"c", b"renamed"]
        assert await catalogue.file(b"b") is None


async def test_a_change_is_followed_unasked(box, any_server):
    async with box.connected(any_server) as catalogue:
        before = box.changes
        any_server.put("a")
        catalogue.library_changed()
        await box.until(lambda: box.changes > before)
        assert list(await catalogue.files([b"a"])) == [b"a"]


async def test_a_name_that_is_not_served_gives_the_cause_and_its_last_version(box, any_server):
    rewritten, away = any_server.file("a"), any_server.file("disk/deep/b")
    any_server.put(rewritten, away)
    async with box.connected(any_server) as catalogue:
        before = box.changes
        any_server.put(
            CatalogueItem(b"a", rewritten, settling=True),
            CatalogueItem(b"new", settling=True),
            CatalogueItem(b"disk", problem=m.Problem(b"disk", "not mounted", True)),
        )
        catalogue.library_changed()
        await box.until(lambda: box.changes > before)
        for name, cause, last in [
            (b"a", "still writing", rewritten),
            (b"new", "still writing", None),
            (away.name, "not mounted", away),
            (b"disk/other", "not mounted", None),
        ]:
            with pytest.raises(Unavailable, match=cause) as raised:
                await catalogue.file(name)
            assert raised.value.last_version == last
            assert raised.value.is_settling == (cause == "still writing")
        assert await listed(catalogue) == [b"disk", b"a"]


async def test_concurrent_requests_share_a_question(box, server):
    server.put("a")
    async with box.connected(server) as catalogue:
        server.heard.clear()
        server.faded = True
        files = await asyncio.gather(*(catalogue.file(b"a") for _ in range(50)))
        assert files == [server.file("a")] * 50
        assert len(server.heard) == 1


async def test_over_a_long_round_trip_only_an_unknown_name_waits(box, any_server, monkeypatch):
    monkeypatch.setattr(local, "_SHORT_ROUND_TRIP", 0.01)
    any_server.round_trip = 0.02
    any_server.put("a")
    async with box.connected(any_server) as catalogue:
        any_server.put(any_server.file("a", version=1), "b", push=False)
        assert await catalogue.file(b"a") == any_server.file("a")
        assert await catalogue.file(b"b") == any_server.file("b")


async def test_an_answer_that_nobody_waited_for_still_counts(box, any_server, monkeypatch):
    monkeypatch.setattr(local, "_SHORT_ROUND_TRIP", 0)
    monkeypatch.setattr(local, "_IDLE_QUESTION_SECONDS", 0)
    any_server.put(CatalogueItem(b"a", any_server.file("a")))
    async with box.connected(any_server) as catalogue:
        before, any_server.items = box.changes, {}
        any_server.put("renamed", push=False)
        assert await catalogue.file(b"a")
        await box.until(lambda: box.changes > before)
        assert await catalogue.file(b"a") is None


async def test_on_a_faded_link_an_unknown_name_is_given_up(box, server, monkeypatch):
    monkeypatch.setattr(local, "_UNKNOWN_SECONDS", 0.01)
    server.put("a")
    async with box.connected(server) as catalogue:
        server.faded = True
        assert await catalogue.file(b"b") is None


async def test_a_new_plan_cuts_the_files_anew(box, any_server):
    any_server.put(any_server.file("a", 1500))
    async with box.connected(any_server):
        pass
    any_server.segment_bytes = 100
    any_server.put(any_server.file("a", 1500))
    async with box.connected(any_server) as catalogue:
        assert len((await catalogue.file(b"a")).ids) == 15 * 32
        assert catalogue.segment_bytes == 100


@pytest.mark.parametrize(
    "bad", [m.File(b"../x", 0, 0, False, b""), m.File(b"x", 5000, 0, False, bytes(32))]
)
async def test_a_bad_catalogue_is_refused_and_the_last_one_stays(box, any_server, bad, caplog):
    any_server.put("a")
    async with box.connected(any_server):
        pass
    any_server.put(bad)
    if any_server.level == 1:
        with pytest.raises(ProtocolError):
            async with box.connected(any_server):
                pass
    else:
        async with box.connected(any_server, until=lambda: "last one" in caplog.text) as catalogue:
            assert await listed(catalogue) == [b"a"]
    assert await listed(await box.restart()) == [b"a"]


@pytest.mark.parametrize(
    "message",
    [m.Blocks(bytes(32), ()), m.CatalogueRoot(bytes(32), (), True), m.Found((), (), False)],
)
async def test_an_answer_to_no_question_is_refused(box, any_server, message):
    with pytest.raises(ProtocolError):
        async with box.connected(any_server):
            any_server.post(message)
            await box.until(box.driver.done)
