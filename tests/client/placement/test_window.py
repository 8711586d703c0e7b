from datetime import time

import pytest

from cacheclient.placement.window import Window
from codedcache import UsageError


@pytest.mark.parametrize(
    ("text", "hours"),
    [
        ("22:00-02:00", [0, 1, 22, 23]),
        ("9:00 - 11:30", [9, 10, 11]),
        ("00:00-24:00", [*range(24)]),
        ("3:00-1:00", [0, *range(3, 24)]),
        ("12am-2am", [0, 1]),
        ("noon to 2 p.m.", [12, 13]),
        ("10:30pm-midnight", [23]),
        ("1-3", [1, 2]),
    ],
)
def test_windows(text, hours):
    assert [hour for hour in range(24) if Window.parse(text).holds(time(hour))] == hours


@pytest.mark.parametrize(
    "text",
    ["10pm-6am", "22-6", "22.00 to 6.00", "from 10 PM until 6 AM", "22h\xa0—\xa06h00", "2200-0600"],
)
def test_a_night_as_people_write_it(text):
    assert Window.parse(text) == Window(time(22), time(6))


@pytest.mark.parametrize(
    ("text", "cause"),
    [
        *((text, "not a span") for text in ["", "22", "25:00-01:00", "24:30-01:00", "13pm-2am"]),
        *((text, "morning or evening") for text in ["9-5", "10-6am", "10pm-6", "10.00-6.00"]),
        ("01:00-01:00", "starts when it ends"),
    ],
)
def test_bad_windows(text, cause):
    with pytest.raises(UsageError, match=cause):
        Window.parse(text)
