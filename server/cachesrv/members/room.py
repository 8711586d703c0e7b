"""Who is connected, and what all connections share."""

import asyncio
import time
from collections.abc import Callable, Collection, Sequence
from dataclasses import dataclass, field

from cachesrv.delivery.dispatcher import Dispatcher
from cachesrv.members.health import Health
from cachesrv.members.news import NewsPacer
from cachesrv.members.orders.service import OrderService
from cachesrv.members.roster import Roster
from cachesrv.members.sites import Sites
from cachesrv.placement.ranked_library import RankedLibrary
from cachesrv.planning.sites_file import SiteRow
from codedcache.scheduling.columns import ColumnAssigner, column_of
from codedcache.scheduling.film_rates import FilmRates
from codedcache.system.channel import Channel
from codedcache.wire.levels import Since
from codedcache.wire.messages import (
    ID_ROLES,
    Changed,
    FilmRate,
    Hello,
    PlaysSaved,
    Signed,
    SitePins,
    Welcome,
)

_IDLE_SECONDS = 20
"""Between the heartbeats of an idle box. Its three connections then take 0.4 kbit/s in all, and
it notices a dead link within 32 s."""
_MANY_MACHINES = 64
"""In a larger fleet, boxes ask for fewer segments at a time, and their questions cause no scans."""
_ASKED_SEGMENTS, _LEAST_WINDOW = 4096 * _MANY_MACHINES, 128
"""The segments that a large fleet's placement asks for at a time: in all, and at least for a box.
Each takes the server about 300 bytes."""


@dataclass(eq=False)
class Member:
    """One admitted connection."""

    channel: Channel
    hello: Hello
    synced: bool = False  # It has compared its cache with the library.
    has_reported: bool = False  # It has sent a BoxReport.
    told_of_change: bool = False
    knows_film_rate: bool = False  # It has seen a film played.
    pins: tuple[bytes, ...] = ()  # Those of its site that it was last told.


@dataclass
class Room:
    """Owns the list of admitted connections, and holds what their handlers share.

    The server makes it once. Admission, sessions, the operator's commands and the status use it.
    """

    dispatcher: Dispatcher
    ranked_library: RankedLibrary
    columns: ColumnAssigner
    roster: Roster
    sites: Sites
    orders: OrderService
    health: Health
    greeting: Welcome  # The fields that are the same for all. `welcome` adds the rest.
    placement: str  # The --placement option.
    min_clients: int | None  # The --min-clients option, if it was given.
    is_fleet: bool = False  # Its machines are boxes on a beam, by --viewers or --sites.
    save: Callable[[str], None] = lambda name: None  # Writes that record of the state folder.
    disk_warnings: list[str] = field(default_factory=list)  # About the server's own disks.
    save_failure: str = ""  # Why the last record could not be written, if it could not.
    members: list[Member] = field(default_factory=list)
    compared: set[int] = field(default_factory=set)  # The ids that have said what they hold.
    unmatched_pins: set[bytes] = field(default_factory=set)
    film_rates: FilmRates = field(default_factory=FilmRates)
    awaiting_save: dict[Member, PlaysSaved] = field(default_factory=dict)  # Answers to batches.
    _by_id: dict[int, list[Member]] = field(default_factory=dict)
    _news: NewsPacer = field(default_factory=NewsPacer)

    @property
    def library_bytes(self) -> int:
        return self.ranked_library.catalogue.distinct_bytes

    def admit(self, member: Member) -> None:
        """Answers its Hello. From then on it is one of the members."""
        hello = member.hello
        if hello.role in ID_ROLES:
            is_new = hello.client not in self.roster.machines
            self.roster.note_admitted(hello.key)
            self.roster.saw(hello.client, hello.level, time.time())
            self.sites.note_machine(hello.client)
            if hello.role == "sync" and hello.level < Since.BOX_REPORTS:  # It has been downgraded.
                self.health.drop_report(hello.client)
            if is_new:
                self.on_roster_changed()
        member.channel.send(welcome := self.welcome(hello))
        member.pins = welcome.pins
        if welcome.idle_seconds:
            member.channel.slow_heartbeats(welcome.idle_seconds)
        self.tell_film_rate(member)
        self.members.append(member)
        if hello.role in ID_ROLES:
            self._by_id.setdefault(hello.client, []).append(member)

    def remove(self, member: Member) -> None:
        self.members.remove(member)
        self.awaiting_save.pop(member, None)
        if member.hello.role in ID_ROLES:
            self._by_id[member.hello.client].remove(member)

    def connected(self, client: int | None = None) -> list[Member]:
        """The live connections of that id, or of any."""
        members = self.members if client is None else self._by_id.get(client, ())
        return [x for x in members if x.hello.role in ID_ROLES and not x.channel.is_closed]

    def welcome(self, hello: Hello) -> Welcome:
        """The answer to an admitted Hello. A client of 1.0 gets none of the later fields."""
        if not hello.level:
            return self.greeting._replace(level=0)
        budget = self.ranked_library.holdings.list_of(hello.client).budget
        others = self.connected(hello.client)
        by_multicast = self.placement == "multicast" or (
            self.placement == "auto" and hello.watching
        )
        has_watcher = any(each.hello.role == "sync" and each.synced for each in others)
        welcome = self.greeting._replace(
            watched=has_watcher,
            multicast_placement=by_multicast and hello.role == "sync",
            budget=Signed(-1 if budget is None else budget),
        )
        if hello.level < Since.TOLD_COLUMNS:
            return welcome
        column, machines = self.sites.column(hello.client), len(self.roster.machines)
        is_large = self.is_fleet and machines > _MANY_MACHINES
        return welcome._replace(
            column=Signed(-1 if column == column_of(hello.client, self.columns.K) else column),
            idle_seconds=_IDLE_SECONDS if self.is_fleet and hello.watching else 0,
            placement_window=max(_LEAST_WINDOW, _ASKED_SEGMENTS // machines) if is_large else 0,
            pins=self._pins(hello),
        )

    def can_decode_rounds(self, hello: Hello) -> bool:
        """Release 1.2 refuses a round whose packets don't fill a segment exactly."""
        return hello.level >= Since.ANY_PACKETS or not self.greeting.segment_bytes % self.columns.F

    def tell_film_rate(self, member: Member) -> None:
        needs_it = member.hello.role == "view" and not member.knows_film_rate
        if needs_it and self.film_rates.highest and member.hello.level >= Since.FILM_RATES:
            member.channel.send(FilmRate(self.film_rates.highest))

    def on_multicast_heard(self, client: int) -> None:
        self.dispatcher.forget_route(client)
        self.health.update(client, transport="multicast", transport_cause=None)

    def next_news(self) -> float:
        """The seconds until one more connection may be told that the library has changed."""
        return self._news.next_turn(time.monotonic()) if self.is_fleet else 0

    def announce_change(self, clients: Collection[int] | None = None) -> None:
        """Has these syncing clients, or all, compare again. Each is told once until it does."""

        def tell(member: Member) -> None:
            if member.told_of_change:
                member.channel.send(Changed())

        chosen = (
            self.members if clients is None else (x for k in clients for x in self.connected(k))
        )
        for member in chosen:
            if member.hello.role != "sync":
                continue
            if clients is not None and (pins := self._pins(member.hello)) != member.pins:
                member.pins = pins
                member.channel.send(SitePins(pins))
            if not member.told_of_change:
                member.told_of_change = True
                if seconds := self.next_news():
                    asyncio.get_running_loop().call_later(seconds, tell, member)
                    self.dispatcher.expect_watcher(seconds)
                else:
                    tell(member)

    def set_sites(self, rows: Sequence[SiteRow]) -> None:
        """Takes the rows of the sites file, and tells the boxes whose figures have changed."""
        before = {client: self.sites.figures(client) for client in self.roster.machines}
        self.sites.update(rows, self.library_bytes)
        self.announce_change([x for x in before if self.sites.figures(x) != before[x]])
        self.on_roster_changed()

    def on_roster_changed(self) -> None:
        """Once machines pair, a delivery waits for those that exist and not for every id."""
        roster, K = self.roster, self.columns.K
        ids = [client for client in roster.machines if client < roster.ids]
        self.ranked_library.has_many_watchers = self.is_fleet and len(ids) > _MANY_MACHINES
        if self.is_fleet:
            self.dispatcher.set_watchers(max(K, len(ids), len(self.sites.rows)))
        if self.min_clients is None:
            have_paired = any(map(roster.name, ids))
            self.dispatcher.set_min_clients(min(K, len(ids)) if have_paired else K)

    def forget(self, client: int) -> None:
        """It loses every connection that showed its key, and the key of the running multicast."""
        for member in self.members:
            if member.hello.key and self.roster.owner_of(member.hello.key) == client:
                member.channel.close()
        self.record_link_bytes()
        self.roster.forget(client)
        self.vacate(client)
        self.dispatcher.change_key()

    def record_link_bytes(self) -> None:
        """Brings the record of plays up to date with what has been sent."""
        library = self.ranked_library
        now = library.plays.moment()
        for client, title, link_bytes, fetched in self.dispatcher.link_shares.take():
            figures = library.figures(client, title, 0, fetched)._replace(link_bytes=link_bytes)
            library.plays.add(self.roster.site(client), title, figures, now)

    def vacate(self, client: int) -> None:
        """Drops the connections of an id that its machine has left, and all that is known of it."""
        for member in self.connected(client):
            member.channel.close()
        self.compared.discard(client)
        self.sites.forget(client)
        self.health.forget(client)
        self.ranked_library.holdings.forget(client)
        self.dispatcher.forget_route(client)

    def note_connected(self) -> None:
        """Updates when each connected machine was last seen."""
        now = time.time()
        for member in self.connected():
            self.roster.saw(member.hello.client, member.hello.level, now)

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

    def _pins(self, hello: Hello) -> tuple[bytes, ...]:
        """They are for the watcher, and for an import, which connects as a `join`."""
        row, is_placing = self.sites.figures(hello.client), hello.role in ("sync", "join")
        return row.pins if row and is_placing and hello.level >= Since.SITE_PINS else ()
