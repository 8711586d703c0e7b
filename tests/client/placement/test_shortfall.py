"""What a pass of placement fetches and frees, with a real store and no server."""

import json
from fractions import Fraction

import pytest

from cacheclient.cache.client_plan import open_client_plan
from cacheclient.cache.folder import CacheFolder, Reason
from cacheclient.placement import tidying
from cacheclient.placement.ranked import RankedCopy
from cacheclient.placement.shortfall import find_shortfall
from codedcache.lists.ranked import records_of
from codedcache.schemes.planner import choose_plan
from codedcache.wire.messages import RankedRoot, Share, Welcome
from tests.client.cache.store_support import segments

SIZE = 40_000
PAIRS = segments(8, SIZE)
DATA = dict(PAIRS)
LIBRARY = list(DATA)


class Box:
    """Its state is a letter for each segment: pinned, tier, share, kept or a dash for nothing."""

    def __init__(self, folder):
        self.cache = CacheFolder(folder)
        self.cache.set_owner(bytes(32), 0)

    async def use_plan(self, clients):
        plan = choose_plan(clients, Fraction(1, 2)).to_spec()
        self.plan = open_client_plan(self.cache, Welcome(plan, 60_000, "", 0, ""), 0)
        self.plan.store.refresh()
        await self.plan.build()

    def sync(self, whole=0, budget=8, listed=LIBRARY, pins=None, unavailable="", for_join=False):
        """`budget` is in segments. Returns the ranks in LIBRARY that came over the link."""
        prefix = min(len(listed), int(2 * budget - whole))
        summary = RankedRoot(b"", (), False, prefix * SIZE, 0, 0, unavailable, whole * SIZE)
        self.plan.store.budget.measure(int(budget * SIZE))
        pins = None if pins is None else records_of(LIBRARY[rank] for rank in pins)
        ranked = RankedCopy(records_of(listed), summary)
        self.shortfall = find_shortfall(self.plan, ranked, pins, not for_join, False)
        fetched = []
        for lacking in self.shortfall.lacking:
            for segment in lacking:
                if lacking.reason:
                    self.plan.space.place_whole([(segment, DATA[segment])], lacking.reason)
                else:
                    self.plan.space.place([Share(segment.id, self.plan.share_of(DATA[segment]))])
                fetched.append(LIBRARY.index(segment))
        return fetched

    @property
    def state(self):
        def letter(segment):
            reason = self.plan.store.wholes.reason(segment.id)
            if segment.id in self.plan.shares:
                assert reason in (None, Reason.KEPT)
                return "s"
            return reason[0] if reason else "-"

        return "".join(map(letter, LIBRARY))

    def let_a_day_pass(self):
        path = self.cache.folder / "surplus.json"
        record = json.loads(path.read_text())
        record["since"] = {name: moment - 86_400 for name, moment in record["since"].items()}
        path.write_text(json.dumps(record))

    def check_shares(self):
        held = [segment for segment in LIBRARY if self.plan.store.holds(segment.id)]
        with self.plan.reader(segment.id[:6] for segment in held) as reader:
            assert all(reader.read(s.id[:6]) == self.plan.share_of(DATA[s]) for s in held)


@pytest.fixture
async def box(tmp_path):
    await (box := Box(tmp_path)).use_plan(2)
    yield box
    box.check_shares()


async def test_the_lines_move_and_moving_down_costs_no_bytes(box):
    assert (box.sync(whole=1, budget=3), box.state) == ([0, 1, 2, 3, 4], "tssss---")
    assert (box.sync(whole=2, budget=3), box.state) == ([1], "ttss----")
    assert (box.sync(whole=0, budget=3), box.state) == ([4, 5], "ssssss--")


async def test_whole_segments_stay_so_while_their_space_is_not_needed(box):
    box.sync(whole=3)
    assert (box.sync(whole=0), box.state) == ([], "tttsssss")
    await box.use_plan(4)
    assert (box.sync(whole=0), box.state) == ([3, 4, 5, 6, 7], "tttsssss")


async def test_a_join_places_no_whole_segments_and_frees_none(box):
    assert (box.sync(whole=2, budget=2, pins=[7]), box.state) == ([7, 0], "t------p")
    assert (box.sync(whole=2, budget=4, for_join=True), box.state) == ([1, 2, 3], "tsss---p")


async def test_what_is_kept_is_used_and_not_fetched(box):
    box.plan.store.wholes.put(PAIRS[:3] + PAIRS[7:])
    assert (box.sync(whole=1, budget=3, pins=[2]), box.state) == ([3], "tsps---k")


async def test_pins_come_first_and_the_bottom_gives_way(box):
    box.sync(budget=3)
    assert (box.sync(budget=3, pins=[7, 0]), box.state) == ([7, 0], "pss----p")
    assert box.shortfall.quota.span == 3 * SIZE
    assert (box.sync(budget=3, pins=[], unavailable="Away."), box.state) == ([], "pss----p")
    assert (box.sync(budget=3, pins=[]), box.state) == ([3, 4, 5], "ssssss--")


async def test_pins_beyond_the_budget_are_left_out_and_the_user_can_be_told(box):
    assert (box.sync(budget=2, pins=[5, 6, 7]), box.state) == ([5, 6], "-----pp-")
    assert box.shortfall.wanted_bytes < box.shortfall.offered_bytes


async def test_departed_segments_go_after_a_day_and_never_in_doubt(box, monkeypatch):
    monkeypatch.setattr(tidying, "_MOST_TIMED", 3)
    box.sync(whole=2)
    for listed, unavailable in (LIBRARY[4:], "Away."), ([], ""):
        box.sync(listed=LIBRARY[4:])
        box.let_a_day_pass()
        box.sync(listed=listed, unavailable=unavailable)
        assert box.state == "ttssssss"
    for gone in 0, 3, 3, 4:
        box.sync(listed=LIBRARY[4:])
        assert box.state.count("-") == gone
        box.let_a_day_pass()


async def test_a_lower_budget_frees_nothing_for_a_day(box):
    box.sync(whole=2)
    box.sync(budget=1)
    assert box.state == "ttssssss"
    box.let_a_day_pass()
    assert (box.sync(budget=1), box.state) == ([], "ss------")
