"""Naming a network card, and joining a group on one that is plugged in again and again."""

import subprocess
import sys

import ifaddr
import pytest

from codedcache.system import interfaces
from codedcache.system.receiving_card import find_card

REPLUG = """
import subprocess
from codedcache.system.multicast import Group, GroupSocket
from codedcache.system.receiving_card import find_card

listening = None
for _ in range(30):
    subprocess.run("ip link add dvb0 up type veth peer name sky".split(), check=True)
    if listening:
        listening.join(find_card("dvb0"))
    else:
        group = Group("232.1.2.3", 7742, "203.0.113.5")
        listening = GroupSocket(group, find_card("dvb0"), 1 << 16, print, print)
    subprocess.run("ip link delete dvb0".split(), check=True)
"""


@pytest.mark.parametrize("typed", ["Ethernet", "Realtek PCIe GbE"])
def test_on_windows_a_card_has_the_name_that_ipconfig_shows(monkeypatch, typed):
    adapter = ifaddr.Adapter("{1}", "Realtek PCIe GbE", [ifaddr.IP("10.0.0.2", 24, "Ethernet")], 7)
    monkeypatch.setattr(ifaddr, "get_adapters", lambda **_: [adapter])
    monkeypatch.setattr(interfaces, "_WINDOWS", True)
    assert find_card(typed)[:3] == ("Ethernet", 7, ("10.0.0.2",))


def test_a_source_specific_group_is_joined_after_any_number_of_replugs(require):
    require(sys.platform != "linux" and "needs network namespaces")
    require(subprocess.run(["unshare", "-n", "true"]).returncode and "can't make a namespace")
    done = subprocess.run(["unshare", "-n", sys.executable, "-c", REPLUG], capture_output=True)
    assert (done.returncode, done.stderr) == (0, b"")
