"""Who is connected, and what all connections share."""

import time
from collections.abc import Callable
from dataclasses import dataclass, field

from cachesrv.delivery.dispatcher import Dispatcher
from cachesrv.members.orders.service import OrderService
from cachesrv.members.roster import Roster
from cachesrv.placement.ranked_library import RankedLibrary
from codedcache.scheduling.columns import ColumnAssigner
from codedcache.system.channel import Channel
from codedcache.wire.messages import ID_ROLES, BoxReport, Changed, Hello, Signed, Welcome


@dataclass(eq=False)
class Member:
    """One admitted connection."""

    channel: Channel
    hello: Hello
    synced: bool = False  # It has compared its cache with the library.
    told_of_change: bool = False


@dataclass
class Room:
    """Owns the list of admitted connections, and holds what their handlers share.

    The server makes it once. Admission, sessions, the operator's commands and the status use it.
    """

    dispatcher: Dispatcher
    ranked_library: RankedLibrary
    columns: ColumnAssigner
    roster: Roster
    orders: OrderService
    greeting: Welcome  # The fields that are the same for all. `welcome` adds the rest.
    placement: str  # The --placement option.
    min_clients: int | None  # The --min-clients option, if it was given.
    save: Callable[[str], None] = lambda name: None  # Writes that record of the state folder.
    disk_warnings: list[str] = field(default_factory=list)  # About the server's own disks.
    save_failure: str = ""  # Why the last record could not be written, if it could not.
    members: list[Member] = field(default_factory=list)
    compared: set[int] = field(default_factory=set)  # The ids that have said what they hold.
    box_reports: dict[int, BoxReport] = field(default_factory=dict)  # The latest of each id.

    def connected(self, client: int | None = None) -> list[Member]:
        """The live connections of that id, or of any."""
        return [
            member
            for member in self.members
            if member.hello.role in ID_ROLES
            and client in (None, member.hello.client)
            and not member.channel.is_closed
        ]

    def welcome(self, hello: Hello) -> Welcome:
        """The answer to an admitted Hello. A client of 1.0 gets none of the later fields."""
        if not hello.level:
            return self.greeting._replace(level=0)
        budget = self.ranked_library.budget
        others = self.connected(hello.client)
        by_multicast = self.placement == "multicast" or (
            self.placement == "auto" and hello.watching
        )
        has_watcher = any(each.hello.role == "sync" and each.synced for each in others)
        return self.greeting._replace(
            watched=has_watcher,
            multicast_placement=by_multicast and hello.role == "sync",
            budget=Signed(-1 if budget is None else budget),
        )

    def announce_change(self) -> None:
        """Tells each syncing client, once until it compares again, that the library has changed."""
        for member in self.members:
            if member.hello.role == "sync" and not member.told_of_change:
                member.told_of_change = True
                member.channel.send(Changed())

    def on_roster_changed(self) -> None:
        """Once machines pair, a delivery waits for those that exist and not for every id."""
        roster, K = self.roster, self.columns.K
        if self.min_clients is None:
            ids = [client for client in roster.machines if client < roster.ids]
            have_paired = any(map(roster.name, ids))
            self.dispatcher.set_min_clients(min(K, len(ids)) if have_paired else K)

    def vacate(self, client: int) -> None:
        """Drops the connections of an id that its machine has left, and all that is known of it."""
        for member in self.connected(client):
            member.channel.close()
        self.compared.discard(client)
        self.box_reports.pop(client, None)
        self.ranked_library.holdings.forget(client)
        self.dispatcher.forget_route(client)

    def note_connected(self) -> None:
        """Updates when each connected machine was last seen."""
        for member in self.connected():
            self.roster.saw(member.hello.client, time.time())

    def why_no_orders(self, client: int) -> str:
        """What must be changed before that machine can follow an order; empty if nothing must."""
        if client >= self.roster.ids:
            return (
                f"the server has only ids 0 to {self.roster.ids - 1}; run `cacheclient pair` on "
                "it, or restart the server with more --clients"
            )
        if self.has_inbox(client) is False:
            return "it is online but accepts no files; start `cacheclient run --inbox DIR` on it"
        if self.roster.identity(client) in self.roster.shut_out:
            return "it is shut out; run `cacheclient pair INVITE` on it"
        return ""

    def has_inbox(self, client: int) -> bool | None:
        """Whether that machine accepts orders, or None if it is not connected."""
        hellos = [member.hello for member in self.connected(client)]
        if any(hello.inbox or hello.role == "order" for hello in hellos):
            return True
        return False if hellos else None
