"""Which video and audio tracks a media file has, read from its container's headers.

A browser plays the tracks that it can decode and keeps quiet about the rest, so only the file can
tell a silent film from one whose sound is being left out. These are the containers that browsers
open: MP4 with its relatives (MOV, 3GP), Matroska with WebM, and Ogg. The libraries for them need a
file that can block, while each read here may have to wait for the link.
"""

import re
from collections.abc import AsyncIterator, Awaitable, Callable
from typing import NamedTuple

ReadRange = Callable[[int, int], Awaitable[bytes]]
"""Gives the bytes from a start to a stop, or fewer at the end of the file."""

_MOST_READS = 400
"""Bounds the work for a damaged file. A track takes about 15 reads."""
_OGG_HEAD_BYTES = 4096
"""Every stream of an Ogg file names its codec in a short page at the very start."""

_MP4_FIRST_BOXES = (b"ftyp", b"moov", b"mdat", b"wide", b"free", b"skip")
_MP4_KINDS = {b"vide": "video", b"soun": "audio"}
_EBML_MAGIC = b"\x1a\x45\xdf\xa3"
_SEGMENT, _TRACKS, _TRACK_ENTRY, _CODEC_ID = 0x18538067, 0x1654AE6B, 0xAE, 0x86
_SEEK_HEAD, _SEEK, _SEEK_ID, _SEEK_POSITION = 0x114D9B74, 0x4DBB, 0x53AB, 0x53AC
_CLUSTER = 0x1F43B675
_MATROSKA_KINDS = {b"V_": "video", b"A_": "audio"}
_OGG_CODECS = {
    b"\x80theora": ("video", "Theora"),
    b"OVP80": ("video", "VP8"),
    b"\x01video": ("video", ""),
    b"\x01vorbis": ("audio", "Vorbis"),
    b"OpusHead": ("audio", "Opus"),
    b"\x7fFLAC": ("audio", "FLAC"),
    b"Speex   ": ("audio", "Speex"),
}
_CODEC_NAMES = {  # Of those that browsers often lack, by the ids of MP4 and of Matroska.
    "HEVC": rb"hvc1|hev1|dvh[1e]|V_MPEGH/ISO/HEVC",
    "H.264": rb"avc[13]|V_MPEG4/ISO/AVC",
    "H.263": rb"[sh]263",
    "MPEG-4": rb"mp4v|V_MPEG4/ISO/A?SP",
    "MPEG-2": rb"m2v1|V_MPEG2",
    "AV1": rb"av01|V_AV1",
    "ProRes": rb"apc[hnso]|V_PRORES",
    "Theora": rb"V_THEORA",
    "AC-3": rb"ac-3|A_AC3",
    "E-AC-3": rb"ec-3|A_EAC3",
    "DTS": rb"dts[chle]|A_DTS.*",
    "TrueHD": rb"mlpa|A_TRUEHD",
    "AMR": rb"samr|sawb",
    "ALAC": rb"alac|A_ALAC",
}


class MediaTrack(NamedTuple):
    kind: str  # "video" or "audio".
    codec: str  # Its usual name, or empty.


class _Extent(NamedTuple):
    """Where the content of an MP4 box or a Matroska element lies in the file."""

    start: int
    stop: int


async def media_tracks(read_range: ReadRange, size: int) -> list[MediaTrack]:
    """Finds none in a container that it does not know, and fewer in a damaged one."""
    reads = 0

    async def read(start: int, stop: int) -> bytes:
        nonlocal reads
        reads += 1
        return await read_range(start, stop) if reads <= _MOST_READS and start < size else b""

    head = await read(0, _OGG_HEAD_BYTES)
    if head[4:8] in _MP4_FIRST_BOXES:
        return [track async for track in _mp4_tracks(read, _Extent(0, size))]
    if head.startswith(_EBML_MAGIC):
        return [track async for track in _matroska_tracks(read, _Extent(0, size))]
    if head.startswith(b"OggS"):
        return [MediaTrack(*track) for magic, track in _OGG_CODECS.items() if magic in head]
    return []


async def _mp4_tracks(read: ReadRange, file: _Extent) -> AsyncIterator[MediaTrack]:
    async def first(within: _Extent, *path: bytes) -> _Extent:
        for name in path:
            box = await anext(_boxes(read, within, name), None)
            within = box or _Extent(file.stop, file.stop)
        return within

    async for track in _boxes(read, await first(file, b"moov"), b"trak"):
        media = await first(track, b"mdia")
        handler = await first(media, b"hdlr")
        if kind := _MP4_KINDS.get(await read(handler.start + 8, handler.start + 12)):
            descriptions = await first(media, b"minf", b"stbl", b"stsd")
            codec_id = await read(descriptions.start + 12, descriptions.start + 16)
            yield MediaTrack(kind, _codec_name(codec_id))


async def _boxes(read: ReadRange, within: _Extent, name: bytes) -> AsyncIterator[_Extent]:
    at = within.start
    while at < within.stop and len(header := await read(at, at + 16)) >= 8:
        size, header_bytes = int.from_bytes(header[:4]) or within.stop - at, 8
        if size == 1:  # The real size follows, in 64 bits.
            size, header_bytes = int.from_bytes(header[8:]), 16
        if size < header_bytes:
            return
        if header[4:8] == name:
            yield _Extent(at + header_bytes, at + size)
        at += size


async def _matroska_tracks(read: ReadRange, file: _Extent) -> AsyncIterator[MediaTrack]:
    async def first(within: _Extent, element_id: int) -> _Extent:
        return await anext(_elements(read, within, element_id), None) or _Extent(
            file.stop, file.stop
        )

    async def sought(seek_head: _Extent, element_id: int) -> _Extent | None:
        async for seek in _elements(read, seek_head, _SEEK):
            if await number(await first(seek, _SEEK_ID)) == element_id:
                start = segment.start + await number(await first(seek, _SEEK_POSITION))
                return await first(_Extent(start, min(start + 1, segment.stop)), element_id)
        return None

    async def number(extent: _Extent) -> int:
        return int.from_bytes(await read(extent.start, min(extent.stop, extent.start + 8)))

    # An editor that changes the tracks moves them behind the clusters, and notes that in an index.
    segment = await first(file, _SEGMENT)
    tracks = await anext(_elements(read, segment, _TRACKS, until=_CLUSTER), None)
    seek_head = (
        None if tracks else await anext(_elements(read, segment, _SEEK_HEAD, _CLUSTER), None)
    )
    for _ in range(2):  # The first index may only lead to a second.
        if seek_head and not (tracks := await sought(seek_head, _TRACKS)):
            seek_head = await sought(seek_head, _SEEK_HEAD)
        else:
            break
    async for entry in _elements(read, tracks or _Extent(0, 0), _TRACK_ENTRY):
        start, stop = await first(entry, _CODEC_ID)
        codec_id = await read(start, min(stop, start + 32))
        if kind := _MATROSKA_KINDS.get(codec_id[:2]):
            yield MediaTrack(kind, _codec_name(codec_id.rstrip(b"\0")))


async def _elements(
    read: ReadRange, within: _Extent, element_id: int, until: int | None = None
) -> AsyncIterator[_Extent]:
    """An element starts with its id and its size. The leading zero bits of each give its length."""
    at = within.start
    while at < within.stop and (header := await read(at, at + 12)):
        id_bytes = 9 - header[0].bit_length()
        if len(header) <= id_bytes or int.from_bytes(header[:id_bytes]) == until:
            return
        size_bytes = 9 - header[id_bytes].bit_length()
        size_mask = (1 << 7 * size_bytes) - 1
        size = int.from_bytes(header[id_bytes : id_bytes + size_bytes]) & size_mask
        start = at + id_bytes + size_bytes
        at = within.stop if size == size_mask else start + size  # All ones mean an unknown size.
        if int.from_bytes(header[:id_bytes]) == element_id:
            yield _Extent(start, at)


def _codec_name(codec_id: bytes) -> str:
    return next((name for name, ids in _CODEC_NAMES.items() if re.fullmatch(ids, codec_id)), "")
