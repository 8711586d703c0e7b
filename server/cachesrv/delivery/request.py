"""One client's part in a delivery."""

import asyncio
from collections import OrderedDict

from cachesrv.delivery.report import ClientRecord
from codedcache.coding.backlog import Backlog
from codedcache.segments import Segment
from codedcache.system.channel import Channel


class Request:
    def __init__(self, client: int, channel: Channel) -> None:
        self.client = client
        self.channel = channel
        self.record = ClientRecord(client)
        self.demanded_bytes = 0
        self.wanted_bytes = 0  # Of the segments that it lacks, each counted once.
        self.delivered_bytes = 0
        self.pending: OrderedDict[Segment, None] = OrderedDict()
        self.again: OrderedDict[Segment, None] = OrderedDict()  # These must go over TCP.
        self.backlog = Backlog()
        self.buffer_bytes = 0
        self.datagram_bytes = 0
        self.on_tcp = False
        self.last_round = 0
        self.accounted_bytes = 0  # Of the channel's sent bytes.
        self.unicast: asyncio.Task[None] | None = None

    @property
    def tcp_queue(self) -> OrderedDict[Segment, None]:
        return self.again if self.again or not self.on_tcp else self.pending

    def requeue(self) -> None:
        """Takes back the rounds that the client will not finish."""
        for segments, _ in reversed(self.backlog.rounds.values()):
            for segment in reversed(segments):
                self.pending[segment] = None
                self.pending.move_to_end(segment, last=False)
        self.backlog = Backlog()
