"""Finding a name whose accents are composed in a link and decomposed in the library, or so."""

import unicodedata
from itertools import islice, product

from cacheclient.gateway.source import Source
from codedcache.names import as_bytes, as_text
from codedcache.wire.messages import File

_MOST_SPELLINGS = 256
"""That covers a path with accents in eight of its parts, each of which may be stored either way."""
_MOST_FOLDER_SPELLINGS = 8
"""Each may cost a question to the server."""


async def find_file(source: Source, name: bytes) -> File | None:
    """The file of exactly that name, or else the only one whose name looks the same."""
    if (file := await source.file(name)) or not (others := _other_spellings(name)):
        return file
    found = await source.files(others)
    return await source.file(*found) if len(found) == 1 else None


async def other_folder(source: Source, name: bytes) -> bytes | None:
    """The only folder whose name looks the same as this one, which the library lacks."""
    others = _other_spellings(name)[:_MOST_FOLDER_SPELLINGS]
    found = [each for each in others if (await source.browse(each, "", 0, 1)).exists]
    return found[0] if len(found) == 1 else None


def _other_spellings(name: bytes) -> list[bytes]:
    def forms(text: str) -> list[bytes]:
        both = (as_bytes(unicodedata.normalize(form, text)) for form in ("NFD", "NFC"))
        return list(dict.fromkeys([*both, as_bytes(text)]))

    mixed = map(b"/".join, product(*map(forms, as_text(name).split("/"))))
    spellings = dict.fromkeys([*forms(as_text(name)), *islice(mixed, _MOST_SPELLINGS)])
    return [each for each in spellings if each != name]
