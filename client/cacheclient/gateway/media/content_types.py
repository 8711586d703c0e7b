"""A file's content type, and what a browser may do with it.

The table is our own because `mimetypes` answers differently with each system, registry and
release of Python. Only on the port for courses does a file have a type that a browser would run.
"""

import codecs
import re

_ENDINGS = {
    "application/epub+zip": "epub",
    "application/gzip": "gz tgz",
    "application/json": "json",
    "application/msword": "doc",
    "application/pdf": "pdf",
    "application/rtf": "rtf",
    "application/vnd.android.package-archive": "apk",
    "application/vnd.ms-excel": "xls",
    "application/vnd.ms-powerpoint": "ppt",
    "application/vnd.apple.mpegurl": "m3u8",
    "application/vnd.debian.binary-package": "deb",
    "application/vnd.oasis.opendocument.presentation": "odp",
    "application/vnd.oasis.opendocument.spreadsheet": "ods",
    "application/vnd.oasis.opendocument.text": "odt",
    "application/vnd.openxmlformats-officedocument.presentationml.presentation": "pptx",
    "application/vnd.openxmlformats-officedocument.spreadsheetml.sheet": "xlsx",
    "application/vnd.openxmlformats-officedocument.wordprocessingml.document": "docx",
    "application/dash+xml": "mpd",
    "application/x-7z-compressed": "7z",
    "application/x-bzip2": "bz2",
    "application/x-iso9660-image": "iso",
    "application/x-mobipocket-ebook": "mobi",
    "application/x-rpm": "rpm",
    "application/x-tar": "tar",
    "application/x-xz": "xz",
    "application/xhtml+xml": "xhtml",
    "application/xml": "xml",
    "application/zip": "zip whl",
    "application/zstd": "zst",
    "audio/aac": "aac",
    "audio/ac3": "ac3",
    "audio/eac3": "ec3",
    "audio/aiff": "aif aiff",
    "audio/amr": "amr",
    "audio/flac": "flac",
    "audio/mp4": "3ga cmfa f4a m4a m4b m4r",
    "audio/mpeg": "mp2 mp3 mpga",
    "audio/ogg": "oga ogg opus spx",
    "audio/wav": "wav",
    "audio/webm": "weba",
    "audio/x-matroska": "mka",
    "audio/x-ms-wma": "wma",
    "font/otf": "otf",
    "font/ttf": "ttf",
    "font/woff": "woff",
    "font/woff2": "woff2",
    "image/avif": "avif",
    "image/bmp": "bmp",
    "image/gif": "gif",
    "image/heic": "heic",
    "image/jpeg": "jfif jpeg jpg",
    "image/png": "png",
    "image/svg+xml": "svg",
    "image/tiff": "tif tiff",
    "image/webp": "webp",
    "image/x-icon": "ico",
    "text/calendar; charset=utf-8": "ics",
    "text/css": "css",
    "text/csv; charset=utf-8": "csv",
    "text/html": "htm html",
    "text/plain; charset=utf-8": "c h ini js log md mjs py rst sh srt tex toml txt yaml yml",
    "text/vtt; charset=utf-8": "vtt webvtt",
    "video/3gpp": "3gp 3gpp",
    "video/3gpp2": "3g2 3gp2",
    "video/mp2t": "m2ts mts ts",
    "video/mp4": "cmfv f4v fmp4 m4f m4s m4v mp4 mp4v",
    "video/mpeg": "mpeg mpg vob",
    "video/ogg": "ogm ogv",
    "video/quicktime": "mov qt",
    "video/webm": "webm",
    "video/x-flv": "flv",
    "video/x-matroska": "mkv",
    "video/x-ms-wmv": "asf wmv",
    "video/x-msvideo": "avi divx",
}
_TYPES = {end.encode(): kind for kind, endings in _ENDINGS.items() for end in endings.split()}
_COURSE_TYPES = {
    b"cjs": "text/javascript",
    b"js": "text/javascript",
    b"mjs": "text/javascript",
    b"wasm": "application/wasm",
    b"webmanifest": "application/manifest+json",
    b"xsl": "application/xml",
    b"xslt": "application/xml",
}

_META_CHARSET = re.compile(rb"<meta\b[^<>]{0,500}charset\s*=", re.IGNORECASE)
_FRAMES = "frame-ancestors 'self'"
# No script, form or outside host. The origin is kept so that a page's own pictures load.
_SANDBOX = (
    "sandbox allow-same-origin allow-downloads; default-src 'self' data:; script-src 'none'; "
    f"style-src 'self' 'unsafe-inline'; form-action 'none'; {_FRAMES}"
)


def content_type(name: bytes) -> str:
    return _TYPES.get(_ending(name), "application/octet-stream")


def course_content_type(name: bytes) -> str:
    return _COURSE_TYPES.get(_ending(name)) or content_type(name)


def with_charset(kind: str, start: memoryview) -> str:
    """The type of a text that starts with these bytes. It says UTF-8 only where that is so.

    A page that names its own character set is believed, since a header would overrule it.
    """
    if not kind.startswith(("text/html", "text/plain", "text/csv")):
        return kind
    plain = kind.partition(";")[0]
    try:
        codecs.getincrementaldecoder("utf-8")().decode(bytes(start))
    except UnicodeDecodeError:
        return plain
    return (
        plain if plain == "text/html" and _META_CHARSET.search(start) else f"{plain}; charset=utf-8"
    )


def is_media(kind: str) -> bool:
    return kind.startswith(("audio/", "video/"))


def policy(kind: str) -> str:
    """The Content-Security-Policy. A sandbox would stop the browser's own player and PDF reader."""
    shown_by_browser = is_media(kind) or kind in ("application/pdf", _TYPES[b"m3u8"])
    return _FRAMES if shown_by_browser else _SANDBOX


def _ending(name: bytes) -> bytes:
    _, dot, ending = name.rpartition(b".")
    return ending.lower() if dot else b""
