"""The catalogue in a cache folder, and the step from one version to the next. It all blocks.

The file is a BlobStore, which one process at a time has open. It holds the blocks of the server's
tree by their hashes, the sections and their indexes (sections.py), the earlier editions, and a
description of the current version. An update writes only what has changed, and its last transaction
replaces that description and deletes what the new version does not use. A missing or damaged index
is made again from the leaves, and such a block is fetched again.
"""

import logging
from collections.abc import Iterator, Set
from contextlib import suppress
from functools import partial
from itertools import pairwise

import msgpack

from cacheclient.cache.blobs import BlobsLost, BlobStore
from cacheclient.cache.store import Store
from cacheclient.catalogue.editions import EarlierEditions
from cacheclient.catalogue.sections import Section, Sections, blob_names
from cacheclient.catalogue.version import CatalogueVersion
from codedcache import collation
from codedcache.errors import ProtocolError
from codedcache.lists.catalogue import CatalogueItem, catalogue_leaves, starts_with_a_name
from codedcache.lists.limits import MAX_CATALOGUE_NAMES, MAX_CATALOGUE_SEGMENTS
from codedcache.lists.tree import BlockTree
from codedcache.segments import digest
from codedcache.wire.messages import DiskState

log = logging.getLogger(__name__)

FILE_NAME = "catalogue.sqlite"
_CURRENT = b"current"
"""The name of the blob that describes the current version."""
_EDITIONS = b"earlier editions"
_MEAN_SECTION_LEAVES, _MOST_SECTION_LEAVES = 64, 512
"""With 64 leaves each, 200,000 files make about 400 sections, and one is built in milliseconds."""
_MOST_REPAIRS = 3
"""After this many repairs the disk is given up, since each can cost the link the whole list."""


class StoredCatalogue:
    """Owns the current version. One thread at a time may update it, while others read."""

    def __init__(self, store: Store, fingerprint: bytes) -> None:
        self.version: CatalogueVersion | None = None
        self._store = store
        self._fingerprint = fingerprint
        self._repairs = 0
        self.blobs = BlobStore(
            store.cache.folder / FILE_NAME, partial(store.belongs_to, fingerprint)
        )
        self._load()

    def follow_disk(self) -> None:
        """The version in use goes along to the file or away from it, unless it has been lost."""
        database, is_whole = self.blobs.database, self.version and self.blobs.is_saved(_CURRENT)
        generation = database.generation
        database.follow_file(carry=bool(is_whole))
        if not is_whole and database.generation != generation:
            self._repairs, self.blobs.may_write = 0, True
            self._load()

    def has(self, root: bytes, segment_bytes: int) -> bool:
        version = self.version
        return bool(version and (version.root, version.segment_bytes) == (root, segment_bytes))

    def count_repair(self) -> None:
        self._repairs += self._store.disk.state is DiskState.WORKING
        if self._repairs > _MOST_REPAIRS and self.blobs.may_write:
            log.warning("%s keeps being damaged, so the catalogue stays in memory.", FILE_NAME)
            self.blobs.may_write = False

    def update(
        self, root: bytes, leaves: list[bytes], blocks: Set[bytes], segment_bytes: int, check: bool
    ) -> None:
        """Makes current the version whose blocks are in `blobs`, and deletes all others.

        With `check`, it does not take for granted that unchanged sections are still stored.
        """
        reader, old = Sections(self.blobs, segment_bytes), self.version
        generation = self.blobs.database.generation
        built = {s.id: s for s in old.sections} if old and self.has(old.root, segment_bytes) else {}
        sections, own_leaves = [], set[bytes]()
        for run in self._runs(leaves):
            section = built.get(digest(run))
            if not section or (check and not reader.is_readable(section)):
                section = reader.build(run)
                if section and built and (tree := self._with_known_files(reader, section)):
                    own_leaves.update(tree.leaves)
                    section = reader.build(b"".join(tree.leaves))
            if section:
                sections.append(section)
        _check_whole(sections)
        new = CatalogueVersion(root, sections, reader)
        has_files = any(section.files for section in sections)
        if old and not has_files and new.look_up(b"").problem:
            return  # The server has lost its index and its disk at once, and so knows nothing.
        self.editions.follow(old, new)
        self.version = new  # Readers must move on before the blobs of the old version go.
        keep = {
            *blocks,
            *own_leaves,
            *(name for section in sections for name in blob_names(section)),
        }
        record = [self._fingerprint, root, segment_bytes, collation.VERSION, sections]
        self.blobs.commit(
            {_CURRENT: msgpack.packb(record), _EDITIONS: self.editions.to_record()}, keep
        )
        if self.blobs.database.generation != generation:  # The file was damaged, and is new.
            raise BlobsLost
        self.follow_disk()

    def _with_known_files(self, reader: Sections, section: Section) -> BlockTree | None:
        """A server that has lost its index lists files by name alone until it has hashed them.

        Those that this box knows stay as they were. It stores their leaves, or returns None.
        """
        if section.files == section.names or not (old := self.version):
            return None
        items, known = list(reader.items(section.id)), {}
        with suppress(BlobsLost):
            known = old.files(item.name for item in items if item.settling and not item.file)
        if not known:
            return None
        merged = (CatalogueItem(x.name, known[x.name]) if x.name in known else x for x in items)
        tree = BlockTree(catalogue_leaves(merged))
        for name in tree.leaves:
            self.blobs[name] = tree.blocks[name]
        return tree

    def _load(self) -> None:
        self.editions = EarlierEditions(self.blobs.get(_EDITIONS), self._store.has_stored)
        if record := self.blobs.get(_CURRENT):
            server, root, segment_bytes, collation_version, rows, *_ = msgpack.unpackb(record)
            if server == self._fingerprint:
                sections = [Section(*row) for row in rows]
                if collation_version != collation.VERSION:
                    sections = [section._replace(least_key=b"") for section in sections]
                self.version = CatalogueVersion(root, sections, Sections(self.blobs, segment_bytes))

    def _runs(self, leaves: list[bytes]) -> Iterator[bytes]:
        """Cuts where the leaves' names say, but never within the rows of one file."""
        start = 0
        for at, name in enumerate(leaves):
            may_cut = name[-1] % _MEAN_SECTION_LEAVES == 0 or at - start >= _MOST_SECTION_LEAVES
            if at and may_cut and starts_with_a_name(self.blobs[name]):
                yield b"".join(leaves[start:at])
                start = at
        yield b"".join(leaves[start:])


def _check_whole(sections: list[Section]) -> None:
    if any(before.last >= after.first for before, after in pairwise(sections)):
        raise ProtocolError("The server's catalogue is out of order.")
    names, segments = sum(s.names for s in sections), sum(s.segments for s in sections)
    if names > MAX_CATALOGUE_NAMES or segments > MAX_CATALOGUE_SEGMENTS:
        raise ProtocolError("The server's catalogue is past the limits of a library.")
