"""One machine's order, and the outcome of each of its files.

    State       Event                                                 Next state
    ----------  ----------------------------------------------------  ----------
    waiting     the machine has verified the file                     verified
    waiting     a trouble that may pass, such as a full disk          waiting, with that cause
    waiting     any other trouble, such as a user's file in the way   failed, with that cause
    has a cause a later order has the same file                       replaced

A file that the library can't give shows the library's cause in place of its own. If that cause is
not passing, it becomes final only when the machine's turn comes, so a file that is deleted and put
back while a machine is off still arrives.
"""

import base64
import zlib
from array import array
from collections.abc import Iterable, Iterator, Mapping
from enum import IntEnum
from itertools import compress
from typing import Any, NamedTuple, Self

from cachesrv.members.orders.file_list import FileList, Trouble
from codedcache.names import as_text

_FIRST_RETRY_SECONDS = 2.0
"""The pause after a first attempt that left a passing trouble. Each later one is twice as long."""
_LONGEST_RETRY_SECONDS = 300.0
"""A disk that stays full then costs a few messages in five minutes, and nobody waits longer."""
_MOST_CAUSES = 32
"""Different causes that one order keeps. It bounds what a machine can make the server store."""
_CAUSE_LENGTH = 500
_OTHER_CAUSE = "It could not be written; the machine's log has the cause."
_NAME = "\0"
"""Stands for the file's name in a stored cause, so that many files can share that cause."""


class FileState(IntEnum):
    WAITING = 0
    VERIFIED = 1
    REPLACED = 2  # A later order answers for the file.
    RETRYING = 3  # It waits, after a passing trouble on the machine.
    FAILED = 4


_FIRST_TROUBLE = 3
"""A file's stored byte is its FileState below this, and from here on it numbers a trouble."""


class FileOutcome(NamedTuple):
    name: bytes
    state: str  # "verified", "waiting", "failed" or "replaced"
    cause: str


class Counts(NamedTuple):
    """An order's files by outcome. An empty folder counts only while it is not verified."""

    verified: int
    waiting: int
    failed: int
    replaced: int
    ready: int  # Those of the waiting that nothing stands in the way of.
    retrying: int  # Those of the waiting that the machine will try again after a pause.


class MachineOrder:
    """Owns the outcome of each file of a list on one machine, and when to try again.

    It takes one byte for each file, so thousands of files for hundreds of machines stay small.
    """

    def __init__(self, number: int, machine: str, files: FileList, given_at: int) -> None:
        self.number = number
        self.machine = machine  # As `Roster.identity` gives it, which outlasts a change of id.
        self.files = files
        self.given_at = given_at  # In Unix time.
        self.retry_at = 0.0
        self._retry_seconds = _FIRST_RETRY_SECONDS
        self._codes = bytearray(len(files.names))
        self._troubles: list[Trouble] = []
        self._counts: tuple[int, Counts] | None = None  # With the version of `files` that it is of.
        self._stored: dict[str, Any] | None = None

    @property
    def counts(self) -> Counts:
        if not self._counts or self._counts[0] != self.files.version:
            self._counts = self.files.version, self._count()
        return self._counts[1]

    @property
    def is_open(self) -> bool:
        """Whether a file may yet be sent, which includes one that has left the library for now."""
        return FileState.WAITING in self._codes or any(each.passing for each in self._troubles)

    def can_send(self, position: int) -> bool:
        return self._is_open(position) and position not in self.files.unavailable

    def due(self, now: float) -> "array[int]":
        """The positions of the files that the machine should fetch now."""
        states = [FileState.WAITING, *([FileState.RETRYING] if now >= self.retry_at else [])]
        due = self._mask(states)
        for position in self.files.unavailable:
            due[position] = False
        return array("I", compress(range(len(due)), due))

    def ready(self) -> Iterator[int]:
        """The positions of the files that wait for nothing but the machine."""
        position = -1
        while (position := self._codes.find(FileState.WAITING, position + 1)) >= 0:
            if position not in self.files.unavailable:
                yield position

    def verified_names(self) -> Iterator[bytes]:
        return compress(self.files.names[: self.files.file_count], self._mask([FileState.VERIFIED]))

    def outcome(self, position: int) -> FileOutcome:
        name, code = self.files.names[position], self._codes[position]
        trouble = self._troubles[code - _FIRST_TROUBLE] if code >= _FIRST_TROUBLE else None
        if self._is_open(position):
            trouble = self.files.unavailable.get(position, trouble)
        if not trouble:
            return FileOutcome(name, FileState(code).name.lower(), "")
        cause = trouble.cause.replace(_NAME, as_text(name))
        return FileOutcome(name, "waiting" if trouble.passing else "failed", cause)

    def troubled(self) -> Iterator[int]:
        """The positions of the files that have a cause, with the failed ones first."""
        unavailable = self.files.unavailable
        for state, passing in (FileState.FAILED, False), (FileState.RETRYING, True):
            if not (self.counts.waiting if passing else self.counts.failed):
                continue
            mask, position = self._mask([state]) if self._troubles else bytearray(), -1
            while (position := mask.find(True, position + 1)) >= 0:
                if not passing or position not in unavailable:
                    yield position
            for position, trouble in unavailable.items():
                if trouble.passing == passing and self._is_open(position):
                    yield position

    def settle(self, verified: Iterable[int], troubles: Mapping[int, Trouble]) -> None:
        """Records what became of some files. One that is no longer open keeps its outcome."""
        for position in filter(self._is_open, verified):
            self._codes[position] = FileState.VERIFIED
        troubles = {at: trouble for at, trouble in troubles.items() if self._is_open(at)}
        for position in troubles:
            self._codes[position] = FileState.WAITING
        self._on_change()
        for position, trouble in troubles.items():
            self._codes[position] = self._code(trouble, self.files.names[position])

    def fail_missing(self) -> list[int]:
        """Makes final the library's causes that are not passing, and returns those positions."""
        missing = {
            position: trouble
            for position, trouble in self.files.unavailable.items()
            if not trouble.passing and self._is_open(position)
        }
        if missing:
            self.settle((), missing)
        return list(missing)

    def yield_to(self, later: FileList) -> None:
        """Drops the causes of the files that have been sent again."""
        if not (troubled := list(self.troubled())):
            return
        names, same_demands = set(later.names), self.files.demands <= later.demands
        for position in troubled:
            name, state, _ = self.outcome(position)
            if name in names or (same_demands and state == "failed"):
                self._codes[position] = FileState.REPLACED
        self._on_change()

    def back_off(self, now: float) -> None:
        self.retry_at = now + self._retry_seconds
        self._retry_seconds = min(2 * self._retry_seconds, _LONGEST_RETRY_SECONDS)

    def to_record(self) -> dict[str, Any]:
        self._stored = self._stored or {
            "states": base64.b64encode(zlib.compress(self._codes, 1)).decode(),
            "troubles": list(map(list, self._troubles)),
        }
        own = {"number": self.number, "machine": self.machine, "given_at": self.given_at}
        return own | self._stored

    @classmethod
    def from_record(cls, record: Mapping[str, Any], files: FileList) -> Self:
        order = cls(int(record["number"]), str(record["machine"]), files, int(record["given_at"]))
        order._troubles = [Trouble(str(cause), bool(x)) for cause, x in record["troubles"]]
        order._codes = codes = bytearray(zlib.decompress(base64.b64decode(record["states"])))
        known = range(_FIRST_TROUBLE + len(order._troubles))
        if len(codes) != len(files.names) or codes.translate(None, bytes(known)):
            raise ValueError("The states do not fit the files and the troubles.")
        return order

    def _is_open(self, position: int) -> bool:
        code = self._codes[position]
        if code < _FIRST_TROUBLE:
            return code == FileState.WAITING
        return self._troubles[code - _FIRST_TROUBLE].passing

    def _states(self) -> bytearray:
        """The FileState of each file, leaving aside what the library has."""
        kinds = (FileState.RETRYING if x.passing else FileState.FAILED for x in self._troubles)
        return self._codes.translate(bytes([*range(_FIRST_TROUBLE), *kinds]).ljust(256))

    def _mask(self, states: list[FileState]) -> bytearray:
        return self._states().translate(bytes(x in states for x in FileState).ljust(256))

    def _count(self) -> Counts:
        states = self._states()
        ready, retrying = states.count(FileState.WAITING), states.count(FileState.RETRYING)
        waiting, failed = ready + retrying, states.count(FileState.FAILED)
        if waiting:
            unavailable = self.files.unavailable
            held = bytes(map(states.__getitem__, unavailable))
            ready -= held.count(FileState.WAITING)
            retrying -= held.count(FileState.RETRYING)
            lost = bytes(states[at] for at, trouble in unavailable.items() if not trouble.passing)
            missing = lost.count(FileState.WAITING) + lost.count(FileState.RETRYING)
            waiting, failed = waiting - missing, failed + missing
        verified = states.count(FileState.VERIFIED, 0, self.files.file_count)
        return Counts(verified, waiting, failed, states.count(FileState.REPLACED), ready, retrying)

    def _code(self, trouble: Trouble, name: bytes) -> int:
        cause, text = trouble.cause.replace(_NAME, ""), as_text(name)
        for before, after in ("/", " "), ("/", ":"), ("\\", " "), ("\\", ":"), ("'", "'"):
            cause = cause.replace(before + text + after, before + _NAME + after, 1)
        trouble = Trouble(cause[:_CAUSE_LENGTH] or _OTHER_CAUSE, trouble.passing)
        if trouble not in self._troubles and len(self._troubles) >= _MOST_CAUSES:
            trouble = Trouble(_OTHER_CAUSE, trouble.passing)
        if trouble not in self._troubles:
            self._troubles.append(trouble)
        return _FIRST_TROUBLE + self._troubles.index(trouble)

    def _on_change(self) -> None:
        """Forgets what was derived from the states, and the troubles that no file has any more."""
        self._counts = self._stored = None
        table, kept = bytearray(range(256)), list[Trouble]()
        for code, trouble in enumerate(self._troubles, _FIRST_TROUBLE):
            if code in self._codes:
                table[code] = _FIRST_TROUBLE + len(kept)
                kept.append(trouble)
        self._codes, self._troubles = self._codes.translate(table), kept
