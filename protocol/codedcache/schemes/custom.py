"""An array of the user's own, in the place of a family."""

import base64
from collections.abc import Iterator
from dataclasses import dataclass, field
from fractions import Fraction
from typing import Self

import numpy as np

from codedcache.errors import ArrayError
from codedcache.schemes.array import STAR, Array, Cells
from codedcache.schemes.family import Family
from codedcache.schemes.limits import MAX_CLIENTS, MAX_CUSTOM_CELLS, MAX_PACKETS


def check_size(F: int, K: int) -> None:
    if K > MAX_CLIENTS or F > MAX_PACKETS or F * K > MAX_CUSTOM_CELLS:
        raise ArrayError(
            f"The array is too large: it can have up to {MAX_CLIENTS} columns (clients), "
            f"{MAX_PACKETS:,} rows (packets) and {MAX_CUSTOM_CELLS:,} cells."
        )


@dataclass(frozen=True)
class Custom(Family):
    """`text` is the cells, row by row, as little-endian signed integers in base64."""

    name = "custom"
    text: str = field(repr=False)
    array: Array = field(compare=False)

    @staticmethod
    def of(array: Array) -> "Custom":
        check_size(array.F, array.K)
        array.validate()
        width = next(size for size in (1, 2, 4) if array.transmissions <= 2 ** (8 * size - 1))
        packed = array.cells.astype(f"<i{width}").tobytes()
        return Custom(array.K, base64.b64encode(packed).decode(), array)

    @staticmethod
    def unpack(F: int, K: int, text: str) -> "Custom":
        check_size(F, K)
        damaged = ArrayError(f"The plan's cells are not those of a {F} × {K} array.")
        if not F * K or len(text) > 6 * F * K + 4:
            raise damaged
        try:
            packed = base64.b64decode(text, validate=True)
        except ValueError:
            raise damaged from None
        width, extra = divmod(len(packed), F * K)
        if extra or width not in (1, 2, 4):
            raise damaged
        return Custom.of(Array(np.frombuffer(packed, dtype=f"<i{width}").reshape(F, K)))

    @classmethod
    def candidates(cls, clients: int, max_packets: int) -> Iterator[Self]:
        return iter(())

    @property
    def F(self) -> int:
        return self.array.F

    @property
    def transmissions(self) -> int:
        return self.array.transmissions

    @property
    def cache(self) -> Fraction:
        return self.array.cache

    @property
    def served(self) -> float:
        return int(np.count_nonzero(self.array.cells != STAR)) / max(self.transmissions, 1)

    def stars(self) -> list[int]:
        counts: list[int] = (self.array.cells == STAR).sum(axis=0).tolist()
        return counts

    def parameters(self) -> dict[str, int]:
        return {"K": self.K, "F": self.F}

    def cells(self) -> Cells:
        return self.array.cells
