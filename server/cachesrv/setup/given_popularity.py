"""The counts of --popularity, which go on meaning the same titles from one start to the next."""

import logging
from pathlib import Path

from cachesrv.planning.demand import PlannedLibrary
from cachesrv.planning.popularity import read_popularity, stored_counts
from cachesrv.setup.state import State
from codedcache.errors import UsageError
from codedcache.names import as_text
from codedcache.segments import digest
from codedcache.system.files import table_file

log = logging.getLogger(__name__)


class GivenPopularity:
    """They are stored, so that the server still starts after the file has been moved, and so that
    an unchanged file still ranks the titles that have been renamed since."""

    def __init__(
        self, path: str | Path | None, is_remembered: bool, library: PlannedLibrary, state: State
    ) -> None:
        """`is_remembered` says that the last start had the same path."""
        self.counts: dict[bytes, float] = {}  # By the titles' names.
        self._state, self._digest = state, ""
        if not path:
            return
        record = state.read_if_intact("popularity") or {}
        try:
            with table_file(Path(path), "the popularity file") as data:
                self._digest = digest(data).hex()
            if is_same := record.get("digest") == self._digest:
                self.counts = stored_counts(record)
            names, titles = library.file_names, library.titles
            self.counts = read_popularity(Path(path), names, titles, warn=not is_same) | self.counts
        except UsageError as error:
            if not self.counts and not (is_remembered and record):
                raise
            if library.sizes and not self.counts:
                log.warning("%s Its counts from the last start are used.", error)
            self.counts = library.titles.counts(stored_counts(record).items())
            self._digest = record.get("digest", "")

    def save(self) -> None:
        if self.counts:
            counts = {as_text(name): count for name, count in self.counts.items()}
            self._state.update("popularity", {"counts": counts, "digest": self._digest})
