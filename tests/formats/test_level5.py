"""Samples of what release 1.3 stores. Every release must read them.

The keys and the secrets among them were made for these tests and guard nothing.
"""

import shutil
from pathlib import Path

import pytest

from cacheclient.gateway.plays.log import PlayLog
from cachesrv.members.roster import Roster
from cachesrv.setup.state import State
from codedcache.segments import digest
from codedcache.titles.find import content_key
from codedcache.titles.patterns import FollowedPatterns
from codedcache.wire.invite import Invite
from formats.samples import lines

SAMPLES = Path(__file__).parent / "level5"
FILM_KEY = content_key([digest((SAMPLES / "library/film.mp4").read_bytes())])


@pytest.fixture
def stored(rig):
    folders = {"library": rig.library, "state": rig.state, "cache": rig.cache(1)}
    for name, folder in folders.items():
        shutil.copytree(SAMPLES / name, folder, dirs_exist_ok=True)
    return rig


async def test_the_plays_the_sites_and_a_boxs_last_report(stored):
    (sites := stored.folder / "sites.csv").write_text("site,viewers,disk\nhill,5,40KB\n")
    (stored.library / "s").rename(stored.library / "renamed")
    plan = (stored.state / "plan.json").read_bytes()
    await stored.serve("--sites", sites)
    assert (stored.state / "plan.json").read_bytes() == plan
    status = await stored.status()
    assert (status["usage"]["plays"], status["usage"]["played_bytes"]) == (2, 5306)
    (hill,) = (each for each in status["clients"] if each["name"] == "hill")
    assert (hill["id"], hill["version"], hill["held_bytes"]) == (1, "1.3.0", 7406)
    assert [pin["state"] for pin in hill["pins"]] == ["held", "matches nothing"]

    await stored.server.stop()
    usage = await stored.run(
        "cachesrv", "usage", "--by", "site,title,day", "--json", "--state-dir", stored.state
    )
    assert {(x["site"], x["title"], x["day"], x["played_bytes"]) for x in usage.json["rows"]} == {
        ("hill", "film.mp4", "2027-01-01", 3000),
        ("hill", "renamed/index.m3u8", "2027-01-01", 2306),
    }


def test_an_earlier_invite_counts_only_with_a_key_that_was_paired(stored):
    state = State(stored.state)
    (pairing,) = lines(SAMPLES / "home/pairing.json")[0]["servers"].values()
    secret, secrets = Invite.parse(pairing["invite"]).secret, state.invite_secrets()
    roster = Roster(state.read("machines"))
    assert roster.accepts(secret, bytes.fromhex(pairing["key"]), secrets)
    assert not roster.accepts(secret, bytes(16), secrets)
    assert roster.to_record()["vacated"] == {"bay": 0}


def test_a_play_that_was_made_offline(stored):
    log = PlayLog(stored.cache(1), lambda: True)
    log.save(None)
    assert log.oldest().titles == ((FILM_KEY, b"film.mp4", 1, 3000, ()),)
    log.close()


def test_what_a_pin_has_matched():
    patterns = FollowedPatterns(lines(SAMPLES / "cache/pins.json")[0]["content"])
    assert FILM_KEY in patterns.follow(b"film.mp4", [])
