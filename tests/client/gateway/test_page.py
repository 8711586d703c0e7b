"""The page and the guards in Chromium, over a library in memory."""

import io
import wave
from contextlib import asynccontextmanager

from aiohttp.web import Response
from selenium.webdriver.common.keys import Keys

from codedcache.system import web
from rig import MIB, until

HOSTILE = "<img src=x onerror=document.title='run'> #?%41&+"
PICTURE = b'<svg xmlns="http://www.w3.org/2000/svg" width="7" height="7">%s</svg>'
FOCUSED = "document.activeElement.querySelector('.name')?.textContent"


def _silence(size):
    with wave.open(content := io.BytesIO(), "wb") as file:
        file.setparams((1, 2, 44100, 0, "NONE", ""))
        file.writeframes(bytes(size))
    return content.getvalue()


async def test_browsing_and_searching_by_keyboard(source, client, browser):
    for name in "art/a.txt", "films/old/b.txt", "films/c.txt", "notes.txt":
        source.add(name, b"x")
    await browser.open(client.url)
    await browser.shows("#summary", "4 files · 4 B")
    await browser.shows("#cache", "75% of 4.0 MiB")
    await browser.press(Keys.DOWN, Keys.DOWN, Keys.ENTER)
    await browser.shows("h1", "films")
    assert await browser.texts(".name") == ["old", "c.txt"]
    assert await browser.value(FOCUSED) == "old"
    await browser.press(Keys.LEFT)
    await browser.shows("h1", "Library")
    assert await browser.value(FOCUSED) == "films"
    await browser.press("/", "B.T")
    await browser.shows("h1", "B.T")
    assert await browser.texts(".words bdi") == ["b.txt", "films / old"]
    await browser.value("history.back()")
    await browser.shows("h1", "Library")
    assert await browser.value("q('#search').value") == ""
    assert await browser.errors() == []


async def test_names_stay_text_and_fit_a_phone(source, client, browser):
    long = "w" * 250
    source.add(
        f"{HOSTILE}/".encode() + b"caf\xe9/" + f"{long}{HOSTILE}.svg".encode(), PICTURE % b""
    )
    await browser.open(client.url, width=340)
    for name in HOSTILE, "caf\\xe9":
        await browser.click(".open")
        await browser.shows("h1", name)
    await browser.click(".open")
    await browser.until("q('#stage img')?.naturalWidth == 7")
    assert await browser.texts("#playing") == [f"{long}{HOSTILE}.svg"]
    assert await browser.texts("#crumbs a") == ["Library", HOSTILE]
    assert await browser.value("fetch(q('li .tool').href).then((answer) => answer.status)") == 200
    assert not await browser.overflows()
    assert await browser.errors() == []


async def test_a_huge_folder_is_fetched_a_page_at_a_time(source, client, browser):
    for number in range(100_000):
        source.add(f"{number:06}")
    await browser.open(client.url)
    await browser.shows("#position", "1–200 of 100,000")
    await browser.click("#last")
    await browser.shows("#position", "99,801–100,000")
    await browser.click("#previous")
    await browser.shows(".name", "099600")
    assert (len(await browser.texts(".name")), source.browsed) == (200, 600)


async def test_it_says_when_the_server_is_away_and_recovers(source, client, browser):
    source.add("a.txt")
    source.cause = "Can't reach <the server>."
    await browser.open(client.url)
    await browser.shows("#trouble", source.cause)
    source.cause = ""
    await browser.shows(".name", "a.txt")
    assert await browser.value("q('#trouble').hidden")


async def test_sound_plays_on_while_browsing_and_closing_withdraws_it(source, client, browser):
    source.add("songs/a.wav", _silence(100 * MIB))
    source.add("songs/b.avi", b"no video")
    await browser.open(f"{client.url}/#/songs")
    await browser.click(".video .open")
    await browser.shows("#player-trouble", "can't play this format")
    await browser.click(".audio .open")
    await browser.click("#crumbs a")
    await browser.shows("h1", "Library")
    await browser.until("q('audio')?.currentTime > 0 && !q('audio').paused")
    assert source.readers == 1
    await browser.press(Keys.ESCAPE)
    await until(lambda: not source.readers, 10)
    assert source.taken < 100 * MIB


async def test_the_library_cannot_run_scripts(source, client, browser):
    run = b"document.documentElement.id = 'run'"
    script = b'<script>%s</script><script src="a.js" href="a.js"></script>' % run
    source.add("a.js", run)
    source.add("a.svg", PICTURE % script)
    source.add("a.html", b'<img src="a.svg">' + script)
    for name in "a.xhtml", "a.xml":
        source.add(name, b'<html xmlns="http://www.w3.org/1999/xhtml">%s</html>' % script)
    for name in "a.svg", "a.xhtml", "a.xml", "a.html":
        await browser.open(f"{client.url}/files/{name}")
        assert await browser.value("[all('script').length, q(':root').id]") == [2, ""], name
    assert await browser.value("q('img').naturalWidth") == 7


async def test_the_browser_still_shows_a_video_or_a_pdf_itself(source, client, browser, film):
    source.add("a.mp4", film)
    source.add("a.pdf", b"%PDF-1.4")
    await browser.open(f"{client.url}/files/a.mp4")
    await browser.until("q('video')?.duration == 60")
    policy = (await client.get("/files/a.pdf")).headers["Content-Security-Policy"]
    assert policy == "frame-ancestors 'self'"


@asynccontextmanager
async def _other_site(page):
    async def respond(_request):
        return Response(
            text=page, content_type="text/html", headers={"Content-Security-Policy": ""}
        )

    options = {"what": "a site", "option": "", "any_host": True}
    async with web.serve(respond, "127.0.0.1", 0, **options) as port:
        yield f"http://other.test:{port}/"


async def test_another_site_can_link_but_not_embed_or_read(source, client, browser):
    source.add("a.svg", PICTURE % b"")
    url = f"{client.url}/files/a.svg"
    page = f'<a href="{url}">link</a><img src="{url}"><iframe src="{url}"></iframe>'
    async with _other_site(page) as site:
        await browser.open(site)
        assert await browser.value(f"fetch('{url}').then(() => 'read', () => 'not')") == "not"
        assert (await browser.value("q('img').naturalWidth"), source.taken) == (0, 0)
        await browser.click("a")
        await browser.until("!!q('svg')")
    await browser.open(f"http://other.test:{client.port}/files/a.svg")
    await browser.shows("body", "not this machine's")
