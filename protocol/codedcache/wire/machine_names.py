"""The names that machines pair under, and the ids that an operator may type in their place."""

import re
import unicodedata

from codedcache.errors import UsageError

MAX_NAME_LENGTH = 63
"""Characters in a machine's name, which is the limit of a host name."""
ID_RANGE = re.compile(r"([0-9]{1,9})(?:\s*(?:-|–|\.\.)\s*([0-9]{1,9}))?")


def check_name(name: str, advice: str) -> None:
    """Raises UsageError unless a machine may have this name."""
    if not 0 < len(name) <= MAX_NAME_LENGTH or not name.isprintable() or name != name.strip():
        raise UsageError(f"A name must be 1 to {MAX_NAME_LENGTH} printable characters.")
    if ID_RANGE.fullmatch(name) or name.casefold() == "all" or re.search("[,;]", name):
        raise UsageError(f"The name '{name}' would read as ids or a list; {advice}.")


def name_key(name: str) -> str:
    """Equal for names that differ only in letter case, or in how their accents are encoded."""
    return unicodedata.normalize("NFC", name.casefold())
