"""The record of plays: what it counts, how counts fade, and what it outlasts."""

import sqlite3
from contextlib import closing

import pytest

from cachesrv.plays.database import KEPT_DAYS, Figures, PlaysDatabase
from cachesrv.plays.record import Moment, PlayRecord
from codedcache.errors import StorageError
from codedcache.wire import messages as m
from peers import catalogue, embedded, ending, invite_of, member
from ranked import catalogue_of

DAY = 86400


@pytest.fixture
def path(tmp_path):
    return tmp_path / "plays.sqlite"


def opened(path, now=0):
    record = PlayRecord(PlaysDatabase(path))
    record.weigh(now)
    return record


def query(path, sql):
    with closing(sqlite3.connect(path)) as database:
        return database.execute(sql).fetchall()


def test_a_site_can_report_only_so_many_plays_a_day(path):
    record = opened(path)
    record.add("a", 1, Figures(10**18), Moment(1, 0))
    assert 10_000 < (most := record.counts[1]) < 100_000
    for site in "ab":
        record.add(site, 2, Figures(5), Moment(1, 0))
    record.add("a", 3, Figures(10**18), Moment(1, DAY / 2))
    assert record.counts == {1: most, 2: 5, 3: most // 2}


def test_counts_fade_by_age_whatever_the_date_and_outlast_a_restart(path):
    record = opened(path)
    record.add("a", 1, Figures(80), Moment(700_000, 0))
    record.add("b", 2, Figures(10), Moment(5, 14 * DAY))
    record.save()
    again = opened(path, 28 * DAY)
    assert again.counts == pytest.approx({1: 20, 2: 5})
    assert again.site_counts == pytest.approx({"a": 20, "b": 5})
    assert again.most_played() == list(again.counts.items())
    again.weigh(14 * DAY, most=10)
    assert again.total == pytest.approx(10)


def test_a_batch_counts_once_across_restarts_and_failed_saves(path):
    def send(record, number):
        record.add_batch(b"run", number, [("a", 1, Figures(1, 100))], Moment(1, 0))

    send(record := opened(path), 0)
    path.mkdir()
    with pytest.raises(StorageError, match="Can't use"):
        record.save()
    path.rmdir()
    for number in 0, 1:
        send(record, number)
    record.save()
    send(record, 2)  # The server is killed before it saves this one.
    record = opened(path)
    for number in 1, 2, 2:
        send(record, number)
    record.save()
    for table in "plays", "site_days", "title_days":
        assert query(path, f"SELECT plays, played_bytes FROM {table}") == [(3, 300)]


def test_it_keeps_only_the_latest_days_and_the_titles_that_they_name(path):
    record = opened(path)
    numbers = record.number_titles(catalogue_of({b"early": 1, b"late": 1}))
    for day in range(1, 500):
        title = numbers[b"early" if day < 50 else b"late"]
        record.add("a", title, Figures(1), Moment(day, day * DAY))
    record.prune(500 * DAY, set(numbers.values()))
    for table in "plays", "site_days", "title_days", "days":
        assert query(path, f"SELECT count(*), max(day) FROM {table}") == [(KEPT_DAYS + 1, 499)]
    assert [title.name for title in opened(path).titles.known.values()] == [b"late"]


def test_a_damaged_file_is_set_aside_and_a_later_format_is_refused(path, caplog):
    record = opened(path)
    record.number_titles(catalogue_of({b"a": 1}))
    record.save()
    path.write_bytes(b"rot" * 5000)
    record.add("a", 1, Figures(1), Moment(1, 0))
    with pytest.raises(StorageError, match="made anew"):
        record.save()
    record.save()
    assert opened(path).counts_by_name() == {b"a": 1}
    assert path.with_suffix(".damaged").read_bytes().startswith(b"rot")
    query(path, "PRAGMA user_version = 7")
    with pytest.raises(StorageError, match="format 7"):
        opened(path)


async def test_a_box_of_1_2_counts_a_title_once_and_at_its_size(rig):
    course = [rig.add(f"course/{name}", 10) for name in ("index.html", "a.css", "b.js")]
    rig.add("film.mp4", 100)
    async with embedded(rig) as server:
        box = await member(invite_of(rig), "view")
        for name in course:
            box.send(m.Plays((name.encode(),), (2,)))
        box.send(m.Plays((b"film.mp4", b"gone"), (7, 9)))
        await catalogue(box)
        assert server.status()["library"]["most_requested"] == [
            {"name": "film.mp4", "requests": 7},
            {"name": "course", "requests": 2},
        ]
        box.send(m.Plays((b"film.mp4",), ()))
        assert "a count for each name" in str(await ending(box))
    rows = query(rig.state / "plays.sqlite", "SELECT plays, played_bytes FROM plays")
    assert sorted(rows) == [(2, 60), (7, 700)]


@pytest.mark.parametrize("when", ["at the start", "at a review"])
def test_damage_ends_nothing_and_the_counts_in_memory_go_on_ranking(path, when):
    record = opened(path)
    now = record.clock.now().seconds
    record.add("a", 1, Figures(50), Moment(1, now))
    record.save()
    path.write_bytes(b"rot" * 5000)
    if when == "at the start":
        assert opened(path).counts == {}
    record.weigh(now)
    record.add("a", 1, Figures(2), Moment(1, now))
    record.save()
    record.weigh(now)
    assert record.counts == {1: pytest.approx(52, rel=0.01)}


def test_no_claims_are_too_large_to_save(path):
    record = opened(path)
    record.add_batch(b"run", 0, 10_000 * [("a", 1, Figures(1, 1 << 50))], Moment(1, 0))
    record.save()
    assert 0 < record.totals.played_bytes < 1 << 63
