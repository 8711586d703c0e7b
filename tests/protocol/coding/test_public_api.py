import json
import subprocess
import sys
from fractions import Fraction
from math import comb

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import codedcache
from codedcache import STAR, Array, ArrayError, Bounded, UsageError, decode, encode, place
from codedcache.schemes.bounded import count
from schemes.scheme_strategies import plans, repeatable

PAIR = Array([[STAR, 0], [0, STAR]])
FILES = [b"ab", b"AB"]


def test_importing_the_package_loads_nothing_else():
    program = "import sys; old = {*sys.modules}; import codedcache; print(*{*sys.modules} - old)"
    assert subprocess.check_output([sys.executable, "-c", program]).split() == [b"codedcache"]


def test_the_public_names_and_no_others_are_served():
    assert all(hasattr(codedcache, name) for name in codedcache.__all__)
    assert set(codedcache.__all__) <= set(dir(codedcache))
    assert not hasattr(codedcache, "Engine")


def test_numpy_integers_count_as_whole_numbers():
    wide = np.int64(100), np.int64(50), np.int64(50)
    assert Bounded(*wide).F == count(*wide[:2], np.int64(1)) == comb(100, 50)
    plan = codedcache.choose_plan(wide[0], Fraction(wide[1], wide[0]))
    assert plan == codedcache.choose_plan(100, Fraction(1, 2))
    assert json.loads(json.dumps(plan.to_spec())) == plan.to_spec()


@pytest.mark.parametrize(
    "call",
    [
        lambda: Bounded(8, 4.0, 2),
        lambda: codedcache.choose_plan("8", Fraction(1, 2)),
        lambda: codedcache.choose_plan(8, "half"),
    ],
)
def test_parameters_of_the_wrong_kind_are_usage_errors(call):
    with pytest.raises(UsageError, match="must be a"):
        call()


@settings(repeatable, max_examples=100)
@given(plans(), st.lists(st.binary(max_size=200), min_size=1, max_size=4), st.data())
def test_everyone_decodes_any_files(plan, files, source):
    array = plan.build()
    demands = [source.draw(st.sampled_from([*range(len(files)), None])) for _ in range(plan.K)]
    stream = encode(array, files, demands)
    decoded = [
        None if demand is None else decode(cache, demands, stream)
        for cache, demand in zip(place(array, files), demands, strict=True)
    ]
    assert decoded == [None if demand is None else files[demand] for demand in demands]


def test_packets_follow_the_rows_of_the_array():
    assert [cache.shares for cache in place(PAIR, FILES)] == [(b"a", b"A"), (b"b", b"B")]
    assert encode(PAIR, FILES, [0, 1]) == bytes([ord("b") ^ ord("A")])


def test_numpy_files_and_demands_count_as_bytes_and_numbers():
    files = [np.arange(6).reshape(2, 3), np.arange(9)[::2], np.zeros((0, 3))]
    for demands in np.array([[0, 1], [2, 0]]):
        stream = encode(PAIR, files, demands)
        decoded = [decode(cache, demands, stream) for cache in place(PAIR, files)]
        assert decoded == [files[demand].tobytes() for demand in demands]


def test_a_cache_keeps_its_own_copy():
    file = bytearray(b"ab")
    [cache] = place(Array([[STAR]]), [file])
    file[0] = 0
    assert decode(cache, [0], b"") == b"ab"


def test_an_invalid_array_is_refused():
    with pytest.raises(ArrayError, match="same label"):
        place(Array([[0, 0]]), FILES)


@pytest.mark.parametrize(
    ("call", "advice"),
    [
        (lambda: place(Bounded(2, 1, 1), FILES), "build"),
        (lambda: place([[STAR]], FILES), "not list"),
        (lambda: place(PAIR, b"ab"), "list of bytes objects, not bytes"),
        (lambda: place(PAIR, None), "list of bytes objects"),
        (lambda: place(PAIR, [b"a", "b"]), "File 1 must be bytes, not str"),
        (lambda: encode(PAIR, FILES, [0]), "2 clients"),
        (lambda: encode(PAIR, FILES, 0), "list of file numbers"),
        (lambda: encode(PAIR, FILES, {0: 1, 1: 0}), "not dict"),
        (lambda: encode(PAIR, FILES, [0, 2]), "Client 1 demands 2"),
        (lambda: encode(PAIR, FILES, [-1, 0]), "Client 0 demands -1"),
        (lambda: encode(PAIR, FILES, [0.5, 0]), "Client 0 demands 0.5"),
        (lambda: decode(place(PAIR, FILES), [0, 1], b"x"), "one of the caches"),
        (lambda: decode(place(PAIR, FILES)[0], [None, 1], b"x"), "demands nothing"),
        (lambda: decode(place(PAIR, FILES)[0], [0, 1], b"xy"), "has 2 bytes"),
        (lambda: decode(place(PAIR, FILES)[0], [0, 1], "x"), "stream must be bytes"),
    ],
)
def test_bad_input_gets_advice(call, advice):
    with pytest.raises(UsageError, match=advice):
        call()
