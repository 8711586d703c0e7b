"""Subtitles in SRT or WebVTT, however sloppy, rewritten as the WebVTT that a browser accepts."""

import html
import re
from collections.abc import Iterator
from itertools import pairwise, takewhile

from codedcache.text import decode
from codedcache.titles.languages import code_page

_TIME = r"(-?(?:\d{1,3}: ?)?\d{1,3}: ?\d{1,2})(?:[,.:] ?(\d{0,9}))?"
_TIMING = re.compile(rf"[\s\ufeff]*{_TIME}\s*(?:- ?-{{0,2}}|[–—]) ?>\s*{_TIME}(.*)", re.ASCII)
_SETTING = re.compile(r"(?:align|line|position|size|vertical):[\w.,%-]+", re.ASCII)
_SRT_MARKUP = re.compile(r"(</?[biu]>)", re.IGNORECASE)
_VTT_MARKUP = re.compile(
    r"(</?(?:[biuc]|ruby|rt)(?:\.[\w.-]{1,200})?>|<(?:v|lang)[ .][^<>]{1,200}>|</(?:v|lang)>"
    r"|<[\d:]{5,9}\.\d{3}>)"
)
_UNSUPPORTED_MARKUP = re.compile(r"</?font\b[^<>]{0,200}>|\{\\[^{}]{0,200}\}", re.IGNORECASE)
_LINE_BREAK = re.compile(r"<br ?/?>", re.IGNORECASE)
_REFERENCE = re.compile(r"&#?\w{1,32};", re.ASCII)
_UNTIMED_MS = 2000
"""A cue that ends before it starts is shown for this long, which is enough to read a line."""


def to_webvtt(data: bytes, language: str) -> str | None:
    """None if the bytes hold no cue. Style sheets are dropped, and unknown tags become text."""
    fallback = code_page(language, data)
    text = decode(data, fallback, "replace") or decode(data.rstrip(b"\0"), fallback, "replace")
    cues = sorted(_cues(text or ""), key=lambda cue: cue[0])
    return "\n\n".join(["WEBVTT", *(cue for _, cue in cues)]) + "\n" if cues else None


def _cues(text: str) -> Iterator[tuple[int, str]]:
    """Each cue's start in milliseconds, with the cue as it is to be written."""
    is_vtt = text.lstrip().startswith("WEBVTT")
    lines = text.split("\n")
    matches = ((at, _TIMING.match(line)) for at, line in enumerate(lines))
    timings = {at: match for at, match in matches if match and _is_timing(match, lines, at)}
    for at, next_at in pairwise([*timings, len(lines)]):
        body = lines[at + 1 : next_at]
        if next_at < len(lines) and body and body[-1].strip("\ufeff \t").isdigit():
            del body[-1]  # It is the number of the next cue.
        if is_vtt:  # After an empty line come comments, and the next cue's name.
            body = list(takewhile(bool, body))
        start, end = (
            _milliseconds(*timings[at].group(1, 2)),
            _milliseconds(*timings[at].group(3, 4)),
        )
        end = end if end > start else start + _UNTIMED_MS
        settings = filter(_SETTING.fullmatch, timings[at][5].split())
        if words := _cue_text("\n".join(body), is_vtt):
            yield start, " ".join([_time(start), "-->", _time(end), *settings]) + "\n" + words


def _is_timing(match: re.Match[str], lines: list[str], at: int) -> bool:
    """A sloppy one counts only where a cue can begin, since "10:30 -> 11:00" may be text."""
    if match[2] and match[4]:
        return True
    before = [line.strip("\ufeff \t") for line in lines[max(0, at - 2) : at]]
    if before and before[-1].isdigit():
        before.pop()
    return not before or not before[-1] or before[-1].startswith("WEBVTT")


def _cue_text(text: str, is_vtt: bool) -> str:
    text = _LINE_BREAK.sub("\n", _UNSUPPORTED_MARKUP.sub("", text))
    parts = (_VTT_MARKUP if is_vtt else _SRT_MARKUP).split(text)
    for at in range(0, len(parts), 2):  # The odd parts are the tags.
        if is_vtt:  # Its ampersands already begin character references.
            parts[at] = parts[at].replace("<", "&lt;").replace(">", "&gt;")
        else:
            parts[at] = html.escape(
                _REFERENCE.sub(lambda x: html.unescape(x[0]), parts[at]), quote=False
            )
    if not is_vtt:
        parts[1::2] = map(str.lower, parts[1::2])
    return "\n".join(filter(None, map(str.strip, "".join(parts).split("\n"))))


def _milliseconds(clock: str, fraction: str | None) -> int:
    if clock.startswith("-"):  # Shifting subtitles by hand can move some before the start.
        return 0
    seconds = sum(int(part) * 60**place for place, part in enumerate(reversed(clock.split(":"))))
    return 1000 * seconds + int((fraction or "").ljust(3, "0")[:3])


def _time(milliseconds: int) -> str:
    minutes, rest = divmod(milliseconds, 60_000)
    return f"{minutes // 60:02}:{minutes % 60:02}:{rest / 1000:06.3f}"
