"""The page in Chromium at a phone's size, when places, files and connections go wrong."""

import pytest

from cacheclient.gateway.http.server import serve_gateway
from tests.client.gateway.browser import missing
from tests.client.gateway.media import clip

PHONE = {"width": 360, "height": 640}
TIME = "q('video')?.readyState > 1 && q('video').currentTime + 0.001"


@pytest.fixture
def minute(require):
    require(missing("ffmpeg"))
    return clip("mp4", seconds=60)


def go_offline(source, *held):
    source.cause, source.has_catalogue = "No server answers.", True
    source.held_names = {name.encode() for name in held}


async def place(browser):
    """A video is ready a moment before the page hears of that, and moves it to its place."""
    await browser.until(TIME)
    await browser.value("new Promise((resolve) => requestAnimationFrame(resolve))")
    return await browser.until(TIME)


async def move_to(browser, seconds, pauses):
    await place(browser)
    action = "pause" if pauses else "play"
    await browser.value(f"(q('video').{action}(), q('video').currentTime = {seconds}, null)")
    saved = "JSON.parse(localStorage.progress ?? '[]')[0]?.[1].seconds"
    await browser.until(f"{saved} >= {seconds} && {saved} < {seconds + 10}")


async def test_a_tap_while_the_box_restarts_plays_once_it_is_back(source, browser, minute):
    source.add("a.mp4", minute)
    go_offline(source, "a.mp4")
    async with serve_gateway(lambda: source, "127.0.0.1", 0) as port:
        await browser.open(f"http://127.0.0.1:{port}/", **PHONE)
        await browser.until("!!q('.video .open')")
    await browser.click(".video .open")
    await browser.shows("#player-trouble", "does not answer")
    async with serve_gateway(lambda: source, "127.0.0.1", port):
        await browser.until(f"{TIME} && q('#player-trouble').hidden")


async def test_the_newest_place_that_was_played_wins(source, client, browser, minute):
    source.add("a.mp4", minute)
    await browser.open(client.url, **PHONE)
    await browser.click(".video .open")
    await move_to(browser, 5, pauses=True)
    in_history = await browser.until("location.hash.endsWith('&t=5') && location.href")
    await move_to(browser, 30, pauses=False)
    await browser.open(in_history, **PHONE)
    assert 30 <= await place(browser) < 44

    await move_to(browser, 10, pauses=True)
    await browser.value("!!Object.assign(q('#plain'), {href: '#/?play=a.mp4', target: '_blank'})")
    async with browser.new_tab("#plain"):
        await move_to(browser, 44, pauses=True)
    await browser.open(f"{client.url}/#/?play=a.mp4", **PHONE)  # The old tab is left only now.
    assert 44 <= await place(browser) < 54


async def test_a_time_past_the_end_starts_the_film_and_marks_nothing(
    source, client, browser, minute
):
    source.add("a.mp4", minute)
    await browser.open(f"{client.url}/#/?play=a.mp4&t=500", **PHONE)
    assert await place(browser) < 10
    await move_to(browser, 40, pauses=True)
    source.add("a.mp4", clip("mp4", seconds=20))
    await browser.reload()
    assert await place(browser) < 10
    await browser.click("#close")
    assert (
        await browser.until("q('#player').hidden && q('.video').className") == "video remote begun"
    )


async def test_long_names_a_tall_picture_and_a_row_far_down(source, client, browser, minute):
    for number in range(12):
        source.add(f"Mathematics for the second year, the autumn term, week {number}.mp4", minute)
    source.add("tall.svg", b'<svg xmlns="http://www.w3.org/2000/svg" width="900" height="1600"/>')
    await browser.open(client.url, **PHONE)
    await browser.until("all('.name').length == 13")
    assert await browser.value("all('.name').every((x) => x.scrollWidth <= x.clientWidth)")
    await browser.click(".image .open")
    await browser.until("q('#stage img')?.naturalWidth && q('#stage img').clientHeight > 450")
    await browser.value("q('[aria-current]').scrollIntoView()")
    await browser.until("q('#player').getBoundingClientRect().bottom < 0")
    await browser.click("[aria-current]")
    await browser.until("q('#player').getBoundingClientRect().bottom > 400")
    assert not await browser.overflows()


async def test_offline_everything_says_what_is_here(source, client, browser, minute):
    for name in "a.mp4", "b.mp4", "c.pdf", "all/x", "none/x", "course/index.html", "course/x.png":
        source.add(name, minute)
    go_offline(source, "a.mp4", "all/x", "course/index.html")
    await browser.open(f"{client.url}/#/?play=a.mp4", **PHONE)
    await browser.shows("#following", "Needs the server")
    marks = "all('.folder .marks').map((x) => x.innerText.trim()).join()"
    await browser.until(f"{marks} == 'Stored here,1 of its files stored here,Needs the server'")
    for selector in ".file .tool", ".file .open":
        await browser.click(selector)
        await browser.shows("#notice", "“c.pdf” is not stored here")
        await browser.click("#notice")
    await browser.open(f"{client.url}/#/course", **PHONE)
    await browser.shows(".part .marks", "Partly stored here")
    await browser.open(f"{client.url}/files/c.pdf", **PHONE)
    await browser.shows("h1", "can't be opened just now")


async def test_a_search_offers_the_whole_library(source, client, browser):
    source.add("maths/a.txt"), source.add("tides.txt")
    await browser.open(f"{client.url}/#/maths?q=tides", **PHONE)
    await browser.shows("#empty", "in this folder")
    await browser.click("#wider a")
    await browser.shows("#items", "tides.txt")


@pytest.mark.parametrize("kept", [0, 2000])
async def test_a_damaged_film_is_called_that(source, client, browser, minute, kept):
    source.add("a.mp4", minute[:kept])
    await browser.open(f"{client.url}/#/?play=a.mp4", **PHONE)
    await browser.shows("#player-trouble", "This file is damaged")
