"""`cachesrv usage`, over a record that is written here."""

import csv
import datetime
import io

import pytest

from cachesrv.plays.database import Figures, PlaysDatabase
from cachesrv.plays.record import Moment, PlayRecord
from cachesrv.setup.state import State
from ranked import catalogue_of

NAMES = [b"=cmd|' /C calc'!A0", b"2024", b'a,"b"\n\x1b[2J\xff.mp4']


@pytest.fixture
def usage(rig):
    rig.state.mkdir()
    (state := State(rig.state)).write("address", {"host": "127.0.0.1", "port": 1})
    record = PlayRecord(PlaysDatabase(state.plays_path))
    titles = list(record.number_titles(catalogue_of(dict.fromkeys(NAMES, 1))).values())
    record.carry_over({titles[0]: 50.5}, {"hill": 9})
    first = datetime.date(2027, 1, 30).toordinal()
    for day in range(40):
        for count, title in enumerate(titles, 1):
            for site in "hill", "-river":
                record.add(site, title, Figures(count, 100, 10, 30, 40), Moment(first + day, day))
            record.add("hill", title, Figures(0, 100, 0, 30, 40), Moment(first + day, day))
    record.save()
    return lambda *options: rig.start("cachesrv", "usage", "--state-dir", rig.state, *options)


@pytest.mark.parametrize(
    ("by", "count"),
    [
        ("site", 2),
        ("title", 3),
        ("day", 40),
        ("site,title", 6),
        ("Day, sites", 80),
        ("site,title,day", 240),
    ],
)
async def test_every_grouping_has_the_same_sums(usage, by, count):
    rows = (await (await usage("--by", by, "--json")).ends()).json["rows"]
    assert len(rows) == count
    names = "plays", "played_bytes", "link_bytes", "top_files_bytes"
    assert [sum(row[name] for row in rows) for name in names] == [480, 36_000, 2400, 8400]


async def test_dates_and_the_table(usage):
    month = await (
        await usage("--by", "day", "--since", "2027-02", "--until", "2027/2", "--json")
    ).ends()
    assert [row["day"] for row in month.json["rows"]][::27] == ["2027-02-01", "2027-02-28"]
    table = (await (await usage("--since", "2027-03-10")).ends()).out
    assert "12 plays of 900 B took 60 B of the link" in table
    assert "\x1b" not in table
    assert "Nothing was played" in (await (await usage("--since", "2030")).ends()).out


async def test_names_stay_text_in_a_spreadsheet(usage):
    text = (await (await usage("--by", "site,title", "--csv")).ends()).out
    rows = list(csv.DictReader(io.StringIO(text)))
    assert {row["site"] for row in rows} == {"hill", "'-river"}
    assert sorted({row["title"][:5] for row in rows}) == ["'2024", "'=cmd", 'a,"b"']


@pytest.mark.parametrize(
    ("options", "words"),
    [
        (("--by", "school"), "--by takes"),
        (("--since", "03/04/2027"), "year first"),
        (("--since", "2027-02-30"), "year first"),
        (("--since", "2028", "--until", "2027"), "is after"),
        (("--csv", "--json"), "not both"),
    ],
)
async def test_mistakes(usage, options, words):
    await (await usage(*options)).fails(2, words)
