import re
from fractions import Fraction
from itertools import combinations

import numpy as np
import pytest

from codedcache.errors import ArrayError
from codedcache.schemes.array import STAR, Array
from codedcache.schemes.mn import MN


def conflicts(cells):
    return [
        {a, b}
        for a, b in combinations(map(tuple, np.argwhere(cells != STAR).tolist()), 2)
        if cells[a] == cells[b] and (cells[a[0], b[1]], cells[b[0], a[1]]) != (STAR, STAR)
    ]


def test_figures_and_the_fullest_cache():
    array = Array([[STAR, 0], [0, STAR], [STAR, 1]])
    assert (array.F, array.K, array.transmissions) == (3, 2, 2)
    assert array.R == array.cache == Fraction(2, 3)


def test_an_array_is_immutable_and_owns_its_cells():
    source = np.array([[STAR, 0], [0, STAR]], dtype=np.int32)
    array = Array(source)
    source[0, 0] = 5
    assert array.cells[0, 0] == STAR
    with pytest.raises(ValueError, match="read-only"):
        array.cells[0, 0] = 0
    with pytest.raises(AttributeError):
        array.cache = 1
    assert len({array, Array(array.cells)}) == 2


@pytest.mark.parametrize(
    "cells", [[], [[]], [0], [[0], [1, 2]], [[0.5]], [["*"]], [[-2]], [[0, 2, 2]], [[2**40]]]
)
def test_malformed_cells_are_refused(cells):
    with pytest.raises(ArrayError):
        Array(cells)


@pytest.mark.parametrize(
    ("cells", "message"),
    [
        ([[0, 0]], "row 1, column 1 and row 1, column 2 .* once in a row"),
        ([[0], [0]], "row 1, column 1 and row 2, column 1 .* once in a column"),
        ([[STAR, 0], [0, 1]], "row 1, column 2 and row 2, column 1 .* row 2, column 2 must be"),
    ],
)
def test_a_conflict_names_its_cells(cells, message):
    with pytest.raises(ArrayError, match=message):
        Array(cells).validate()


@pytest.mark.parametrize("columns", [[0, 1, 2, 3], [0, 63, 64, 200]])
def test_the_validator_agrees_with_the_definition(columns):
    random, verdicts = np.random.default_rng(0), set()
    for _ in range(300):
        cells = np.full((6, columns[-1] + 1), STAR)
        cells[:, columns] = MN(4, 2).cells()
        for _ in range(random.integers(1, 3)):
            cells[random.integers(6), random.choice(columns)] = random.integers(-1, 4)
        expected = conflicts(cells)
        verdicts.add(bool(expected))
        if not expected:
            Array(cells).validate()
            continue
        with pytest.raises(ArrayError) as error:
            Array(cells).validate()
        named = re.findall(r"row (\d+), column (\d+)", str(error.value))[:2]
        assert {(int(f) - 1, int(k) - 1) for f, k in named} in expected
    assert verdicts == {True, False}


def test_take_rows_permutes_and_takes_nothing_else():
    array = MN(3, 1).build()
    assert array.take_rows([2, 0, 1]).cells.tolist() == array.cells[[2, 0, 1]].tolist()
    for order in ([0, 1], [0, 0, 1], [0, 1, -1]):
        with pytest.raises(ArrayError):
            array.take_rows(order)
