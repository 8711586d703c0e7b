"""Counting the plays that a box reports, most of which never reach the server as requests."""

from cachesrv.members.room import Member, Room
from codedcache.errors import ProtocolError
from codedcache.wire import messages as m


class PlaysHandler:
    def __init__(self, room: Room, member: Member) -> None:
        self._room, self._member = room, member
        self._ranked_library = room.ranked_library
        self._client = member.hello.client

    def on_plays(self, plays: m.Plays) -> None:
        """A name that the library lacks is ignored, since the box may have been offline."""
        if len(plays.names) != len(plays.counts):
            raise ProtocolError("A report of plays must have a count for each name.")
        for name, count in zip(plays.names, plays.counts, strict=True):
            self._ranked_library.count_plays(self._client, name, count)

    def on_film_rate(self, film_rate: m.FilmRate) -> None:
        self._member.knows_film_rate = True
        if self._room.film_rates.report(self._client, film_rate.bytes_a_second):
            for member in self._room.members:
                self._room.tell_film_rate(member)
