"""`plays.sqlite`, the file of the record of plays. Everything here blocks.

It uses SQLite's rollback journal, so reading it needs no space and no right to write.
"""

import json
import logging
import sqlite3
from collections.abc import Callable, Iterator, Mapping
from contextlib import closing, contextmanager
from dataclasses import dataclass, field
from operator import add
from pathlib import Path
from typing import Any, NamedTuple

from cachesrv.plays.register import KnownTitle
from codedcache.errors import StorageError

log = logging.getLogger(__name__)

FORMAT = 1
KEPT_DAYS = 400
CARRIED_DAY = 0
"""Stands for the days of the counts that release 1.2 stored. A real day is a date's ordinal."""
KEPT_RUNS = 50_000
"""This many of the boxes' runs have their last batch remembered: 25 for each of 2,000 sites."""
_BUSY_SECONDS = 10
"""A report holds the file for a second or two at a time."""
_MOST_BYTES = 1 << 53
"""Whatever a box claims, the sum of its claims fits a row."""
FIGURES = "plays", "played_bytes", "link_bytes", "top_files_bytes"


def _sums(table: str, column: str) -> str:
    """A table that follows `plays`, so that a year's report or ranking reads few rows."""
    figures, plus = ", ".join(FIGURES), ", ".join(f"{x} = {x} + excluded.{x}" for x in FIGURES)

    def trigger(event: str, amount: str) -> str:
        amounts = ", ".join(amount.format(x) for x in FIGURES)
        return (
            f"CREATE TRIGGER {table}_{event} AFTER {event} ON plays BEGIN "
            f"INSERT INTO {table} VALUES (new.day, new.{column}, {amounts}) "
            f"ON CONFLICT (day, {column}) DO UPDATE SET {plus}; END;"
        )

    return (
        f"CREATE TABLE {table} (day, {column}, {figures}, PRIMARY KEY (day, {column})) "
        f"WITHOUT ROWID; {trigger('insert', 'new.{}')} {trigger('update', 'new.{0} - old.{0}')}"
    )


def _into_totals(event: str, amount: str) -> str:
    """The totals outlast the days that are dropped. Carried counts have faded, and are no plays."""
    factors = {"plays": f"(new.day != {CARRIED_DAY})"}
    sums = ", ".join(f"{x} = {x} + ({amount.format(x)}) * {factors.get(x, 1)}" for x in FIGURES)
    return (
        f"CREATE TRIGGER totals_{event} AFTER {event} ON plays BEGIN UPDATE totals SET {sums}; END;"
    )


_TABLES = f"""
    CREATE TABLE titles (number INTEGER PRIMARY KEY, key, name, mtime_ns);
    CREATE TABLE sites (number INTEGER PRIMARY KEY, name UNIQUE);
    CREATE TABLE days (day INTEGER PRIMARY KEY, age);
    CREATE TABLE plays (day, site, title, {", ".join(FIGURES)}, PRIMARY KEY (day, site, title))
        WITHOUT ROWID;
    {_sums("site_days", "site")}
    {_sums("title_days", "title")}
    CREATE TABLE totals ({", ".join(FIGURES)});
    INSERT INTO totals VALUES (0, 0, 0, 0);
    {_into_totals("insert", "new.{}")}
    {_into_totals("update", "new.{0} - old.{0}")}
    CREATE TABLE renditions (key INTEGER PRIMARY KEY, age);
    CREATE TABLE batches (run UNIQUE, number);
    CREATE TABLE notes (name PRIMARY KEY, json);
"""
_ADD_PLAYS = """
    INSERT INTO plays VALUES (?1, (SELECT number FROM sites WHERE name = ?2), ?3, ?4, ?5, ?6, ?7)
    ON CONFLICT (day, site, title) DO UPDATE SET
        plays = plays + ?4, played_bytes = played_bytes + ?5, link_bytes = link_bytes + ?6,
        top_files_bytes = max(top_files_bytes, min(top_files_bytes + ?7, ?8))
"""


class Figures(NamedTuple):
    plays: float = 0
    played_bytes: int = 0
    link_bytes: int = 0
    top_files_bytes: int = 0  # What the link would carry if the site held the top titles whole.
    most_top_files_bytes: int = 0  # Such a site would fetch a title at most once a day.

    def plus(self, later: "Figures") -> "Figures":
        """For one site, title and day."""
        plays, played, link, top_files, _ = map(add, self, later)
        most = max(self.most_top_files_bytes, later.most_top_files_bytes)
        return Figures(plays, min(played, _MOST_BYTES), link, min(top_files, most), most)


@dataclass
class Changes:
    """What has yet to be written. An age is a reading of the clock in `codedcache.system.age`."""

    plays: dict[tuple[int, str, int], Figures] = field(default_factory=dict)  # Day, site, title.
    days: dict[int, float] = field(default_factory=dict)  # The age of each one's latest play.
    titles: dict[int, KnownTitle] = field(default_factory=dict)
    renditions: dict[int, float] = field(default_factory=dict)  # When each was played, by key.
    batches: dict[bytes, int] = field(default_factory=dict)  # The last that each run has sent.
    notes: dict[str, Any] = field(default_factory=dict)

    def __bool__(self) -> bool:
        return any(vars(self).values())

    def add(self, key: tuple[int, str, int], figures: Figures, age: float) -> None:
        self.plays[key] = figures.plus(self.plays[key]) if key in self.plays else figures
        self.days[key[0]] = max(age, self.days.get(key[0], age))

    def extend(self, later: "Changes") -> None:
        for key, figures in later.plays.items():
            self.add(key, figures, later.days[key[0]])
        for name in "titles", "renditions", "batches", "notes":
            getattr(self, name).update(getattr(later, name))


class PlaysDatabase:
    """One thread at a time may call it. Every method may raise StorageError."""

    def __init__(self, path: Path, is_owner: bool = True) -> None:
        """Only the server is the owner, and may set a damaged file aside."""
        self.path, self._is_owner = path, is_owner

    def has_tables(self) -> bool:
        return bool(self.query("SELECT 1"))

    def query(self, sql: str) -> list[Any]:
        """A file that is not there has no rows."""
        if self.path.exists():
            with self._connection() as database:
                return database.execute(sql).fetchall() if self._format(database) else []
        return []

    def load(self) -> Changes:
        """All but the plays themselves."""
        if self.has_tables():
            with self._connection() as database:
                rows = database.execute
                return Changes(
                    titles={number: KnownTitle(*x) for number, *x in rows("SELECT * FROM titles")},
                    batches=dict(rows("SELECT run, number FROM batches ORDER BY rowid")),
                    notes={name: json.loads(text) for name, text in rows("SELECT * FROM notes")},
                )
        return Changes()

    def totals(self) -> Figures:
        return Figures(*next(iter(self.query("SELECT * FROM totals")), ()))

    def played_titles(self) -> set[int]:
        return {x for (x,) in self.query("SELECT DISTINCT title FROM title_days WHERE plays")}

    def write(self, changes: Changes, for_a_new_file: Callable[[], Changes]) -> Figures:
        """Returns the new totals."""
        with self._connection() as database, database:
            database.execute("BEGIN IMMEDIATE")
            if not self._format(database):
                for statement in _statements(f"{_TABLES} PRAGMA user_version = {FORMAT};"):
                    database.execute(statement)
                _write(database, for_a_new_file())
            _write(database, changes)
            return Figures(*database.execute("SELECT * FROM totals").fetchone())
        raise StorageError(f"{self.path} was damaged, and is made anew.")

    def days(self) -> list[tuple[int, float, float]]:
        """Each day with its age and its plays, from the oldest on."""
        plays = "SELECT total(plays) FROM site_days WHERE day = days.day"
        return self.query(f"SELECT day, age, ({plays}) FROM days ORDER BY age")

    def weighted(
        self, for_titles: Mapping[int, float], for_sites: Mapping[int, float]
    ) -> tuple[dict[int, float], dict[str, float]]:
        """The plays of each title and of each site, with these weights for the days."""

        def sums(table: str, column: str, weights: Mapping[int, float]) -> str:
            pairs = ", ".join(f"({day}, {x!r})" for day, x in weights.items()) or "(NULL, 0)"
            return (
                f"SELECT {column}, total(plays * column2) AS plays FROM (VALUES {pairs}) "
                f"CROSS JOIN {table} ON day = column1 GROUP BY {column}"
            )

        of_sites = sums("site_days", "site", for_sites)
        named = f"SELECT name, plays FROM ({of_sites}) JOIN sites ON number = site"
        return dict(self.query(sums("title_days", "title", for_titles))), dict(self.query(named))

    def renditions_since(self, age: float) -> set[int]:
        return {key for (key,) in self.query(f"SELECT key FROM renditions WHERE age >= {age!r}")}

    def prune(self, renditions_before: float, absent: set[int]) -> set[int]:
        """Keeps the latest days. Of the absent titles, it drops and returns those with no plays."""
        with self._connection() as database, database:
            if not self._format(database):
                return set()
            old = f"SELECT day FROM days ORDER BY age DESC LIMIT -1 OFFSET {KEPT_DAYS + 1}"
            for table in "plays", "site_days", "title_days", "days":
                database.execute(f"DELETE FROM {table} WHERE day IN ({old})")
            database.execute("DELETE FROM renditions WHERE age < ?", (renditions_before,))
            recent = f"SELECT rowid FROM batches ORDER BY rowid DESC LIMIT {KEPT_RUNS}"
            database.execute(f"DELETE FROM batches WHERE rowid NOT IN ({recent})")
            played = database.execute("SELECT DISTINCT title FROM title_days") if absent else ()
            unplayed = absent.difference(title for (title,) in played)
            database.executemany("DELETE FROM titles WHERE number = ?", zip(unplayed))
            return unplayed
        return set()

    @contextmanager
    def _connection(self) -> Iterator[sqlite3.Connection]:
        """A damaged file is set aside, and the caller's block then ends early."""
        try:
            if not self.path.exists():
                self.path.touch(0o600)
            with closing(sqlite3.connect(self.path, timeout=_BUSY_SECONDS)) as database:
                yield database
        except (sqlite3.OperationalError, OSError) as error:
            cause = getattr(error, "strerror", None) or error
            raise StorageError(f"Can't use {self.path}: {cause}.") from None
        except (sqlite3.DatabaseError, ValueError) as error:
            if not self._is_owner:
                raise StorageError(f"{self.path} is damaged ({error}).") from None
            aside = self.path.with_suffix(".damaged")
            try:
                self.path.replace(aside)
            except OSError as failure:
                raise StorageError(f"Can't use {self.path}: {failure.strerror}.") from None
            log.warning("%s is damaged (%s), so it becomes %s.", self.path, error, aside.name)

    def _format(self, database: sqlite3.Connection) -> int:
        (found,) = database.execute("PRAGMA user_version").fetchone()
        if found not in (0, FORMAT):
            raise StorageError(
                f"{self.path} has format {found}, and this release reads format {FORMAT}; "
                "upgrade codedcache or use another --state-dir."
            )
        return int(found)


def _statements(script: str) -> Iterator[str]:
    """`executescript` would end the transaction."""
    statement = ""
    for part in script.split(";"):
        if sqlite3.complete_statement(statement := f"{statement}{part};"):
            yield statement
            statement = ""


def _write(database: sqlite3.Connection, changes: Changes) -> None:
    titles = ((number, *title) for number, title in changes.titles.items())
    database.executemany("REPLACE INTO titles VALUES (?, ?, ?, ?)", titles)
    sites = dict.fromkeys(site for _, site, _ in changes.plays)
    database.executemany("INSERT OR IGNORE INTO sites (name) VALUES (?)", zip(sites))
    database.executemany(
        "INSERT INTO days VALUES (?, ?) "
        "ON CONFLICT (day) DO UPDATE SET age = max(age, excluded.age)",
        changes.days.items(),
    )
    database.executemany(_ADD_PLAYS, ((*key, *figures) for key, figures in changes.plays.items()))
    database.executemany("REPLACE INTO renditions VALUES (?, ?)", changes.renditions.items())
    database.executemany("REPLACE INTO batches VALUES (?, ?)", changes.batches.items())
    notes = ((name, json.dumps(value)) for name, value in changes.notes.items())
    database.executemany("REPLACE INTO notes VALUES (?, ?)", notes)
