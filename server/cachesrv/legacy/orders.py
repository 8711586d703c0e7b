"""Finding the files at fault in an order to a machine that runs 1.1.

It answers a batch with only a count and a text, and gives up all of it for one file's trouble. So a
batch that it did not wholly verify is split and given again, until each trouble is down to its
file. Files that it already has cost no bytes the second time.
"""

import re
from collections.abc import Sequence

from codedcache.names import as_text

MOST_SPLITS = 100
"""In one attempt, since the machine reads its files again after each. Past this, a batch's text
stands as the cause of all its files."""
NAMED_FILES = 3
"""Release 1.1 names this many refused files in its answer, and counts the rest."""
FINAL_CAUSE = re.compile(
    "exists and differs|was changed after|is a folder|is not a folder|is a link|collides with"
    "|can't hold|File too large|name too long|encoding lacks"
)
"""Its words for the troubles that trying again does not mend."""


def split(batch: Sequence[tuple[int, bytes]], cause: str, verified: int) -> list[list[int]]:
    """The positions of a failed batch, in smaller ones. The text only guides the split, so a name
    that is in it by chance costs just time."""
    named = [(len(name), at) for at, name in batch if as_text(name) in cause]
    suspects = [at for _, at in sorted(named, reverse=True)[:NAMED_FILES]]
    rest = [position for position, _ in batch if position not in suspects]
    middle = len(rest) if suspects and verified >= len(rest) else len(rest) // 2
    return [rest[:middle], rest[middle:], *([at] for at in suspects)]
