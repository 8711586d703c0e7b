import random

import numpy as np
import pytest
from hypothesis import given

from codedcache.errors import ArrayError
from codedcache.schemes.array import STAR
from codedcache.schemes.csvfile import read_array, write_array
from schemes.scheme_strategies import plans, repeatable

TEXT = "0,1,*\n2,*,1\n*,2,0\n"
CELLS = [[0, 1, STAR], [2, STAR, 1], [STAR, 2, 0]]
WORDS = TEXT.replace("0", "été").replace("1", "b").replace("2", "c")


def cells(text):
    return read_array(text.encode()).cells.tolist()


@repeatable
@given(plans())
def test_an_exported_array_reads_back_the_same(plan):
    array = plan.build()
    assert np.array_equal(read_array(write_array(array).encode()).cells, array.cells)


def test_the_written_form():
    assert write_array(read_array(TEXT.encode())) == TEXT


@pytest.mark.parametrize("delimiter", [",", ";", "\t", " ", "   ", ", ", " ; ", "|", " \t"])
@pytest.mark.parametrize("end", ["\n", "\r\n", "\r", "\r\r\n"])
@pytest.mark.parametrize("title", ["", "My array, K = 3; second try\n\n"])
def test_delimiters_line_ends_and_titles(delimiter, end, title):
    assert cells((title + TEXT.replace(",", delimiter)).replace("\n", end)) == CELLS


@pytest.mark.parametrize(
    "encoding", ["utf-8-sig", "utf-16", "utf-16-le", "utf-16-be", "utf-32", "cp1252"]
)
def test_encodings(encoding):
    assert read_array(WORDS.encode(encoding)).cells.tolist() == CELLS


@pytest.mark.parametrize(
    "text",
    [
        "1,2,*\n3,*,2\n*,3,1",
        "10,20,*\n30,*,20\n*,30,10",
        "0.0,01,*\n2,∗,1.0\n*,2,0\n",
        '"{1,2}","{1,3}","*"\n"{2,3}","*","{1,3}"\n"*","{2,3}","{1,2}"',
        "{1,2};{1,3};*\n{2,3};*;{1,3}\n*;{2,3};{1,2}",
        "sep=;\n" + TEXT.replace(",", ";"),
        "# a note\n" + TEXT + "\n# another\n",
        "Title,,\n,,\nAnn,Bob,Cy\n" + TEXT + ",,\n",
        f"```csv\n{TEXT}```\n",
        "0,1,2\n" + TEXT,
        "1,2,3\n" + TEXT,
        "1,2,3\n" + WORDS,
        "user 1,user 2,user 3\n" + WORDS,
        "client 0 client 1 client 2\n" + TEXT.replace(",", " "),
        ",0,1,*,\n,2,*,1,\n,*,2,0,\n",
        ",0,1,2\n0,0,1,*\n1,2,*,1\n2,*,2,0\n",
        "packet,Ann,Bob,Cy\n1,0,1,*\n2,2,*,1\n3,*,2,0\n",
        "p1,0,1,*\np2,2,*,1\np3,*,2,0\n",
    ],
)
def test_labels_headers_and_margins(text):
    assert cells(text) == CELLS


@pytest.mark.parametrize(
    ("text", "expected"),
    [
        ("0,1\n*,*\n", [[0, 1], [STAR, STAR]]),
        ("0,*\n1,*\n", [[0, STAR], [1, STAR]]),
        ("0 1 2\n", [[0, 1, 2]]),
        ("a;b\nc;d\n", [[0, 1], [2, 3]]),
        ("One client\n*\n0\n", [[STAR], [0]]),
    ],
)
def test_rows_and_columns_without_stars_are_kept(text, expected):
    assert cells(text) == expected


@pytest.mark.parametrize(
    ("data", "message"),
    [
        (b"", "no array"),
        (b"PK\3\4rest", "not text"),
        (b"\xff\xfe*", "not text"),
        (b"*,0\n0,*,1\n", "Row 2 has 3 cells and row 1 has 2"),
        (b"0\n*,1\n1,*\n", "Row 2 has 2 cells and row 1 has 1"),
        (b"*,,0\n0,1,*\n", "row 1, column 2 is empty"),
        (b"Title\n\n*,a\na,b\n", r"row 3, column 2 \('a'\) and row 4, column 1 \('a'\)"),
        (b"0,1\n*,0\n", "row 1, column 1 .* and row 2, column 2"),
        (b"0,1\n1,0\n", "row 1, column 1 .* and row 2, column 2"),
        (b"*,\x1b[m\n*,\x1b[m\n", r"\\x1b\[m.* once in a column"),
        (b"x,y\n*,a\na,*\n", "header or a packet that nobody caches"),
        (b"x,*,a\ny,a,*\n", "row names or a client that caches nothing"),
        pytest.param(b"*," * 257, "too large", id="wide"),
        pytest.param(b"*" * 70_000, "too large", id="long line"),
    ],
)
def test_refusals_name_the_cause(data, message):
    with pytest.raises(ArrayError, match=message):
        read_array(data)


def test_damaged_files_are_valid_or_refused():
    rng, read = random.Random(0), 0
    pieces = [bytes([byte]) for byte in b'*,;\t "\r\n\0\xff#-019ax'] + [b"", b"\xff\xfe", b"9" * 30]
    for _ in range(6000):
        data = bytearray(rng.choice([TEXT, WORDS, ",a\nb,*", "T\n0,1\n*,0\n0,*", ""]).encode())
        for _ in range(rng.randint(1, 5)):
            at = rng.randint(0, len(data))
            data[at : at + rng.randint(0, 2)] = rng.choice(pieces)
        try:
            array = read_array(bytes(data))
        except ArrayError:
            continue
        array.validate()
        read += 1
    assert 100 < read < 5000


def test_the_text_of_write_array_is_read_back():
    assert write_array(read_array("*,0\n0,*\n")) == "*,0\n0,*\n"
