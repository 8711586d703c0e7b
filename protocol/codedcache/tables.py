"""Tables as people and spreadsheets save them: any common encoding, separator and heading.

Lines are counted from 1, as an editor shows them. Cells stay text; what they mean is up to the
caller.
"""

import csv
import io
import re
from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import suppress
from itertools import islice, pairwise
from typing import NamedTuple

from codedcache.errors import UsageError
from codedcache.text import decode
from codedcache.units import printable

MAX_FILE_BYTES = 64 * 2**20

# The earlier wins a tie, because names and numbers often hold commas and spaces.
_SEPARATORS = ("\t", ";", "|", ",", " ")
_SAMPLE_ROWS = 200  # The separator is judged by this many rows: enough to outvote any titles.
_MAX_TITLE_ROWS = 10  # Further down, words that look like a heading are data.
_SHOWN_CHARACTERS = 80  # Of a row that a message quotes.
_FILLERS = frozenset(("of", "the", "no", "nr", "number", "total", "id"))
"""Words that may accompany those of a heading, as in `number of views`."""


class TableRow(NamedTuple):
    line: int
    cells: list[str]

    def cell(self, column: int) -> str:
        return self.cells[column] if column < len(self.cells) else ""

    def describe(self) -> str:
        """The row as the start of a sentence about it."""
        text = ", ".join(filter(None, self.cells))[:_SHOWN_CHARACTERS]
        return f"Line {self.line} ('{printable(text)}')"


class Table(NamedTuple):
    separator: str
    titles: list[TableRow]  # What stands above the heading, or above the first row of data.
    heading: TableRow | None
    rows: list[TableRow]  # Without a heading, empty columns on the left are removed.


def read_table(data: bytes, is_heading: Callable[[list[str]], bool]) -> Table:
    """The table in a file, whose heading is the first row near the top that `is_heading` accepts.

    Raises UsageError, naming the line where there is one.
    """
    text = table_text(data)
    separator = _separator_of(text)
    rows = list(table_rows(text, separator, is_heading))
    for at, heading in enumerate(rows[: _MAX_TITLE_ROWS + 1]):
        if is_heading(heading.cells):
            body = [row for row in rows[at + 1 :] if row.cells != heading.cells]
            return Table(separator, rows[:at], heading, body)
    start = _count_titles(rows)
    margin = min((_margin(row) for row in rows[start:]), default=0)
    body = [TableRow(row.line, row.cells[margin:]) for row in rows[start:]]
    return Table(separator, rows[:start], None, body)


def table_text(data: bytes) -> str:
    """A file's text, without the invisible marks that pasting and joining files leave in it."""
    if len(data) > MAX_FILE_BYTES:
        raise UsageError(f"The file is over {MAX_FILE_BYTES >> 20} MiB, too large for a table.")
    if (text := decode(data)) is None:
        raise UsageError("The file is not text; save the table as CSV.")
    return text.replace("\ufeff", "").replace("\u200b", "")


def is_remark(line: str) -> bool:
    """Whether a line is blank, a comment, a spreadsheet's `sep=` or a Markdown fence."""
    return not line.strip() or bool(re.match(r'\s*"?(#(?!\w)|sep=|```)', line))


def split_line(line: str, separator: str) -> list[str]:
    """The cells, trimmed and without the empty ones at the end. Raises csv.Error."""
    return _trimmed(next(csv.reader([line], delimiter=separator, skipinitialspace=True)))


def heading_words(cell: str) -> list[str]:
    """`File_Name (full)` becomes `file` and `name`, and `File2` becomes `file` and `2`."""
    breaks = r"(?<=[a-z])(?=[A-Z0-9])|\([^()]*\)|[_:*#]|\.(?!\w)|-(?!\d)"
    return re.sub(breaks, " ", cell).casefold().split()


def heading_kind(cell: str, kinds: Mapping[str, Sequence[str]]) -> str | None:
    """Which kind of column a heading names, given the words for each kind.

    A heading with a word that no kind has names none. Of several words the first decides, so that
    `machine name` is a machine and `file name` a file. Fillers count only where they stand alone.
    """
    words = [word for word in heading_words(cell) if not word.isdigit()]
    words = [word for word in words if word not in _FILLERS] or words[:1]
    found = [next((kind for kind in kinds if word in kinds[kind]), None) for word in words]
    return found[0] if found and None not in found else None


def columns_of(found: Sequence[str | None], *kinds: str) -> list[int]:
    """Given each column's kind, the columns of the first of these kinds that any has."""
    best = next((kind for kind in kinds if kind in found), None)
    return [column for column, kind in enumerate(found) if best and kind == best]


def _trimmed(cells: list[str]) -> list[str]:
    cells = [cell.strip() for cell in cells]
    while cells and not cells[-1]:
        cells.pop()
    return cells


def _separator_of(text: str) -> str:
    """The separator that a `sep=` line names, or else the one that splits the most lines."""
    if declared := re.match(r'\s*"?sep=([^"\n])', text):
        return declared[1]
    sample = list(islice((x for x in io.StringIO(text) if not is_remark(x)), _SAMPLE_ROWS))

    def lines_split(separator: str) -> int:
        with suppress(csv.Error):
            return sum(sum(map(bool, split_line(line, separator))) > 1 for line in sample)
        return 0

    *punctuation, space = _SEPARATORS
    best = max(punctuation, key=lines_split)
    # Titles and names hold spaces too, so spaces must do far better to count.
    return space if lines_split(space) > 2 * lines_split(best) + bool(lines_split(best)) else best


def table_rows(
    text: str, separator: str, is_heading: Callable[[list[str]], bool] = lambda _: False
) -> Iterator[TableRow]:
    """The rows that are not remarks, empty or Markdown's rules."""
    lines = enumerate(io.StringIO(text), 1)
    for number, line in lines:
        try:
            if is_remark(line):
                cells = split_line(line, separator)
                # A column of running numbers is often headed `#`.
                if separator == " " or cells[:1] != ["#"] or not is_heading(cells):
                    continue
            else:
                cells = _cells(line, (each for _, each in lines), separator)
        except csv.Error as error:
            raise UsageError(f"Line {number} is not CSV: {error}.") from None
        if not all(re.fullmatch(r"|:?-{3,}:?", cell) for cell in cells):
            yield TableRow(number, cells)


def _cells(line: str, following: Iterator[str], separator: str) -> list[str]:
    """The cells of the row that starts with this line. A quoted cell may hold line ends."""
    taken = [line]

    def source() -> Iterator[str]:
        yield line
        for each in following:
            taken.append(each)
            yield each
        taken.append("")

    cells = next(csv.reader(source(), delimiter=separator, skipinitialspace=True))
    if len(taken) > 1:
        try:  # A stray quote must not swallow the rows below it.
            next(csv.reader(taken, delimiter=separator, skipinitialspace=True, strict=True))
        except csv.Error:
            raise csv.Error("a quote is opened and not closed") from None
    return _trimmed(cells)


def _margin(row: TableRow) -> int:
    return next(at for at, cell in enumerate(row.cells) if cell)


def _count_titles(rows: list[TableRow]) -> int:
    """A title is one cell, of several words or above a gap. Any other lone cell is half a row."""
    for at, (row, below) in enumerate(pairwise(rows)):
        cells = row.cells[_margin(row) :]
        if len(cells) > 1 or (" " not in cells[0] and below.line == row.line + 1):
            return at
    return max(0, len(rows) - 1)
