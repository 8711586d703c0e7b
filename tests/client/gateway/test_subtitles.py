"""Finding a video's subtitle files, and converting them, as the page asks for both."""

import json
import re
from urllib.parse import quote, unquote

import pytest
from hypothesis import given
from hypothesis import strategies as st

from cacheclient.gateway.http.companions import MAX_SUBTITLE_BYTES
from cacheclient.gateway.media.webvtt import to_webvtt
from codedcache.titles.films import find_companions


async def _described(client, name):
    return json.loads((await client.get(f"/api/file?path={quote(name)}")).body)


async def _subtitles(client, name):
    return {unquote(each["path"]): each for each in (await _described(client, name))["subtitles"]}


@pytest.mark.parametrize(
    ("name", "language", "note"),
    [
        ("Film.vtt", "", ""),
        ("film.SRT", "", ""),
        ("Film.mp4.srt", "", ""),
        ("Film.mp4.de.srt", "de", ""),
        ("Film.eng.srt", "en", ""),
        ("Film.pt-BR.srt", "pt-BR", ""),
        ("Film.pt_br.srt", "pt-BR", ""),
        ("Film.es-419.vtt", "es-419", ""),
        ("Film.zh-Hant-TW.srt", "zh-Hant-TW", ""),
        ("Film.Chinese (Traditional).srt", "zh-Hant", ""),
        ("Film.English.srt", "en", ""),
        ("Film.Français.srt", "fr", ""),
        ("Film - Spanish.srt", "es", ""),
        ("Film_fre.srt", "fr", ""),
        ("Film.en.forced.srt", "en", "forced"),
        ("Film.SDH.en.srt", "en", "SDH"),
        ("Film.hi.srt", "hi", ""),
        ("Film.en.hi.srt", "en", "SDH"),
        ("Film.2.ger.srt", "de", ""),
        ("Film.wo.srt", "wo", ""),
        ("Film.commentary.srt", "", "commentary"),
    ],
)
def test_suffixes(name, language, note):
    found = find_companions({b"": [b"Film.mp4", name.encode()]})[b"Film.mp4"]
    assert found == [(name.encode(), language, note)]


async def test_each_video_gets_only_its_own(source, client):
    own = {
        "Lesson 1.mp4": ["Lesson 1.en.srt", "Lesson 1.mp4.srt", "SUBS/Lesson 1.fr.srt"],
        "Lesson 1.mkv": ["Lesson 1.en.srt", "Lesson 1.mkv.srt", "SUBS/Lesson 1.fr.srt"],
        "Lesson 10.mp4": ["Lesson 10.srt", "SUBS/Lesson 10/2_English.srt"],
        "Lesson 1.5.mp4": ["Lesson 1.5.srt", "Lesson 1.5.en.srt"],
        "Lesson 1.extra.mp4": ["Lesson 1.extra.en.srt"],
        "Caf\u00e9.mp4": ["Cafe\u0301.srt"],
        "alone/a.mp4": ["alone/Subs/English.srt"],
    }
    strays = ["Lesson 1.6.en.srt", "Lesson 1 part 2.srt", "Lesson 11.srt", "SUBS/English.srt"]
    for name in *own, *strays, *(name for names in own.values() for name in names):
        source.add(name)
    source.add("Lesson 10.de.srt", bytes(MAX_SUBTITLE_BYTES + 1))
    source.page_items = 3
    for video, names in own.items():
        assert set(await _subtitles(client, video)) == set(names), video


async def test_the_next_file_is_found_on_any_page(source, client):
    for name in "a.mp4", *(f"b{n}.txt" for n in range(450)), "c.png", "d.mp3", "e.png", "f/g.mp4":
        source.add(name)
    source.page_items = 100
    source.held_names = {b"d.mp3"}
    following = (await _described(client, "a.mp4"))["next"]
    assert (following["path"], following["held"]) == ("d.mp3", True)
    assert (await _described(client, "c.png"))["next"]["path"] == "e.png"
    assert (await _described(client, "d.mp3"))["next"] is None


@pytest.mark.parametrize(
    ("suffix", "encoding", "words"),
    [
        ("", "utf-8-sig", "Łódź 水"),
        (".ru", "utf-16", "Привет"),
        ("", "utf-16-be", "Łódź"),
        (".fr", "cp1252", "L’été, cœur"),
        (".pol", "cp1250", "Zażółć"),
        (".sr", "cp1250", "Dobro veče, đaci"),
        (".sr", "cp1251", "Добро вече"),
        (".Russian", "cp1251", "Привет"),
        (".el", "cp1253", "Καλημέρα"),
        (".ar", "cp1256", "مرحبا"),
        (".zh-CN", "gbk", "你好，世界"),
        (".zh_TW", "big5", "你好，臺灣"),
        (".jpn", "shift_jis", "こんにちは表"),
    ],
)
async def test_encodings(source, client, suffix, encoding, words):
    source.add("a.mp4")
    data = f"1\r\n00:00:01,000 --> 00:00:02,000\r\n{words}\r\n".encode(encoding)
    source.add(f"a{suffix}.srt", data)
    (track,) = (await _subtitles(client, "a.mp4")).values()
    answer = await client.get("/api/subtitles?path={path}&language={language}".format(**track))
    assert answer.headers["Content-Type"] == "text/vtt; charset=utf-8"
    assert answer.body.decode() == f"WEBVTT\n\n00:00:01.000 --> 00:00:02.000\n{words}\n"
    assert (await client.get(f"/files/{track['path']}")).body == data


def test_sloppy_srt():
    srt = (
        "2\n0:0:3,5 -> 0:0:4 X1:1 Y1:2\n<I>Two</I>\n\nparagraphs\n"
        '1\n 00:00:01.250-->00:00:02:500 \n{\\an8}<font color="red">42</font>\n\n\n'
        "-00:00:01,000 --> 00:00,900\n1984\n\n"
        "100:00:05,000 --> 00:00:00,000\na < b & <script>c --> d</script>\0\0"
    )
    assert to_webvtt(srt.encode(), "").split("\n\n") == [
        "WEBVTT",
        "00:00:00.000 --> 00:00:00.900\n1984",
        "00:00:01.250 --> 00:00:02.500\n42",
        "00:00:03.500 --> 00:00:04.000\n<i>Two</i>\nparagraphs",
        "100:00:05.000 --> 100:00:07.000\na &lt; b &amp; &lt;script&gt;c --&gt; d&lt;/script&gt;\n",
    ]


def test_vtt_keeps_its_settings_and_loses_its_styles():
    cue = "00:00:01.000 --> 00:00:02.000 line:10%\n<v Ann>A &amp; <c.red>B</c>"
    vtt = f"WEBVTT\n\nSTYLE\n::cue {{ color: red }}\n\nname\n{cue}\n\nNOTE unseen\n"
    assert to_webvtt(vtt.encode(), "") == f"WEBVTT\n\n{cue}\n"


@given(st.lists(st.sampled_from(["0:1,5 --> 0:2", "-->", "<", ">", "<i>", "\n", "\r", "1", "é"])))
def test_whatever_goes_in_only_cues_come_out(parts):
    header, *cues = (to_webvtt("".join(parts).encode(), "") or "WEBVTT").strip().split("\n\n")
    assert header == "WEBVTT"
    for cue in cues:
        assert re.fullmatch(r"[\d:.]{12,} --> [\d:.]{12,}\n(<i>|[^<>])+", cue)


async def test_what_is_not_subtitles_is_refused(source, client):
    source.add("binary.srt", bytes(range(256))), source.add("empty.srt"), source.add("a.mp4", b"x")
    source.add("large.srt", b"0:1 --> 0:2\n" + b"a" * MAX_SUBTITLE_BYTES)
    for name in "binary.srt", "empty.srt", "a.mp4", "large.srt":
        assert (await client.get(f"/api/subtitles?path={name}")).status == 422, name
    assert source.taken == 256
    for query in "", "?path=..", "?path=absent.srt":
        assert (await client.get(f"/api/subtitles{query}")).status == 404
