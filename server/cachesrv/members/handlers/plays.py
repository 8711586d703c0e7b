"""Counting what is played, most of which never reaches the server as a request."""

import time

from cachesrv.legacy.plays import PlaysByFile
from cachesrv.members.room import Member, Room
from cachesrv.plays.database import KEPT_DAYS
from codedcache.errors import ProtocolError
from codedcache.titles.find import KEYS, PIECES_TO_PLAY, content_key
from codedcache.wire import messages as m

_RUN_BYTES, _MOST_RENDITIONS = 32, 64
_MOST_NUMBER = 1 << 50
"""Of bytes or batches. Sums of such numbers still fit the record."""
_LONGEST_AGO = KEPT_DAYS * 86400


class PlaysHandler:
    def __init__(self, room: Room, member: Member) -> None:
        self._room, self._member = room, member
        self._ranked_library = room.ranked_library
        self._record = room.ranked_library.plays
        self._client = member.hello.client
        self._by_file = PlaysByFile()

    def on_batch(self, batch: m.PlayBatch) -> None:
        """Until the library has been read, titles are unknown. The box then sends it again."""
        numbers = [batch.number, *(each.size for each in batch.titles)]
        if len(batch.run) > _RUN_BYTES or max(numbers) > _MOST_NUMBER:
            raise ProtocolError("A batch of plays is past its limits.")
        if not self._ranked_library.first_read.done():
            return
        record, site, rows = self._record, self._room.roster.site(self._client), []
        when = record.moment(min(batch.seconds_ago, _LONGEST_AGO))
        titles = self._ranked_library.catalogue.titles
        for played in batch.titles:
            known = record.titles.number_of(played.key)
            if title := known or self._ranked_library.title_number(played.name):
                plays = played.plays
                if not known and titles.name_of(played.name) != played.name:
                    # The box could not tell the title, and has counted each of its files.
                    plays = self._by_file.new_plays(title, played.name, plays, time.monotonic())
                figures = self._ranked_library.figures(self._client, title, plays, played.size)
                rows.append((site, title, figures))
                for key in played.renditions[:_MOST_RENDITIONS]:
                    record.add_rendition(key % KEYS, when)
        record.add_batch(batch.run, batch.number, rows, when)
        self._room.awaiting_save[self._member] = m.PlaysSaved(batch.run, batch.number)

    def on_plays(self, plays: m.Plays) -> None:
        if len(plays.names) != len(plays.counts):
            raise ProtocolError("A report of plays must have a count for each name.")
        for name, count in zip(plays.names, plays.counts, strict=True):
            self._count_file(name, count)

    def on_file_asked_for(self, name: bytes, is_fetch: bool) -> None:
        """A fetch asks again after a failure, and a player at each seek, so that counts once."""
        if not self._by_file.has_counted(name, time.monotonic()):
            self._count_file(name, 1, is_fetch)

    def _count_file(self, name: bytes, count: int, is_fetch: bool = False) -> None:
        """For a client that counts no titles itself. A play then has the size of its title, except
        for a fetch, whose bytes are counted as they are delivered.

        A name that the library lacks is ignored, since the client may have been offline.
        """
        catalogue, record = self._ranked_library.catalogue, self._record
        if name not in catalogue.files or not (number := self._ranked_library.title_number(name)):
            return
        title = catalogue.titles.of(name)
        if not is_fetch and not title.is_content(name):
            return
        for pieces in title.renditions:
            if name == pieces[:PIECES_TO_PLAY][-1]:
                ids = (catalogue.files[x].ids for x in pieces if x in catalogue.files)
                record.add_rendition(content_key(ids), record.moment())
        if plays := self._by_file.new_plays(number, name, count, time.monotonic()):
            size = 0 if is_fetch else sum(catalogue.sizes.get(x, 0) for x in title.all_files)
            played = min(plays * size, _MOST_NUMBER)
            figures = self._ranked_library.figures(self._client, number, plays, played)
            record.add(self._room.roster.site(self._client), number, figures, record.moment())

    def on_film_rate(self, film_rate: m.FilmRate) -> None:
        self._member.knows_film_rate = True
        if self._room.film_rates.report(self._client, film_rate.bytes_a_second):
            for member in self._room.members:
                self._room.tell_film_rate(member)
