"""What `cachesrv send` is to send to whom, from its arguments or from the file of `--list`.

A list is carried out whole or refused. So whatever is left out of it (a title, another column) is
first checked for anything that looks like a file or a machine.
"""

import logging
import re
from collections.abc import Iterator
from pathlib import Path

from codedcache.errors import UsageError
from codedcache.names import MAX_NAME_BYTES, as_bytes, normalise
from codedcache.system.files import table_file
from codedcache.tables import (
    Table,
    TableRow,
    columns_of,
    heading_kind,
    heading_words,
    read_table,
)
from codedcache.units import counted, printable

log = logging.getLogger(__name__)

Row = tuple[str, str, bytes]
"""Where it came from, as the start of a message; its machines; and a name in the library."""

_HEADINGS = {
    "machine": (
        *("machine", "machines", "client", "clients", "computer", "computers", "pc", "pcs"),
        *("host", "hostname", "device", "workstation"),
    ),
    "recipient": ("to", "recipient"),
    "id": ("id",),
    "name": ("name",),
    "file": ("file", "files", "filename", "filenames", "document"),
    "folder": ("folder", "folders", "path"),
    "send": ("send",),
    "person": ("pupil", "student", "user", "username", "login", "surname", "teacher", "email"),
    "remark": ("note", "notes", "comment", "comments", "remark", "remarks"),
}
_DETAILS = "size", "date", "class", "owner", "author"
"""A heading that ends in one of these names neither machines nor files, however its cells look."""
_FILE_NAME = re.compile(r"[^@]*[^\s@](\.(?=\d?[A-Za-z])[A-Za-z0-9]{1,5}|[/\\])")
"""Text that ends in an extension or a slash, and is no mail address."""
_MACHINES = re.compile(r"all|[\w-]*\d", re.IGNORECASE)
"""What most cells of machines look like: `all`, `3`, `0-11` or `pc-3`."""


def rows_to_send(names: list[str], to: str | None, path: Path | None) -> list[Row]:
    if path is None:
        if not names or to is None:
            raise UsageError("Give the names to send and --to, or a --list of machines and names.")
        return [("", to, parse_demand(name)) for name in names]
    if names or to is not None:
        raise UsageError("--list has the machines and the names; drop --to and the other names.")
    with table_file(path, "the list") as data:
        table = read_table(data, _is_heading)
        rows = list(_read_list(table, path.name))
    if not rows:
        found = f"only a heading, on line {table.heading.line}" if table.heading else "no rows"
        raise UsageError(f"{path} has {found}; write a machine and a file on each line.")
    return rows


def parse_demand(name: str) -> bytes:
    if not 0 < len(as_bytes(name)) <= MAX_NAME_BYTES:
        raise UsageError("A name is empty or too long; give . for the whole library.")
    return normalise(as_bytes(name))


def _read_list(table: Table, list_name: str) -> Iterator[Row]:
    columns = _ListColumns(table.heading or TableRow(0, ["Machine", "File"]))
    for title in table.titles:
        columns.check_title(title)
    columns.check_ids(table.rows)
    for row in table.rows:
        if columns.is_unused(row):
            continue
        names, machines = columns.names(row), ",".join(row.cell(columns.machine).split("\n"))
        if not names or not machines:
            raise UsageError(
                f"{row.describe()} lacks its {'file' if machines else 'machine'}; "
                "fill it in, or start the line with '# '."
            )
        for name in names:
            if len(as_bytes(name)) > MAX_NAME_BYTES:
                raise UsageError(f"{row.describe()} has a name that is too long.")
            yield f"{list_name}, line {row.line}: ", machines, parse_demand(name)
    if unread := [columns.label(column) for column in columns.unread]:
        what = counted(len(unread), "column")
        log.info("Ignoring %s of %s: %s.", what, list_name, ", ".join(unread))


def _kind(cell: str) -> str | None:
    words = heading_words(cell)
    if words == ["send", "to"]:
        return "recipient"
    if words and words[-1] in _DETAILS:
        return "detail"
    kind = heading_kind(cell, _HEADINGS)
    # `File 2` is a heading, but `PC 2` is a machine.
    return None if kind not in ("file", "folder") and any(map(str.isdigit, words)) else kind


def _choose(cells: list[str]) -> tuple[list[int], list[int]]:
    """The columns that most surely hold the machines, and those that hold the files."""
    kinds = list(map(_kind, cells))
    files = [column for column, kind in enumerate(kinds) if kind in ("file", "folder")]
    files, machines = files or columns_of(kinds, "name", "send"), columns_of(kinds, "machine")
    named = [x for x in machines if {"name", "hostname"} & set(heading_words(cells[x]))]
    plain = [x for x in machines if len(heading_words(cells[x])) == 1]
    unused = [None if column in files else kind for column, kind in enumerate(kinds)]
    # A name goes before an id: the server refuses a wrong name, but any small number is an id.
    return named or plain or columns_of(unused, "machine", "recipient", "name", "id"), files


def _is_heading(cells: list[str]) -> bool:
    return all(_choose(cells))


class _ListColumns:
    """Which columns of a list hold its machines and its files, as its heading says."""

    def __init__(self, heading: TableRow) -> None:
        self._heading = heading
        self._kinds = list(map(_kind, heading.cells))
        (self.machine, *rivals), self._files = _choose(heading.cells)
        if rivals:
            raise UsageError(
                f"{heading.describe()} has two columns of machines, {self.label(self.machine)} "
                f"and {self.label(rivals[0])}; keep one, with a row for each machine."
            )
        read = {self.machine, *self._files}
        self._others = [column for column in range(len(heading.cells)) if column not in read]
        self.unread = [column for column in self._others if heading.cells[column]]

    def label(self, column: int) -> str:
        heading = self._heading.cell(column)
        return f"'{printable(heading)}'" if heading else f"column {column + 1}"

    def check_title(self, row: TableRow) -> None:
        """Sorting a sheet can move rows above its heading, and a typed row can lack its comma."""
        machine, *rest = row.cells[self.machine :] or [""]
        if not self._heading.line:
            machine, *rest = " ".join(row.cells).split()
        is_row = bool(_MACHINES.fullmatch(machine) and (rest or self.machine))
        if is_row or (len(row.cells) > 1 and any(map(_FILE_NAME.fullmatch, row.cells))):
            raise UsageError(
                f"{row.describe()} stands above the list and would not be sent; "
                "write it like the rows below, or start the line with '# '."
            )

    def check_ids(self, rows: list[TableRow]) -> None:
        """Among other columns, `ID` is as often a running number or a pupil's number."""
        others = [x for x in self._others if any(row.cell(x) for row in rows)]
        if self._kinds[self.machine] != "id" or not others:
            return
        counts_rows = all(row.cell(self.machine) == str(at) for at, row in enumerate(rows, 1))
        may_be_machines = any(self._kinds[x] not in ("person", "remark", "detail") for x in others)
        if counts_rows or may_be_machines:
            raise UsageError(
                f"{self._heading.describe()} leaves open whether {self.label(self.machine)} means "
                "machines; put 'Machine' at the head of the column that does."
            )

    def is_unused(self, row: TableRow) -> bool:
        """Whether it is a row of a form that was numbered in advance and never filled in."""
        filled = [column for column, cell in enumerate(row.cells) if cell]
        return len(filled) == 1 and filled[0] in self._others and row.cells[filled[0]].isdigit()

    def names(self, row: TableRow) -> list[str]:
        """All that a row sends: its cells under the files' headings, and more files after them."""
        for column in self._others:
            self._check_unread(row, column)
        filled = [column for column in self._files if row.cell(column)]
        if len({self._kinds[column] for column in filled}) > 1:
            raise UsageError(
                f"{row.describe()} has both a folder and a file; write the file's whole path in "
                "one cell, or give each its own row."
            )
        names = [row.cells[column] for column in filled]
        if more := list(filter(None, row.cells[len(self._heading.cells) :])):
            # Otherwise they may be the halves of one name with a comma, or another kind of column.
            if not all(map(_FILE_NAME.fullmatch, names + more)):
                raise UsageError(
                    f"{row.describe()} has {len(row.cells)} cells where "
                    f"{len(self._heading.cells)} are expected; put quotes round a value that "
                    "holds the separator, or head the columns, like 'Machine' and 'File'."
                )
            names += more
        return [line.strip() for name in names for line in name.split("\n") if line.strip()]

    def _check_unread(self, row: TableRow, column: int) -> None:
        cell, kind = row.cell(column), self._kinds[column]
        may_be_file = kind in (None, "send") or (kind == "remark" and " " not in cell)
        if may_be_file and _FILE_NAME.fullmatch(cell):
            raise UsageError(
                f"{row.describe()} has '{printable(cell)}' under {self.label(column)}, which is "
                "not sent; head that column 'File 2' to send it, or remove the column."
            )
