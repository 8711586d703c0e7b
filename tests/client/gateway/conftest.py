import subprocess
from contextlib import closing

import pytest

from cacheclient.gateway.http.server import serve_gateway
from tests.client.gateway.browser import chromium, missing
from tests.client.gateway.support import Client, MemorySource


@pytest.fixture
def source():
    return MemorySource()


@pytest.fixture
async def client(source, caplog):
    async with serve_gateway(lambda: source, "127.0.0.1", 0, ["box.test"]) as port:
        with closing(Client(port)) as client:
            yield client
    assert source.readers == 0
    records = caplog.get_records("call") + caplog.records
    assert [record.getMessage() for record in records if record.levelname == "ERROR"] == []


@pytest.fixture(scope="session")
def _chromium():
    with chromium() as browser:
        yield browser


@pytest.fixture
def browser(_chromium, require):
    require(missing("chromium", "chromedriver"))
    yield _chromium
    if _chromium.driver:  # A page that stayed open would go on asking its server for news.
        _chromium.driver.get("about:blank")


@pytest.fixture
def film(tmp_path_factory, require):
    """A minute of MP4 in several segments, with its index at its end."""
    require(missing("ffmpeg"))
    path = tmp_path_factory.getbasetemp() / "film.mp4"
    if not path.exists():
        picture = "testsrc2=size=320x180:rate=10:duration=60"
        argv = ["ffmpeg", "-nostdin", "-v", "error", "-f", "lavfi", "-i", picture]
        subprocess.run([*argv, "-preset", "ultrafast", "-g", "10", "-qp", "4", path], check=True)
    content = path.read_bytes()
    assert content.rindex(b"moov") > content.index(b"mdat") + (4 << 20)
    return content
