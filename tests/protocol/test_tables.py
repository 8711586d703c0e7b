import csv
import io

import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from codedcache.errors import UsageError
from codedcache.tables import Row, read_pairs

PAIRS = [("pc-1", "Café, part 1.mp4"), ("2", "b.bin")]


def read(data):
    data = data.encode() if isinstance(data, str) else data
    return read_pairs(data, ("client", "machine"), ("name", "file"))


@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16", "utf-16-be", "cp1252"])
@pytest.mark.parametrize(
    "text",
    [
        'pc-1,"Café, part 1.mp4"\n2,b.bin',
        "pc-1;Café, part 1.mp4\r\n;\r\n2;b.bin;;\r\n",
        "sep=|\n pc-1 | Café, part 1.mp4 \n# a remark\n2|b.bin\n",
        "Monday's lesson\n\n\tpc-1\tCafé, part 1.mp4\n\t2\tb.bin\n",
        "Room 4;Monday\nFile name;Pupil;Client name\nCafé, part 1.mp4;Jo;pc-1\nb.bin;;2\n",
        "| client | file |\n|---|---|\n| pc-1 | Café, part 1.mp4 |\n| 2 | b.bin |\n",
    ],
)
def test_one_table_saved_in_many_ways(text, encoding):
    assert [row[1:] for row in read(text.encode(encoding))] == PAIRS


def test_rows_know_their_lines():
    assert read("client,name\n\n0,a\n") == [Row(3, "0", "a")]


def test_names_that_hold_a_header_word_are_data():
    assert read("client-a,file one\n") == [Row(1, "client-a", "file one")]


@settings(derandomize=True, deadline=None, database=None)
@given(
    st.lists(st.tuples(st.integers(0, 99).map(str), st.text("ab ,;\"é'", max_size=8)), max_size=5),
    st.sampled_from(",;\t"),
)
def test_what_a_csv_writer_saves_is_read_back(rows, separator):
    rows = [(client, f"x{name}x") for client, name in rows]
    file = io.StringIO()
    csv.writer(file, delimiter=separator).writerows([("client", "name"), *rows])
    assert [row[1:] for row in read(file.getvalue())] == rows


@pytest.mark.parametrize(
    ("data", "message"),
    [
        ("0,a\n1,b,c\n", "Line 2 .* 3 cells"),
        ("client,name\n0,a\n1,\n", "Line 3 .* lacks"),
        ("pc-3,\n1,a\n", "Line 1 .* lacks"),
        (b"PK\3\4abc", "not text"),
        pytest.param("0," + "a" * 200_000, "Line 1 is not CSV", id="long"),
    ],
)
def test_errors_name_the_line(data, message):
    with pytest.raises(UsageError, match=message):
        read(data)


def test_spaces_separate_where_nothing_else_does():
    assert read('pc-1   "a b"\r2 c\r') == [Row(1, "pc-1", "a b"), Row(2, "2", "c")]
