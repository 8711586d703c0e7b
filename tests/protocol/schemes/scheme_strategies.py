"""Random small plans that use every family and operation."""

from hypothesis import assume, settings
from hypothesis import strategies as st

from codedcache.schemes.compose import Groups, Layer
from codedcache.schemes.families import FAMILIES
from codedcache.schemes.plan import Plan
from codedcache.schemes.rotation import Rotation

repeatable = settings(derandomize=True, deadline=None, max_examples=200, database=None)


@st.composite
def plans(draw, families=None):
    pools = [list(FAMILIES[name].candidates(7, 30)) for name in families or FAMILIES]
    bases = [base for pool in pools for base in pool]
    K = draw(st.integers(1, 12))

    def groups(clients):
        usable = [[x for x in pool if -clients % x.K <= x.spare] for pool in pools]
        if not families:
            usable.append(list(Rotation.of(bases, clients, 60)))
        pool = draw(st.sampled_from([pool for pool in usable if pool]))
        return Groups(draw(st.sampled_from(pool)), clients)

    def layer():
        left = draw(st.integers(1, K))
        parts = tuple(groups(clients) for clients in (left, K - left) if clients)
        return Layer(parts, draw(st.integers(1, 2)))

    layers = tuple(layer() for _ in range(draw(st.integers(1, 2))))
    assume(sum(each.F for each in layers) <= 1000)
    return Plan(layers)
