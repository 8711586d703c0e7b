"""The page's player in Chromium, over a library in memory."""

import pytest

from tests.client.gateway.browser import missing
from tests.client.gateway.media import clip
from tests.client.gateway.support import CHUNK_BYTES

TIME = "q('video')?.readyState > 1 && q('video').currentTime"
REFUSE_STORAGE = "Object.defineProperty(window, 'localStorage', { get() { throw Error('no') } })"


@pytest.fixture
def minute(require):
    require(missing("ffmpeg"))
    return clip("mp4", seconds=60)


async def _pause_at(browser, seconds):
    await browser.until("q('video')?.readyState > 1")
    await browser.value(f"(q('video').pause(), q('video').currentTime = {seconds})")
    await browser.until(f"location.hash.endsWith('&t={seconds}')")


async def test_a_lesson_from_its_address_to_the_next_one(source, client, browser, minute):
    source.add(b"caf\xe9/1 a&t=b+c.mp4", minute), source.add(b"caf\xe9/3.mp4", minute)
    for number in range(250):
        source.add(b"caf\xe9/2-%d.txt" % number)
    # Under this name the page is not a secure context, as on a school's network.
    await browser.open(f"http://box.test:{client.port}/#/caf%E9", width=360)
    await browser.click(".video .open")
    await _pause_at(browser, 20)
    await browser.click("#share")
    await browser.shows("#address", "Copied.")
    address = await browser.value("q('#address input').value")
    assert address.endswith("/#/caf%E9?play=caf%E9/1%20a%26t%3Db%2Bc.mp4&t=20")
    assert not await browser.overflows()

    await _pause_at(browser, 30)
    await browser.open(f"http://box.test:{client.port}/#/caf%E9")
    await browser.click(".begun .open")
    assert 30 <= await browser.until(TIME) < 40

    await browser.open(address)
    assert 20 <= await browser.until(TIME) < 30
    await browser.value("(q('video').currentTime = 45)")
    await browser.until("!q('video').seeking")
    await browser.reload()
    assert 45 <= await browser.until(TIME) < 55

    await browser.click("#share")  # A browser plays by script only after a click.
    await browser.value("(q('video').currentTime = 59.8, q('video').play(), null)")
    await browser.shows(".video .marks", "Watched")
    await browser.click("#following.due")
    await browser.shows("#playing", "3.mp4")
    assert await browser.value("q('#following').hidden")
    await browser.value("history.back()")
    await browser.shows("#playing", "1 a")
    assert await browser.until(TIME) < 10
    await browser.value("history.forward()")
    await browser.shows("#playing", "3.mp4")
    await browser.click("#close")
    await browser.until("q('#player').hidden && location.hash == '#/caf%E9'")
    assert await browser.errors() == []


async def test_storage_is_bounded_and_may_be_refused(source, client, browser, minute):
    source.add("a.mp4", minute)
    await browser.open(client.url)
    many = "Array.from({length: 3000}, (_, n) => [n, {seconds: 1}])"
    await browser.value(f"localStorage.progress = JSON.stringify([null, 7, ...{many}])")
    await browser.click(".open")
    await _pause_at(browser, 5)
    assert await browser.value("JSON.parse(localStorage.progress).length") == 1000

    async with browser.before_each_page(REFUSE_STORAGE):
        await browser.open(f"{client.url}/#/?play=a.mp4&t=0:12")
        assert 12 <= await browser.until(TIME) < 20
        await _pause_at(browser, 30)
        await browser.until("!!q('.begun')")
        await browser.reload()
        assert 30 <= await browser.until(TIME) < 40
    assert await browser.errors() == []


async def test_subtitles_are_tracks_and_stay_text(source, client, browser, minute):
    words = "L’été <img src=x onerror=alert(1)> & a < b"
    source.add("a.mp4", minute)
    source.add("a.fr.srt", f"1\n0:00:00,0 --> 0:01:00,0\n<i>{words}</i>\n".encode("cp1252"))
    source.add("a.pt_BR.forced.SRT", b"no cues")
    source.add("a.vtt", b"WEBVTT\n\n00:00.000 --> 01:00.000\nPlain")
    await browser.open(f"{client.url}/#/?play=a.mp4")
    shown = (
        "q('video')?.readyState > 1 && all('track').find((each) => each.track.mode == 'showing')"
        "?.track.cues?.[0]?.getCueAsHTML().textContent"
    )
    assert await browser.until(shown) == words
    labels = await browser.value("all('track').map((each) => each.label)")
    assert labels == ["French", "Portuguese (Brazil) (forced)", "Subtitles"]

    choose = (
        "all('track').forEach((each, at) => each.track.mode = at == %d ? 'showing' : 'disabled')"
    )
    await browser.value(choose % 1)
    await browser.shows("#player-trouble", "can't be read")
    await browser.value(choose % 2)
    await browser.until("q('#player-trouble').hidden && localStorage.subtitles.includes('Subt')")
    await browser.reload()
    assert await browser.until(shown) == "Plain"


async def test_a_file_that_half_plays_says_so(source, client, browser, require):
    require(missing("ffmpeg"))
    cases = [
        (("mp4", "hevc", "aac"), "picture (HEVC)"),
        (("mp4", "mpeg4", "aac"), "picture (MPEG-4)"),
        (("mkv", "h264", "ac3"), "sound (AC-3)"),
        (("mp4", "h264", None), ""),
        (("mp4", None, "aac"), ""),
        (("3gp", "h264", "aac"), ""),
    ]
    for number, (recipe, _) in enumerate(cases):
        source.add(f"{number}.{recipe[0]}", clip(*recipe))
    await browser.open(client.url)
    for number, (recipe, words) in enumerate(cases):
        await browser.click(f"li:nth-child({number + 1}) .open")
        await browser.shows("#playing", f"{number}.")
        await browser.value("q('video').playbackRate = 4")
        if words:
            await browser.shows("#player-trouble", words)
        else:
            await browser.until("q('video')?.ended")
            if None in recipe:
                asked = "performance.getEntriesByType('resource').map((each) => each.name).join()"
                await browser.until(f"{asked}.includes('tracks?path={number}')")
            assert await browser.value("q('#player-trouble').hidden"), recipe


@pytest.mark.parametrize("is_broken_off", [False, True])
async def test_offline_it_shows_what_is_stored_and_later_plays_on(
    is_broken_off, source, client, browser, minute
):
    source.add("far.mp4", minute), source.add("near.mp4", minute)
    source.has_catalogue, source.held_names = True, {b"near.mp4"}
    source.hold_at = 2 * CHUNK_BYTES  # About a third of the film.
    await browser.open(client.url)
    await browser.click(".remote .open")
    await browser.until(TIME)
    source.cause = "The link is down."
    await browser.value("q('video').currentTime = 45")
    if is_broken_off:
        source.released.set()
    await browser.shows("#player-trouble", "The link is down. It will go on by itself")
    await browser.shows(".remote .marks", "Needs the server")
    marks = await browser.value("all('.marks').map((each) => each.innerText)")
    assert marks == ["Needs the server", "Stored here"]
    source.cause = ""
    source.released.set()  # As in a short fade, the open response has waited and now goes on.
    await browser.until(f"({TIME}) > 45.1")
    resumed_at = "q('video').played.start(q('video').played.length - 1)"
    assert await browser.value(resumed_at) == pytest.approx(45, abs=0.3)
    assert await browser.value("q('#player-trouble').hidden && !q('.remote .marks').innerText")

    # The browser gives this film up for good, as it does any film after a long outage.
    source.add("other.mp4", minute)
    source.cause = "The link is down again."
    await browser.value("location.hash = '#/?play=other.mp4&t=30'")
    await browser.shows("#player-trouble", source.cause)
    assert await browser.value("!!q('video').error")
    source.cause = ""
    await browser.until(f"({TIME}) > 30.1")
    assert await browser.value(resumed_at) == pytest.approx(30, abs=0.3)
