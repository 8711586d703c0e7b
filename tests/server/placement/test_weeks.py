"""The ranking and the line together, over simulated weeks of a fleet's life."""

import pytest

from benchmarks.weeks import simulate


@pytest.mark.parametrize(("seed", "exponent"), [(0, 1.0), (1, 1.2)])
def test_a_fleet_learns_its_demand_and_follows_a_change(tmp_path, seed, exponent):
    weeks = simulate(tmp_path, seed, files=120, exponent=exponent, weeks=8)
    loads = [week.load for week in weeks]
    assert loads[0] > loads[3] + 0.1  # It starts ignorant.
    assert loads[4] > 1.15  # The shuffle does hurt.
    assert max(loads[2], loads[3], loads[6], loads[7]) < 1.15
    moves, viewing = (
        sum(getattr(x, n) for x in weeks) for n in ("placement_bytes", "viewing_bytes")
    )
    assert 0 < moves < 0.05 * viewing
