"""`cachesrv sweep`."""

import csv
import logging
import sys
import time
from collections.abc import Sequence
from contextlib import aclosing, suppress
from fractions import Fraction
from itertools import product
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

import typer

from cachesrv.cli import ranges
from cachesrv.cli.demo import Size, file_size
from cachesrv.cli.plan import MaxPackets
from cachesrv.cli.text_layout import duration
from codedcache.errors import CodedCacheError, SchemeError, UsageError
from codedcache.system.command import run
from codedcache.system.files import check_output, explained
from codedcache.system.terminal import table
from codedcache.units import counted, format_share, parse_number

if TYPE_CHECKING:
    from cachesrv.experiments.trials import Conditions, Result, Row, Setting

log = logging.getLogger(__name__)

_MOST_SETTINGS = 1000
_MOST_TRIALS = 10_000
_MOST_FILES = 100_000
_STEEPEST_ZIPF = 10
"""At this exponent, 999 of 1,000 demands are for the first file already."""
_MOST_PADDING = 0.01
"""More than this shows as a gap between the theory and the payload in a plot."""
_USUAL_CLIENTS = 8
_USUAL_MTU, _LEAST_MTU, _LARGEST_MTU = 1500, 576, 9000
"""That of Ethernet, the least that IPv4 allows for, and that of a jumbo frame."""


def sweep(
    clients: Annotated[
        str | None,
        typer.Option(metavar="RANGE", help="Try these values of K: 8, 4,8,16 or 2..12:2."),
    ] = None,
    cache: Annotated[
        str | None,
        typer.Option(metavar="RANGE", help="Try these shares: 1/2, 1/4,1/2 or 0..1:1/8."),
    ] = None,
    t: Annotated[
        str | None,
        typer.Option("--t", metavar="RANGE", help="Try the shares t/K for these values: 1..7."),
    ] = None,
    n: Annotated[
        str | None,
        typer.Option("--n", metavar="RANGE", help="Try these values of the paper's n: 1..4."),
    ] = None,
    scheme: Annotated[
        str | None, typer.Option(metavar="NAMES", help="Compare these schemes: bounded,random.")
    ] = None,
    max_packets: MaxPackets = None,
    trials: Annotated[int, typer.Option(metavar="N", help="Run each setting this many times.")] = 1,
    seed: Annotated[
        int,
        typer.Option(
            metavar="S",
            help="Seeds the first trial's demands, loss and random placement. Each further trial "
            "takes the next number.",
        ),
    ] = 0,
    files: Annotated[
        int | None, typer.Option(metavar="N", help="The files in the library; K by default.")
    ] = None,
    zipf: Annotated[
        str | None,
        typer.Option(
            metavar="EXPONENT",
            help="Draw each demand by Zipf's law, like 0.8; 0 is uniform. By default the clients "
            "want different files.",
        ),
    ] = None,
    loss: Annotated[
        str, typer.Option(metavar="PERCENT", help="Each client drops this many datagrams in 100.")
    ] = "0",
    mtu: Annotated[
        int, typer.Option(metavar="BYTES", help="Make datagrams fit a link with this MTU.")
    ] = _USUAL_MTU,
    size: Size = "4MiB",
    out: Annotated[
        Path,
        typer.Option(
            metavar="FILE.csv", help="Write a row for each trial here, or to standard output for -."
        ),
    ] = Path("sweep.csv"),
    plot: Annotated[
        Path | None,
        typer.Option(
            metavar="FILE", help="Draw the plot here. By default it goes beside the CSV file."
        ),
    ] = None,
) -> None:
    """Measure real deliveries over a range of n, share or K, or at one point, beside the theory."""
    from cachesrv.experiments import plots
    from cachesrv.experiments.trials import Conditions, Result
    from codedcache.schemes.decentralised import MAX_SEED

    conditions = Conditions(
        trials=_within("--trials", trials, 1, _MOST_TRIALS),
        seed=_within("--seed", seed, 0, MAX_SEED - _MOST_TRIALS),
        file_bytes=file_size(size),
        files=None if files is None else _within("--files", files, 1, _MOST_FILES),
        zipf=None if zipf is None else _decimal("--zipf", zipf, _STEEPEST_ZIPF),
        loss_percent=_decimal("--loss", loss.strip().removesuffix("%"), 100),
        mtu=_within("--mtu", mtu, _LEAST_MTU, _LARGEST_MTU),
    )
    if all(x is None for x in (clients, cache, t, n, scheme, files, zipf)) and (
        trials == 1 and not conditions.loss_percent and mtu == _USUAL_MTU
    ):
        raise UsageError("Say what to measure, like --clients 2..8 or --scheme bounded,random.")
    plot = plot or (Path("sweep.png") if str(out) == "-" else out.with_suffix(".png"))
    output = _Output(out, plot)
    plots.check_path(plot, beside=out)
    settings = _settings(_points(clients, cache, t, n, scheme), scheme, max_packets, conditions)

    def results() -> list[Result]:
        return [Result.of(setting, rows) for setting, rows in output.rows.items()]

    try:
        run(_measure(settings, conditions, output))
    except BaseException:
        if output.rows and not output.piped:
            log.warning(
                "The sweep is unfinished; %s keeps its %s.", out, counted(output.count, "row")
            )
        raise
    plots.plot_sweep(plot, results(), conditions)
    if output.piped:
        log.info("Wrote the plot to %s.", plot)
    else:
        print(_summary(results()), flush=True)
        log.info("Wrote %s to %s, and the plot to %s.", counted(output.count, "row"), out, plot)


def _within(option: str, value: int, least: int, most: int) -> int:
    if not least <= value <= most:
        raise UsageError(f"{option} must be from {least:,} to {most:,}, not {value}.")
    return value


def _decimal(option: str, text: str, most: int) -> float:
    """Other options take lists here, so a comma is not read as a decimal mark."""
    if "," in text:
        raise UsageError(f"{option} takes one number, with a point for decimals, not '{text}'.")
    with suppress(UsageError):
        if (value := parse_number(text)) <= most:
            return float(value)
    raise UsageError(f"{option} must be one number from 0 to {most}, not '{text}'.")


_Point = tuple[int | None, Fraction | None, int | None, int | None]
"""Values of --clients, --cache, --t and --n. None stands for an option that was left out."""


def _points(
    clients: str | None, cache: str | None, t: str | None, n: str | None, scheme: str | None
) -> list[_Point]:
    def counts(text: str | None, option: str) -> Sequence[int | None]:
        return [None] if text is None else ranges.counts(text, option)

    if cache is not None and t is not None:
        raise UsageError("--t and --cache both give the share; drop one.")
    Ks, ts, ns = counts(clients, "--clients"), counts(t, "--t"), counts(n, "--n")
    is_papers = len(Ks) == 1 and (n is not None or "bounded" in (scheme or "").lower())
    step = Fraction(1, (is_papers and Ks[0]) or _USUAL_CLIENTS)
    shares: Sequence[Fraction | None] = [None] if cache is None else ranges.shares(cache, step)
    if len(Ks) * len(shares) * len(ts) * len(ns) > _MOST_SETTINGS:
        raise UsageError(f"A sweep has at most {_MOST_SETTINGS:,} points; narrow the ranges.")
    return list(product(Ks, shares, ts, ns))


def _settings(
    points: list[_Point], schemes: str | None, max_packets: int | None, conditions: "Conditions"
) -> list["Setting"]:
    """Every setting that a scheme can give. All are planned before the first is run."""
    from cachesrv.experiments.trials import Setting
    from cachesrv.planning.options import SchemeOptions, check_scheme, resolve_plan

    names = [None] if schemes is None else [check_scheme(x.strip()) for x in schemes.split(",")]
    takes_n = [name for name in names if name in (None, "auto", "bounded")] or names
    settings: dict[SchemeOptions, Setting] = {}
    errors = []
    for name, (K, share, t, n) in product(names, points):
        n = n if name in takes_n else None  # A scheme without an n is run once beside those with.
        seed = conditions.seed if name == "random" else None
        cache = None if share is None else str(share)
        # The server counts padding, and the theory must be of its plan.
        sizes = {b"each": conditions.file_bytes}
        try:
            options = SchemeOptions(K, cache, name, n, max_packets, seed=seed)
            options = options.with_t(t, _USUAL_CLIENTS)
            plan = resolve_plan(options, None, _USUAL_CLIENTS, sizes=sizes)
        except SchemeError as error:
            errors.append(error)
            continue
        options = options._replace(clients=plan.K)
        label = name or ("auto" if n is None else "bounded")
        asked = Fraction(options.cache or Fraction(1, 2))
        settings[options] = Setting(
            label, plan.mean_cache if options.from_file else asked, options, plan
        )
    if not settings:
        raise errors[0]
    if padded := [x for x in settings.values() if x.padding(conditions.file_bytes) > _MOST_PADDING]:
        worst = max(padded, key=lambda each: each.padding(conditions.file_bytes))
        log.warning(
            "Padding to F packets adds up to %.0f%% to the payload, with %s. Raise --size, or "
            "lower --max-packets.",
            100 * worst.padding(conditions.file_bytes),
            worst.plan.describe(),
        )
    for skipped in dict.fromkeys(map(str, errors)):
        log.warning("Skipping a setting. %s", skipped)
    return list(settings.values())


class _Output:
    """The CSV file. Each row is written as it is measured, so an interrupted sweep keeps its
    figures. The first row moves an earlier CSV and plot of those names out of the way."""

    def __init__(self, path: Path, plot: Path) -> None:
        self.piped = str(path) == "-"
        self.rows: dict[Setting, list[Row]] = {}
        self.count = 0
        self._path = path
        self._replaced = [plot] if self.piped else [path, plot]
        if not self.piped:
            check_output(path, "--out")

    def add(self, setting: "Setting", row: "Row") -> None:
        lines: list[Any] = [row.values()] if self.count else [row.keys(), row.values()]
        for path in (
            x for x in self._replaced if not self.count and x.is_file() and not x.is_symlink()
        ):
            with explained(f"rename {path}"):
                earlier = path.replace(path.with_stem(f"{path.stem}-earlier"))
            log.info("The earlier %s is now %s.", path, earlier)
        if self.piped:
            csv.writer(sys.stdout, lineterminator="\n").writerows(lines)
            sys.stdout.flush()
        else:
            mode = "a" if self.count else "w"
            try:
                with open(self._path, mode, newline="", encoding="utf-8") as file:
                    csv.writer(file, lineterminator="\n").writerows(lines)
            except OSError as error:
                raise CodedCacheError(f"Cannot write {self._path}: {error.strerror}.") from None
        self.rows.setdefault(setting, []).append(row)
        self.count += 1


async def _measure(settings: list["Setting"], conditions: "Conditions", output: _Output) -> None:
    from cachesrv.experiments.trials import run_trials

    total, started = len(settings) * conditions.trials, time.monotonic()
    # Most of a trial's time goes to its processes, so the time left is reckoned by their number.
    processes_left = sum(setting.plan.K + 1 for setting in settings) * conditions.trials
    processes_done = 0
    log.info("Running %s of %s.", counted(total, "trial"), counted(len(settings), "setting"))
    async with aclosing(run_trials(settings, conditions)) as rows:
        async for setting, row in rows:
            output.add(setting, row)
            processes_done += row["K"] + 1
            processes_left -= row["K"] + 1
            seconds = (time.monotonic() - started) * processes_left / processes_done
            log.info(
                "%d of %d, %s: R = %.3f; payload %.3f files, on the wire %.3f%s.%s",
                output.count,
                total,
                row["description"],
                *(row[name] for name in ("theory", "measured", "wire")),
                f"; {counted(row['tcp_clients'], 'client')} on TCP" * bool(row["tcp_clients"]),
                f" Time left: {duration(seconds)}." * bool(processes_left),
            )


def _summary(results: list["Result"]) -> str:
    rows = [["scheme", "K", "share", "n", "F", "R", "payload", "on the wire", ""]]
    for each in results:
        setting, plan = each.setting, each.setting.plan
        n = plan.summary().get("n", "-")
        notes = [f"formula {setting.formula:.3f}"] if setting.formula else []
        notes += [f"TCP in {counted(each.tcp_trials, 'trial')}"] * bool(each.tcp_trials)
        figures = plan.K, format_share(setting.share), n, f"{plan.F:,}", f"{each.theory:.3f}"
        rows.append(
            [*map(str, (setting.title, *figures, each.payload, each.wire)), "; ".join(notes)]
        )
    trials = results[0].trials
    means = f" They are means of {trials:,} trials, with 95% intervals." * (trials > 1)
    return f"{table(rows, '<>>>>>>><')}\n\nR and the bytes are in files.{means}"
