import pytest

from cachesrv.planning.popularity import read_popularity
from codedcache.errors import UsageError
from codedcache.titles.find import find_titles

CAFE = "films/café.mp4".encode()
NAMES = [b"a", b"b", b"c d/index.html", b"c d/x.js", CAFE, b"t/0.ts", b"t/index.m3u8"]


@pytest.fixture
def read(tmp_path):
    def read(text):
        (tmp_path / "counts.csv").write_text(text)
        return read_popularity(tmp_path / "counts.csv", NAMES, find_titles(NAMES))

    return read


@pytest.mark.parametrize(
    ("text", "a", "b"),
    [
        ("name,count\na,1234\nb,5", 1234, 5),
        ('a,"1,234"\nb,5', 1234, 5),
        ("Datei;Anzahl\na;1.234\nb;0,5", 1234, 0.5),
        ("a;1.234\nb;0.5", 1.234, 0.5),
        ("a;1\u202f234\nb;1'000'000", 1234, 10**6),
        ("a,1.2E+03\nb,5 %", 1200, 5),
        ("   12 a\n    5 b", 12, 5),
        ("a,1\nb,5\n./a,2", 3, 5),
        ("Rank,Title,File name,Views\n1,Intro,a,9\n2,End,b,4", 9, 4),
        ("#,name,size,Number of views 2025\n1,a,70,9\n2,b,80,4", 9, 4),
        ("name,weight,count\na,1,9\nb,2,4", 9, 4),
        ("a,9\nname,count\nb,4", 9, 4),
    ],
)
def test_counts_as_people_write_them(read, text, a, b):
    assert read(text) == {b"a": a, b"b": b}


def test_names_from_another_system(read):
    assert read(".\\Films\\cafe\u0301.mp4,3") == {CAFE: 3}


def test_unknown_names_get_one_warning(read, caplog):
    assert read("a,1\nx,2\ny,3") == {b"a": 1}
    (warning,) = caplog.messages
    assert "2 names" in warning
    assert "'x' (line 2)" in warning


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("", "no rows"),
        ("name,count\n", "no rows"),
        ("name,rank\na,1\nb,2", "Line 1 .* no column of counts"),
        ("Popularity rank,File\n1,a\n2,b", "no column of counts"),
        ("#,File\n1,a\n2,b", "no column of counts"),
        ("file,size\na,100\nb,20", "no column of counts"),
        ("Datei;Rang\na;2\nb;1", "no column of counts"),
        ("1. a\n2. b\n3. films/café.mp4", "like ranks"),
        ("a,1\nb,2,3", "Line 2 .* 3 cells"),
        ("name,count\na,1\nb,", "Line 3 .* lacks its count"),
        ("x,1", "None of its names"),
        ("a,0", "is 0"),
        ("a,1\nb,-2", "'-2' on line 2 is not a count"),
        ("a,nan", "not a count"),
        ("a;5\nb;1.234", "line 2 could be 1.234 or 1234"),
        ("a;5\nb;1,234", "line 2 could be 1234 or 1.234"),
        ("a;0,5\nb;0.5", "different decimal marks"),
    ],
)
def test_errors_name_the_file_and_the_cause(read, text, message):
    with pytest.raises(UsageError, match=rf"counts\.csv: .*{message}"):
        read(text)


def test_a_missing_file(tmp_path):
    with pytest.raises(UsageError, match="Cannot read"):
        read_popularity(tmp_path / "none.csv", [b"a"], find_titles([]))


@pytest.mark.parametrize(
    "text",
    [
        "     30 /files/c%20d/\n     28 /files/c%20d/x.js\n  7 /files/t/0.ts?x=1\n 90 /favicon.ico",
        '30 "GET /library/files/c%20d/index.html HTTP/1.1"\n7 http://box.lan/files/t/index.m3u8',
        "# ----\n# Pages and screens\n# 20260101-20260131\n\n"
        "Page path and screen class,Views,Active users,Views per active user\n"
        "/c d/,30,2,15\n/t/index.m3u8,7,7,1\n",
        "Page,Users\n/c%20d/index.html,30\n/t/0.ts,7",
    ],
)
def test_logs_and_analytics_count_whole_titles(read, text):
    assert read(text) == {b"c d": 30, b"t/index.m3u8": 7}


def test_two_columns_that_could_be_the_count_are_refused(read):
    with pytest.raises(UsageError, match="could be 'views' or 'downloads'"):
        read("name,views,downloads\na,1,2")
