from dataclasses import replace

import pytest

from cachesrv.setup.remembered import Remembered
from cachesrv.setup.settings import Settings
from cachesrv.setup.state import State

FIRST = Settings(host="192.0.2.1", interface="eth1", group="239.255.7.7:7007", ttl=4)


def start(folder, given):
    remembered = Remembered(State(folder))
    settings = remembered.complete(given)
    remembered.save(settings, folder / "library")
    return settings.host, settings.interface, settings.group, settings.ttl


def test_a_first_start_keeps_what_it_is_given(tmp_path):
    assert start(tmp_path, FIRST) == ("192.0.2.1", "eth1", "239.255.7.7:7007", 4)


@pytest.mark.parametrize(
    ("given", "expected"),
    [
        (Settings(), ("192.0.2.1", "eth1", "239.255.7.7:7007", 4)),
        (Settings(group="None"), ("192.0.2.1", "eth1", None, 4)),
        (Settings(host="192.0.2.2"), ("192.0.2.2", None, None, None)),
        (replace(FIRST, host="192.0.2.2"), ("192.0.2.2", "eth1", "239.255.7.7:7007", 4)),
    ],
    ids=["left out", "cleared", "another host", "another host with its own"],
)
def test_a_later_start(tmp_path, given, expected):
    start(tmp_path, FIRST)
    assert start(tmp_path, given) == expected
