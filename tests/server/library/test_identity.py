"""Which files keep their hashes, and that no file is ever given another's."""

import os

import pytest

from cachesrv.library import folder, identity
from cachesrv.library.index import Index
from cachesrv.library.scan import Stamp
from codedcache.segments import digest

DATE = 1_700_000_000


class Shelf:
    """A library whose file system shows each stamp as `seen_as` says."""

    def __init__(self, path, monkeypatch):
        self.root, self._index = path / "library", path / "index.sqlite"
        self.root.mkdir()
        self.seen_as, real = (lambda stamp: stamp), Stamp.of
        monkeypatch.setattr(Stamp, "of", lambda status: self.seen_as(real(status)))

    def write(self, name, data):
        (path := self.root / name).parent.mkdir(exist_ok=True)
        path.write_bytes(data)
        os.utime(path, (DATE, DATE))

    def start(self):
        self.library = folder.Library(self.root, Index(self._index, 100), 100, 0)

    def served(self, hashing=True):
        self.library.scan()
        if hashing:
            self.library.hash_settled()
        catalogue = self.library.catalogue
        return {name: x.ids for name, x in catalogue.files.items() if catalogue.serves(name)}


@pytest.fixture
def shelf(tmp_path, monkeypatch):
    shelf = Shelf(tmp_path, monkeypatch)
    shelf.write("keep", b"k")
    shelf.start()
    return shelf


@pytest.mark.parametrize("births", [(0, 0), (5, 6)])
@pytest.mark.parametrize("ctimes", [(DATE * 10**9,) * 2, (11, 12)], ids=["FAT", "ext4"])
def test_a_new_file_on_a_reused_inode_is_hashed(shelf, monkeypatch, births, ctimes):
    for name, data, born, ctime in zip("ab", (b"old", b"new"), births, ctimes, strict=True):
        for module in folder, identity:
            monkeypatch.setattr(module, "birth_time", lambda _, born=born: born)
        shelf.seen_as = lambda x, ctime=ctime: (
            x._replace(inode=7, ctime_ns=ctime) if x.size == 3 else x
        )
        (shelf.root / "a").unlink(missing_ok=True)
        shelf.write(name, data)
        assert name.encode() not in shelf.served(hashing=False)
        assert shelf.served() == {b"keep": digest(b"k"), name.encode(): digest(data)}


@pytest.mark.parametrize(("old", "new"), [("d", "e"), ("d/a", "d/b")])
def test_a_rename_that_is_proved_needs_no_reading_even_across_a_restart(shelf, old, new):
    shelf.write("d/a", b"film")
    if "/" in old and not identity.birth_time(os.fsencode(shelf.root / old)):
        pytest.skip("This file system keeps no birth times.")
    before = shelf.served()
    (shelf.root / old).rename(shelf.root / new)
    shelf.start()
    after = shelf.served(hashing=False)
    assert (set(after.values()), b"d/a" in after) == (set(before.values()), False)


def test_a_vanished_file_keeps_its_segments_listed_until_its_like_is_hashed(shelf):
    shelf.write("a", b"film")
    shelf.served()
    shelf.write("b", b"film")
    (shelf.root / "a").unlink()
    assert shelf.served(hashing=False).keys() == {b"keep"}
    assert digest(b"film") in shelf.library.catalogue.locations
    shelf.library.hash_settled()
    assert (shelf.library.catalogue.files.keys(), shelf.library.catalogue.settling) == (
        {b"keep", b"b"},
        set(),
    )


@pytest.mark.parametrize(("ctime", "is_read_again"), [(DATE * 10**9, False), (12_345, True)])
def test_new_inodes_alone_mean_nothing_on_fat(shelf, ctime, is_read_again):
    shelf.seen_as = lambda x: x._replace(ctime_ns=ctime)
    before = shelf.served()
    shelf.seen_as = lambda x: x._replace(ctime_ns=ctime, inode=x.inode + 1)
    assert shelf.served(hashing=False) == ({} if is_read_again else before)
    shelf.library.rescan([b"keep"], [])
    assert shelf.served(hashing=False) == {}
