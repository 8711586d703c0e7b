"""The earlier editions of edited files, which a box serves offline until the new ones are here."""

from collections.abc import Callable
from contextlib import suppress

import msgpack

from cacheclient.cache.blobs import BlobsLost
from cacheclient.catalogue.version import CatalogueVersion
from codedcache.wire.messages import File


class EarlierEditions:
    """Owns the last stored edition of each file whose current edition is not stored yet."""

    def __init__(self, record: bytes | None, is_stored: Callable[[bytes], bool | None]) -> None:
        """`is_stored` says whether the disk has all of some joined segment ids, if it knows."""
        rows = msgpack.unpackb(record) if record else []
        self.files = {row[0]: File(*row) for row in rows}  # It is replaced, and never changed.
        self._is_stored = is_stored

    def to_record(self) -> bytes:
        return bytes(msgpack.packb(list(self.files.values())))

    def follow(self, old: CatalogueVersion | None, new: CatalogueVersion) -> None:
        """Reads only the sections that differ. Both versions must still be readable."""
        if not old or old.segment_bytes != new.segment_bytes:
            self.files = {}
            return
        files, unchanged = dict(self.files), {section.id for section in new.sections}
        for section in (each for each in old.sections if each.id not in unchanged):
            with suppress(BlobsLost):
                before = [item.file for item in old.reader.items(section.id) if item.file]
                after = new.files(file.name for file in before)
                edited = (x for x in before if x.name not in after or after[x.name].ids != x.ids)
                for file in edited:
                    is_stored = self._is_stored(file.ids)
                    if is_stored or (is_stored is None and file.name not in files):
                        files[file.name] = file
        self.files = {
            name: file
            for name, file in files.items()
            if self._is_stored(file.ids) is not False and self._is_awaited(new, name)
        }

    def _is_awaited(self, version: CatalogueVersion, name: bytes) -> bool:
        item = version.look_up(name)
        if item.file:
            return not self._is_stored(item.file.ids)
        return item.settling or bool(item.problem)
