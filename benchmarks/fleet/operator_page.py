"""Opens the operator's page in Chromium, and prints how soon it is usable and what it then takes.

python -m benchmarks.fleet.operator_page URL SECONDS PICTURE
"""

import json
import shutil
import sys
import time

from selenium import webdriver

_FLAGS = "--headless --no-sandbox --disable-gpu --no-proxy-server --window-size=1400,1000"
_PATIENCE_SECONDS = 60
_TILES = "return document.querySelectorAll('#machines li').length"
_BYTES = "return performance.getEntriesByType('resource').reduce((x, y) => x + y.transferSize, 0)"


def measure(url: str, seconds: float, picture: str) -> dict[str, float]:
    options = webdriver.ChromeOptions()
    options.binary_location = shutil.which("chromium") or ""
    for flag in _FLAGS.split():
        options.add_argument(flag)
    with webdriver.Chrome(
        options, webdriver.ChromeService(shutil.which("chromedriver"))
    ) as browser:
        started = time.monotonic()
        browser.get(url)
        while not browser.execute_script(_TILES) and time.monotonic() < started + _PATIENCE_SECONDS:
            time.sleep(0.02)
        usable, before = time.monotonic() - started, browser.execute_script(_BYTES)
        time.sleep(seconds)
        rate = (browser.execute_script(_BYTES) - before) / seconds
        browser.save_screenshot(picture)
    return {"seconds": usable, "bytes_a_second": rate}


if __name__ == "__main__":
    print(json.dumps(measure(sys.argv[1], float(sys.argv[2]), sys.argv[3])))
