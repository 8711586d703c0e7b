"""Options that last from one start to the next, so that leaving one out changes nothing.

They are the ones that caches and invites depend on. `stored_plan` keeps those of the scheme.
"""

import logging
import os
from dataclasses import replace
from pathlib import Path

from cachesrv.setup.settings import NONE, Settings
from cachesrv.setup.state import State

log = logging.getLogger(__name__)

_OF_THE_HOST = "interface", "group", "ttl"  # These are forgotten when --host changes.
_OTHERS = "host", "extra_clients", "prefer", "popularity", "viewers", "whole", "sites"


class Remembered:
    """The options of the last start, from the state folder. The server saves them once it runs."""

    def __init__(self, state: State) -> None:
        self._state = state
        self._record = state.read("options") or {}
        if not self._record and (address := state.address()):  # 1.0 stored only the address.
            self._record = {"host": address[0]}

    def complete(self, given: Settings) -> Settings:
        """The settings with remembered values for those left out."""
        same_host = given.host in (None, self._record.get("host"))
        names = (*_OTHERS, *_OF_THE_HOST) if same_host else _OTHERS
        values = {name: getattr(given, name) for name in names}
        values = {name: self._record.get(name) if x is None else x for name, x in values.items()}
        for name in "interface", "group", "popularity", "sites":
            if name in values and str(values[name]).lower() in (NONE, ""):
                values[name] = None
        for name in "popularity", "sites":
            values[name] = values[name] and os.path.abspath(values[name])
        for name in "prefer", "whole":
            values[name] = [x for x in values[name] or () if x not in (NONE, "")]
        return replace(given, **values)

    def has_served(self, library: Path) -> bool:
        """Whether this path has worked before, so that its absence is no typing mistake."""
        known = self._record.get("library")
        return known == os.path.abspath(library) if known else self._state.index_path.exists()

    def has_listened(self, settings: Settings) -> bool:
        same = (getattr(settings, name) == self._record.get(name) for name in ("host", "interface"))
        return bool(self._record) and all(same)

    def get(self, name: str) -> object:
        return self._record.get(name)

    def save(self, settings: Settings, library: Path) -> None:
        values = {name: getattr(settings, name) for name in (*_OTHERS, *_OF_THE_HOST)}
        path, before = os.path.abspath(library), self._record.get("library")
        if before and before != path:
            log.warning(
                "The library was %s, and is now %s. Caches will free the shares of files that "
                "it lacks: a one-off `sync` at once, and others after a day.",
                before,
                path,
            )
        self._state.update("options", values | {"library": path})
