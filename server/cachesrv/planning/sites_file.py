"""Reading a sites file: a row for each site, with its name, viewers, disk and pins."""

import re
from contextlib import suppress
from fractions import Fraction
from math import isclose
from pathlib import Path
from typing import NamedTuple

from codedcache.errors import UsageError
from codedcache.names import as_bytes, normalise
from codedcache.system.files import table_file
from codedcache.tables import TableRow, columns_of, heading_kind, read_table
from codedcache.units import parse_number, parse_share, printable, visible
from codedcache.wire.machine_names import check_name, name_key

MAX_SITES = 2000
MAX_VIEWERS = 1000

Disk = Fraction | int
"""A share of the library, or a number of bytes."""

_HEADINGS = {
    "site": ("site", "sites"),
    "name": ("name", "box", "machine", "school", "ship", "clinic", "station"),
    "viewers": ("viewers", "viewer", "users", "concurrent", "peak"),
    "disk": ("disk", "disks", "disc", "cache", "storage"),
    "size": ("size", "capacity", "space", "share"),
    "pin": ("pin", "pins", "pinned", "pattern", "patterns"),
}
_UNIT_IN_HEADING = re.compile(
    r"(?:\bin )?[(\[]?(?<![a-z])([mgt]i?b|(?<=[(\[])[mgt]|%)(?![a-z])[)\]]?", re.I
)
_TOTAL = re.compile(r"((grand|sub)[ -]?)?(totals?|sum):?", re.I)
_LONGEST_PINS = 10_000
"""Characters in a site's patterns. They go to its box with each connection."""


class SiteRow(NamedTuple):
    name: str
    viewers: float
    disk: Disk
    pins: tuple[bytes, ...] = ()


class _Columns(NamedTuple):
    name: int
    viewers: int
    disk: int
    pins: list[int]
    disk_unit: str  # From a heading such as `Disk (GB)`.
    width: int


def disk_bytes(disk: Disk, library_bytes: float) -> int:
    return int(disk * Fraction(library_bytes)) if isinstance(disk, Fraction) else disk


def disk_text(disk: Disk) -> str:
    """Text that `parse_share` reads back as the same value."""
    return str(disk) if isinstance(disk, Fraction) else f"{disk}B"


def read_sites(path: Path) -> list[SiteRow]:
    """Raises UsageError, which names the row."""
    with table_file(path, "the sites file") as data:
        return parse_sites(data)


def parse_sites(data: bytes) -> list[SiteRow]:
    table = read_table(data, lambda cells: len(set(_kinds(cells)) - {None}) > 1)
    if not table.heading:
        raise UsageError("It has no heading; begin it with the line `site,viewers,disk`.")
    columns = _find_columns(table.heading)
    # Sorting a sheet can move rows above its heading.
    above = [row for row in table.titles if row.cell(columns.viewers)[:1].isdigit()]
    sites: list[SiteRow] = []
    lines: dict[str, int] = {}
    for row in above + table.rows:
        try:
            if _is_total(row, columns, sites):
                continue
            site = _site(row, columns)
            if (first := lines.setdefault(name_key(site.name), row.line)) != row.line:
                raise UsageError(f"Line {first} has that name too; give each site one row.")
        except UsageError as error:
            raise UsageError(f"{row.describe()}: {error}") from None
        if len(sites) == MAX_SITES:
            raise UsageError(
                f"{row.describe()} is past the {MAX_SITES:,} sites that one server takes; "
                "divide the fleet between servers."
            )
        sites.append(site)
    if not any(site.viewers for site in sites):
        raise UsageError("It lists no site with any viewers.")
    return sites


def _kinds(cells: list[str]) -> list[str | None]:
    return [heading_kind(_UNIT_IN_HEADING.sub(" ", cell), _HEADINGS) for cell in cells]


def _find_columns(heading: TableRow) -> _Columns:
    kinds = _kinds(heading.cells)

    def only(*names: str) -> int:
        found = columns_of(kinds, *names)
        exact = [at for at in found if heading.cells[at].casefold() == names[0]]
        if len(found := exact or found) != 1:
            problem = "more than one column" if found else "no column"
            raise UsageError(f"{heading.describe()} heads {problem} '{names[0]}'; give it one.")
        return found[0]

    name, viewers, disk = only("site", "name"), only("viewers"), only("disk", "size")
    unit = _UNIT_IN_HEADING.search(heading.cells[disk])
    pins = columns_of(kinds, "pin")
    return _Columns(name, viewers, disk, pins, unit[1] if unit else "", len(heading.cells))


def _is_total(row: TableRow, columns: _Columns, sites: list[SiteRow]) -> bool:
    """Whether the row only sums up others. One with a label may have a sum that is out of date."""
    if name := row.cell(columns.name):
        return bool(_TOTAL.fullmatch(name))
    with suppress(UsageError):
        total = sum(site.viewers for site in sites)
        return len(sites) > 1 and isclose(parse_number(row.cell(columns.viewers)), total)
    return False


def _site(row: TableRow, columns: _Columns) -> SiteRow:
    if len(row.cells) > columns.width:
        raise UsageError(
            "It has more cells than the heading. Part pins by |, and put quotes around a cell "
            "that holds a comma."
        )
    check_name(name := visible(row.cell(columns.name)), "give the site another")
    pins = "|".join(row.cell(column) for column in columns.pins)
    if len(pins) > _LONGEST_PINS:
        raise UsageError(f"Its pins have over {_LONGEST_PINS:,} characters; pin folders instead.")
    patterns = filter(None, map(str.strip, re.split(r"[|\r\n]", pins)))
    return SiteRow(
        name,
        _viewers(row.cell(columns.viewers)),
        _disk(row.cell(columns.disk), columns.disk_unit),
        tuple(dict.fromkeys(normalise(as_bytes(pattern)) for pattern in patterns)),
    )


def _viewers(text: str) -> float:
    with suppress(UsageError):
        if (viewers := float(parse_number(text))) <= MAX_VIEWERS:
            return viewers
    raise UsageError(
        f"Its viewers must be a number from 0 to {MAX_VIEWERS:,}, not '{printable(text)}'."
    )


def _disk(text: str, unit: str) -> Disk:
    is_bare = bool(re.fullmatch(r"[\d.,\s'’]+", text))
    if not text:
        raise UsageError("It has no disk; give a size such as 500GB, or a share such as 25%.")
    if not unit and re.fullmatch(r"\d+(\.\d+)?", text) and float(text) > 1:
        raise UsageError(f"Its disk has no unit; add one, as in {text}GB or {text}%.")
    try:
        return parse_share(text + unit if is_bare else text)
    except UsageError as error:
        may_be_date = re.fullmatch(r"\w+[-/. ]\w+([-/.]\d+)?\.?", text)
        advice = " A spreadsheet turns 1/4 into a date, so write 25%." if may_be_date else ""
        raise UsageError(f"{error}{advice}") from None
