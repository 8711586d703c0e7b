"""Chores of a running server: following its secret, sites and disks, and saving its records."""

import asyncio
import logging
import os
import time
from collections.abc import Callable, Iterator
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager
from pathlib import Path
from typing import Any

from cachesrv.members.admission import Admission
from cachesrv.members.room import Room
from cachesrv.planning.sites_file import SiteRow, disk_bytes, parse_sites
from cachesrv.setup.state import State
from codedcache.errors import StorageError, UsageError
from codedcache.system.files import disk_space, table_file
from codedcache.units import counted, format_size
from codedcache.wire.machine_names import name_key

log = logging.getLogger(__name__)

_SECRET_SECONDS = 0.5
"""How often the invite's secret is read, so a rotated one shuts machines out within this time."""
_DISK_SECONDS = 1
_SITES_SECONDS = 0.5
_LEAST_FREE_BYTES = 1 << 20
"""A disk with less space counts as full, since even the records of a small room may not fit."""
_SAVE_SECONDS = {"orders": 0.5, "totals": 5, "machines": 30, "tiers": 30, "sites": 2, "health": 2}
"""The seconds of changes to each record that a crash may lose."""
_MACHINES_A_SECOND = 30
"""A record with an entry for each machine waits a second for each this many. A large fleet's health
always changes, and is then written at about 10 kB a second."""
_SAVE_PLAYS_SECONDS = 1
"""Boxes keep their plays until they are saved, so a crash loses only this much of the rest."""


async def follow_secret(state: State, admission: Admission, room: Room) -> None:
    """A secret that can't be read may have been rotated, so then nobody stays."""
    secrets = known = state.invite_secrets()
    while True:
        await asyncio.sleep(_SECRET_SECONDS)
        before = secrets
        try:
            secrets = state.invite_secrets()
        except StorageError as error:
            secrets = []
            if before:
                log.error("%s Nobody is let in until that is mended.", error)
        if secrets != before:
            if secrets and secrets != known:
                spared = ", unless they were paired" * (len(secrets) > 1)
                log.info("The invite has changed; clients with the old one are shut out%s.", spared)
            elif secrets:
                log.info("The secrets can be read again.")
            known = secrets or known
            admission.enforce(secrets)
            room.dispatcher.change_key()


async def follow_sites(path: Path, room: Room) -> None:
    """Takes each edit of the sites file, once it has rested, so that half a file is never taken."""

    def content() -> bytes | str:
        try:
            with table_file(path, "the sites file") as data:
                return data
        except UsageError as error:
            return str(error)

    def rows_or_problem() -> list[SiteRow] | UsageError | None:
        """None if the file has changed again."""
        try:
            with table_file(path, "the sites file") as data:
                return parse_sites(data) if data == seen else None
        except UsageError as error:
            return error

    seen: bytes | str | None = None
    taken = None
    while True:
        before, seen = seen, await asyncio.to_thread(content)
        if seen == before != taken and (rows := await asyncio.to_thread(rows_or_problem)):
            taken = seen
            _take_sites(rows, room)
        await asyncio.sleep(_SITES_SECONDS)


def _take_sites(rows: list[SiteRow] | UsageError, room: Room) -> None:
    sites = room.sites
    if isinstance(rows, UsageError):
        problem = f"{rows} The {counted(len(sites.rows), 'site')} from before stay in force."
        if problem != sites.problem:
            log.warning("%s", problem)
        sites.problem = problem
        return
    if sites.problem or rows != list(sites.rows.values()):
        _warn_of_shrunk_disks(rows, room)
        room.set_sites(rows)
        log.info("The sites file now lists %s.", counted(len(rows), "site"))
        for warning in sites_warnings(room):
            log.warning("%s", warning)


def _warn_of_shrunk_disks(rows: list[SiteRow], room: Room) -> None:
    """A wrong unit looks like this, and can be mended before the box frees anything."""
    for row in rows:
        earlier = room.sites.rows.get(name_key(row.name), row)
        before, now = (disk_bytes(each.disk, room.library_bytes) for each in (earlier, row))
        if 2 * now < before:
            text = "The disk of %s falls from %s to %s. Its box frees the rest after a day."
            log.warning(text, row.name, format_size(before), format_size(now))


def sites_warnings(room: Room) -> list[str]:
    """Names the boxes that the sites file lacks."""
    sites, roster = room.sites, room.roster
    unlisted = [x for x in sorted(roster.machines) if sites.figures(x) and not sites.is_listed(x)]
    gone = [x for x in unlisted if (row := sites.figures(x)) and row.name]
    kinds = {
        "No longer in the sites file, and kept at their last figures": gone,
        "Never in the sites file, and given the smallest site's figures": sorted(
            set(unlisted).difference(gone)
        ),
    }
    return [f"{kind}: {roster.labels(ids)}." for kind, ids in kinds.items() if ids]


async def follow_disks(room: Room, state_folder: Path, library: Path) -> None:
    """Warns of a full disk before a write fails on it. A library that is read-only may be full."""
    consequences = {
        state_folder: "Orders, pairings and totals can't be saved",
        library: "Files that are copied in may be cut short",
    }

    def warnings() -> list[str]:
        spaces = {x: disk_space(x) for x in consequences if os.access(x, os.W_OK)}
        return [
            f"The disk of {folder} is full. {consequences[folder]} until there is space."
            for folder, space in spaces.items()
            if space and space[0] < _LEAST_FREE_BYTES
        ]

    while True:
        before, room.disk_warnings = room.disk_warnings, await asyncio.to_thread(warnings)
        for warning in set(room.disk_warnings).difference(before):
            log.warning("%s", warning)
        await asyncio.sleep(_DISK_SECONDS)


class RecordSaver:
    """Writes each record when it has changed. A full disk costs a warning, and is tried again."""

    def __init__(self, state: State, room: Room) -> None:
        self._state = state
        self._room = room
        self._makers: dict[str, Callable[[], dict[str, Any]]] = {
            "totals": room.dispatcher.totals.as_dict,
            "orders": room.orders.to_record,
            "machines": room.roster.to_record,
            "health": room.health.to_record,
        }
        self._saved = {name: make() for name, make in self._makers.items()}
        if room.sites.rows:
            self._makers["sites"], self._saved["sites"] = room.sites.to_record, {}
        if (line := room.ranked_library.tiers.line).viewers:
            # The line may have been chosen already, so it is saved once in any case.
            self._makers["tiers"], self._saved["tiers"] = line.to_record, {}
        self._plays = room.ranked_library.plays
        self._failures: dict[str, str] = {}  # By record, why it could not be written.
        self._writer = ThreadPoolExecutor(1, "records")  # One, so that writes keep their order.
        self._plays_writer = ThreadPoolExecutor(1, "plays")  # So that no other waits for it.
        room.save = self.save_now

    async def keep(self) -> None:
        due = dict.fromkeys(self._makers, 0.0)
        while True:
            await asyncio.sleep(min(_SAVE_SECONDS.values()))
            self._room.note_connected()
            for name in [name for name in due if due[name] <= time.monotonic()]:
                if (record := self._makers[name]()) != self._saved[name] or name in self._failures:
                    spacing = len(record.get("machines", ())) / _MACHINES_A_SECOND
                    due[name] = time.monotonic() + max(_SAVE_SECONDS[name], spacing)
                    # Syncing to disk here would stall the multicast.
                    await asyncio.wrap_future(self._writer.submit(self._write, name, record))

    async def keep_plays(self) -> None:
        """Saves the record of plays, and then tells the boxes whose batches were in it."""
        room = self._room
        while True:
            await asyncio.sleep(_SAVE_PLAYS_SECONDS)
            self._room.record_link_bytes()
            answers = room.awaiting_save.copy()
            if await asyncio.wrap_future(self._plays_writer.submit(self._write_plays)):
                for member, answer in answers.items():
                    if room.awaiting_save.get(member) == answer:
                        member.channel.send(room.awaiting_save.pop(member))

    def save_now(self, name: str) -> None:
        """For what the operator or a client is about to be told is done. Raises StorageError."""
        record = self._makers[name]()
        # A write that is under way may yet change what is saved, so the writer compares.
        self._writer.submit(self._write_if_changed, name, record).result()

    def close(self) -> None:
        for name, make in self._makers.items():
            if (record := make()) != self._saved[name]:
                self._writer.submit(self._write, name, record)
        self._room.record_link_bytes()
        self._plays_writer.submit(self._write_plays)
        self._plays_writer.shutdown()
        self._writer.shutdown()

    def _write_plays(self) -> bool:
        """Returns whether all that was counted before the call is now on the disk."""
        with self._warning_on_failure("plays"):
            self._plays.save()
            return True
        return False

    def _write(self, name: str, record: dict[str, Any]) -> None:
        with self._warning_on_failure(name):
            self._write_if_changed(name, record)

    @contextmanager
    def _warning_on_failure(self, name: str) -> Iterator[None]:
        try:
            yield
        except StorageError as error:
            if not self._failures:
                log.warning("%s", error)
            self._failures[name] = str(error)
        else:
            self._failures.pop(name, None)
        self._room.save_failure = next(iter(self._failures.copy().values()), "")

    def _write_if_changed(self, name: str, record: dict[str, Any]) -> None:
        if record != self._saved[name]:
            self._state.write(name, record)
            self._saved[name] = record
