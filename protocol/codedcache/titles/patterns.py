"""Patterns that go on meaning a title after it has been renamed or moved."""

from collections import Counter
from collections.abc import Iterable, Set

from codedcache.names import as_bytes, as_text
from codedcache.titles.find import Titles, content_key


class FollowedPatterns:
    """Remembers the content that each pattern has matched, for pins, --whole and --prefer.

    What leaves a pattern stays with it until the pattern finds content that is new to it. So a
    rename loses nothing, and a folder that is filled afresh each term lets the last term's go.
    It goes by the keys of single files, so that half of a title never passes for a new one.
    """

    def __init__(self, record: object = None) -> None:
        """`record` is from `to_record`. Entries that make no sense are left out."""
        entries = record.items() if isinstance(record, dict) else ()
        self._keys = {
            as_bytes(pattern): {key for key in keys if type(key) is int}
            for pattern, keys in entries
            if type(keys) is list
        }
        self._has_changed = False

    def follow(self, pattern: bytes, content: Iterable[bytes]) -> set[int]:
        """Takes the ids of each file of the titles that it matches, and returns what has left."""
        matched = {content_key([ids]) for ids in content if ids}
        if not matched <= (known := self._keys.get(pattern, set())):
            self._keys[pattern], self._has_changed = matched, True
            return set()
        return known - matched

    def keep_only(self, patterns: Iterable[bytes]) -> None:
        kept = {pattern: self._keys[pattern] for pattern in patterns if pattern in self._keys}
        self._has_changed |= len(kept) < len(self._keys)
        self._keys = kept

    def take_changed(self) -> bool:
        """Whether `to_record` has changed since the last call."""
        has_changed, self._has_changed = self._has_changed, False
        return has_changed

    def to_record(self) -> dict[str, list[int]]:
        return {as_text(pattern): list(keys) for pattern, keys in self._keys.items()}


def moved_titles(
    left: Set[int], titles: Titles, files: Iterable[tuple[bytes, bytes]]
) -> list[bytes]:
    """The titles that are mostly of that content. `files` has each name with its ids.

    Courses share scripts, and streams share black pieces, so one file proves nothing.
    """
    moved = (name for name, ids in files if content_key([ids]) in left)
    found = Counter(titles.name_of(name) for name in moved if titles.of(name).is_content(name))
    return [name for name, count in found.items() if 2 * count > len(titles.of(name).content)]
