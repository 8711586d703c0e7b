"""Handing a machine its orders, one batch at a time, and taking their outcomes."""

import logging
import time
from itertools import islice

from cachesrv.members.orders.attempt import Attempt
from cachesrv.members.orders.order import Counts, MachineOrder
from cachesrv.members.room import Member, Room
from codedcache.errors import ProtocolError
from codedcache.system.waiting import wait_until_set
from codedcache.units import counted
from codedcache.wire import messages as m
from codedcache.wire.levels import Since

log = logging.getLogger(__name__)

_CAUSES_LOGGED = 3
"""For one order at a time. `cachesrv orders` lists them all."""


class OrderHandler:
    """Owns the attempt that one machine's connection works on. Its session calls it."""

    def __init__(self, room: Room, member: Member) -> None:
        self._orders, self._book = room.orders, room.orders.book
        self._dispatcher = room.dispatcher
        self._channel, self._level = member.channel, member.hello.level
        self._client = member.hello.client
        self._label = room.roster.label(self._client)
        self._attempt: Attempt | None = None
        self._awaits_outcome = False
        self._told_open: tuple[int, ...] | None = None
        self._logged: dict[int, Counts] = {}  # By the order's number, while it is open.

    async def give_next(self) -> None:
        """Returns at once while the machine works on a batch, and otherwise waits for one."""
        while not self._awaits_outcome:
            self._attempt = self._attempt or await self._next_attempt()
            if batch := self._attempt.next_batch(self._orders.empty_folders):
                self._awaits_outcome = True
                self._dispatcher.expect([self._client])
                self._channel.send(batch)
            else:
                self._attempt.finish(time.monotonic())
                self._conclude(self._attempt.order)
                self._attempt = None

    def on_undelivered(self, message: m.Undelivered) -> None:
        self._answered_by(message).on_undelivered(message)

    async def on_outcome(self, outcome: m.Outcome) -> None:
        attempt = self._answered_by(outcome)
        self._awaits_outcome = False
        self._dispatcher.excuse(self._client)
        if outcome.error or attempt.has_reported_trouble:
            await self._orders.compare(scan=True)  # The library may be the cause.
        attempt.on_outcome(outcome)
        self._orders.announce()

    def close(self) -> None:
        self._dispatcher.excuse(self._client)

    def _answered_by(self, message: m.Outcome | m.Undelivered) -> Attempt:
        attempt = self._attempt
        if not attempt or not self._awaits_outcome or message.number != attempt.order.number:
            raise ProtocolError(f"{type(message).__name__} is not allowed here.")
        return attempt

    async def _next_attempt(self) -> Attempt:
        """The oldest order with a file that is due. One that must wait holds up no other."""
        # Just after a start, the orders may still reflect the library as it was before it.
        await self._orders.compare()
        while True:
            for order in self._orders.of(self._client):
                if order.counts.failed and order.fail_missing():
                    self._conclude(order)
            orders = [order for order in self._orders.of(self._client) if order.is_open]
            self._tell_open(tuple(order.number for order in orders))
            now = time.monotonic()
            for order in orders:
                if order.counts.ready or (order.counts.retrying and now >= order.retry_at):
                    return Attempt(order, self._level, now)
            pauses = [order.retry_at - now for order in orders if order.counts.retrying]
            await wait_until_set(self._orders.changed, min(pauses, default=None))

    def _tell_open(self, numbers: tuple[int, ...]) -> None:
        if self._level >= Since.EXACT_ORDERS and numbers != self._told_open:
            self._told_open = numbers
            self._channel.send(m.OpenOrders(numbers))

    def _conclude(self, order: MachineOrder) -> None:
        """Logs how the order stands, unless a retry has left it as it was."""
        self._book.replace_earlier(order)
        self._orders.announce()
        counts, before = order.counts, self._logged.pop(order.number, None)
        if order.is_open:
            self._logged[order.number] = counts
        if counts == before:
            return
        text = (
            f"Order {order.number} for {self._label}: {counted(counts.verified, 'file')} verified"
        )
        for count, state in (counts.waiting, "waiting"), (counts.failed, "failed"):
            text += f", {count:,} {state}" if count else ""
        causes = (order.outcome(at).cause for at in islice(order.troubled(), _CAUSES_LOGGED))
        level = logging.WARNING if counts.failed or counts.retrying else logging.INFO
        log.log(level, "%s", " ".join([f"{text}.", *dict.fromkeys(causes)]))
