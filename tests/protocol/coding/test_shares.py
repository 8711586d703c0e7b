import numpy as np
from hypothesis import given, settings
from hypothesis import strategies as st

from codedcache.coding import packets
from codedcache.coding.shares import check_of, plan_shares
from codedcache.schemes.array import STAR
from codedcache.segments import SHORT_ID_BYTES
from coding.coding_support import engine_for, library
from schemes.scheme_strategies import plans


@settings(deadline=None)
@given(plans(), st.data())
def test_each_lacked_row_goes_out_once_and_each_client_gets_its_share(plan, source):
    engine = engine_for(plan)
    data = library(source.draw(st.lists(st.integers(1, 4 * plan.F), min_size=1, max_size=4)))
    bundle = st.lists(st.sampled_from(list(data)), min_size=1, unique=True)
    bundles = source.draw(st.dictionaries(st.integers(0, plan.K - 1), bundle, min_size=1))
    code = plan_shares(engine, bundles)
    stream = np.frombuffer(code.encode(data.__getitem__), np.uint8)

    lacked = 0
    for segment in data:
        columns = [column for column, wanted in bundles.items() if segment in wanted]
        row_of_byte = np.arange(segment.size) // -(-segment.size // plan.F)
        lacked += (engine.array.cells[np.ix_(row_of_byte, columns)] == STAR).any(axis=1).sum()
    assert len(stream) == code.size == lacked

    for column in bundles:
        needed = code.needed(column, 5).repeat(5)[: code.size]
        received = np.where(needed, stream, ~stream).tobytes()
        segments = code.segments_for(column)
        own = [bytes(packets.choose(data[s], plan.F, engine.cached(column))) for s in segments]
        assert set(segments) == set(bundles[column])
        assert list(map(bytes, code.decode(column, received))) == own
        check = check_of(zip((s.id for s in segments), own, strict=True))
        assert code.check(column, received) == check
        assert (code.check(column, (~stream).tobytes()) != check) == any(own)

        asked = list(zip((s.id for s in segments), own, strict=True))[1:]
        assert code.check(column, received, segments[:1]) == check_of(asked)
        unasked = [(s.id[:SHORT_ID_BYTES], own[0]) for s in segments[:1]]
        assert code.check(column, received, segments[:1], False) == check_of(unasked + asked)
