"""The hardware and software that a result was measured on."""

import importlib.metadata
import os
import platform
import re
import subprocess
from pathlib import Path
from typing import Any

from benchmarks.namespace import find_tool

_PYTHON_PACKAGES = ("codedcache", "numpy", "cryptography", "blake3", "msgpack")
_DEBIAN_PACKAGES = ("nginx", "curl", "uftp", "udpcast")


def _output(*argv: str | Path) -> str:
    if not find_tool(str(argv[0])):
        return "unknown"
    return subprocess.run(argv, capture_output=True, text=True).stdout.strip() or "unknown"


def cpu_ticks() -> tuple[int, int]:
    """All CPU time so far, and the part that a hypervisor gave to other machines."""
    ticks = [int(field) for field in Path("/proc/stat").read_text().split()[1:9]]
    return sum(ticks), ticks[7]


def describe(work: Path) -> dict[str, Any]:
    model = re.search(r"model name\s*: (.*)", Path("/proc/cpuinfo").read_text())
    versions = {"python": platform.python_version()}
    versions |= {name: importlib.metadata.version(name) for name in _PYTHON_PACKAGES}
    for name in _DEBIAN_PACKAGES:
        versions[name] = _output("dpkg-query", "--show", "--showformat=${Version}", name)
    mounts = _output("findmnt", "--noheadings", "--output", "FSTYPE", "--target", work)
    return {
        "cpu": model[1] if model else platform.machine(),
        "cores": len(os.sched_getaffinity(0)),
        "memory_gib": round(os.sysconf("SC_PHYS_PAGES") * os.sysconf("SC_PAGE_SIZE") / 2**30),
        "kernel": platform.release().partition("-")[0],
        "file_system": mounts.split()[-1],
        "tcp": Path("/proc/sys/net/ipv4/tcp_congestion_control").read_text().strip(),
        "versions": versions,
    }
