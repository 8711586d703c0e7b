"""The ranked list, its pages for released clients, and who holds what of it."""

import asyncio
import random
from fractions import Fraction
from types import SimpleNamespace

import numpy as np
import pytest

from cachesrv.legacy import inventory
from cachesrv.library.catalogue import Catalogue, FileEntry
from cachesrv.placement import holdings as holdings_module
from cachesrv.placement.holdings import Holdings
from cachesrv.placement.ranked_list import RankedList
from codedcache.lists.ranked import ranked_leaves, records_of
from codedcache.segments import Segment, digest, set_digest


def _segment(number):
    return Segment(digest(b"%d" % number), 1 + number % 90)


def _ranked(numbers, budget=None):
    """Each number is a file of one segment."""
    files = {
        b"%d" % number: FileEntry(SimpleNamespace(size=_segment(number).size), _segment(number).id)
        for number in numbers
    }
    catalogue = Catalogue(files, set(), 100)
    ranks = catalogue.locations.numbers_of_files(b"%d" % number for number in numbers)
    return RankedList(catalogue, ranks, Fraction(1, 2), budget)


def _prefix(numbers, size):
    segments = [_segment(number) for number in numbers]
    return [s for at, s in enumerate(segments) if sum(x.size for x in segments[: at + 1]) <= size]


def test_a_segment_takes_its_highest_rank_and_the_budget_cuts_the_list():
    ranked = _ranked([29, 9, 29, 19, 0], budget=25)
    assert [ranked.position(_segment(n).id) for n in (29, 9, 19, 0, 1)] == [0, 1, 2, 3, -1]
    assert (ranked.prefix_length, ranked.prefix_bytes) == (2, 40)
    assert ranked.prefix_digest == set_digest([_segment(29).id, _segment(9).id])


@pytest.mark.parametrize("at_once", [257, 300, 1000, 3000])
def test_a_list_that_is_built_in_parts_has_the_same_leaves(monkeypatch, at_once):
    monkeypatch.setattr("cachesrv.placement.ranked_list._COPIED_AT_ONCE", at_once)
    tree = _ranked(range(3000)).tree
    whole = ranked_leaves(records_of(map(_segment, range(3000))))
    assert [tree.blocks[name] for name in tree.leaves] == list(whole)


@pytest.mark.parametrize("seed", range(5))
def test_released_clients_follow_any_list(seed):
    chance, numbers, known, earlier = random.Random(seed), [], [], None
    for step in range(12):
        at, new = chance.randint(0, len(numbers)), chance.choice([0, 1, 1500])
        numbers[at : at + chance.choice([0, 1, 3000])] = range(2000 * step, 2000 * step + new)
        ranked = _ranked(numbers, budget=500)
        last = inventory.last_page(ranked.summary(0, same=False), ranked.version)
        *pages, summary = inventory.changed_pages(ranked.tree, earlier, last)
        middle = [segment for page in pages for segment in page.segments]
        known = known[: summary.head] + middle + known[len(known) - summary.tail :]
        assert known == list(map(_segment, numbers))
        assert len(middle) < new + 600
        pages = inventory.prefix_pages(ranked.tree, ranked.prefix_length, last)
        assert [s for page in pages for s in page.segments] == _prefix(numbers[:200], 1000)
        earlier = ranked.tree


@pytest.mark.parametrize("seed", range(10))
async def test_the_running_sums_are_what_counting_afresh_gives(seed, monkeypatch):
    monkeypatch.setattr(holdings_module, "_GROUP", 4)
    chance, clients, numbers = random.Random(seed), (0, 7, 19), []
    holdings = Holdings(_ranked(numbers))
    held, quotas = {client: set() for client in clients}, dict.fromkeys(clients, -1)
    for _ in range(60):
        client, following = chance.choice(clients), None
        if chance.random() < 0.3:  # The next report comes while the list is being replaced.
            numbers = chance.sample(range(40), chance.choice([0, 1, 30, 35]))
            following = asyncio.create_task(holdings.follow(_ranked(numbers, budget=250)))
            await asyncio.sleep(0)
        match chance.randrange(6):
            case 0:
                holdings.forget(client)
                held[client], quotas[client] = set(), -1
            case 1:
                quotas[client] = chance.choice([-1, 0, 200, 1 << 62])
                holdings.set_quota(client, quotas[client])
            case 2 if not following:
                bits = [chance.random() < 0.7 for _ in numbers[3:]]
                holdings.set_range(client, 3, np.array(bits, bool))
                held[client] -= set(numbers[3:])
                held[client] |= {n for n, bit in zip(numbers[3:], bits, strict=True) if bit}
            case _:
                some, present = chance.choices(range(40), k=15), chance.random() < 0.7
                holdings.set(client, b"".join(_segment(n).id for n in some), present)
                held[client] = held[client] | set(some) if present else held[client] - set(some)
        if following:
            await following
        for each in clients:
            held[each] &= set(numbers)
            wanted = _prefix(numbers, 500 if quotas[each] < 0 else min(500, quotas[each]))
            size = sum(s.size for s in wanted if s in map(_segment, held[each]))
            assert holdings.count(each) == len(held[each])
            total = sum(s.size for s in wanted)
            assert holdings.placed(each) == (size / total if total else not _prefix(numbers, 500))
            for number in range(0, 40, 3):
                segment = _segment(number)
                assert holdings.should_hold(each, segment.id) == (segment in wanted)
                assert holdings.holds(each, segment.id) == (number in held[each])
                assert bool(holdings.holders(segment.id, [each])) == (number in held[each])
