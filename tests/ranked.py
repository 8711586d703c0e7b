"""A server's order of titles over a catalogue in memory, with its record of plays on disk."""

import random

from cachesrv.library.catalogue import Catalogue, FileEntry
from cachesrv.library.scan import Stamp
from cachesrv.placement.lineup import REVIEW_SECONDS, TitleOrder
from cachesrv.plays.database import Figures, PlaysDatabase
from cachesrv.plays.record import Moment, PlayRecord


def catalogue_of(sizes, segment_bytes=1000, content=lambda name: name, settling=()):
    """The first file is the newest. Files with equal `content(name)` are equal."""
    files = {
        name: FileEntry(
            Stamp(size, -age, 0, False, 0),
            random.Random(content(name)).randbytes(32 * -(-size // segment_bytes)),
        )
        for age, (name, size) in enumerate(sizes.items())
    }
    return Catalogue(files, set(settling), segment_bytes)


class Ranked:
    def __init__(self, folder, whole=(), prefer=(), given=None):
        self.plays = PlayRecord(PlaysDatabase(folder / "plays.sqlite"))
        self.order = TitleOrder(self.plays, whole, prefer, given or {}, for_fleet=False)

    def files(self, catalogue):
        return self.order.line_up(catalogue).files

    def hour(self, catalogue, hour, played=()):
        numbers, now = self.order.numbers(catalogue), hour * REVIEW_SECONDS
        for name in played:
            self.plays.add("site", numbers[name], Figures(1), Moment(1 + hour // 24, now))
        self.order.review(catalogue, now)
        self.plays.save()
        return self.files(catalogue)
