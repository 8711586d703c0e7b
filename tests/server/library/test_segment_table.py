from operator import itemgetter

import numpy as np
from hypothesis import given
from hypothesis import strategies as st

from cachesrv import in_steps
from cachesrv.library.segment_table import FileLocation, SegmentTable
from codedcache.segments import cut, digest, set_digest

SEGMENT_BYTES = 7


def _id(size, variant, alike):
    """If `alike`, many ids have the same first bytes, and all end in zeros."""
    own = digest(bytes([size, variant]))
    return bytes([size % 2]) * 8 + own[:20] + bytes(4) if alike else own


@given(st.lists(st.tuples(st.integers(0, 40), st.integers(0, 2), st.booleans())), st.booleans())
def test_the_table_is_what_a_dict_of_every_segment_would_be(files, alike):
    names, ids, expected = [b"%03d" % at for at in range(len(files))], [], {}
    for name, (size, variant, served) in zip(names, files, strict=True):
        offset = 0
        ids.append([_id(part, variant, alike) for part in cut(size, SEGMENT_BYTES)])
        for segment_id, part in zip(ids[-1], cut(size, SEGMENT_BYTES), strict=True):
            expected.setdefault(segment_id, []).append((served, FileLocation(name, offset, part)))
            offset += part
    table = SegmentTable(
        names,
        [size for size, _, _ in files],
        b"".join(x for each in ids for x in each),
        [served for _, _, served in files],
        SEGMENT_BYTES,
    )
    assert list(table) == sorted(expected)
    for segment_id, copies in expected.items():
        assert (any(served for served, _ in copies), table[segment_id]) in copies
    asked = [_id(size, variant, alike) for size in range(9) for variant in range(4)]
    numbers = [sorted(expected).index(x) if x in expected else -1 for x in asked]
    assert table.numbers(b"".join(asked)).tolist() == list(map(table.number, asked)) == numbers
    backwards = table.ids(table.numbers_of_files(reversed(names))).tolist()
    assert backwards == [x for each in reversed(ids) for x in each]
    assert table.set_digest(np.arange(len(table)) % 2 == 0) == set_digest(sorted(expected)[::2])


def test_sorting_in_steps_is_sorting_and_is_stable(monkeypatch):
    monkeypatch.setattr(in_steps, "_STEP", 3)
    for count in range(30):
        items = [(7 * at % 5, -at) for at in range(count)]
        assert in_steps.sorted_in_steps(items, itemgetter(0)) == sorted(items, key=itemgetter(0))
