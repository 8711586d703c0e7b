"""Logs and progress on stderr: bars on a terminal, plain lines elsewhere."""

import logging
import sys
import time
from collections.abc import Iterable, Iterator, Sequence
from contextlib import contextmanager
from typing import TYPE_CHECKING

from codedcache.units import format_size, printable

if TYPE_CHECKING:
    from rich.progress import Progress

_LOGGERS = ("codedcache", "cachesrv", "cacheclient")
_log = logging.getLogger("codedcache")


class _Handler(logging.Handler):
    def emit(self, record: logging.LogRecord) -> None:
        prefix = "Warning: " if record.levelno == logging.WARNING else ""
        text = prefix + printable(record.getMessage())
        if record.exc_info:
            text += "\n" + logging.Formatter().formatException(record.exc_info)
        try:
            print(text, file=sys.stderr, flush=True)  # A live bar replaces sys.stderr.
        except OSError:
            self.handleError(record)


def start_logging(verbose: bool, quiet: bool) -> None:
    for name in _LOGGERS:
        logger = logging.getLogger(name)
        logger.handlers = [_Handler()]
        logger.setLevel(logging.DEBUG if verbose else logging.WARNING if quiet else logging.INFO)


def table(rows: Iterable[Sequence[str]], align: str) -> str:
    """Columns of plain text. `align` has "<" or ">" for each."""
    cells = [[printable(cell) for cell in row] for row in rows]
    widths = [max(map(len, column)) for column in zip(*cells, strict=True)]
    return "\n".join(
        "  ".join(f"{c:{a}{w}}" for c, a, w in zip(row, align, widths, strict=True)).rstrip()
        for row in cells
    )


class Meter:
    """Call it with (stage, bytes done, bytes in all). A stage ends when it is all done."""

    def __init__(self) -> None:
        self._stage = ""
        self._bar: Progress | None = None
        self._line_at = 0.0

    def __call__(self, stage: str, done: int, total: int) -> None:
        if stage != self._stage or done >= total:
            self.stop()
        if done >= total or not _log.isEnabledFor(logging.INFO):
            return
        if not self._stage:
            self._stage, self._line_at = stage, time.monotonic() + 2
            if sys.stderr.isatty():
                self._bar = _bar(stage)
        if self._bar:
            self._bar.update(self._bar.task_ids[0], completed=done, total=total)
        elif time.monotonic() >= self._line_at:
            self._line_at = time.monotonic() + 5
            sizes = format_size(done), format_size(total)
            _log.info("%s: %d%%, %s of %s", stage, 100 * done // total, *sizes)

    def stop(self) -> None:
        if self._bar:
            self._bar.stop()
        self._stage, self._bar = "", None


@contextmanager
def meter() -> Iterator[Meter]:
    progress = Meter()
    try:
        yield progress
    finally:
        progress.stop()


def _bar(stage: str) -> "Progress":
    from rich import progress
    from rich.console import Console

    bar = progress.Progress(
        progress.TextColumn(stage),
        progress.BarColumn(),
        progress.DownloadColumn(binary_units=True),
        progress.TransferSpeedColumn(),
        progress.TimeRemainingColumn(),
        console=Console(stderr=True),
        transient=True,
        redirect_stdout=False,
        refresh_per_second=5,
    )
    bar.add_task(stage)
    bar.start()
    return bar
