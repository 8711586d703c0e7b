"""The library's web pages on the port for courses, and what they can't reach from there."""

import asyncio
import socket
from contextlib import closing

import pytest

from cacheclient.gateway.http import courses as course_server
from cacheclient.gateway.http.courses import serve_courses
from cacheclient.gateway.http.server import serve_gateway
from tests.client.gateway.support import Client

EMPTY_WASM = b"\0asm\1\0\0\0"


@pytest.fixture
def has_allowlist():
    return True


@pytest.fixture
async def courses(source, has_allowlist, monkeypatch):
    if not has_allowlist:  # As in a browser that does not know the header.
        monkeypatch.delitem(course_server._HEADERS, "Connection-Allowlist")
    async with serve_courses(lambda: source, "127.0.0.1", 0, ["box.lan"]) as port:
        with closing(Client(port)) as client:
            yield client


@pytest.fixture
async def main(source, courses):
    async with serve_gateway(lambda: source, "127.0.0.1", 0, ["box.lan"], courses.port) as port:
        with closing(Client(port)) as client:
            yield client


async def test_start_pages_and_types_differ_only_on_that_port(source, courses, main):
    source.add("c/index.html", b"start"), source.add("c/old/index.htm", b"old")
    source.add("c/bare/a.MJS")
    assert (await courses.get("/files/c/")).body == b"start"
    assert (await courses.get("/files/c/old/")).body == b"old"
    assert b"a.MJS" in (await courses.get("/files/c/bare/")).body
    assert (await courses.get("/files/c?a=1%262")).headers["Location"] == "./c/?a=1%262"
    assert b"Index of" in (await main.get("/files/c/")).body
    for client, kind in (courses, "text/javascript"), (main, "text/plain"):
        assert (await client.get("/files/c/bare/a.MJS")).headers.get_content_type() == kind


async def test_every_response_has_the_policy(source, courses):
    source.add("a.html"), source.add("a.mp4"), source.add("a.pdf")
    policy = (await courses.get("/files/a.html")).headers["Content-Security-Policy"]
    answers = [
        (200, await courses.get("/files/a.mp4")),
        (200, await courses.get("/files/a.pdf")),
        (200, await courses.get("/files/")),
        (304, await courses.get("/files/a.html", if_none_match="*")),
        (400, await courses.get("/" + "a" * 20_000)),
        (403, await courses.get("/files/a.html", service_worker="script")),
        (403, await courses.get("/files/a.html", host="other.test")),
        (404, await courses.get("/api/state")),
        (404, await courses.get("/page.js")),
        (405, await courses.get("/files/a.html", "POST")),
    ]
    for status, answer in answers:
        assert (answer.status, answer.headers["Content-Security-Policy"]) == (status, policy)


async def test_the_main_port_refuses_courses_behind_a_proxy_too(courses, main):
    for origin, status in ("https://box.lan", 200), (f"https://box.lan:{courses.port}", 403):
        assert (await main.get("/api/state", origin=origin)).status == status


async def test_without_the_port_the_page_says_why(source, client, browser):
    source.add("c/index.html")
    await browser.open(client.url)
    await browser.until("!!q('.open') && q('#no-scripts').hidden")
    await browser.click(".open")
    await browser.until("!q('#no-scripts').hidden")
    assert await browser.value("q('.open').href") == f"{client.url}/files/c/index.html"


async def test_a_course_runs(source, courses, main, browser):
    page = """<script>localStorage.score = eval("6 * 7")</script>
        <script type="module" src="app.mjs"></script><iframe src="unit1/"></iframe>
        <a href="unit1" target="_blank">Unit 1</a>
        <form action="unit1/"><input name="answer" value="4"><button>Send</button></form>"""
    source.add("index.html", page.encode())
    script = "await WebAssembly.instantiateStreaming(fetch('a.wasm')); document.title = 'ran'"
    source.add("app.mjs", script.encode()), source.add("a.wasm", EMPTY_WASM)
    source.add("unit1/index.html", b"<h1></h1><script>document.title = localStorage.score</script>")
    source.add("favicon.ico")
    await browser.open(main.url)
    await browser.until("!!q('.open') && q('#no-scripts').hidden")
    async with browser.new_tab("[data-path='index.html'] .open"):
        await browser.until("document.title == 'ran' && frames[0].document.title == '42'")
        assert await browser.value("[location.origin, window.opener]") == [courses.url, None]
        async with browser.new_tab("a"):
            await browser.until("document.title == '42'")
        await browser.click("button")
        await browser.until("location.search == '?answer=4' && document.title == '42'")
    assert await browser.value("localStorage.score") is None


@pytest.mark.parametrize("has_allowlist", [True, False])
async def test_a_course_reaches_neither_the_page_nor_another_host(
    source, courses, main, browser, has_allowlist
):
    source.add("index.html", b"<h1>Course</h1>"), source.add("worker.js")
    reached = []

    async def note(reader, writer):
        reached.append(await reader.readline())
        writer.close()

    async with await asyncio.start_server(note, "127.0.0.1", 0) as outside:
        other = f"other.test:{outside.sockets[0].getsockname()[1]}"
        await browser.open(f"{courses.url}/files/")
        blindly = "{mode: 'no-cors'}"
        attempts = [
            f"fetch('{main.url}/api/state', {blindly})",
            f"import('{main.url}/common.js')",
            f"fetch('http://{other}/', {blindly})",
            "navigator.serviceWorker.register('worker.js')",
            f"loaded(new WebSocket('ws://{other}/'))",
            f"loaded(Object.assign(new Image(), {{src: 'http://{other}/'}}))",
            f"(await frame('{main.url}/')).contentWindow.document.title",
            f"(await frame('/absent')).contentWindow.fetch('http://{other}/', {blindly})",
        ]
        helpers = """void Object.assign(window, {
            loaded: (it) => new Promise((ok, onerror) =>
                Object.assign(it, {onload: () => ok(it), onopen: ok, onerror})),
            frame: (src) => loaded(document.body.appendChild(
                Object.assign(document.createElement('iframe'), {src}))),
        })"""
        await browser.value(helpers)
        own = "frame('/absent').then((it) => it.contentWindow.fetch('/files/')).then((r) => r.ok)"
        assert await browser.value(own)
        for attempt in attempts:
            outcome = f"(async () => {attempt})().then(() => 'done', () => 'refused')"
            assert await browser.value(outcome) == "refused", attempt
        if not has_allowlist:
            await browser.value(f"void (q('h1').onclick = () => window.tab = open('{main.url}'))")
            async with browser.new_tab("h1") as course_tab:
                await browser.shows("#summary", "2 files")
                page_tab = await browser.switch_to(course_tab)
                steer = f"(async () => tab.location = '{main.url}/#/?q=steered')().catch(String)"
                await browser.value(steer)
                await browser.switch_to(page_tab)
                await browser.value("fetch('/api/state').then(() => null)")
                assert await browser.value("location.hash") == ""
        elif int(browser.driver.capabilities["browserVersion"].partition(".")[0]) >= 156:
            await browser.value(f"void (location = 'http://{other}/')")
            await browser.until("location.protocol == 'chrome-error:'")
    assert not any(reached)


async def test_a_busy_or_equal_port_is_an_error(rig):
    rig.add("a", 1)
    await rig.serve("--clients", 2)
    with socket.create_server(("127.0.0.1", 0)) as busy:
        port = busy.getsockname()[1]
        for http_port, words in (0, "another program is using"), (port, "a port of their own"):
            run = await rig.client("run", 0, "--http-port", http_port, "--course-port", port)
            await run.fails(2 if http_port else 1, words, "--course-port")
