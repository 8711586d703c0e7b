"""The largest arrays that a server offers and a client agrees to build."""

MAX_CLIENTS = 256
MAX_PACKETS = 262_144
MAX_CELLS = 2**25
MAX_CUSTOM_CELLS = 2**22
# A family's array may be wider than the plan, because columns can be dropped.
MAX_WIDTH = 2 * MAX_CLIENTS

DEFAULT_MAX_PACKETS = 16_384


def most_packets(clients: int) -> int:
    """The largest F of an array with this many columns."""
    return min(MAX_PACKETS, MAX_CELLS // clients)
