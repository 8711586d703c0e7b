"""Coded caching: schemes, XOR coding and wire formats.

Importing this package loads nothing else, so that the commands start quickly. Each public name
is loaded on first use; docs/api.md describes them.
"""

__version__ = "1.3.0"

__all__ = [
    "STAR",
    "Array",
    "ArrayError",
    "Bounded",
    "Cache",
    "CodedCacheError",
    "Disconnected",
    "Plan",
    "ProtocolError",
    "SchemeError",
    "StorageError",
    "UsageError",
    "choose_plan",
    "decode",
    "encode",
    "place",
    "read_array",
    "write_array",
]

TYPE_CHECKING = False  # Type checkers go by the name, and `typing` stays unloaded.

if TYPE_CHECKING:
    from codedcache.coding.in_memory import Cache, decode, encode, place
    from codedcache.errors import (
        ArrayError,
        CodedCacheError,
        Disconnected,
        ProtocolError,
        SchemeError,
        StorageError,
        UsageError,
    )
    from codedcache.schemes.array import STAR, Array
    from codedcache.schemes.bounded import Bounded
    from codedcache.schemes.csvfile import read_array, write_array
    from codedcache.schemes.plan import Plan
    from codedcache.schemes.planner import choose_plan
else:
    _HOMES = (
        "errors",
        "schemes.array",
        "schemes.bounded",
        "schemes.csvfile",
        "schemes.planner",
        "coding.in_memory",
    )

    def __getattr__(name: str) -> object:
        from importlib import import_module

        if name in __all__:
            for home in _HOMES:
                if name in (found := vars(import_module(f"{__name__}.{home}"))):
                    return found[name]
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")

    def __dir__() -> list[str]:
        return sorted({*globals(), *__all__})
