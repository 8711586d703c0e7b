"""The demands, the loss and the statistics of a sweep."""

from collections import Counter

import pytest

from cachesrv.experiments.intervals import estimate
from cachesrv.experiments.trials import Conditions
from codedcache.system.simulated_link import DatagramDropper, SimulatedLink


def conditions(files=None, zipf=None):
    return Conditions(1, 0, 1000, files, zipf, 0, 1500)


def test_demands_differ_as_far_as_the_files_allow():
    assert sorted(conditions().demands(5, 1)) == [0, 1, 2, 3, 4]
    assert len(set(conditions(files=50).demands(20, 1))) == 20
    assert Counter(conditions(files=2).demands(6, 1)) == {0: 3, 1: 3}


def test_demands_follow_zipfs_law_and_their_seed():
    zipf = conditions(files=3, zipf=1)
    counts = Counter(zipf.demands(11_000, 1))
    assert [counts[file] for file in range(3)] == pytest.approx([6000, 3000, 2000], rel=0.05)
    assert zipf.demands(50, 1) == zipf.demands(50, 1) != zipf.demands(50, 2)


@pytest.mark.parametrize(("count", "t"), [(2, 12.706), (4, 3.182), (10, 2.262), (1000, 1.962)])
def test_the_interval_is_students(count, t):
    found = estimate([0, 2] * (count // 2))  # The standard error is 1 / √(count − 1).
    assert (found.mean, found.margin * (count - 1) ** 0.5) == pytest.approx((1, t), abs=1e-3)


def test_one_trial_has_no_interval():
    assert str(estimate([0.5])) == "0.500"


def test_each_client_loses_its_own_datagrams():
    sent = memoryview(b"".join(number.to_bytes(2) for number in range(10_000)))
    link = SimulatedLink(1500, 0.2, 7)
    got = [DatagramDropper(link, client).survivors(sent, 2) for client in (0, 1)]
    first, second = ({bytes(each[at : at + 2]) for at in range(0, len(each), 2)} for each in got)
    assert (len(first), len(second), len(first & second)) == pytest.approx(
        (8000, 8000, 6400), rel=0.03
    )
