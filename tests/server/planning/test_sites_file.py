from fractions import Fraction

import pytest

from cachesrv.planning.sites_file import MAX_SITES, SiteRow, parse_sites
from codedcache.errors import UsageError

HILL = SiteRow("Hill School", 21, 500 * 10**9, (b"maths/*", b"a b.mp4"))
SHIP = SiteRow("Ålesund", 2.5, Fraction(1, 4))


@pytest.mark.parametrize(
    "text",
    [
        "site,viewers,disk,pin\nHill School,21,500GB,maths/*|a b.mp4\nÅlesund,2.5,1/4\n",
        "Our fleet\r\n\r\nPins;Disk size;Site name;Peak viewers;Notes\r\n"
        "maths/* | a b.mp4;0,5 TB;Hill School;21;roof leaks\r\n;25%;Ålesund;2,5\r\n;;;;\r\n",
        "Name\tViewers\tDisk (GB)\tPin\nHill School\t21\t500\t./maths/*|a b.mp4|\n"
        "Ålesund\t2.5\t25%\nTotal\t23.5\n",
        "Site,Viewers,Disk (G),Pin\nHill School,21,500,maths/*|a b.mp4\nÅlesund,2.5,25%\n"
        "Grand Total,20,2GB\n",
    ],
)
@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16"])
def test_a_file_is_read_as_spreadsheets_save_it(text, encoding):
    assert parse_sites(text.encode(encoding)) == [HILL, SHIP]


@pytest.mark.parametrize(
    ("row", "words"),
    [
        ("HILL,3,1GB", "Line 2 has that name too"),
        ("7,3,1GB", "would read as ids"),
        ('"a,b",3,1GB', "would read as ids or a list"),
        ("bay,many,1GB", "viewers must be a number"),
        ("bay,1001,1GB", "viewers must be a number"),
        ("bay,3,500", "add one, as in 500GB"),
        ("bay,3,4-Jan", "into a date"),
        ("bay,3", "no disk"),
        ("bay,3,0,5", "more cells than the heading"),
        (",3,1GB", "A name must be"),
    ],
)
def test_a_bad_row_is_named(row, words):
    with pytest.raises(UsageError, match=f"^Line 3 .*{words}"):
        parse_sites(f"site,viewers,disk\nhill,1,1GB\n{row}\n".encode())


@pytest.mark.parametrize(
    ("text", "words"),
    [
        ("", "no heading"),
        ("site,viewers,disk\n", "lists no site"),
        ("site,viewers\nhill,3\n", "no column 'disk'"),
        (
            "site,viewers,disk\n" + "".join(f"s{k},1,1/4\n" for k in range(MAX_SITES + 1)),
            "Line 2002 .* past the 2,000 sites",
        ),
    ],
    ids=["empty", "no rows", "no disks", "too many"],
)
def test_a_file_that_is_no_fleet_is_refused(text, words):
    with pytest.raises(UsageError, match=words):
        parse_sites(text.encode())
