"""The sites of a running server: each machine's figures from the sites file, and its column."""

import json
from collections.abc import Mapping, Sequence
from contextlib import suppress
from typing import Any

from cachesrv.members.roster import Roster
from cachesrv.planning.columns import assign_columns
from cachesrv.planning.demand import ListedFleet, PlannedSite
from cachesrv.planning.sites_file import Disk, SiteRow, disk_bytes, disk_text
from cachesrv.setup.stored_plan import StoredPlan
from codedcache.errors import UsageError
from codedcache.names import as_bytes, as_text
from codedcache.scheduling.columns import column_of
from codedcache.segments import digest
from codedcache.units import parse_share
from codedcache.wire.machine_names import name_key


class Sites:
    """Owns the last good rows of the sites file, and which column each id has. It does no I/O.

    A machine's column is its id modulo K, unless the plan has moved it. So a listed site has a
    column waiting for it, and pairing gives its box an id in that column. Without a sites file
    there are no rows, and no machine has figures of its own.
    """

    def __init__(self, stored: StoredPlan, roster: Roster, record: Mapping[str, Any]) -> None:
        """`record` is from `to_record`."""
        self.rows: dict[str, SiteRow] = {}  # By the key of the name.
        self.problem = ""  # What is wrong with the file as it is now.
        self._stored, self._roster, self._K = stored, roster, stored.plan.K
        # By id. A box that was never listed has a row with no name.
        self._figures = {int(x): row for x, row in _read_figures(record.get("figures"))}
        planned = stored.listed.planned if stored.listed else ()
        self._row_columns = {name_key(site.name): site.column for site in planned}
        self._planned = {name_key(x.name): SiteRow(x.name, x.viewers, x.disk, ()) for x in planned}
        self._smallest: SiteRow  # Of the rows, once there are any.
        self._plan_key = digest(json.dumps(stored.to_record()).encode())[:16].hex()
        if record.get("plan") == self._plan_key:
            with suppress(TypeError, ValueError, KeyError, AttributeError):
                self._row_columns = {key: int(x) % self._K for key, x in record["columns"].items()}
        self._loads = _loads_of_a_viewer(planned)
        self._record: dict[str, Any] | None = None

    def column(self, client: int) -> int:
        return self._stored.moved.get(client, column_of(client, self._K))

    def is_moved(self, client: int) -> bool:
        return client in self._stored.moved

    def figures(self, client: int) -> SiteRow | None:
        return self._figures.get(client) if self.rows else None

    def disk(self, client: int) -> Disk | None:
        return row.disk if (row := self.figures(client)) else None

    def is_listed(self, client: int) -> bool:
        return name_key(self._roster.name(client) or "") in self.rows

    def unpaired(self) -> list[str]:
        """The names of the rows that no box has paired under."""
        paired = self._roster.ids_by_name()
        return [row.name for key, row in self.rows.items() if key not in paired]

    def update(self, rows: Sequence[SiteRow], library_bytes: int) -> None:
        """Takes the rows of a good file. No machine changes its column."""
        self.rows, self.problem = {name_key(row.name): row for row in rows}, ""
        self._row_columns = {key: x for key, x in self._row_columns.items() if key in self.rows}
        if rows:
            total = max(1, library_bytes)
            self._smallest = min(rows, key=lambda x: (disk_bytes(x.disk, total), x.viewers))
        for client in self._roster.machines:
            self.note_machine(client)
        new = [key for key in self.rows if key not in self._row_columns]
        columns = self._best_columns([self.rows[key] for key in new])
        self._row_columns.update(zip(new, columns, strict=True))
        self._record = None

    def note_machine(self, client: int) -> None:
        """Call when a machine has paired or connected, before anything depends on its figures."""
        if (key := name_key(self._roster.name(client) or "")) in self.rows:
            self._figures[client], self._row_columns[key] = self.rows[key], self.column(client)
        elif self.rows and client not in self._figures:
            unlisted = self._smallest._replace(name="", pins=())
            self._figures[client] = self._planned.get(key, unlisted)
        self._record = None

    def forget(self, client: int) -> None:
        self._figures.pop(client, None)
        self._record = None

    def choose_id(self, name: str, free: Sequence[int]) -> int:
        """The lowest of the free ids that lies in the column for a box of that name."""
        column = self._row_columns.get(name_key(name))
        if column is None:
            (column,) = self._best_columns([self._smallest])
        fitting = (x for x in free if column_of(x, self._K) == column == self.column(x))
        return next(fitting, free[0])

    def as_they_are(self, base_disk: Disk) -> ListedFleet:
        """Today's rows in today's columns."""
        sites = (
            PlannedSite(row.name, row.viewers, row.disk, self._row_columns[key])
            for key, row in self.rows.items()
        )
        return ListedFleet(tuple(sites), base_disk)

    def to_record(self) -> dict[str, Any]:
        self._record = self._record or {
            "rows": [_row_record(row) for row in self.rows.values()],
            "figures": [[client, _row_record(row)] for client, row in self._figures.items()],
            "plan": self._plan_key,
            "columns": dict(self._row_columns),
        }
        return self._record

    def _best_columns(self, rows: Sequence[SiteRow]) -> list[int]:
        taken = [(x, self._load(self.rows[key])) for key, x in self._row_columns.items()]
        taken += [
            (self.column(client), self._load(row))
            for client, row in self._figures.items()
            if not self.is_listed(client)
        ]
        return assign_columns(list(map(self._load, rows)), self._K, taken)

    def _load(self, row: SiteRow) -> float:
        return row.viewers * self._loads.get(row.disk, self._loads[None])


def stored_rows(record: Mapping[str, Any]) -> list[SiteRow]:
    """The last good rows. There are none if the record makes no sense."""
    with suppress(TypeError, ValueError, UsageError):
        return [_read_row(row) for row in record.get("rows", ())]
    return []


def _loads_of_a_viewer(planned: Sequence[PlannedSite]) -> dict[Disk | None, float]:
    """By disk, as the planner found it. None has the mean, which stands for any other disk."""
    loads: dict[Disk | None, float] = {x.disk: x.load / x.viewers for x in planned if x.viewers}
    return loads | {None: 1 / (sum(site.viewers for site in planned) or 1)}


def _row_record(row: SiteRow) -> list[Any]:
    return [row.name, row.viewers, disk_text(row.disk), list(map(as_text, row.pins))]


def _read_row(fields: Any) -> SiteRow:
    name, viewers, disk, pins = fields
    return SiteRow(str(name), float(viewers), parse_share(disk), tuple(map(as_bytes, pins)))


def _read_figures(entries: Any) -> list[tuple[int, SiteRow]]:
    with suppress(TypeError, ValueError, UsageError):
        return [(int(client), _read_row(row)) for client, row in entries]
    return []
