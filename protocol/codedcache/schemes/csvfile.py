"""Arrays as text: F rows of K cells, each `*` or a label.

Reading accepts what spreadsheets and editors save. Whatever surrounds the array is left out
only when it cannot be part of it; where it could be, the error says how to settle it.
"""

import io
import re
from collections.abc import Iterable, Iterator
from contextlib import suppress
from itertools import islice

import numpy as np

from codedcache import tables
from codedcache.errors import ArrayError, UsageError
from codedcache.schemes.array import STAR, Array
from codedcache.schemes.custom import check_size
from codedcache.schemes.limits import MAX_CLIENTS, MAX_CUSTOM_CELLS, MAX_PACKETS
from codedcache.tables import TableRow
from codedcache.units import counted, printable

_MAX_LINE = 65_536  # In characters. A longer line means that the file is no array.
_MOST_CELLS = MAX_CUSTOM_CELLS + 4 * MAX_PACKETS  # With row names and margins.
_SAMPLE_LINES = 200  # The delimiter is judged by this many lines: enough to outvote any titles.
_DELIMITERS = (",", ";", "\t", "|", " ")
_STARS = frozenset(("*", "∗", "＊", "★", "⋆", "'*", "'*'", "\\*"))
_NUMBER = re.compile(r"\+?0*([0-9]{1,18})(?:[.,]0{1,2})?")
_CLIENT = re.compile(r"(client|user|cache|node|col|column|[uck])[ _#=-]*\w?\d*", re.IGNORECASE)
_CORNER = re.compile(r"|(packets?|rows?|subfiles?|index|f)([ /\\].*)?", re.IGNORECASE)


def write_array(array: Array) -> str:
    return "".join(
        ",".join(["*" if cell == STAR else str(cell) for cell in row.tolist()]) + "\n"
        for row in array.cells
    )


def read_array(data: bytes | str) -> Array:
    """The valid array in a file. Messages count rows and columns as a spreadsheet does."""
    if isinstance(data, str):
        data = data.encode(errors="backslashreplace")
    try:
        rows = _without_titles(_split(tables.table_text(data)))
    except UsageError as error:
        raise ArrayError(str(error)) from None
    margin = min(next(i for i, cell in enumerate(row.cells) if cell) for row in rows)
    for row in rows:
        del row.cells[:margin]
    if _has_row_names(rows):
        margin += 1
        for row in rows:
            del row.cells[0]
        if "*" not in rows[0].cells and _is_header(rows, margin, named=True):
            del rows[0]
    elif len(rows) > 1 and "*" not in rows[0].cells and _is_header(rows, margin, named=False):
        del rows[0]
    return _to_array(rows, margin)


def _rows(text: str, separator: str) -> Iterator[TableRow]:
    text = re.sub(r"[^\S\n]+", " ", text) if separator == " " else text
    for line, cells in tables.table_rows(text, separator):
        yield TableRow(line, ["*" if cell in _STARS else cell for cell in cells])


def _split(text: str) -> list[TableRow]:
    """The separator is the one that gives the most stars, and then the most numbers."""
    for number, line in enumerate(io.StringIO(text), 1):
        if len(line) > _MAX_LINE or number > 4 * MAX_PACKETS:
            raise ArrayError(f"The file is too large for an array at row {number}.")
    lines = (line for line in io.StringIO(text) if not tables.is_remark(line))
    sample = "".join(islice(lines, _SAMPLE_LINES))

    def fit(separator: str) -> tuple[int, int]:
        with suppress(UsageError):
            rows = [row.cells for row in _rows(sample, separator)]
            clean = sum(cell == "*" or cell.isdigit() for row in rows for cell in row)
            return sum(x.count("*") for x in rows), clean + sum(len(x) > 1 for x in rows[-1:])
        return 0, 0

    rows, total = [], 0
    for row in _rows(text, max(_DELIMITERS, key=fit)):
        rows.append(row)
        if (total := total + len(row.cells)) > _MOST_CELLS or len(rows) > MAX_PACKETS + MAX_CLIENTS:
            check_size(len(rows), -(-total // len(rows)))
    if not rows:
        raise ArrayError("The file holds no array; write F rows of K cells, each * or a label.")
    return rows


def _has_no_words(cells: Iterable[str]) -> bool:
    return all(cell in ("*", "") or _NUMBER.fullmatch(cell) for cell in set(cells))


def _has_no_numbers(cells: Iterable[str]) -> bool:
    return not any(map(_NUMBER.fullmatch, set(cells)))


def _without_titles(rows: list[TableRow]) -> list[TableRow]:
    """A title has words and no star, and is not as wide as the array."""
    width = len(next((row for row in rows if "*" in row.cells), rows[-1]).cells)
    start = 0
    while (cells := rows[start].cells) and len(cells) != width:
        if "*" in cells or _has_no_words(cells):
            break
        start += 1
    for row in rows[start:]:
        if len(row.cells) != len(rows[start].cells):
            raise ArrayError(
                f"Row {row.line} has {counted(len(row.cells), 'cell')} and row {rows[start].line} "
                f"has {len(rows[start].cells)}; give each row one cell, * or a label, for each "
                "client, and start any other line with '# '."
            )
    return rows[start:]


def _has_row_names(rows: list[TableRow]) -> bool:
    names = [row.cells[0] for row in rows]
    if len(rows) < 2 or len(rows[0].cells) < 2 or "*" in names:
        return False
    if "*" not in rows[0].cells and _CORNER.fullmatch(names[0]):
        return True
    if not _has_no_numbers(names):
        return False
    if _has_no_words(cell for row in rows[1:] for cell in row.cells[1:]):
        return True
    if any("*" in row.cells for row in rows):
        raise ArrayError(
            "The first column has no star, so it could be row names or a client that caches "
            "nothing; delete the names, or write the labels as numbers."
        )
    return False


def _is_header(rows: list[TableRow], margin: int, named: bool) -> bool:
    """Whether a first row without a star names the clients, or is a packet nobody caches."""
    first, body = rows[0].cells, {cell for row in rows[1:] for cell in row.cells} - {"*"}
    if not _has_no_words(first):
        if _has_no_numbers(first) and (_has_no_words(body) or all(map(_CLIENT.fullmatch, first))):
            return True
        if not _has_no_numbers(first) or not any("*" in row.cells for row in rows):
            return False
        raise ArrayError(
            f"Row {rows[0].line} has no star, so it could be a header or a packet that nobody "
            "caches; start a header with '# ', or write the labels as numbers."
        )
    if not any(first == [str(k + base) for k in range(len(first))] for base in (0, 1)):
        return False
    if body and _has_no_numbers(body):
        return True
    if body.isdisjoint(first):
        return named
    # As labels these numbers would conflict. They are a header if a regular array is left.
    stars = (_to_array(rows[1:], margin).cells == STAR).sum(axis=0)
    return named or bool(0 < stars.min() == stars.max())


def _to_array(rows: list[TableRow], margin: int) -> Array:
    check_size(len(rows), len(rows[0].cells))
    spellings = dict.fromkeys(cell for row in rows for cell in row.cells)
    if "" in spellings:
        row = next(row for row in rows if "" in row.cells)
        raise ArrayError(
            f"The cell at row {row.line}, column {margin + row.cells.index('') + 1} is empty; "
            "write * for a cached packet, or a label."
        )
    spellings.pop("*", None)
    names = {x: match[1] if (match := _NUMBER.fullmatch(x)) else x for x in spellings}
    distinct = list(dict.fromkeys(names.values()))
    if _has_no_words(distinct):
        distinct.sort(key=int)
    labels = {name: label for label, name in enumerate(distinct)}
    codes = {"*": STAR} | {spelling: labels[name] for spelling, name in names.items()}
    array = Array(np.array([[codes[cell] for cell in row.cells] for row in rows], dtype=np.int32))

    def name(cell: tuple[int, int]) -> str:
        row, k = rows[cell[0]], cell[1]
        return f"row {row.line}, column {margin + k + 1} ('{printable(row.cells[k][:20])}')"

    array.validate(name)
    return array
