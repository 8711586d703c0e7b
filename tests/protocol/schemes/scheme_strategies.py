"""Random small plans that use every family and operation."""

from hypothesis import assume, settings
from hypothesis import strategies as st

from codedcache.schemes.compose import Groups, Layer
from codedcache.schemes.families import FAMILIES
from codedcache.schemes.plan import Plan

repeatable = settings(derandomize=True, deadline=None, max_examples=200, database=None)


@st.composite
def plans(draw, families=tuple(FAMILIES)):
    pools = [list(FAMILIES[name].candidates(7, 30)) for name in families]
    K = draw(st.integers(1, 12))

    def groups(clients):
        usable = [[x for x in pool if -clients % x.K <= x.spare] for pool in pools]
        pool = draw(st.sampled_from([pool for pool in usable if pool]))
        return Groups(draw(st.sampled_from(pool)), clients)

    def layer():
        left = draw(st.integers(1, K))
        parts = tuple(groups(clients) for clients in (left, K - left) if clients)
        return Layer(parts, draw(st.integers(1, 2)))

    layers = tuple(layer() for _ in range(draw(st.integers(1, 2))))
    assume(sum(each.F for each in layers) <= 1000)
    return Plan(layers)
