"""Headless Chromium, driven from a test whose own loop serves the page."""

import asyncio
import os
import shutil
from contextlib import contextmanager

from selenium import webdriver
from selenium.webdriver.common.action_chains import ActionChains

_FLAGS = [
    "--headless",
    "--disable-gpu",
    "--disable-quic",
    "--disable-dev-shm-usage",
    "--no-first-run",
    "--no-proxy-server",
    "--disable-background-networking",
    "--disable-component-update",
    "--disable-sync",
    "--mute-audio",
    # No name is looked up. `other.test` plays another web site.
    "--host-resolver-rules=MAP other.test 127.0.0.1, MAP * ~NOTFOUND, EXCLUDE 127.0.0.1",
]


def missing(*tools):
    """A reason for `require`, if any."""
    absent = [tool for tool in tools if not shutil.which(tool)]
    return absent and f"it needs {', '.join(absent)}"


class Browser:
    """It starts at its first use, and one serves a whole module of tests."""

    def __init__(self):
        self.driver = None

    def _start(self):
        options = webdriver.ChromeOptions()
        options.binary_location = shutil.which("chromium")
        as_root = hasattr(os, "geteuid") and os.geteuid() == 0
        for flag in _FLAGS + ["--no-sandbox"] * as_root:
            options.add_argument(flag)
        service = webdriver.ChromeService(shutil.which("chromedriver"))
        self.driver = webdriver.Chrome(options, service)

    async def open(self, url, width=1280, height=800):
        def go():
            if not self.driver:
                self._start()
            self.driver.get("about:blank")
            self.driver.get_log("browser")
            size = {"width": width, "height": height, "deviceScaleFactor": 1, "mobile": False}
            self.driver.execute_cdp_cmd("Emulation.setDeviceMetricsOverride", size)
            self.driver.get(url)

        await asyncio.to_thread(go)

    async def value(self, expression):
        """In it, `q` and `all` select elements. A promise is awaited."""
        script = (
            "const q = (s) => document.querySelector(s);"
            f"const all = (s) => [...document.querySelectorAll(s)]; return {expression}"
        )
        return await asyncio.to_thread(self.driver.execute_script, script)

    async def until(self, expression):
        async with asyncio.timeout(60):
            while not (value := await self.value(expression)):
                await asyncio.sleep(0.02)
        return value

    async def texts(self, selector):
        return await self.value(f"all({selector!r}).map((each) => each.textContent)")

    async def shows(self, selector, words):
        await self.until(f"q({selector!r})?.innerText.includes({words!r})")

    async def click(self, selector):
        await self.until(f"!!q({selector!r})")
        await asyncio.to_thread(lambda: self.driver.find_element("css selector", selector).click())

    async def press(self, *keys):
        await asyncio.to_thread(ActionChains(self.driver, duration=0).send_keys(*keys).perform)

    async def errors(self):
        entries = await asyncio.to_thread(self.driver.get_log, "browser")
        return [entry["message"] for entry in entries if entry["level"] == "SEVERE"]

    async def overflows(self):
        return await self.value("q('html').scrollWidth > q('html').clientWidth")


@contextmanager
def chromium():
    browser = Browser()
    try:
        yield browser
    finally:
        if browser.driver:
            browser.driver.quit()
