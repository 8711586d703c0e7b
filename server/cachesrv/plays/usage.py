"""The record of plays as a report. It reads the file itself, so the server is never held up."""

import datetime
from collections.abc import Iterator, Sequence

from cachesrv.plays.database import CARRIED_DAY, FIGURES, PlaysDatabase
from codedcache.names import as_text

GROUPS = "site", "title", "day"

_DAYS_AT_ONCE = 31
"""Of the sums by site or by title. A month of those takes a tenth of a second."""

UsageRow = dict[str, str | int]


def usage_rows(
    database: PlaysDatabase, by: Sequence[str], since: datetime.date, until: datetime.date
) -> Iterator[UsageRow]:
    """A row for each combination of those groups: by day if that is one, and then by plays.

    It reads one day at a time, so that the server can save in between.
    """
    first, last = max(since.toordinal(), CARRIED_DAY + 1), until.toordinal()
    days = database.query(f"SELECT day FROM days WHERE day BETWEEN {first} AND {last} ORDER BY day")
    names = {"site": dict(database.query("SELECT number, name FROM sites"))}
    if "title" in by:
        titles = database.query("SELECT number, name FROM titles")
        names["title"] = {number: as_text(name) for number, name in titles}
    keys = [group for group in by if group != "day"]
    table = "plays" if len(keys) == 2 else "title_days" if "title" in keys else "site_days"
    step = 1 if "day" in by or len(keys) == 2 else _DAYS_AT_ONCE
    columns = ", ".join([*keys, *(f"total({figure})" for figure in FIGURES)])
    sums: dict[tuple[str, ...], list[int]] = {}
    for at in range(0, len(days), step):
        start, stop = days[at][0], days[at : at + step][-1][0]
        where = f"WHERE day BETWEEN {start} AND {stop} GROUP BY {', '.join(keys) or 'NULL'}"
        for row in database.query(f"SELECT {columns} FROM {table} {where}"):
            # A title that was replaced by another of its name shares that one's row.
            key = tuple(names[group].get(x, "") for group, x in zip(keys, row, strict=False))
            before = sums.get(key, [0] * len(FIGURES))
            sums[key] = [x + round(y) for x, y in zip(before, row[len(keys) :], strict=True)]
        if "day" in by or at + step >= len(days):
            day = {"day": datetime.date.fromordinal(start).isoformat()}
            for key, figures in sorted(sums.items(), key=lambda x: (-x[1][0], x[0])):
                fields = day | dict(zip(keys, key, strict=True))
                yield {
                    **{group: fields[group] for group in by},
                    **dict(zip(FIGURES, figures, strict=True)),
                }
            sums = {}
