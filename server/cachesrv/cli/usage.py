"""`cachesrv usage`: what was played, and what that took of the link."""

import csv
import datetime
import json
import re
import sys
from calendar import monthrange
from collections.abc import Iterable, Sequence
from typing import TYPE_CHECKING, Annotated

import typer

from cachesrv.cli.admin import StateDir
from cachesrv.setup.state import State
from codedcache.errors import CodedCacheError, UsageError
from codedcache.system.command import Json
from codedcache.system.terminal import table
from codedcache.units import counted, format_size, printable

if TYPE_CHECKING:
    from cachesrv.plays.usage import UsageRow

_DATE = re.compile(r"(\d{4})(?:[-/.](\d{1,2})(?:[-/.](\d{1,2}))?)?")
_NOT_TEXT = re.compile(r"\s*[=+\-@]|[\d\s.,:/%eE+\-]*\d[\d\s.,:/%eE+\-]*$|(?i:true|false)$")
"""What a spreadsheet would take for a formula, a number, a date or a truth value."""
_HEADINGS = {"played_bytes": "Played", "link_bytes": "Link", "top_files_bytes": "Top files whole"}


def usage(
    by: Annotated[
        str, typer.Option(metavar="LIST", help="Any of site, title and day, parted by commas.")
    ] = "title",
    since: Annotated[
        str | None,
        typer.Option(metavar="DATE", help="The first day, month or year, as in 2027-03."),
    ] = None,
    until: Annotated[
        str | None, typer.Option(metavar="DATE", help="The last day, month or year.")
    ] = None,
    as_csv: Annotated[bool, typer.Option("--csv", help="Print CSV, for a spreadsheet.")] = False,
    as_json: Json = False,
    state_dir: StateDir = None,
) -> None:
    """Show what was played, by site, title or day, and what it took of the link."""
    from cachesrv.plays.database import FIGURES, PlaysDatabase
    from cachesrv.plays.usage import GROUPS, usage_rows

    words = (word.removesuffix("s") for word in re.split(r"[\s,;]+", by.lower()) if word)
    groups = list(dict.fromkeys(words))
    if not groups or not set(groups) <= set(GROUPS):
        raise UsageError(f"--by takes site, title and day, as in --by site,day, and not '{by}'.")
    if as_csv and as_json:
        raise UsageError("Give --csv or --json, and not both.")
    first = _days_of("--since", since)[0] if since is not None else datetime.date.min
    last = _days_of("--until", until)[1] if until is not None else datetime.date.max
    if first > last:
        raise UsageError(f"--since {since} is after --until {until}.")
    state = State(state_dir)
    if not state.address():
        raise CodedCacheError(
            f"No server has run with the state folder {state.folder}; give its --state-dir."
        )
    rows = usage_rows(PlaysDatabase(state.plays_path, is_owner=False), groups, first, last)
    if as_json:
        _print_json(rows)
    elif as_csv:
        _print_csv(rows, [*groups, *FIGURES])
    else:
        _print_table(list(rows), groups)


def _days_of(option: str, text: str) -> tuple[datetime.date, datetime.date]:
    """The first and the last day of a year, a month or a day."""
    try:
        if not (match := _DATE.fullmatch(text.strip())):
            raise ValueError
        year, month, day = (int(part) if part else None for part in match.groups())
        assert year is not None
        first = datetime.date(year, 1 if month is None else month, 1 if day is None else day)
        return first, datetime.date(year, month or 12, day or monthrange(year, month or 12)[1])
    except ValueError:
        raise UsageError(
            f"{option} takes a date with the year first, such as 2027-03-01, and not '{text}'."
        ) from None


def _print_json(rows: Iterable["UsageRow"]) -> None:
    """Row by row, since a year by site, title and day has millions."""
    sys.stdout.write('{"rows": [')
    for count, row in enumerate(rows):
        sys.stdout.write(", " * bool(count) + json.dumps(row))
    print("]}")


def _print_csv(rows: Iterable["UsageRow"], columns: Sequence[str]) -> None:
    writer = csv.DictWriter(sys.stdout, columns, lineterminator="\n")
    writer.writeheader()
    for row in rows:
        writer.writerow(row | {x: _as_text(str(row[x]), x) for x in ("site", "title") if x in row})


def _as_text(name: str, column: str) -> str:
    """An apostrophe keeps it text. A site that is a number is an id that has not paired."""
    name = printable(name)
    return (
        "'" + name if _NOT_TEXT.match(name) and not (column == "site" and name.isdigit()) else name
    )


def _print_table(rows: list["UsageRow"], groups: Sequence[str]) -> None:
    if not rows:
        print("Nothing was played on those days.")
        return
    cells = [[*map(str.capitalize, groups), "Plays", *_HEADINGS.values()]]
    for row in rows:
        sizes = (format_size(int(row[name])) for name in _HEADINGS)
        cells.append([*(str(row[group]) for group in groups), f"{row['plays']:,}", *sizes])
    print(table(cells, "<" * len(groups) + ">>>>"))
    plays, played, link, rival = (sum(int(x[name]) for x in rows) for name in ("plays", *_HEADINGS))
    print(
        f"\n{counted(plays, 'play')} of {format_size(played)} took {format_size(link)} of the "
        "link, without placement.\nWith the top files whole at each site, that would have been "
        f"about {format_size(rival)}."
    )
