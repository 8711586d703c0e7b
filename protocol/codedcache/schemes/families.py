"""Every family that a plan can name. Among equal plans the planner takes the earlier family."""

from codedcache.schemes.bounded import Bounded
from codedcache.schemes.family import Family
from codedcache.schemes.mn import MN
from codedcache.schemes.uncoded import Uncoded
from codedcache.schemes.yan import Yan

_ALL: tuple[type[Family], ...] = (Bounded, MN, Yan, Uncoded)
FAMILIES = {family.name: family for family in _ALL}
