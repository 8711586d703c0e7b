"""Reading a popularity file: rows of a library name and how often it is asked for."""

import logging
import re
import unicodedata
from collections.abc import Collection, Iterator, Mapping
from functools import cached_property
from math import inf
from pathlib import Path
from typing import Any, NamedTuple
from urllib.parse import unquote_to_bytes

from codedcache.errors import UsageError
from codedcache.names import as_bytes, as_text, normalise
from codedcache.system.files import table_file
from codedcache.tables import (
    Table,
    TableRow,
    columns_of,
    heading_kind,
    heading_words,
    read_table,
)
from codedcache.titles.find import Titles
from codedcache.units import counted, printable

log = logging.getLogger(__name__)

_HEADINGS = {
    "file": ("file", "filename", "path", "url", "uri", "page"),
    "name": ("name", "video", "item"),
    "title": ("title",),
    "count": (
        *("count", "counts", "request", "requests", "views", "plays", "hits", "downloads"),
        *("view", "play", "hit", "download", "pageviews"),
    ),
    "weight": ("popularity", "weight", "frequency"),
    "people": ("users", "visitors", "viewers", "sessions", "visits", "active", "unique"),
}
_NAME_KINDS = "file", "name", "title"  # The most specific kind of heading comes first.
_COUNT_KINDS = "count", "weight", "people"
_RANK_WORDS = {"rank", "ranking", "rang", "position", "pos", "place", "order", "priority", "top"}
_OTHER_NUMBER_WORDS = {
    *("id", "no", "nr", "index", "row", "size", "bytes", "kb", "mb", "gb", "length", "duration"),
    *("year", "date", "week", "grade", "lesson"),
}
_ADDRESS = re.compile(
    r"(?:(?:GET|HEAD) )?(?:https?://[^/]*)?(?P<path>[^?]*?)(?:\?.*| HTTP/.*)?", re.S
)
"""As logs have it: perhaps with a host and a query, or as a whole request line."""
_MIN_RANKS = 3  # Fewer rows than this count 1, 2, ... by chance too often.
_NAMES_SHOWN = 3  # Enough to see what is wrong with them all.


class _CountRow(NamedTuple):
    line: int
    name: str
    count_text: str


def read_popularity(
    path: Path, names: Collection[bytes], titles: Titles, warn: bool = True
) -> dict[bytes, float]:
    """The count of each title that the file names, or names a file of.

    The counts of a repeated name add up. `warn` is about names that the library lacks.
    """
    with table_file(path, "the popularity file") as data:
        spellings = _Spellings([*names, *titles.grouped])
        counts, unknown = _counts(read_table(data, _is_heading), spellings)
    if unknown and warn:
        log.warning(
            "%s has %s that the library lacks, such as %s; ignoring %s.",
            path,
            counted(len(unknown), "name"),
            _examples(unknown),
            "it" if len(unknown) == 1 else "them",
        )
    return titles.counts(counts.items())


def stored_counts(record: Mapping[str, Any] | None) -> dict[bytes, float]:
    return dict(each_stored_count(record, "counts"))


def each_stored_count(
    record: Mapping[str, Any] | None, field: str
) -> Iterator[tuple[bytes, float]]:
    """The counts by name in a record of the state folder, less any that make no sense."""
    items = stored.items() if isinstance(stored := (record or {}).get(field), dict) else ()
    return ((as_bytes(name), x) for name, x in items if type(x) in (int, float) and 0 <= x < inf)


class _Spellings:
    """Finds the library's name for one that was typed, or saved on another system."""

    def __init__(self, names: Collection[bytes]) -> None:
        self._exact = set(names)

    def find(self, text: str) -> bytes | None:
        for each in _readings(text):
            if (name := as_bytes(each)) in self._exact:
                return name
            if len(found := self._loose.get(self._loose_form(each), [])) == 1:
                return found[0]
        return None

    @cached_property
    def _loose(self) -> dict[str, list[bytes]]:
        loose: dict[str, list[bytes]] = {}
        for name in self._exact:
            loose.setdefault(self._loose_form(as_text(name)), []).append(name)
        return loose

    @staticmethod
    def _loose_form(text: str) -> str:
        path = as_text(normalise(as_bytes(text.replace("\\", "/"))))
        return unicodedata.normalize("NFC", " ".join(path.casefold().split()))


def _readings(text: str) -> Iterator[str]:
    """The text as a name, and then as a web address, which may be a box's own."""
    yield text
    address = _ADDRESS.fullmatch(text)
    assert address
    path = as_text(unquote_to_bytes(as_bytes(address["path"])))
    yield path
    if (after := f"/{path}".partition("/files/")[2]).strip("/"):
        yield after


def _columns_of(cells: list[str], kinds: tuple[str, ...]) -> list[int]:
    # Analytics tools head their columns "Page path and screen class", and "Page views".
    plain = (re.sub(r"(?i)^page (?=views|title)| (and|\+) .*", "", cell) for cell in cells)
    return columns_of([heading_kind(cell, _HEADINGS) for cell in plain], *kinds)


def _is_heading(cells: list[str]) -> bool:
    """A heading of ranks is recognised too, so that it is refused and not taken for counts."""
    has_numbers = _columns_of(cells, _COUNT_KINDS) or any(map(_heads_other_numbers, cells))
    return bool(_columns_of(cells, _NAME_KINDS) and has_numbers)


def _heads_other_numbers(cell: str) -> bool:
    words = heading_words(cell)
    is_other = len(words) == 1 and words[0] in _OTHER_NUMBER_WORDS
    may_be_file = "." in cell[:-1]  # Such as "top gear.mp4". A last dot is an abbreviation's.
    return cell == "#" or is_other or (not may_be_file and bool(_RANK_WORDS & set(words)))


def _no_counts(heading: TableRow) -> UsageError:
    return UsageError(
        f"{heading.describe()} heads no column of counts, and ranks or other numbers would be "
        "misread; give how often each file is asked for, under 'count'."
    )


def _rows_under_heading(table: Table, heading: TableRow, spellings: _Spellings) -> list[_CountRow]:
    if not (count_columns := _columns_of(heading.cells, _COUNT_KINDS)):
        raise _no_counts(heading)
    if len(count_columns) > 1:
        choices = " or ".join(f"'{printable(heading.cells[column])}'" for column in count_columns)
        raise UsageError(
            f"The count could be {choices} of line {heading.line}; delete or rename all but one."
        )
    name_at, count_at = _columns_of(heading.cells, _NAME_KINDS)[0], count_columns[0]
    # Sorting a sheet can move rows above its heading.
    above = [
        row for row in table.titles if row.cell(count_at) and spellings.find(row.cell(name_at))
    ]
    return [_count_row(row, name_at, count_at, len(heading.cells)) for row in above + table.rows]


def _rows_without_heading(table: Table, spellings: _Spellings) -> list[_CountRow]:
    """The rows of a table of two columns, in either order, perhaps headed in unknown words."""
    rows = [_count_row(row, 0, 1, 2) for row in table.rows]
    if not any(spellings.find(row.name) for row in rows):
        # `sort | uniq -c` puts the count first.
        swapped = [_CountRow(row.line, row.count_text, row.name) for row in rows]
        rows = swapped if any(spellings.find(row.name) for row in swapped) else rows
    if rows and not spellings.find(rows[0].name) and not re.search(r"\d", rows[0].count_text):
        heading = rows.pop(0)
        if _heads_other_numbers(heading.count_text):
            raise _no_counts(table.rows[0])
    numbered = all(row.count_text.rstrip(".)") == str(at) for at, row in enumerate(rows, 1))
    if numbered and sum(bool(spellings.find(row.name)) for row in rows) >= _MIN_RANKS:
        raise UsageError(
            f"From line {rows[0].line} its numbers run 1, 2, 3 like ranks, which would put the "
            "last file first; give counts, and head the columns 'name' and 'count'."
        )
    return rows


def _count_row(row: TableRow, name_at: int, count_at: int, width: int) -> _CountRow:
    """Takes the name and the count from those columns of a table that has `width` of them."""
    if len(row.cells) > width:
        raise UsageError(
            f"{row.describe()} has {len(row.cells)} cells where {width} are expected; put quotes "
            "round a value that holds the separator, or head the columns, like 'name' and 'count'."
        )
    if not row.cell(name_at) or not row.cell(count_at):
        raise UsageError(
            f"{row.describe()} lacks its {'count' if row.cell(name_at) else 'name'}; "
            "fill it in, or start the line with '# '."
        )
    return _CountRow(row.line, row.cells[name_at], row.cells[count_at])


def _counts(table: Table, spellings: _Spellings) -> tuple[dict[bytes, float], list[_CountRow]]:
    """The count of each name in the library, and the rows whose names it lacks."""
    if table.heading:
        rows = _rows_under_heading(table, table.heading, spellings)
    else:
        rows = _rows_without_heading(table, spellings)
    if not rows:
        raise UsageError("It has no rows; write a name and a count on each line.")
    names = [spellings.find(row.name) for row in rows]
    if not any(names):
        raise UsageError(
            f"None of its names, such as {_examples(rows)}, is in the library; write each as "
            "its path inside the library folder, and save the file as UTF-8."
        )
    commas = table.separator == ","
    counts: dict[bytes, float] = {}
    for name, count in zip(names, _numbers(rows, commas), strict=True):
        if name is not None:
            counts[name] = counts.get(name, 0) + count
    if not any(counts.values()):
        raise UsageError("Every count of a file in the library is 0; give some file a count.")
    return counts, [row for row, name in zip(rows, names, strict=True) if name is None]


def _numbers(rows: list[_CountRow], comma_separated: bool) -> list[float]:
    """The counts, all read with the same decimal mark. The column as a whole says which."""
    with_point = [_number(row.count_text, ".", ",") for row in rows]
    with_comma = [_number(row.count_text, ",", ".") for row in rows]
    readings = list(zip(rows, with_point, with_comma, strict=True))
    for row, by_point, by_comma in readings:
        if by_point is None and by_comma is None:
            raise UsageError(f"{_quoted(row)} is not a count; write a number that is 0 or more.")
    if None in with_point and None in with_comma:
        unlike = (rows[each.index(None)] for each in (with_point, with_comma))
        raise UsageError(
            "{} and {} use different decimal marks; write them alike.".format(*map(_quoted, unlike))
        )
    if None not in with_point and None not in with_comma:
        for row, by_point, by_comma in readings:
            # Where commas part the cells, they are not the decimal mark.
            if by_point != by_comma and not (comma_separated and "," in row.count_text):
                raise UsageError(
                    f"{_quoted(row)} could be {by_point:g} or {by_comma:g}; "
                    "write the counts without thousands separators or with fewer decimals."
                )
    values = with_comma if None in with_point else with_point
    return [value for value in values if value is not None]


def _number(text: str, point: str, thousands: str) -> float | None:
    text = re.sub(r"[\s'’_]", thousands, unicodedata.normalize("NFKC", text).strip("' %"))
    group, mark = re.escape(thousands), re.escape(point)
    # Indian spreadsheets group by two above the thousands. The lengths keep sums finite.
    grouped = rf"[1-9]\d{{0,2}}(?:{group}\d{{2,3}}){{0,5}}{group}\d{{3}}"
    digits = rf"(?:{grouped}|\d{{1,18}})(?:{mark}\d*)?|{mark}\d+"
    if not re.fullmatch(rf"\+?(?:{digits})(?:[eE][+-]?\d{{1,2}})?", text):
        return None
    return float(text.replace(thousands, "").replace(point, "."))


def _quoted(row: _CountRow) -> str:
    return f"'{printable(row.count_text[:40])}' on line {row.line}"


def _examples(rows: list[_CountRow]) -> str:
    shown = rows[:_NAMES_SHOWN]
    return ", ".join(f"'{printable(row.name[:80])}' (line {row.line})" for row in shown)
