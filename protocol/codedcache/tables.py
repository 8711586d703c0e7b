"""Tables as people and spreadsheets save them: any common encoding, separator and header.

Lines are counted from 1, as an editor shows them. Cells stay text; what they mean is up to the
caller.
"""

import codecs
import csv
import io
import re
from collections.abc import Collection, Iterator
from itertools import islice, pairwise
from typing import NamedTuple

from codedcache.errors import UsageError
from codedcache.units import counted, printable

MAX_FILE_BYTES = 64 * 2**20

_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)
# The earlier wins a tie, because names and numbers often hold commas and spaces.
_SEPARATORS = ("\t", ";", "|", ",", " ")
_SAMPLE_LINES = 200  # Enough to outvote any titles.
_MAX_TITLE_LINES = 10  # Further down, words that look like a header are data.
_FILLERS = frozenset(("of", "the", "no", "number", "total", "id"))


class Row(NamedTuple):
    line: int
    first: str
    second: str


class _Line(NamedTuple):
    number: int
    cells: list[str]


def decode(data: bytes) -> str | None:
    """The text in a file's bytes, or None if they are not text.

    A file that is neither Unicode nor marked is read as Windows-1252, the commonest code page.
    """
    encoding = next((name for mark, name in _MARKS if data.startswith(mark)), None)
    if not encoding and b"\0" in data[:64]:
        encoding = "utf-16-be" if data[:64:2].count(0) > data[1:64:2].count(0) else "utf-16-le"
    try:
        text = data.decode(encoding or "utf-8")
    except UnicodeDecodeError:
        if encoding:
            return None
        text = data.removeprefix(codecs.BOM_UTF8).decode("cp1252", "surrogateescape")
    if data.startswith(b"PK\3\4") or re.search("[\0-\x08]", text):
        return None
    return text.replace("\ufeff", "").replace("\u200b", "").removesuffix("\x1a")


def is_remark(line: str) -> bool:
    """Whether a line is blank, a comment, a spreadsheet's `sep=` or a Markdown fence."""
    return not line.strip() or bool(re.match(r'\s*"?(#(?!\w)|sep=|```)', line))


def split_line(line: str, separator: str) -> list[str]:
    """The cells, trimmed and without the empty ones at the end. Raises csv.Error."""
    cells = next(csv.reader([line], delimiter=separator, skipinitialspace=True))
    cells = [cell.strip() for cell in cells]
    while cells and not cells[-1]:
        cells.pop()
    return cells


def separator_of(text: str) -> str:
    """The separator that a `sep=` line names, or else the one that splits the most lines."""
    if declared := re.match(r'\s*"?sep=([^"\r\n])', text):
        return declared[1]

    def merit(separator: str) -> int:
        sample = islice(_lines(text, separator), _SAMPLE_LINES)
        return sum(sum(map(bool, line.cells)) > 1 for line in sample)

    *marks, space = _SEPARATORS
    best = max(marks, key=merit)
    # Titles and names hold spaces too, so spaces must do far better to count.
    return space if merit(space) > 2 * merit(best) + bool(merit(best)) else best


def read_pairs(data: bytes, first: Collection[str], second: Collection[str]) -> list[Row]:
    """The rows of a table of two columns. Raises UsageError, naming the line.

    `first` and `second` are the words that a header may use for each column. Under a header the
    columns may come in either order and among others. Without one there must be just the two.
    """
    if len(data) > MAX_FILE_BYTES:
        raise UsageError(f"The file is over {MAX_FILE_BYTES >> 20} MiB, too large for a table.")
    text = decode(data)
    if text is None:
        raise UsageError("The file is not text; save the table as CSV.")
    lines = list(_lines(text, separator_of(text)))
    words = [{_plain(word) for word in each} for each in (first, second)]
    for at, header in enumerate(lines[: _MAX_TITLE_LINES + 1]):
        if columns := _named_columns(header.cells, words):
            body = [line for line in lines[at + 1 :] if line.cells != header.cells]
            return [_row(line, columns, len(header.cells)) for line in body]
    lines = _without_titles(lines)
    margin = min((_margin(line.cells) for line in lines), default=0)
    return [_row(line, (margin, margin + 1), margin + 2) for line in lines]


def _lines(text: str, separator: str) -> Iterator[_Line]:
    for number, line in enumerate(io.StringIO(text, newline=None), 1):
        if is_remark(line):
            continue
        try:
            cells = split_line(line.rstrip("\n"), separator)
        except csv.Error as error:
            raise UsageError(f"Line {number} is not CSV: {error}.") from None
        if not all(re.fullmatch(r"|:?-{3,}:?", cell) for cell in cells):
            yield _Line(number, cells)


def _plain(heading: str) -> str:
    """`File_Name (full)` becomes `file name`."""
    heading = re.sub(r"(?<=[a-z])(?=[A-Z])|\([^()]*\)|[_:*#-]", " ", heading)
    return " ".join(heading.casefold().split())


def _role(cell: str, words: list[set[str]]) -> int | None:
    """Which column a heading names. In one of several words, such as `client name`, the first."""
    heading = _plain(cell)
    parts = heading.split()
    if not set(parts) <= _FILLERS.union(*words):
        parts = []
    for part in (heading, *parts):
        for role, own in enumerate(words):
            if part in own:
                return role
    return None


def _named_columns(cells: list[str], words: list[set[str]]) -> tuple[int, int] | None:
    roles = [_role(cell, words) for cell in cells]
    return (roles.index(0), roles.index(1)) if {0, 1} <= set(roles) else None


def _margin(cells: list[str]) -> int:
    return next(at for at, cell in enumerate(cells) if cell)


def _without_titles(lines: list[_Line]) -> list[_Line]:
    """A title is one cell, of several words or above a gap. Any other lone cell is half a row."""
    for at, (line, below) in enumerate(pairwise(lines)):
        cells = line.cells[_margin(line.cells) :]
        if len(cells) > 1 or (" " not in cells[0] and below.number == line.number + 1):
            return lines[at:]
    return lines[-1:]


def _row(line: _Line, columns: tuple[int, int], width: int) -> Row:
    shown = printable(", ".join(filter(None, line.cells))[:80])
    if len(line.cells) > width:
        raise UsageError(
            f"Line {line.number} ('{shown}') has {counted(len(line.cells), 'cell')} where "
            f"{width} are expected; put quotes round a value that holds the separator, "
            "or name the columns in a header row."
        )
    cells = line.cells + [""] * width
    first, second = (cells[column] for column in columns)
    if not first or not second:
        raise UsageError(
            f"Line {line.number} ('{shown}') lacks one of its two values; "
            "fill it in, or start the line with '# '."
        )
    return Row(line.number, first, second)
