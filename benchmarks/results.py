"""What a case found, and the JSON file in which the latest result of every case is kept."""

import json
import statistics
from dataclasses import asdict, dataclass, field
from pathlib import Path
from typing import Any

from benchmarks.testbed import Transfer


@dataclass
class Figure:
    """One quantity, with a value for each run and perhaps a target for their median."""

    name: str
    unit: str
    values: list[float]
    at_least: float | None = None
    at_most: float | None = None

    @property
    def median(self) -> float:
        return statistics.median(self.values)

    @property
    def met(self) -> bool | None:
        if self.at_least is not None:
            return self.median >= self.at_least
        return None if self.at_most is None else self.median <= self.at_most


@dataclass
class Result:
    title: str
    settings: dict[str, Any]
    environment: dict[str, Any]
    transfers: dict[str, list[Transfer]] = field(default_factory=dict)
    figures: list[Figure] = field(default_factory=list)
    notes: list[str] = field(default_factory=list)
    failures: list[str] = field(default_factory=list)
    wall_seconds: float = 0

    def median(self, label: str, quantity: str = "seconds") -> float:
        return float(statistics.median(getattr(run, quantity) for run in self.transfers[label]))


def load(path: Path) -> dict[str, Result]:
    results = {}
    for name, saved in (json.loads(path.read_text()) if path.exists() else {}).items():
        result = results[name] = Result(**saved)
        result.transfers = {
            label: [Transfer(**run) for run in runs] for label, runs in saved["transfers"].items()
        }
        result.figures = [
            Figure(each["name"], each["unit"], each["values"], each["at_least"], each["at_most"])
            for each in saved["figures"]
        ]
    return results


def save(path: Path, results: dict[str, Result]) -> None:
    document = {name: asdict(result) for name, result in results.items()}
    for name, result in results.items():
        for saved, figure in zip(document[name]["figures"], result.figures, strict=True):
            saved |= {"median": figure.median, "met": figure.met}
    unfinished = path.with_suffix(".part")
    unfinished.write_text(json.dumps(document, indent=1, ensure_ascii=False) + "\n")
    unfinished.replace(path)
