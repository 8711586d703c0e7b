"""An import from start to end: finding out what the cache should hold, and filling it."""

import asyncio
import logging
import time
from collections import Counter
from collections.abc import Sequence
from contextlib import suppress
from dataclasses import replace
from pathlib import Path
from typing import Any

from cacheclient.cache.client_plan import ClientPlan, open_client_plan
from cacheclient.cache.folder import CacheFolder, default_folder
from cacheclient.cache.import_lock import importing
from cacheclient.cache.space import OverBudget
from cacheclient.cache.store import Store, open_store
from cacheclient.connection.access import Access, find_invite
from cacheclient.connection.connection import Connection, Retry, persist
from cacheclient.connection.lookup import find
from cacheclient.importing.filling import Filler, Verdict
from cacheclient.importing.sources import Journal, Source, check_folders, find_sources
from cacheclient.placement.assignment import Assignment, load_assignment
from cacheclient.placement.list_reader import stored_records
from cacheclient.placement.pins import records_of
from cacheclient.placement.placement import Placement
from cacheclient.placement.ranked import RankedCopy
from cacheclient.placement.shortfall import find_shortfall
from codedcache.errors import CodedCacheError
from codedcache.lists.ranked import Records
from codedcache.system import command
from codedcache.system.progress import Progress

log = logging.getLogger(__name__)

_JOURNAL_BYTES = 64 << 20
"""The journal is brought up to date after this much has been read, which takes about a second."""
_SERVER_SECONDS = 5
"""With a stored list to go by, it waits only this long for the server."""
_FILES_NAMED = 10
"""Of the files with each verdict but the good one, the log names this many."""
_SKIPPED = {
    Verdict.DAMAGED: "%s is damaged or out of date, so only its intact parts are used.",
    Verdict.FOREIGN: "%s has nothing that is in the library now.",
}


def import_folders(access: Access, folders: Sequence[Path], progress: Progress) -> dict[str, Any]:
    """Returns the fields of `import --json`."""
    started = time.monotonic()
    check_folders(folders)
    if not (invite := find_invite(access.invite)):
        raise CodedCacheError("This machine knows no server; run `cacheclient pair INVITE` first.")
    cache = CacheFolder(access.cache_dir or default_folder(invite.fingerprint, access.client))
    cache.check_owner(invite.fingerprint, access.client)
    store = open_store(cache)
    client_plan, ranked, assignment = command.run(_find_assignment(access, store, progress))
    with importing(cache.folder):
        sources, errors = find_sources(folders, cache.folder)
        store.refresh()
        store.budget.measure(ranked.summary.budget)
        pins = assignment.pins
        shortfall = find_shortfall(client_plan, ranked, pins, whole=True, at_once=False)
        lacking, unfit_bytes = shortfall.lacking, 0
        if shortfall.is_limited_here:
            unfit_bytes = shortfall.offered_bytes - shortfall.wanted_bytes
            log.warning("%s", shortfall.describe_limit(store.budget.own_limit_name))
        filler = Filler(client_plan, ranked.records, lacking, assignment.welcome.segment_bytes)
        lines = ranked.summary._replace(held=0), None if pins is None else pins.tobytes()
        journal = Journal(cache.folder, repr((client_plan.shares.area, lines)).encode())
        verdicts = Counter({Verdict.UNREADABLE: len(errors)})
        for error in errors:
            _warn_unreadable(error.filename, error)
        try:
            _fill(filler, sources, journal, verdicts, progress)
        except OverBudget:
            log.warning("The cache has reached --max-cache, so the import ends here.")
        except KeyboardInterrupt:
            log.info("What was imported stays; run the same command again to go on.")
            raise
        journal.remove()
    missing_bytes = max(0, sum(each.size for each in lacking) - filler.imported_bytes)
    return {
        "cache_dir": str(cache.folder),
        "imported_bytes": filler.imported_bytes,
        "cached_bytes": store.cached_bytes,
        "lacking_bytes": missing_bytes + unfit_bytes,
        **{f"{verdict}_files": verdicts[verdict] for verdict in Verdict},
        "seconds": round(time.monotonic() - started, 4),
    }


async def _find_assignment(
    access: Access, store: Store, progress: Progress
) -> tuple[ClientPlan, RankedCopy, Assignment]:
    """From the server if it answers, and otherwise as it was last stored."""
    stored = await asyncio.to_thread(load_assignment, store.disk)

    async def ask(connection: Connection) -> tuple[Assignment, Records]:
        placement = Placement(connection, progress)
        await placement.claim()
        ranked = await placement.declare(needs_list=True)
        assert ranked
        pins = await _pinned(connection, stored.pins if stored else None)
        assignment = Assignment(connection.welcome, ranked.summary, pins)
        await asyncio.to_thread(assignment.save, store.disk)
        return assignment, ranked.records

    if access.timeout is None and stored:
        access = replace(access, timeout=_SERVER_SECONDS)
    try:
        assignment, records = await persist(access, "join", ask, Retry(quiet=True))
    except CodedCacheError as error:
        store.disk.require()
        found = stored and stored_records(
            store.ranked_blocks, stored.summary.root, stored.welcome.segment_bytes
        )
        if not stored or found is None:
            raise CodedCacheError(
                f"This box has no list of what to hold yet, and can't get one. {error}"
            ) from None
        log.info("Going by the list that the server last sent. %s", error)
        assignment, records = stored, found
    client_plan = open_client_plan(store.cache, assignment.welcome, access.client)
    await client_plan.build()
    return client_plan, RankedCopy(records, assignment.summary), assignment


async def _pinned(connection: Connection, known: Records | None) -> Records | None:
    """Those that `run` last knew of. Before its first start, the sites file may have some."""
    welcome = connection.welcome
    if known is not None or not welcome.pins:
        return known
    files = (await find(connection, welcome.pins, strict=False)).files
    return await asyncio.to_thread(records_of, files, welcome.segment_bytes)


def _fill(
    filler: Filler,
    sources: Sequence[Source],
    journal: Journal,
    verdicts: Counter[Verdict],
    progress: Progress,
) -> None:
    total, done, noted = sum(source.size for source in sources), 0, 0
    unnoted: list[tuple[Source, str]] = []

    def on_read(size: int) -> None:
        nonlocal done
        progress("Importing", done := done + size, total)

    for source in sources:
        before, verdict = done, None
        with suppress(ValueError):
            verdict = Verdict(journal.verdict(source) or "")
        try:
            if not verdict:
                unnoted.append((source, verdict := filler.take(source, on_read)))
        except OSError as error:
            _warn_unreadable(source.path, error)
            verdict = Verdict.UNREADABLE
        verdicts[verdict] += 1
        if verdict in _SKIPPED and verdicts[verdict] <= _FILES_NAMED:
            log.warning(_SKIPPED[verdict], source.path)
        on_read(before + source.size - done)
        if done - noted >= _JOURNAL_BYTES:
            filler.store()
            journal.add(unnoted)
            unnoted, noted = [], done
    filler.store()


def _warn_unreadable(path: object, error: OSError) -> None:
    log.warning("Cannot read %s: %s.", path, error.strerror)
