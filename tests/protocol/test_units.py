import random
from fractions import Fraction

import pytest

from codedcache.errors import UsageError
from codedcache.units import (
    counted,
    format_rate,
    format_size,
    parse_rate,
    parse_share,
    parse_size,
    printable,
)


@pytest.mark.parametrize(
    ("parse", "text", "value"),
    [
        (parse_size, "4096", 4096),
        (parse_size, " 20 GB ", 20 * 10**9),
        (parse_size, "64mib", 64 << 20),
        (parse_size, "1.5Ki", 1536),
        (parse_rate, "100M", 12.5e6),
        (parse_rate, "1 Gbit/s", 125e6),
        (parse_rate, "12MB/s", 12e6),
        (parse_rate, "100k", 12.5e3),
        (parse_share, "1/3", Fraction(1, 3)),
        (parse_share, "1 / 03", Fraction(1, 3)),
        (parse_share, ".1", Fraction(1, 10)),
        (parse_share, "12.5%", Fraction(1, 8)),
        (parse_share, "0", Fraction(0)),
        (parse_share, "1", Fraction(1)),
        (parse_share, "1B", 1),
        (parse_share, "20GB", 20 * 10**9),
    ],
)
def test_what_people_type(parse, text, value):
    assert parse(text) == value
    assert type(parse(text)) is type(value)


@pytest.mark.parametrize("parse", [parse_size, parse_rate, parse_share])
@pytest.mark.parametrize(
    "text", ["", "-1", "1e9", "nan", "1/0", "3/2", "101%", "1,5G", "9" * 5000], ids=range(9)
)
def test_nonsense_is_refused(parse, text):
    with pytest.raises(UsageError, match="is not a"):
        parse(text)


def test_more_zeros_than_python_converts_are_refused():
    with pytest.raises(UsageError, match="not a cache share"):
        parse_share("1/" + "0" * 5000 + "2")


def test_a_bare_number_is_not_mistaken_for_something_tiny():
    with pytest.raises(UsageError, match="add a unit"):
        parse_rate("100")
    with pytest.raises(UsageError, match="0 to 1"):
        parse_share("50")


@pytest.mark.parametrize("parse", [parse_size, parse_rate, parse_share])
def test_random_text_parses_or_is_refused(parse):
    source, values = random.Random(0), []
    for _ in range(5000):
        try:
            values.append(parse("".join(source.choices("0019٣²./% kK\u212aMiİBb", k=4))))
        except UsageError:
            continue
    assert min(values) >= 0


@pytest.mark.parametrize(
    ("size", "text"),
    [
        (0, "0 B"),
        (1023, "1023 B"),
        (-1536, "-1.5 KiB"),
        ((1 << 20) - 1, "1.0 MiB"),
        (1 << 50, "1024.0 TiB"),
    ],
)
def test_sizes_are_shown_in_binary_units(size, text):
    assert format_size(size) == text


def test_rates_and_counts():
    assert format_rate(125e6) == "1,000.0 Mbit/s"
    assert [counted(n, "file") for n in (0, 1, 2000)] == ["0 files", "1 file", "2,000 files"]


def test_untrusted_text_cannot_drive_a_terminal():
    assert printable("é\x1b[2J\n\u202e\udcff") == "é\\x1b[2J\\n\\u202e\\xff"
    assert printable("می\u200cروم") == "می\u200cروم"
