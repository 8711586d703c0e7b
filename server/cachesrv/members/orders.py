"""What machines have been told to fetch. An order is kept until it is answered or cancelled."""

import asyncio
from collections import OrderedDict
from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

from codedcache.errors import CodedCacheError
from codedcache.names import as_bytes, as_text
from codedcache.wire.messages import Order, Outcome

MAX_ORDERS = 4096
"""That wait, and outcomes that are remembered: several for every machine of the largest room."""
_ERROR_LENGTH = 500


class Waiting(NamedTuple):
    client: int
    order: Order


class Orders:
    def __init__(self, record: Mapping[str, Any] | None) -> None:
        record = record or {"last": 0, "orders": []}
        self.waiting = {
            number: Waiting(client, Order(number, tuple(map(as_bytes, demands))))
            for number, client, demands in record["orders"]
        }
        self.outcomes: OrderedDict[int, Outcome] = OrderedDict()
        self.changed = asyncio.Event()
        self._last: int = record["last"]

    def of(self, client: int) -> list[Order]:
        return [each.order for each in self.waiting.values() if each.client == client]

    def add(self, demands: Mapping[int, Sequence[bytes]]) -> list[int]:
        """Adds all or none, and returns their numbers."""
        if len(self.waiting) + len(demands) > MAX_ORDERS:
            raise CodedCacheError("Too many orders wait; drop some with `cachesrv send --cancel`.")
        numbers = []
        for client, names in demands.items():
            self._last += 1
            self.waiting[self._last] = Waiting(client, Order(self._last, tuple(names)))
            numbers.append(self._last)
        self._announce()
        return numbers

    def end(self, outcomes: Sequence[Outcome]) -> None:
        for outcome in outcomes:
            del self.waiting[outcome.number]
            self.outcomes[outcome.number] = outcome._replace(error=outcome.error[:_ERROR_LENGTH])
        while len(self.outcomes) > MAX_ORDERS:
            self.outcomes.popitem(last=False)
        self._announce()

    def fail_all(self, client: int, error: str) -> int:
        orders = self.of(client)
        self.end([Outcome(order.number, 0, error) for order in orders])
        return len(orders)

    def to_record(self) -> dict[str, Any]:
        rows = [
            [order.number, client, list(map(as_text, order.demands))]
            for client, order in self.waiting.values()
        ]
        return {"last": self._last, "orders": rows}

    def _announce(self) -> None:
        self.changed.set()
        self.changed = asyncio.Event()
