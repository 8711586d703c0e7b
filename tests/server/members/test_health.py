import json

from hypothesis import given
from hypothesis import strategies as st

from cachesrv.members.health import Health
from codedcache.wire.messages import BoxReport, PinReport

COUNTS = st.integers(0, (1 << 63) - 1)
REPORTS = st.builds(
    BoxReport,
    st.text(),
    st.text(),
    COUNTS,
    st.lists(st.binary(), max_size=3).map(tuple),
    st.lists(st.builds(PinReport, st.binary(), st.text()), max_size=3).map(tuple),
    st.text(min_size=1),
    st.integers(-(1 << 63), (1 << 64) - 1),
    *(COUNTS, COUNTS, COUNTS, st.text(), COUNTS),
)


@given(REPORTS)
def test_any_report_outlasts_a_restart(report):
    health = Health(None)
    health.on_report(3, report, 1.8e9)
    health.update(3, placed=0.5, transport="tcp")
    assert Health(json.loads(json.dumps(health.to_record())))[3] == health[3]
    assert abs(health[3].clock_error) < 1 << 62


def test_a_damaged_entry_costs_only_itself():
    health = Health(None)
    health.update(1, placed=1.0)
    entries = health.to_record()["machines"] | {"2": {"report": 7}, "x": {}, "4": []}
    assert Health({"machines": entries}).to_record() == health.to_record()
