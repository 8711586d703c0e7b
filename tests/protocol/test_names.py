import random
from fnmatch import fnmatchcase
from unittest.mock import patch

import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from codedcache.errors import ProtocolError
from codedcache.names import (
    MAX_NAME_BYTES,
    as_bytes,
    as_text,
    near,
    normalise,
    select,
    select_each,
    split_name,
)

NAMES = sorted(
    b"a1.txt a[1].txt caf\xc3\xa9 films.txt films/one.mkv films/old/two.mkv films0 raw\xff".split()
)
FILMS = [b"films/old/two.mkv", b"films/one.mkv"]


@pytest.mark.parametrize(
    ("demand", "expected"),
    [
        (b".", NAMES),
        (b"films0", [b"films0"]),
        (b"./films//", FILMS),
        (b"film", []),
        (b"a[1].txt", [b"a[1].txt"]),
        (b"a[0-9].txt", [b"a1.txt"]),
        (b"*.mkv", FILMS),
        (b"*/ol?", FILMS[:1]),
        (b"caf?", ["café".encode()]),
        (b"r*\xff", [b"raw\xff"]),
        (b"*.MKV", []),
        (b"../films", []),
        (b"films\\one.mkv", FILMS[1:]),
        (b".\\films\\", FILMS),
        (b"films\\old\\*.mkv", FILMS[:1]),
    ],
)
def test_a_demand_is_a_file_or_a_folder_or_a_pattern(demand, expected):
    assert select(NAMES, normalise(demand)) == expected


@pytest.mark.parametrize(
    "pattern",
    [
        b"*a" * 2000 + b"b",
        b"*?" * 100 + b"b",
        b"*[a]" * 30 + b"b",
        b"[" * 4096,
        b"[" * (1 << 20),
        b"*a" * (1 << 19),
        "[b-\uffff]".encode() * 100_000,
    ],
    ids=range(7),
)
def test_patterns_that_would_backtrack_or_compile_for_ever_finish(pattern):
    assert select([b"a" * 4000, b"a/" * 2000 + b"a"], pattern) == []


def test_accents_match_in_either_form_but_the_typed_one_wins():
    composed, decomposed = "caf\u00e9".encode(), "cafe\u0301".encode()
    for typed, other in ((composed, decomposed), (decomposed, composed)):
        assert select([other], typed) == [other]
        assert select([other + b"/menu"], typed + b"*") == [other + b"/menu"]
        assert select(sorted([typed, other]), typed) == [typed]


@pytest.mark.filterwarnings("error")
def test_any_pattern_selects_names_in_order():
    source = random.Random(0)
    for _ in range(2000):
        pattern = bytes(source.choices(b"***?[[]]!^-&|~\\a1z/\n\0\xff", k=source.randint(1, 8)))
        chosen = select(NAMES, pattern)
        assert chosen == [name for name in NAMES if name in chosen]


@pytest.mark.parametrize(
    "name",
    [
        b"",
        b"/etc",
        b"a/",
        b"a//b",
        b"..",
        b"a/../b",
        b"a/.git",
        b"a\0",
        b"a" * (MAX_NAME_BYTES + 1),
    ],
    ids=range(9),
)
def test_an_unsafe_name_is_refused(name):
    with pytest.raises(ProtocolError, match="unsafe"):
        split_name(name)


def test_odd_but_safe_names_pass():
    assert split_name(b"a..b/-c \n/\xff") == [b"a..b", b"-c \n", b"\xff"]
    assert [as_bytes(as_text(name)) for name in NAMES] == NAMES


@pytest.mark.parametrize(
    ("demand", "meant"),
    [(b"flims", b"films"), (b"FILMS.TXT", b"films.txt"), (b"two.mkv", b"films/old/two.mkv")],
)
def test_near_names_are_suggested(demand, meant):
    suggestions = near(NAMES, demand)
    assert suggestions[0] == meant
    assert len(set(suggestions)) == len(suggestions) <= 3


def test_a_name_that_really_has_a_backslash_wins():
    assert select([b"a/b", b"a\\b"], b"a\\b") == [b"a\\b"]


@pytest.mark.parametrize(
    ("demand", "meant"),
    [
        ("Francais", "zone/Français"),
        ("ZONE\\francais\\ete.mp4", "zone/Français/Été.mp4"),
        ("*.MP4", "*.mp4"),
        ("zone/Français/*.MP4", "zone/Français/*.mp4"),
        ("*ete*", "zone/Français/Été.mp4"),
    ],
)
def test_case_and_accents_are_suggested_anywhere_in_a_large_library(demand, meant):
    names = [b"middle/%05d" % number for number in range(5000)]
    names.append("zone/Français/Été.mp4".encode())
    assert select(names, demand.encode()) == []
    assert near(names, demand.encode()) == [meant.encode()]


def test_nothing_is_suggested_when_nothing_is_near():
    assert near(NAMES, b"zzzzzz") == near([], b"a") == []


@settings(derandomize=True, database=None, deadline=None, max_examples=300)
@given(
    st.sets(st.text("ab/.", min_size=1, max_size=5)),
    st.lists(st.text("ab/*?[]", min_size=1, max_size=5), max_size=3),
    st.sampled_from([0, 1000]),
)
def test_narrowing_a_pattern_by_its_plain_parts_loses_no_match(texts, patterns, batch):
    listed, demands = sorted(map(str.encode, texts)), list(map(str.encode, patterns))
    with patch("codedcache.names._BATCH", batch):
        found = select_each(listed, demands)
    for demand, chosen in zip(demands, found, strict=True):
        inside = [name for name in listed if name.startswith(demand + b"/")]
        matching = [x for x in listed if fnmatchcase(x, demand) or fnmatchcase(x, demand + b"/*")]
        assert list(chosen) == ([demand] if demand in listed else inside or matching)
