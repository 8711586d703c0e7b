"""Seeded, incompressible files, and the check that copies of them are right."""

import os
import shutil
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass
from pathlib import Path

from blake3 import blake3

from benchmarks.process import BenchError

KIB, MIB, GIB = 1 << 10, 1 << 20, 1 << 30
_LONG_AGO = 1_700_000_000

# For each client in turn, the files or folders that it asks for.
Demands = Sequence[Sequence[str]]


def _generate(path: Path, name: str, size: int) -> None:
    stream = blake3(f"{name}:{size}".encode())
    with path.open("wb") as file:
        for offset in range(0, size, MIB):
            file.write(stream.digest(min(MIB, size - offset), seek=offset))
    os.utime(path, (_LONG_AGO, _LONG_AGO))


def _digest(path: Path) -> bytes:
    hasher = blake3()
    with path.open("rb", buffering=0) as file:
        while chunk := file.read(MIB):
            hasher.update(chunk)
    return hasher.digest()


@dataclass
class Library:
    folder: Path
    sizes: Mapping[str, int]

    def __post_init__(self) -> None:
        self._digests: dict[str, bytes] = {}

    @classmethod
    def generate(cls, pool: Path, sizes: Mapping[str, int]) -> "Library":
        """The library with these names and sizes, made unless `pool` has it already."""
        folder = pool / blake3(repr(sorted(sizes.items())).encode()).hexdigest(8)
        if not folder.exists():
            unfinished = folder.with_suffix(".part")
            shutil.rmtree(unfinished, ignore_errors=True)
            for parent in {"", *map(os.path.dirname, sizes)}:
                (unfinished / parent).mkdir(parents=True, exist_ok=True)
            for name, size in sizes.items():
                _generate(unfinished / name, name, size)
            unfinished.rename(folder)
        return cls(folder, sizes)

    @property
    def names(self) -> list[str]:
        return list(self.sizes)

    @property
    def file_size(self) -> int:
        """The size of the largest file."""
        return max(self.sizes.values())

    def one_each(self, clients: int) -> Demands:
        """A different file for every client, as far as there are enough."""
        names = self.names
        return [[names[client % len(names)]] for client in range(clients)]

    def expand(self, wanted: Iterable[str]) -> list[str]:
        """The names of files, with each folder replaced by what is in it."""
        files: list[str] = []
        for name in wanted:
            if name in self.sizes:
                files.append(name)
            else:
                files += [inside for inside in self.sizes if inside.startswith(f"{name}/")]
        return files

    def check(self, out: Path, wanted: Iterable[str]) -> None:
        """Raise unless `out` holds a true copy of everything wanted."""
        for name in self.expand(wanted):
            if name not in self._digests:
                self._digests[name] = _digest(self.folder / name)
            if not (out / name).is_file():
                raise BenchError(f"{name} did not arrive in {out.name}.")
            if _digest(out / name) != self._digests[name]:
                raise BenchError(f"{name} arrived in {out.name} with the wrong content.")
