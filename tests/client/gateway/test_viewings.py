"""One viewing is one play, however the player reads, and the log keeps it until it is saved."""

import random
from math import inf

import pytest
from hypothesis import given
from hypothesis import strategies as st

from cacheclient.catalogue.titles import TitleFiles
from cacheclient.gateway.plays.log import FILE_NAME, PlayLog
from cacheclient.gateway.plays.viewings import Reading, Viewings
from codedcache.segments import digest
from codedcache.titles.find import find_titles
from codedcache.wire.messages import File, Played

SIZE = 1000


class Box:
    def __init__(self, *names):
        self.files = {x: File(x, SIZE, 0, False, digest(x)) for x in sorted(names)}
        self.title = TitleFiles(find_titles(self.files).of(names[0]), self.files)
        self.viewings, self.now, self.played = Viewings(), 0.0, []

    def read(self, name, start=0, stop=SIZE, viewer=0, closes=True):
        reading = Reading(viewer, self.title, self.files[name], start)
        self.viewings.on_given(reading, stop - start, self.now)
        if closes:
            self.viewings.on_closed(reading)
        return reading

    def wait(self, seconds):
        self.now += seconds
        self.played += self.viewings.take(self.now)

    @property
    def totals(self):
        self.wait(2)
        return sum(x.plays for x in self.played), sum(x.size for x in self.played)


@given(st.lists(st.tuples(st.integers(1, SIZE - 1), st.integers(1, 300)), max_size=60))
def test_any_seeking_is_one_play_and_its_bytes_count_once(ranges):
    box, seen = Box(b"a.mp4"), set(range(10))
    box.read(b"a.mp4", 0, 10)
    for start, size in ranges:
        box.read(b"a.mp4", start, stop := min(SIZE, start + size))
        box.wait(1)
        seen.update(range(start, stop))
    assert box.totals == (1, len(seen))


@pytest.mark.parametrize(
    "probes", [[(0, 2)], [(0, 100), (900, SIZE)], [(0, 2), (0, 100), (0, 100)]]
)
def test_a_look_at_the_file_before_playing_is_no_further_play(probes):
    box = Box(b"a.mp4", b"a.srt")
    box.read(b"a.srt")
    for probe in probes:
        box.read(b"a.mp4", *probe)
    box.read(b"a.mp4")
    assert box.totals == (1, 2 * SIZE)
    box.read(b"a.mp4")
    assert box.totals == (2, 3 * SIZE)


@pytest.mark.parametrize("in_ranges", [False, True])
def test_a_class_behind_one_address_counts_as_its_size(in_ranges):
    box = Box(b"a.mp4")
    readings = [box.read(b"a.mp4", 0, 100, closes=in_ranges) for _ in range(30)]
    for start in range(100, SIZE, 100):
        for reading in readings:
            if in_ranges:
                box.read(b"a.mp4", start, start + 100)
            else:
                box.viewings.on_given(reading, 100, box.now)
        box.wait(0.5)
    assert box.totals == (30, 30 * SIZE)


def test_a_course_counts_once_for_each_pupil_and_subtitles_alone_not_at_all():
    names = [b"c/index.html", *(b"c/%d.png" % number for number in range(200))]
    box, film = Box(*names), Box(b"a.mp4", b"a.srt")
    for _ in range(30):
        for name in names:
            box.read(name)
    film.read(b"a.srt")
    assert (box.totals, film.totals) == ((30, 30 * 201 * SIZE), (0, SIZE))


def test_a_stream_is_one_play_through_a_change_of_rendition():
    low, high = ([b"t/%s/%d.ts" % (x, n) for n in range(9)] for x in (b"low", b"high"))
    box = Box(b"t/master.m3u8", *low, *high)
    for name in b"t/master.m3u8", *low[:2], *high[:2], *high[1:7], *low[7:8]:
        box.read(name)
    assert box.totals == (1, 11 * SIZE)
    assert [x for each in box.played for x in each.renditions] == [box.title.places[high[0]][0].key]


def test_going_on_after_a_restart_is_the_same_play():
    before, after = Box(b"a.mp4"), Box(b"a.mp4")
    before.read(b"a.mp4", 0, 400)
    after.viewings.resumable = before.viewings.active_since(-inf)
    after.read(b"a.mp4", 400)
    assert after.totals == (0, 600)
    after.read(b"a.mp4", 400, viewer=1)
    assert after.totals == (1, 1200)


@pytest.mark.parametrize("seed", range(10))
def test_no_kill_makes_the_log_lose_a_saved_play_or_send_one_under_two_names(tmp_path, seed):
    chance, counted, last, saved = random.Random(seed), 0, {}, 0

    def start():
        log = PlayLog(tmp_path, lambda: True)
        log.save(None)
        return log

    def send(is_answered):
        nonlocal counted
        batch = log.oldest()
        if batch.number > last.get(batch.run, -1):
            last[batch.run] = batch.number
            counted += sum(title.plays for title in batch.titles)
        if is_answered:
            log.remove(batch.run, batch.number)

    log = start()
    for _ in range(60):
        if (step := chance.random()) < 0.5:
            count = chance.choice([1, 150])
            log.add(Played(chance.randrange(300), b"a", 1, 5, ()) for _ in range(count))
            log.save([])
            saved += count
        elif step < 0.85 and log:
            send(chance.random() < 0.6)
        else:
            log.close()
            log = start()
    while log:
        send(True)
    log.close()
    assert counted == saved


def test_a_rotten_batch_is_dropped_and_the_rest_is_sent(tmp_path):
    log = PlayLog(tmp_path, lambda: True)
    for name in b"rotten", b"intact":
        log.add([Played(1, name, 1, 5, ())])
        log.oldest() if name == b"rotten" else log.save([])
    log.close()
    path = tmp_path / FILE_NAME
    path.write_bytes(path.read_bytes().replace(b"rotten", b"r0tten"))
    log = PlayLog(tmp_path, lambda: True)
    log.save(None)
    assert log.oldest().titles[0].name == b"intact"
    log.close()


@pytest.mark.parametrize(("first_piece", "plays"), [(0, 3), (1, 2)])
def test_a_restart_hides_no_later_play_of_a_stream(first_piece, plays):
    box = Box(b"s/a.m3u8", *(pieces := [b"s/a0.ts", b"s/a1.ts", b"s/a2.ts"]))
    box.viewings.resumable = {(0, box.title.key)}
    for first in first_piece, 0, 0:
        for name in b"s/a.m3u8", *pieces[first:]:
            box.read(name)
        box.wait(86400)
    assert box.totals[0] == plays


def test_playing_again_under_a_new_name_is_another_play():
    box, renamed = Box(b"a.mp4"), Box(b"b.mp4")
    box.read(b"a.mp4")
    renamed.viewings, renamed.title.key = box.viewings, box.title.key
    renamed.read(b"b.mp4")
    assert renamed.totals == (2, 2 * SIZE)


def test_one_who_plays_one_film_after_another_is_one_viewer():
    box = Box(b"a.mp4")
    for _ in range(3):
        box.read(b"a.mp4")
    assert box.viewings.count_since(-inf) == 1
    for _ in range(2):
        box.read(b"a.mp4", 0, 10, closes=False)
    box.wait(2)
    assert box.viewings.count_since(-inf) == 2
