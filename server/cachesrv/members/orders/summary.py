"""Orders as the operator sees them, in the JSON of `send`, `orders` and `status`."""

from collections.abc import Iterable, Sequence
from itertools import islice
from typing import Any
from weakref import WeakKeyDictionary

from cachesrv.members.orders.order import MachineOrder
from codedcache.names import as_text

_PROBLEMS_SHOWN = 5
"""For each machine, so that the status of the largest room stays within one message."""
_verified_counts: WeakKeyDictionary[MachineOrder, tuple[object, int]] = WeakKeyDictionary()
"""By each machine's latest order, with what it was counted from."""


def summarise(orders: Sequence[MachineOrder], waits_for: str = "") -> dict[str, Any]:
    """The files of these orders by outcome, and the first few that have a cause.

    `waits_for` is the cause of those that wait only for their machine.
    """
    troubled = ((order, position) for order in reversed(orders) for position in order.troubled())
    problems = [_file(order, at) for order, at in islice(troubled, _PROBLEMS_SHOWN)]
    ready = ((order, at) for order in reversed(orders) if waits_for for at in order.ready())
    for order, at in islice(ready, _PROBLEMS_SHOWN - len(problems)):
        problems.append(_file(order, at) | {"cause": waits_for})
    return {
        "verified": _verified(orders),
        "waiting": sum(order.counts.waiting for order in orders),
        "failed": sum(order.counts.failed for order in orders),
        "problems": problems,
    }


def _verified(orders: Sequence[MachineOrder]) -> int:
    """A file that was sent again counts once. That is counted afresh only after a change."""
    if len(orders) < 2:
        return sum(order.counts.verified for order in orders)
    state = [(order.number, order.files.version, order.counts.verified) for order in orders]
    if (known := _verified_counts.get(orders[-1])) is None or known[0] != state:
        names = set[bytes]().union(*(order.verified_names() for order in orders))
        known = _verified_counts[orders[-1]] = state, len(names)
    return known[1]


def list_outcomes(order: MachineOrder, positions: Iterable[int]) -> list[dict[str, Any]]:
    return [_file(order, position) for position in positions]


def _file(order: MachineOrder, position: int) -> dict[str, Any]:
    name, state, cause = order.outcome(position)
    return {"order": order.number, "name": as_text(name), "state": state, "cause": cause or None}
