"""What a family of schemes provides. A family is a subclass; an instance is one of its arrays."""

from abc import ABC, abstractmethod
from collections.abc import Iterator
from dataclasses import dataclass, fields
from fractions import Fraction
from typing import Any, ClassVar, Self

from codedcache.errors import SchemeError
from codedcache.schemes.array import Array, Cells
from codedcache.schemes.limits import MAX_CELLS, most_packets


@dataclass(frozen=True)
class Family(ABC):
    """The fields are the parameters: whole numbers, checked on construction.

    Only `cells` enumerates anything. Its row and label order are a stored format.
    """

    name: ClassVar[str]
    K: int

    @classmethod
    @abstractmethod
    def candidates(cls, clients: int, max_packets: int) -> Iterator[Self]:
        """The arrays, of any width, that the planner should try for this many clients."""

    @property
    @abstractmethod
    def F(self) -> int:
        """The number of packets that a segment is cut into."""

    @property
    @abstractmethod
    def transmissions(self) -> int:
        """R·F."""

    @property
    @abstractmethod
    def cache(self) -> Fraction:
        """The share of each file that a client caches."""

    @abstractmethod
    def cells(self) -> Cells:
        """The F × K cells."""

    @property
    def spare(self) -> int:
        """How many of the last columns may be dropped with `sent` still exact."""
        return 0

    def sent(self, kept: int) -> int:
        """The labels that appear in the first `kept` columns."""
        return self.transmissions

    @property
    def R(self) -> Fraction:
        return Fraction(self.transmissions, self.F)

    def stars(self) -> list[int]:
        """How many packets each client caches."""
        return [int(self.cache * self.F)] * self.K

    @property
    def mean_cache(self) -> Fraction:
        """The share that a client caches on average."""
        return Fraction(sum(self.stars()), self.K * self.F)

    @property
    def served(self) -> float:
        """How many clients a transmission serves, on average."""
        lacked = self.K * (self.F - float(self.cache) * self.F)
        return lacked / self.transmissions if self.transmissions else 0.0

    @property
    def origin(self) -> "Family":
        """The array that this one is made from, if an operation made it, or else itself."""
        return self

    def parameters(self) -> dict[str, int]:
        return {field.name: getattr(self, field.name) for field in fields(self)}

    def describe(self) -> str:
        values = ", ".join(f"{key}={value}" for key, value in self.parameters().items())
        return f"{self.name}({values})"

    def summary(self) -> dict[str, Any]:
        """The fields of `Plan.summary`, which an array too large for a plan has too."""
        return {
            "scheme": self.origin.name,
            "title": self.origin.name,
            "F": self.F,
            "transmissions": self.transmissions,
            "cache": str(self.cache),
            "R": str(self.R),
            **self.parameters(),
            "description": self.describe(),
        }

    def build(self) -> Array:
        if most_packets(self.K) < self.F:
            raise SchemeError(
                f"{self.describe()} is too large to build: with {self.K:,} columns and at most "
                f"{MAX_CELLS:,} cells, F can be up to {most_packets(self.K):,}."
            )
        return Array(self.cells())
