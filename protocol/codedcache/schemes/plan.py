"""A plan: the recipe for an array, with its figures known before anything is built.

A spec is a plan as plain data. It is stored and sent, so a given spec builds the same cells in
every release, and a spec that is read is checked against the limits first. A new family
or operation needs only a new name: a release that lacks it asks to be upgraded.
"""

from collections import Counter
from dataclasses import dataclass, fields
from fractions import Fraction
from functools import cached_property
from typing import Any, Self

from codedcache.errors import SchemeError
from codedcache.schemes.array import Array
from codedcache.schemes.compose import Groups, Layer, stack
from codedcache.schemes.custom import Custom
from codedcache.schemes.families import FAMILIES, FIRST_FAMILIES
from codedcache.schemes.family import Family
from codedcache.schemes.limits import (
    MAX_CELLS,
    MAX_CLIENTS,
    MAX_CUSTOM_CELLS,
    MAX_PACKETS,
    MAX_WIDTH,
    most_packets,
)
from codedcache.schemes.rotation import MAX_TURNS, Rotation
from codedcache.schemes.uncoded import Uncoded
from codedcache.units import format_share

__all__ = ["MAX_CELLS", "MAX_CLIENTS", "MAX_CUSTOM_CELLS", "MAX_PACKETS", "Plan"]

SPEC_VERSION = 1
_MAX_PARTS = 4  # layers in a spec, and kinds of group in a layer


@dataclass(frozen=True)
class Plan:
    """Layers, one above the other, that each cover all the clients."""

    layers: tuple[Layer, ...]

    def __post_init__(self) -> None:
        if len({layer.K for layer in self.layers}) != 1 or self.K > MAX_CLIENTS:
            raise SchemeError(
                f"A plan's layers must all serve the same 1 to {MAX_CLIENTS} clients."
            )
        bases = [each.base for layer in self.layers for each in layer.groups]
        if (
            most_packets(self.K) < self.F
            or any(most_packets(base.K) < base.F for base in bases)
            or sum(base.F * base.K for base in bases) > 4 * MAX_CELLS
        ):
            raise SchemeError(
                f"The plan is too large to build: the limits are {MAX_PACKETS:,} packets "
                f"and {MAX_CELLS:,} cells."
            )
        if any(isinstance(base.origin, Custom) for base in bases) and not isinstance(
            self.base, Custom
        ):
            raise SchemeError("A custom array cannot be grouped or stacked.")

    @classmethod
    def of(cls, source: Family | Array) -> Self:
        """The plan for one array of a family, or for a custom array, which is validated."""
        base = Custom.of(source) if isinstance(source, Array) else source
        return cls((Layer((Groups(base, base.K),)),))

    @property
    def K(self) -> int:
        return self.layers[0].K

    @cached_property
    def F(self) -> int:
        return sum(layer.F for layer in self.layers)

    @cached_property
    def transmissions(self) -> int:
        return sum(layer.transmissions for layer in self.layers)

    @property
    def R(self) -> Fraction:
        return Fraction(self.transmissions, self.F)

    def stars(self) -> list[int]:
        """How many packets each client caches."""
        return list(map(sum, zip(*(layer.stars() for layer in self.layers), strict=True)))

    @cached_property
    def cache(self) -> Fraction:
        """The share of each file in the fullest cache."""
        return Fraction(max(self.stars()), self.F)

    @cached_property
    def mean_cache(self) -> Fraction:
        """The share that a client caches on average."""
        return Fraction(sum(self.stars()), self.K * self.F)

    def describe_shares(self) -> str:
        """What the clients cache, such as "1/2", or "1/4 to 3/4" if they differ."""
        least = Fraction(min(self.stars()), self.F)
        most = format_share(self.cache)
        return most if least == self.cache else f"{format_share(least)} to {most}"

    @property
    def base(self) -> Family | None:
        """The family's array, if the plan is that and nothing more."""
        first = self.layers[0].groups[0]
        alone = first.base.K == first.clients == self.K and first.base.F == self.F
        return first.base if alone else None

    @cached_property
    def scheme(self) -> str:
        """The family; of several, the coding one that covers the most cells."""
        cells = Counter({Uncoded.name: 0})
        for layer in self.layers:
            for each in layer.groups:
                if not isinstance(each.base, Uncoded):
                    cells[each.base.origin.name] += layer.F * each.clients
        return cells.most_common(1)[0][0]

    @property
    def operation(self) -> str:
        """A word for how the plan differs from its family's own array; empty if it does not."""
        groups = [x for layer in self.layers for x in layer.groups if x.base.name != Uncoded.name]
        if any(
            x.clients > x.base.K or x.clients < self.K or x.base != x.base.origin for x in groups
        ):
            return "grouped"
        if groups and len(self.layers) > 1:
            return "memory-shared"
        return "shortened" if any(x.dropped for x in groups) else ""

    @property
    def title(self) -> str:
        """Its name in a table or a plot, such as "grouped mn"."""
        return f"{self.operation} {self.scheme}".lstrip()

    @property
    def needs_upgrade(self) -> bool:
        """Whether clients of 1.0 refuse this plan."""
        bases = (each.base for layer in self.layers for each in layer.groups)
        return not all(isinstance(base, (*FIRST_FAMILIES, Custom)) for base in bases)

    def describe(self) -> str:
        if len(self.layers) == 1:
            return self.layers[0].describe()
        return ", and ".join(f"{x.describe()} for {100 * x.F / self.F:.4g}%" for x in self.layers)

    def summary(self) -> dict[str, Any]:
        return {
            "scheme": self.scheme,
            "title": self.title,
            "K": self.K,
            "F": self.F,
            "transmissions": self.transmissions,
            "cache": str(self.cache),
            "R": str(self.R),
            **(self.base.parameters() if self.base else {}),
            "description": self.describe(),
        }

    def build(self) -> Array:
        return Array(stack(self.layers))

    def to_spec(self) -> dict[str, Any]:
        if isinstance(self.base, Custom):
            return {"version": SPEC_VERSION, "K": self.K, "F": self.F, "cells": self.base.text}
        layers = [
            {"copies": layer.copies, "groups": [_groups_spec(each) for each in layer.groups]}
            for layer in self.layers
        ]
        return {"version": SPEC_VERSION, "layers": layers}

    @classmethod
    def from_spec(cls, spec: object) -> Self:
        """The plan for untrusted data, or SchemeError."""
        if not isinstance(spec, dict):
            raise _malformed("it is not a map")
        if _number(spec, "version", 2**31) != SPEC_VERSION:
            raise SchemeError(
                f"The plan has format {spec['version']} and this release reads format "
                f"{SPEC_VERSION}; upgrade codedcache."
            )
        if "cells" in spec:
            _expect_fields(spec, "version", "K", "F", "cells")
            if not isinstance(spec["cells"], str):
                raise _malformed("its cells are not text")
            F, K = _number(spec, "F", MAX_PACKETS), _number(spec, "K", MAX_CLIENTS)
            return cls.of(Custom.unpack(F, K, spec["cells"]))
        _expect_fields(spec, "version", "layers")
        return cls(tuple(map(_read_layer, _maps(spec, "layers"))))


def _groups_spec(groups: Groups) -> dict[str, Any]:
    return {"family": groups.base.name, "clients": groups.clients} | _family_spec(groups.base)


def _family_spec(array: Family) -> dict[str, Any]:
    base = {"base": _family_spec(array.base)} if isinstance(array, Rotation) else {}
    return {"family": array.name, **array.parameters(), **base}


def _read_layer(spec: dict[Any, Any]) -> Layer:
    _expect_fields(spec, "copies", "groups")
    groups = tuple(map(_read_groups, _maps(spec, "groups")))
    return Layer(groups, _number(spec, "copies", MAX_PACKETS))


def _read_groups(spec: dict[Any, Any]) -> Groups:
    own = {field_name: value for field_name, value in spec.items() if field_name != "clients"}
    base = _read_rotation(own) if own.get("family") == Rotation.name else _read_family(own)
    return Groups(base, _number(spec, "clients", MAX_CLIENTS))


def _read_rotation(spec: dict[Any, Any]) -> Rotation:
    _expect_fields(spec, "family", "K", "turns", "base")
    if not isinstance(spec["base"], dict):
        raise _malformed("a rotation's base must be a map")
    K, turns = _number(spec, "K", MAX_CLIENTS), _number(spec, "turns", MAX_TURNS)
    return Rotation(K, _read_family(spec["base"]), turns)


def _read_family(spec: dict[Any, Any]) -> Family:
    name = spec.get("family")
    if not isinstance(name, str) or name not in FAMILIES:
        raise SchemeError("The plan names a family that this release lacks; upgrade codedcache.")
    names = [field.name for field in fields(FAMILIES[name])]
    _expect_fields(spec, "family", *names)
    return FAMILIES[name](*(_number(spec, field_name, MAX_WIDTH) for field_name in names))


def _expect_fields(spec: dict[Any, Any], *names: str) -> None:
    if spec.keys() != set(names):
        raise _malformed(f"expected the fields {', '.join(names)}")


def _number(spec: dict[Any, Any], field_name: str, most: int) -> int:
    value = spec.get(field_name)
    if type(value) is not int or not 0 <= value <= most:
        raise _malformed(f"{field_name} must be a whole number up to {most:,}")
    return value


def _maps(spec: dict[Any, Any], field_name: str) -> list[dict[Any, Any]]:
    value = spec[field_name]
    if not isinstance(value, list | tuple) or not 1 <= len(value) <= _MAX_PARTS:
        raise _malformed(f"it must have 1 to {_MAX_PARTS} {field_name}")
    if not all(isinstance(each, dict) for each in value):
        raise _malformed(f"its {field_name} must be maps")
    return list(value)


def _malformed(reason: str) -> SchemeError:
    return SchemeError(f"The plan is malformed: {reason}.")
