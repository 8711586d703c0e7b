"""Which files make up an HLS or DASH stream, going by names alone.

No manifest is read, so a broken one does no harm, and a box needs only the catalogue. Packagers
build their names from a few words, numbers and the manifest's own name, and the rules go by that.
"""

import re
from collections.abc import Collection, Iterator, Mapping, Sequence
from dataclasses import dataclass, field
from functools import lru_cache

from codedcache.titles.films import is_video
from codedcache.titles.languages import language_tag

MANIFEST_ENDINGS = (b".m3u8", b".mpd")
_PIECE_ENDINGS = (b".ts", b".m4s", b".m4f", b".fmp4", b".cmfv", b".cmfa", b".cmft")
_MEDIA_ENDINGS = (
    *(b".mp4", b".m4v", b".m4a", b".webm", b".aac", b".mp3", b".ac3", b".ec3"),
    *(b".vtt", b".webvtt"),
)
"""A file with one of these is a piece only if a packager seems to have named it."""
_HEADER_ENDINGS = (b".mp4", b".m4s")
_EXTRA_ENDINGS = (b".key", b".vtt", b".srt", b".jpg", b".jpeg", b".png", b".webp", b".nfo")
_MASTER_STEMS = (b"master", b"manifest", b"main")
_LIST_STEMS = (b"index", b"playlist")
"""A manifest of this name heads its folder, but may also be a mere list of what is in it."""
_PACKAGERS_WORDS = frozenset(
    b"""master manifest main index playlist prog chunklist variant iframe iframes out output
    stream streams media data seg segment segments chunk chunks frag fragment filesequence init
    dashinit dash hls cmaf mp ts video audio sub subs subtitles text track und
    p k m v a b w x h av kbps mbps fps hd sd uhd low mid medium high
    avc hevc vp aac opus ac ec""".split()
)
_WORD, _NUMBER = re.compile(rb"[a-z\x80-\xff]+"), re.compile(rb"([0-9]{1,18})")
_INIT = re.compile(rb"(?<![a-z])(dash)?init")
_SEPARATORS = b"._- "


@dataclass(eq=False)
class Stream:
    """A rendition is the pieces of one track at one quality, in the order of playing."""

    name: bytes  # Its main manifest.
    files: list[bytes] = field(default_factory=list)  # Manifests, headers, keys and pictures.
    renditions: list[tuple[bytes, ...]] = field(default_factory=list)


@dataclass
class _Folder:
    """Which streams the files of one folder can belong to."""

    by_stem: dict[bytes, Stream]  # By the name of each manifest there, less its ending.
    only: Stream | None  # It gets the pieces that are named after no manifest.
    is_own: bool  # The folder was made for `only`.


def is_manifest(name: bytes) -> bool:
    return name.lower().endswith(MANIFEST_ENDINGS)


def may_be_in_stream(name: bytes) -> bool:
    return name.lower().endswith(MANIFEST_ENDINGS + _PIECE_ENDINGS)


def find_streams(folders: Mapping[bytes, Sequence[bytes]]) -> list[Stream]:
    """`folders` has the files that lie directly in each. A playlist without pieces is no stream."""
    known: dict[bytes, _Folder | None] = {}

    def look_at(folder: bytes) -> _Folder | None:
        if folder not in known:
            above = look_at(folder.rpartition(b"/")[0]) if folder else None
            known[folder] = _streams_of(folder, folders.get(folder, ()), above)
        return known[folder]

    streams: dict[Stream, None] = {}
    for folder in sorted(folders):
        if (here := look_at(folder)) is not None:
            streams.update(dict.fromkeys(_share_out(folders[folder], here)))
    return [stream for stream in streams if stream.renditions]


def _streams_of(folder: bytes, names: Sequence[bytes], above: _Folder | None) -> _Folder | None:
    manifests = list(filter(is_manifest, names))
    stems = [_stem(name) for name in manifests]
    if above and (stream := _claim(above, folder, bool(manifests))):
        return _Folder(dict.fromkeys(stems, stream), stream, is_own=True)
    if not manifests:
        return None
    for head in (*_MASTER_STEMS, folder.rpartition(b"/")[2].lower(), *_LIST_STEMS):
        is_one_stream = head in _MASTER_STEMS or all(
            _is_packagers(stem.removeprefix(head)) for stem in stems
        )
        if head in stems and is_one_stream:
            stream = Stream(manifests[stems.index(head)])
            return _Folder(dict.fromkeys(stems, stream), stream, is_own=bool(folder))
    by_stem: dict[bytes, Stream] = {}
    for stem, name in sorted(zip(stems, manifests, strict=True)):
        by_stem[stem] = _named_after(stem, by_stem) or Stream(name)
    first, *others = dict.fromkeys(by_stem.values())
    return _with_bare_manifests(names, by_stem) if others else _Folder(by_stem, first, is_own=False)


def _with_bare_manifests(names: Sequence[bytes], by_stem: dict[bytes, Stream]) -> _Folder:
    """For a folder of several manifests. A bare one has no piece that is named after it."""
    lengths = sorted({len(stem) for stem in by_stem}, reverse=True)
    bare, strays = dict.fromkeys(by_stem.values()), []
    for name in names:
        if name.lower().endswith(_PIECE_ENDINGS):
            if prefix := _manifest_prefix(_stem(name), lengths, by_stem, is_piece=True):
                bare.pop(by_stem[prefix], None)
            else:
                strays.append((name, name.rpartition(b"/")[2].lower()))
    if not (head := next(iter(bare), None)):
        return _Folder(by_stem, None, is_own=False)
    others = [stem for stem, stream in by_stem.items() if stream is not head]
    if len(bare) == 1 and all(_WORD.search(stem) and _is_packagers(stem) for stem in others):
        # It is the master of playlists such as `720p` and `audio`.
        return _Folder(dict.fromkeys(by_stem, head), head, is_own=False)
    if sum(len(run) > 1 for run in _renditions(strays)) < len(bare):
        return _Folder(by_stem, None, is_own=False)
    # Names don't tell which of them has which pieces. As one title, each is at least held whole.
    return _Folder({x: head if y in bare else y for x, y in by_stem.items()}, head, is_own=False)


def _claim(above: _Folder, folder: bytes, has_manifests: bool) -> Stream | None:
    """The stream of the folder above that this folder is a part of, if any."""
    base = folder.rpartition(b"/")[2].lower()
    if stream := _named_after(base, above.by_stem):
        return stream
    if not above.only or _is_packagers(base):
        return above.only
    may_be_another = has_manifests and _stem(above.only.name) not in _MASTER_STEMS
    return above.only if above.is_own and not may_be_another else None


def _named_after(stem: bytes, by_stem: Mapping[bytes, Stream]) -> Stream | None:
    """The stream of `tides`, for `tides` and `tides_720p`, but not for `tides2`."""
    for end in range(len(stem), 0, -1):
        if stem[:end] in by_stem and stem[end : end + 1] in _SEPARATORS:
            return by_stem[stem[:end]] if _is_packagers(stem[end:]) else None
    return None


def _share_out(names: Sequence[bytes], here: _Folder) -> Collection[Stream]:
    """Adds the files of one folder to their streams, and returns those."""
    lengths = sorted({len(stem) for stem in here.by_stem}, reverse=True)
    pieces: dict[tuple[Stream, bytes], list[tuple[bytes, bytes]]] = {}
    taken: dict[Stream, None] = {}
    loose, headers, has_films = [], [], False
    for name in names:
        base = name.rpartition(b"/")[2].lower()
        stem = base.rpartition(b".")[0]
        prefix = _manifest_prefix(stem, lengths, here.by_stem, base.endswith(_PIECE_ENDINGS))
        if not (stream := here.by_stem.get(prefix, here.only)):
            if _INIT.search(stem) and _is_packagers(stem) and base.endswith(_HEADER_ENDINGS):
                headers.append(name)
            continue
        rest, taken[stream] = base[len(prefix) :], None
        if base.endswith(_PIECE_ENDINGS) or _is_named_as_piece(rest, stream):
            if _INIT.search(rest):
                stream.files.append(name)
            else:
                pieces.setdefault((stream, prefix), []).append((name, rest))
        elif base.endswith(MANIFEST_ENDINGS) or (
            base.endswith(_EXTRA_ENDINGS) and prefix and rest[:1] in _SEPARATORS
        ):
            stream.files.append(name)
        elif base.endswith(_EXTRA_ENDINGS):
            loose.append(name)
        else:
            has_films |= is_video(base)
    if here.only and here.is_own and not has_films:
        here.only.files += loose
    for (stream, _), members in pieces.items():
        stream.renditions += _renditions(members)
    for stream in taken if headers else ():  # ffmpeg calls every stream's header `init.mp4`.
        if not all(run[0].lower().endswith(b".ts") for run in stream.renditions):
            stream.files += headers
    return taken


def _manifest_prefix(
    stem: bytes, lengths: Sequence[int], stems: Collection[bytes], is_piece: bool
) -> bytes:
    """The longest manifest's name that this one starts with, or nothing.

    ffmpeg puts a piece's number straight after it, so `part10.ts` is piece 0 of `part1.m3u8`.
    """
    ends = (end for end in lengths if end < len(stem) or (end == len(stem) and not is_piece))
    return next((stem[:end] for end in ends if stem[:end] in stems), b"")


def _is_named_as_piece(rest: bytes, stream: Stream) -> bool:
    if not rest.endswith(_MEDIA_ENDINGS) or not _is_packagers(stem := rest.rpartition(b".")[0]):
        return False
    # HLS has numbered pieces, while DASH may also have one file for each rendition.
    may_be_whole = stream.name.lower().endswith(b".mpd") and not rest.endswith(b"vtt")
    return may_be_whole or bool(_NUMBER.search(stem) or _INIT.search(stem))


def _renditions(members: list[tuple[bytes, bytes]]) -> Iterator[tuple[bytes, ...]]:
    """Of the numbers in names that are otherwise alike, the one with most values counts pieces."""
    alike: dict[tuple[bytes, ...], list[tuple[list[bytes], bytes]]] = {}
    for name, rest in members:
        stem, _, ending = rest.rpartition(b".")
        parts = _NUMBER.split(stem)
        alike.setdefault((ending, *parts[::2]), []).append((parts[1::2], name))
    for group in alike.values():
        places = range(len(group[0][0]) - 1, -1, -1)
        if not places:
            yield from ((name,) for _, name in group)
            continue
        at = max(places, key=lambda place: len({numbers[place] for numbers, _ in group}))
        runs: dict[tuple[bytes, ...], list[tuple[int, bytes]]] = {}
        for numbers, name in group:
            runs.setdefault((*numbers[:at], *numbers[at + 1 :]), []).append(
                (int(numbers[at]), name)
            )
        yield from (tuple(name for _, name in sorted(run)) for run in runs.values())


def _is_packagers(stem: bytes) -> bool:
    """Whether it has only numbers, languages and the words that packagers use."""
    return all(map(_is_packagers_word, _WORD.findall(stem)))


@lru_cache(1024)
def _is_packagers_word(word: bytes) -> bool:
    is_code = word.isascii() and len(word) <= 3
    return word in _PACKAGERS_WORDS or (is_code and bool(language_tag(word.decode())))


def _stem(name: bytes) -> bytes:
    return name.rpartition(b"/")[2].rpartition(b".")[0].lower()
