"""A file's content type, and what a browser may do with it.

The table is our own because `mimetypes` answers differently with each system, registry and
release of Python. No library file has a type that a browser would run as a script.
"""

_ENDINGS = {
    "application/epub+zip": "epub",
    "application/gzip": "gz tgz",
    "application/json": "json",
    "application/msword": "doc",
    "application/pdf": "pdf",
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
    "application/x-tar": "tar",
    "application/x-xz": "xz",
    "application/xhtml+xml": "xhtml",
    "application/xml": "xml",
    "application/zip": "zip whl",
    "application/zstd": "zst",
    "audio/aac": "aac",
    "audio/flac": "flac",
    "audio/mp4": "m4a m4b",
    "audio/mpeg": "mp3",
    "audio/ogg": "oga ogg opus",
    "audio/wav": "wav",
    "audio/webm": "weba",
    "font/otf": "otf",
    "font/ttf": "ttf",
    "font/woff": "woff",
    "font/woff2": "woff2",
    "image/avif": "avif",
    "image/bmp": "bmp",
    "image/gif": "gif",
    "image/jpeg": "jpeg jpg",
    "image/png": "png",
    "image/svg+xml": "svg",
    "image/tiff": "tif tiff",
    "image/webp": "webp",
    "image/x-icon": "ico",
    "text/css": "css",
    "text/csv; charset=utf-8": "csv",
    "text/html": "htm html",  # A page names its own character set.
    "text/plain; charset=utf-8": "c h ini js log md mjs py rst sh srt tex toml txt yaml yml",
    "text/vtt; charset=utf-8": "vtt",
    "video/mp2t": "m2ts ts",
    "video/mp4": "m4s m4v mp4",
    "video/mpeg": "mpeg mpg",
    "video/ogg": "ogv",
    "video/quicktime": "mov",
    "video/webm": "webm",
    "video/x-matroska": "mkv",
    "video/x-ms-wmv": "wmv",
    "video/x-msvideo": "avi",
}
_TYPES = {end.encode(): kind for kind, endings in _ENDINGS.items() for end in endings.split()}

_FRAMES = "frame-ancestors 'self'"
# No script, form or outside host. The origin is kept so that a page's own pictures load.
_SANDBOX = (
    "sandbox allow-same-origin allow-downloads; default-src 'self' data:; script-src 'none'; "
    f"style-src 'self' 'unsafe-inline'; form-action 'none'; {_FRAMES}"
)


def content_type(name: bytes) -> str:
    _, dot, ending = name.rpartition(b".")
    return _TYPES.get(ending.lower() if dot else b"", "application/octet-stream")


def policy(kind: str) -> str:
    """The Content-Security-Policy. A sandbox would stop the browser's own player and PDF reader."""
    shown_by_browser = kind.startswith(("audio/", "video/")) or kind == "application/pdf"
    return _FRAMES if shown_by_browser else _SANDBOX
