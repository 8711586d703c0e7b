"""The titles that `run --pin` holds whole on this machine."""

import asyncio
import logging
from collections.abc import Callable, Sequence

import numpy as np

from cacheclient.cache import hints
from cacheclient.cache.disk import Disk
from cacheclient.cache.id_set import are_in, prefixes_of
from cacheclient.cache.store import Store
from cacheclient.catalogue.local import LocalCatalogue, Unavailable
from cacheclient.catalogue.titles import Selection
from cacheclient.connection.lookup import parse_demands
from cacheclient.placement.ranked import NO_RECORDS, prefixes_in
from codedcache import names
from codedcache.errors import UsageError
from codedcache.lists.ranked import RECORD, Records
from codedcache.segments import ID_BYTES, cut
from codedcache.titles.patterns import FollowedPatterns
from codedcache.wire.messages import MAX_PIN_REPORTS, File, PinReport, PinState

log = logging.getLogger(__name__)

PINS_NAMED = 5
"""Of the pinned files that don't fit, this many are named in a log, a page or a report."""


def parse_pins(texts: Sequence[str] | None) -> list[bytes] | None:
    """The patterns of `--pin`, or None if the option was left out."""
    if not texts:
        return None
    if "none" not in texts:
        return parse_demands(texts)
    if len(set(texts)) > 1:
        raise UsageError("--pin none clears all pins; write ./none for a file of that name.")
    return []


class Pins:
    """Owns the patterns of `--pin`, and the segments that they mean in the catalogue just now."""

    def __init__(self, given: Sequence[bytes] | None) -> None:
        """`given` is None to go on with the patterns that the cache remembers."""
        self.from_server: Sequence[bytes] = ()  # Those of the sites file, which add to its own.
        self.records: Records | None = None  # None until the catalogue has been read.
        self.unfit: list[bytes] = []  # The pinned files that the cache has no space for.
        self.has_earlier_editions = False  # Some of `records` wait to be replaced.
        self._given = given
        self._own = None if given is None else list(given)  # None until `load` has read them.
        self._selections: dict[bytes, Selection] = {}  # By pattern.
        self._followed = FollowedPatterns()
        self._disk: Disk | None = None
        self._files: list[File] = []

    @property
    def patterns(self) -> list[bytes]:
        """Empty until its own are known, since the server's alone would unpin those."""
        return [] if self._own is None else list(dict.fromkeys([*self._own, *self.from_server]))

    def load(self, store: Store) -> None:
        """Has the cache remember the given patterns, or takes those that it remembers."""
        settings, self._disk = store.settings, store.disk
        self._followed = FollowedPatterns(hints.followed_pins(store.disk))
        if self._given is None:
            self._own = list(map(names.as_bytes, settings.pins))
        elif settings.pins or self._given:
            settings.set(pins=list(map(names.as_text, self._given)))
        if not self.patterns:
            self.records, self._selections = NO_RECORDS, {}
            self._save_followed([])

    async def resolve(
        self, catalogue: LocalCatalogue, is_stored: Callable[[bytes], bool | None]
    ) -> None:
        """Looks the patterns up. `records` stays the same object unless the segments differ.

        If space is short, the first pattern goes first. An edited file's earlier edition comes
        last, and stays until the new one is stored.
        """
        if self._own is None:
            return
        patterns = self.patterns
        try:
            found = await catalogue.select(patterns, self._followed)
        except Unavailable:
            return
        await asyncio.to_thread(self._save_followed, patterns)
        selections = dict(zip(patterns, found, strict=True))
        for pattern, (own_files, matches) in selections.items():
            if not matches and self._selections.get(pattern, Selection([], True)).matches:
                origin = "--pin" if pattern in self._own else "The sites file's pin"
                rest = "any more; the files that have moved stay pinned" if own_files else "yet"
                text = names.as_text(pattern)
                log.warning("%s '%s' matches no file in the library %s.", origin, text, rest)
        self._selections = selections
        files = {file.name: file for each in found for file in each.files}
        earlier = [
            file
            for name, file in catalogue.earlier_editions.items()
            if name in files and is_stored(file.ids) is not False and not is_stored(files[name].ids)
        ]
        self._files, self.has_earlier_editions = list(files.values()), bool(earlier)
        records = await asyncio.to_thread(
            records_of, [*self._files, *earlier], catalogue.segment_bytes
        )
        if self.records is None or self.records.tobytes() != records.tobytes():
            self.records = records

    def note_fitting(self, records: Records, fitting: int) -> None:
        """Placement has found space for that many of these segments."""
        unfit = []
        if fitting < len(records):
            ids = prefixes_of(b"".join(file.ids for file in self._files))
            left_out = np.cumsum([0, *are_in(np.sort(prefixes_in(records[fitting:])), ids)])
            ends = np.cumsum([0, *(len(file.ids) // ID_BYTES for file in self._files)])
            unfit = [self._files[at].name for at in np.flatnonzero(np.diff(left_out[ends]))]
        if unfit and unfit != self.unfit:
            named = ", ".join(map(names.as_text, unfit[:PINS_NAMED]))
            more = f" and {len(unfit) - PINS_NAMED:,} more" if len(unfit) > PINS_NAMED else ""
            log.warning("The cache has no space for these pinned files: %s%s.", named, more)
        self.unfit = unfit

    def reports(self, is_stored: Callable[[bytes], bool | None]) -> tuple[PinReport, ...]:
        """How each pattern stands. If there are too many, those with a trouble come first."""
        unfit, reports = set(self.unfit), []
        for pattern, (files, matches) in self._selections.items():
            if not matches:
                state = PinState.MOVED if files else PinState.UNMATCHED
            elif any(file.name in unfit for file in files):
                state = PinState.TOO_LARGE
            else:
                is_held = is_stored(b"".join(file.ids for file in files))
                state = PinState.HELD if is_held else PinState.ON_ITS_WAY
            reports.append(PinReport(pattern, state.value))
        if len(reports) > MAX_PIN_REPORTS:
            reports.sort(key=lambda report: -list(PinState).index(PinState(report.state)))
        return tuple(reports[:MAX_PIN_REPORTS])

    def _save_followed(self, patterns: Sequence[bytes]) -> None:
        self._followed.keep_only(patterns)
        if self._followed.take_changed() and self._disk:
            hints.save_followed_pins(self._disk, self._followed.to_record())


def records_of(files: Sequence[File], segment_bytes: int) -> Records:
    """The segments of these files in order, each once."""
    ids = np.frombuffer(b"".join(file.ids for file in files), f"V{ID_BYTES}")
    records = np.empty(len(ids), RECORD)
    sizes = (size for file in files for size in cut(file.size, segment_bytes))
    records["id"], records["size"] = ids, np.fromiter(sizes, np.uint32, len(ids))
    return records[np.sort(np.unique(prefixes_in(records), return_index=True)[1])]
