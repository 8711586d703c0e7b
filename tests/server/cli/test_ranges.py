from fractions import Fraction

import pytest

from cachesrv.cli import ranges
from codedcache.errors import UsageError


@pytest.mark.parametrize(
    ("text", "values"),
    [
        ("4", [4]),
        ("1,2, 5", [1, 2, 5]),
        ("1..3", [1, 2, 3]),
        ("1–3", [1, 2, 3]),
        ("2..7:2", [2, 4, 6]),
    ],
)
def test_counts(text, values):
    assert ranges.counts(text, "--n") == values


@pytest.mark.parametrize(
    ("text", "values"),
    [
        ("0..1", "0 1/2 1"),
        ("1/4,50%", "1/4 1/2"),
        ("0,1", "0 1"),
        ("0,25", "1/4"),
        ("0..1:1/3", "0 1/3 2/3 1"),
    ],
)
def test_shares(text, values):
    assert ranges.shares(text, Fraction(1, 2)) == list(map(Fraction, values.split()))


@pytest.mark.parametrize(
    "text", ["", "1..", "..1", "-1", "1..0", "0...1", "0..1:0", "0..1:", "1:1", "x", "0..1,"]
)
def test_what_is_no_range_is_refused(text):
    with pytest.raises(UsageError, match="--n"):
        ranges.counts(text, "--n")
    with pytest.raises(UsageError, match="--cache"):
        ranges.shares(text, Fraction(1, 2))
