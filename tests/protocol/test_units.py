import random
from fractions import Fraction

import pytest

from codedcache.errors import UsageError
from codedcache.units import (
    counted,
    format_rate,
    format_size,
    parse_count,
    parse_rate,
    parse_seconds,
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
        (parse_share, "0,5", Fraction(1, 2)),
        (parse_share, "0,125", Fraction(1, 8)),
        (parse_share, "12,5\u202f%", Fraction(1, 8)),
        (parse_share, "½", Fraction(1, 2)),
        (parse_size, "1,5\xa0GB", 1_500_000_000),
        (parse_size, "1,048,576 bytes", 1 << 20),
        (parse_size, "1.500k", 1500),
        (parse_rate, "10MiB/s", float(10 << 20)),
        (parse_rate, "100 Mbps", 12.5e6),
        (parse_rate, "100 MBit/s", 12.5e6),
        (parse_rate, "8mb/s", 1e6),
        (parse_rate, "8MBps", 8e6),
        (parse_count, "16,384", 16384),
        (parse_count, "16\xa0384", 16384),
        (parse_count, "\u200e1'000'000", 10**6),
        (parse_seconds, "30s", 30.0),
        (parse_seconds, "2m", 120.0),
        (parse_seconds, "1.5", 1.5),
        (parse_seconds, "0,5", 0.5),
        (parse_seconds, "1h 30 Min", 5400.0),
        (parse_seconds, "250ms", 0.25),
        (parse_seconds, "inf", float("inf")),
        (parse_share, "20GB", 20 * 10**9),
    ],
)
def test_what_people_type(parse, text, value):
    assert parse(text) == value
    assert type(parse(text)) is type(value)


@pytest.mark.parametrize("parse", [parse_size, parse_rate, parse_share])
@pytest.mark.parametrize(
    "text", ["", "-1", "1e9", "nan", "1/0", "3/2", "101%", "1,5,G", "9" * 5000], ids=range(9)
)
def test_nonsense_is_refused(parse, text):
    with pytest.raises(UsageError, match="is not a"):
        parse(text)


@pytest.mark.parametrize(
    ("parse", "text", "cause"),
    [
        (parse_size, "1,500MB", "1500 or 1.500"),
        (parse_seconds, "1,500", "1500 or 1.500"),
        (parse_seconds, "1m30", "1m30s"),
        (parse_seconds, "1:30", "1m30s"),
        (parse_seconds, "2 months", "length of time"),
        (parse_seconds, "-1s", "length of time"),
        (parse_rate, "100MB", "bits or bytes"),
        (parse_rate, "100MBPS", "bits or bytes"),
        (parse_rate, "10mib/s", "bits or bytes"),
        (parse_count, "16.384", "whole number"),
        (parse_count, "4,8", "whole number"),
        (parse_count, "16k", "whole number"),
    ],
)
def test_what_has_two_readings_is_refused(parse, text, cause):
    with pytest.raises(UsageError, match=cause):
        parse(text)


def test_more_zeros_than_python_converts_are_refused():
    with pytest.raises(UsageError, match="not a cache share"):
        parse_share("1/" + "0" * 5000 + "2")


def test_a_bare_number_is_not_mistaken_for_something_tiny():
    with pytest.raises(UsageError, match="add a unit"):
        parse_rate("100")
    with pytest.raises(UsageError, match="0 to 1"):
        parse_share("50")


@pytest.mark.parametrize("parse", [parse_size, parse_rate, parse_share, parse_count, parse_seconds])
def test_random_text_parses_or_is_refused(parse):
    source, values = random.Random(0), []
    for _ in range(5000):
        try:
            values.append(parse("".join(source.choices("0019٣²./,'% kKs\u212aMiİBb", k=4))))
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
