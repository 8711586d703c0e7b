"""The trials of a sweep: what each one asks for, its row of figures, and the means of the rows."""

import random
import shutil
from collections.abc import AsyncGenerator, Sequence
from dataclasses import dataclass
from fractions import Fraction
from statistics import fmean
from typing import Any, NamedTuple

from cachesrv.experiments import local_run
from cachesrv.experiments.intervals import Estimate, estimate
from cachesrv.planning.options import SchemeOptions, common_title
from codedcache.schemes.decentralised import Decentralised
from codedcache.schemes.plan import Plan
from codedcache.segments import cut, packet_bytes, segment_bytes_for
from codedcache.system.simulated_link import SimulatedLink
from codedcache.units import printable

Row = dict[str, Any]

_FROM_REPORT = (
    *("F", "transmissions", "rounds", "packets", "bound_bytes", "coded_bytes", "repair_bytes"),
    *("unicast_bytes", "wire_bytes", "uncoded_bytes", "seconds"),
)


@dataclass(frozen=True)
class Conditions:
    """What all the settings of a sweep have in common."""

    trials: int
    seed: int  # That of the first trial. Each further trial takes the next number.
    file_bytes: int
    files: int | None  # None is one for each client.
    zipf: float | None  # With None, clients want different files as far as there are enough.
    loss_percent: float
    mtu: int

    def demands(self, clients: int, seed: int) -> list[int]:
        """The number of each client's file. Every scheme meets the same demands in a trial."""
        files, source = self.files or clients, random.Random(f"demands {seed}")
        if self.zipf is None:
            chosen = source.sample(range(files), min(files, clients))
            return [chosen[client % len(chosen)] for client in range(clients)]
        weights = [rank**-self.zipf for rank in range(1, files + 1)]
        return source.choices(range(files), weights, k=clients)


@dataclass(frozen=True, eq=False)
class Setting:
    """One scheme at one point. Its plan is that of the first trial."""

    scheme: str
    share: Fraction
    options: SchemeOptions
    plan: Plan

    @property
    def title(self) -> str:
        """The scheme as it was asked for, unless that would hide which array it is."""
        if self.scheme == "auto":
            return f"auto: {self.plan.title}"
        return common_title(self.scheme, [self.plan])

    def padding(self, file_bytes: int) -> float:
        """What cutting a file into F equal packets adds to it, as a fraction."""
        F = self.plan.F
        sizes = cut(file_bytes, segment_bytes_for(F, self.plan.R))
        return sum(F * packet_bytes(size, F) for size in sizes) / file_bytes - 1

    @property
    def formula(self) -> float | None:
        base = self.plan.base
        return float(base.formula) if isinstance(base, Decentralised) else None


class Result(NamedTuple):
    """The trials of one setting together. The figures are in files."""

    setting: Setting
    trials: int
    theory: float
    payload: Estimate
    wire: Estimate
    tcp_trials: int  # Those in which a client fell back to TCP.

    @classmethod
    def of(cls, setting: Setting, rows: Sequence[Row]) -> "Result":
        payload, wire = (estimate([row[name] for row in rows]) for name in ("measured", "wire"))
        theory, on_tcp = fmean(row["theory"] for row in rows), [row["tcp_clients"] for row in rows]
        return cls(setting, len(rows), theory, payload, wire, sum(map(bool, on_tcp)))


async def run_trials(
    settings: Sequence[Setting], conditions: Conditions
) -> AsyncGenerator[tuple[Setting, Row], None]:
    """Each trial is a real delivery, by a new server to clients with newly filled caches."""
    with local_run.workspace() as scratch:
        library, files = scratch / "library", 0
        for setting in settings:
            K, options = setting.plan.K, setting.options
            if files != (conditions.files or K):
                files = conditions.files or K
                shutil.rmtree(library, ignore_errors=True)
                await local_run.generate_library(library, files, conditions.file_bytes)
            for trial, seed in enumerate(
                range(conditions.seed, conditions.seed + conditions.trials)
            ):
                demands = conditions.demands(K, seed)
                seeded = options if options.seed is None else options._replace(seed=seed)
                report = await local_run.deliver(
                    library,
                    list(map(local_run.file_name, demands)),
                    local_run.serve_arguments(seeded),
                    SimulatedLink(conditions.mtu, conditions.loss_percent / 100, seed),
                )
                yield (
                    setting,
                    _row(setting, conditions, report)
                    | {
                        "trial": trial + 1,
                        "seed": seed,
                        "files": files,
                        "zipf": conditions.zipf,
                        "distinct_demands": len(set(demands)),
                    },
                )


def _row(setting: Setting, conditions: Conditions, report: dict[str, Any]) -> Row:
    size, clients = conditions.file_bytes, report["clients"]
    return {
        # A file's name must not become a formula in a spreadsheet.
        "scheme": "'" * (setting.scheme[:1] in "=+-@") + printable(setting.scheme),
        "K": setting.plan.K,
        "share": round(float(setting.share), 6),
        "n": report.get("n", setting.options.n),
        "family": report["scheme"],
        "file_bytes": size,
        "theory": round(float(Fraction(report["R"])), 6),
        "measured": round(report["coded_bytes"] / size, 6),
        "wire": round(report["wire_bytes"] / size, 6),
        **{name: report[name] for name in _FROM_REPORT},
        "verified": sum(client["verified"] for client in clients),
        "description": report["description"],
        "formula": setting.formula and round(setting.formula, 6),
        "loss": f"{conditions.loss_percent:g}",
        "mtu": conditions.mtu,
        "tcp_clients": sum(client["tcp_fallback"] for client in clients),
        "datagrams_lost": sum(client["datagrams_lost"] for client in clients),
    }
