"""Which files make a title, for layouts as packagers and people really make them."""

import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from codedcache.segments import digest
from codedcache.titles.find import Surroundings, TitleKind, find_titles, marked_folders
from codedcache.titles.patterns import FollowedPatterns, moved_titles


def names_of(text):
    """A `#` stands for each of twelve numbers."""
    return sorted({x.replace("#", str(n)).encode() for x in text.split() for n in range(12)})


@pytest.mark.parametrize(
    ("files", "expected"),
    [
        ("t/index.m3u8 t/index#.ts t/poster.jpg t/enc.key", {"t/index.m3u8": 15}),
        ("t/master.m3u8 t/alpha/index.m3u8 t/alpha/seg#.ts t/720p/#.ts", {"t/master.m3u8": 26}),
        ("t/x.mpd t/init-stream0.m4s t/chunk-stream0-#.m4s", {"t/x.mpd": 14}),
        ("t/h264.mpd t/audio.mp4 t/video_720p.mp4", {"t/h264.mpd": 3}),
        ("a.m3u8 a#.ts b.m3u8 b_720p.m3u8 b_720p#.ts", {"a.m3u8": 13, "b.m3u8": 14}),
        ("v/a.m3u8 v/a/#.ts v/b.m3u8 v/b/#.ts", {"v/a.m3u8": 13, "v/b.m3u8": 13}),
        ("v/1.m3u8 v/1_#.ts v/2.m3u8 v/2_#.ts", {"v/1.m3u8": 13, "v/2.m3u8": 13}),
        ("v/index.m3u8 v/one/index.m3u8 v/one/#.ts", {"v/index.m3u8": 1, "v/one/index.m3u8": 13}),
        ("v/a.m3u8 v/a#.ts v/b.mp4 v/b.srt v/c.pdf", {"v/a.m3u8": 13, "v/b.mp4": 2, "v/c.pdf": 1}),
        ("v/a.m3u8 v/a#.ts v/b.m3u8 v/b#.m4s v/init.mp4", {"v/a.m3u8": 13, "v/b.m3u8": 14}),
        ("v/ocean.m3u8 v/720p.m3u8 v/720p_#.ts v/360p.m3u8 v/360p_#.ts", {"v/ocean.m3u8": 27}),
        (
            "v/ocean.m3u8 v/audio.m3u8 v/audio#.m4s v/video.m3u8 v/video#.m4s v/init_0.mp4",
            {"v/ocean.m3u8": 28},
        ),
        ("v/algebra.m3u8 v/x_#.ts v/biology.m3u8 v/y_#.ts", {"v/algebra.m3u8": 26}),
        ("v/every.m3u8 v/1.m3u8 v/1_#.ts", {"v/every.m3u8": 1, "v/1.m3u8": 13}),
        ("m/playlist.m3u8 m/Song.mp3", {"m/playlist.m3u8": 1, "m/Song.mp3": 1}),
        ("f.mp4 f.en.srt f.jpg Subs/f.fr.vtt Subs/f/2_English.srt g.srt", {"f.mp4": 5, "g.srt": 1}),
        ("c/index.html c/u/index.html c/u/#.png c/v.mp4 c/s/a.m3u8 c/s/a#.ts", {"c": 28}),
        ("index.html a.css", {"index.html": 1, "a.css": 1}),
        ("episode1.ts episode2.ts", {"episode1.ts": 1, "episode2.ts": 1}),
    ],
)
def test_layouts(files, expected):
    titles = find_titles(names := names_of(files))
    found = {x.decode(): len(titles.of(x).all_files) for x in titles.names_of(names)}
    assert found == expected


@pytest.mark.parametrize(
    "pattern", ["s_0#.ts s_1#.ts", "seg-#-v1-a1.ts seg-#-v2-a1.ts", "0/#.m4s 1/#.m4s"]
)
def test_renditions_are_in_the_order_of_playing(pattern):
    names = names_of(f"master.m3u8 s_0.m3u8 s_1.m3u8 {pattern}")
    expected = [[x.replace("#", str(n)).encode() for n in range(12)] for x in pattern.split()]
    assert list(map(list, find_titles(names).of(b"master.m3u8").renditions)) == expected


def test_the_videos_of_a_large_collection_are_titles_of_their_own():
    titles = find_titles(
        names := names_of("k/index.html k/a#.mp4 k/b#.mp4 k/c#.mp4 k/c1.srt k/x.js")
    )
    assert len(titles.names_of(names)) == 37
    assert titles.of(b"k/x.js")[:2] == (b"k", TitleKind.COURSE)
    assert titles.name_of(b"k/c1.srt") == b"k/c1.mp4"


FOLDERS = st.lists(st.sampled_from([b"a", b"b", b"Subs", b"720p"]), max_size=3)
BASES = "a.mp4 a.mkv a.srt a.en.vtt English.srt index.html master.m3u8 a.m3u8 a1.ts a2.ts 1.mp4 x"
BASES += " sea.m3u8 y1.m4s y2.m4s a1.m4s init.mp4"
LIBRARIES = st.sets(
    st.builds(lambda x, y: b"/".join([*x, y]), FOLDERS, st.sampled_from(BASES.encode().split())),
    max_size=25,
).map(sorted)


@settings(max_examples=400, derandomize=True, deadline=None)
@given(LIBRARIES)
def test_every_file_has_one_title_which_a_box_finds_from_its_surroundings(names):
    titles, marked = find_titles(names), marked_folders(names)
    for name in names:
        title = titles.of(name)
        assert name in title.all_files
        assert title.content
        assert set(title.all_files) <= set(names)
        assert titles.of(title.name) == title
        assert find_titles(filter(Surroundings.of(name, marked).has, names)).of(name) == title


def test_a_pattern_keeps_what_has_moved_until_it_finds_something_new():
    def library(folder):
        files = names_of(f"{folder}/index.m3u8 {folder}/#.ts other/index.m3u8 other/1#.ts")
        return {name: digest(name.rpartition(b"/")[2]) for name in files}

    def pieces(files, folder):
        return [ids for x, ids in files.items() if x.startswith(folder) and x.endswith(b".ts")]

    patterns, before, after = FollowedPatterns(), library("old"), library("new")
    assert not patterns.follow(b"old", pieces(before, b"old"))
    assert patterns.follow(b"old", pieces(before, b"old")[:3])  # It is being deleted.
    left = FollowedPatterns(patterns.to_record()).follow(b"old", [])
    assert moved_titles(left, find_titles(after), after.items()) == [b"new/index.m3u8"]
    assert not patterns.follow(b"old", [digest(b"next term")])
    assert len(patterns.follow(b"old", [])) == 1
