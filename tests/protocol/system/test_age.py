"""The clock by which things grow old, against any date."""

import json
import time

import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from codedcache.system import age
from codedcache.system.age import MOST_SECONDS_OFF, AgeReading

STEPS = st.lists(st.tuples(st.integers(0, 10**6), st.integers(0, 2**32), st.booleans()))


@settings(derandomize=True, database=None, deadline=None)
@given(STEPS)
def test_time_switched_on_counts_in_full_and_a_boot_for_at_most_six_hours(steps):
    clocks = {"date": 1e9, "monotonic": 0.0}
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(age, "time", type(time)("time"))
        age.time.time, age.time.monotonic = (lambda x=x: clocks[x] for x in clocks)
        reading = AgeReading.resume(None)
        for number, (seconds, date, boots) in enumerate(steps):
            passed = min(max(0, date - clocks["date"]), MOST_SECONDS_OFF) if boots else seconds
            clocks.update(
                date=float(date), monotonic=0.0 if boots else clocks["monotonic"] + seconds
            )
            if boots:
                patch.setattr(age, "_BOOT", str(number))
            before, reading = reading, AgeReading.resume(json.loads(json.dumps(reading)))
            assert reading.seconds == before.seconds + passed


@pytest.mark.parametrize("stored", [None, [], [1.0, float("nan"), 1.0, ""], "abcd"])
def test_without_a_stored_reading_it_goes_on_from_the_latest_record(stored):
    assert AgeReading.resume(stored, latest=5).seconds == 5
