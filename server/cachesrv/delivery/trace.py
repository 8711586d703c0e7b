"""`--trace`: a JSON line for each X_T, from which anyone can recompute it from the library."""

import json
import logging
import os
from collections.abc import Iterator, Mapping
from contextlib import suppress
from hashlib import sha256
from pathlib import Path
from typing import Any

from cachesrv.library.segment_table import FileLocation
from codedcache.coding.engine import interleaving
from codedcache.coding.rounds import RoundCode, Term
from codedcache.errors import UsageError
from codedcache.names import as_text
from codedcache.schemes.array import Array
from codedcache.schemes.sets import Sets
from codedcache.system.files import check_output

log = logging.getLogger(__name__)

_LINE_START = b'{"round": '
_READ_BYTES = 1 << 16


def check_trace(path: Path, library: Path | None, report: str | Path | None = None) -> None:
    """Refuses a file that can't take a trace, or that a trace would spoil."""
    if str(path) == "-":
        raise UsageError("--trace needs a file, and can't be the standard output.")
    check_output(path, "--trace")
    if library and path.resolve().is_relative_to(library.resolve()):
        raise UsageError(f"--trace {path} lies in the library, which would serve it; move it out.")
    if report and os.path.realpath(report) == os.path.realpath(path):
        raise UsageError("--trace and --report name the same file; give each its own.")
    try:
        if path.is_file():
            with path.open("rb") as file:
                if not _LINE_START.startswith(file.read(len(_LINE_START))):
                    raise UsageError(f"--trace {path} exists, and is no trace; name another file.")
    except OSError as error:
        raise UsageError(f"Cannot write --trace {path}: {error.strerror}.") from None


class Trace:
    """Appends rounds to the file, and numbers them on from its last. It blocks, so the encoder's
    thread runs it."""

    def __init__(self, path: Path, array: Array) -> None:
        """`array` has the plan's own order of rows, as `plan --export-sets` numbers them."""
        self.failure: str | None = None  # Why the trace ends before the last round.
        self._path = path
        self._sets = Sets(array)
        self._rows: list[int] = interleaving(array.F).tolist()
        with path.open("ab"):
            self._round = _last_round(path) if path.is_file() else 0

    def add(
        self,
        code: RoundCode,
        stream: memoryview,
        clients: Mapping[int, int],
        locations: Mapping[bytes, FileLocation],
    ) -> None:
        """`clients` has the client of each column. A round is written whole or not at all."""
        if self.failure:
            return
        self._round += 1
        size_before = None
        try:
            with self._path.open("ab") as file:
                size_before = file.tell() if file.seekable() else None
                for line in self._lines(code, stream, clients, locations):
                    file.write(json.dumps(line).encode() + b"\n")
        except OSError as error:
            self.failure = (
                f"The trace {self._path} ends before round {self._round}: {error.strerror}."
            )
            log.warning("%s Deliveries go on without it.", self.failure)
            if size_before is not None:
                with suppress(OSError):
                    os.truncate(self._path, size_before)

    def _lines(
        self,
        code: RoundCode,
        stream: memoryview,
        clients: Mapping[int, int],
        locations: Mapping[bytes, FileLocation],
    ) -> Iterator[dict[str, Any]]:
        def packet(term: Term) -> dict[str, Any]:
            return {
                "client": clients[term.columns[0]],
                "column": term.columns[0],
                "row": self._rows[term.row],
                "file": as_text(locations[term.segment.id].name),
                "start": locations[term.segment.id].offset + term.start,
                "bytes": term.size,
                "at": term.at,
            }

        for label, offset, size, terms in code.sent_packets():
            if label is None:
                U = list(terms[0].columns)
                T = [x for x in self._sets.S(self._rows[terms[0].row]) if x not in U]
            else:
                T, U = self._sets.T(label), self._sets.U(label)
            yield {
                "round": self._round,
                "label": label,
                "T": T,
                "U": U,
                "offset": offset,
                "bytes": size,
                "sha256": sha256(stream[offset : offset + size]).hexdigest(),
                "packets": list(map(packet, terms)),
            }


def _last_round(path: Path) -> int:
    """The number in the file's last line. Half a line, as a kill leaves, is cut off first."""
    with path.open("r+b") as file:
        at, tail = file.seek(0, os.SEEK_END), b""
        while at and tail.count(b"\n") < 2:
            size = min(at, _READ_BYTES)
            at = file.seek(at - size)
            tail = file.read(size) + tail
        whole_lines = tail[: tail.rfind(b"\n") + 1]
        file.truncate(at + len(whole_lines))
    number = whole_lines.rstrip().rpartition(b"\n")[2].removeprefix(_LINE_START).partition(b",")[0]
    return int(number) if number.isdigit() else 0
