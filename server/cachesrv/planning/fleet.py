"""The load that a fleet puts on its link, when each box holds the ranked list in three tiers.

The top of the list is held whole and costs nothing, the next part is held as shares and is sent
in rounds, and the tail is sent to each site that wants it. A round serves one site of each column,
so a column whose sites want j coded segments takes part in j rounds. The coded load is then the
sum, over j, of what a round costs for the columns that want at least j. With no shares, this is a
web server at each site that holds the top files whole.
"""

from abc import ABC, abstractmethod
from collections.abc import Sequence
from copy import copy
from functools import lru_cache
from math import ceil, log
from typing import NamedTuple, Self

import numpy as np
from numpy.typing import ArrayLike

from cachesrv.planning.demand import Site
from cachesrv.planning.forecast import MULTICAST_OVERHEAD
from codedcache.schemes.load import Floats, loads
from codedcache.schemes.plan import Plan
from codedcache.segments import DEFAULT_KEEP_BYTES
from codedcache.wire.messages import TCP_OVERHEAD

ROUND_FULLNESS = 0.9
"""Deadlines keep some sites out of a round that they could have joined. This is an allowance."""

# Sites whose viewers and disks differ by less than these factors are modelled as one kind, which
# saves time.
_VIEWERS_STEP, _DISK_STEP = 1.3, 1.1
# The chances at which a round's cost is tabulated. They are dense near 0, where it is steep.
_CHANCES = np.linspace(0, 1, 65) ** 2
# A column's demand is followed to this many standard deviations above its mean.
_DEVIATIONS = 6
# A demand that reaches further than this many units is near enough to a normal distribution.
_MOST_POINTS = 64
# With this factor, the logistic function is within 0.01 of the normal distribution's.
_LOGISTIC_SCALE = 1.702
_ENDLESS_TRIALS = 1e9  # They make a binomial distribution a Poisson distribution.
_TINY = 1e-12


class RankedFiles(NamedTuple):
    """A library in the order in which it is cached, with each file's chance of being picked."""

    sizes: Floats
    chances: Floats

    @classmethod
    def of(cls, sizes: ArrayLike, weights: ArrayLike) -> Self:
        chances = np.asarray(weights, dtype=np.float64)
        return cls(np.asarray(sizes, dtype=np.float64), chances / max(chances.sum(), _TINY))


class Coding(NamedTuple):
    """What the model needs of a plan."""

    share: float
    costs: tuple[float, ...]  # The segments' worth that a round sends, by its columns, from 0.

    @classmethod
    def of(cls, plan: Plan) -> Self:
        return cls(float(plan.cache), tuple(loads(plan).tolist()))


class FleetLoad(ABC):
    """One fleet's demand, and the load that it makes for any plan and any whole tier.

    The planner and the forecast ask it. Making one takes time in proportion to the library, and
    a question then does not. `budget` is the disk, in bytes, that sets the bottom line.
    """

    def __init__(self, files: RankedFiles, sites: Sequence[Site], budget: float) -> None:
        self.budget = budget
        self._ends = _running_total(files.sizes)
        self._kind_of, self._viewers, extra_disks = _similar_sites(sites, budget)
        self._extra_disks = extra_disks[:, None]
        self._counts = np.bincount(self._kind_of)
        self._seat([at if x.column is None else x.column for at, x in enumerate(sites)])

    def in_columns(self, columns: Sequence[int]) -> Self:
        """The same fleet with its sites in these columns."""
        seated = copy(self)
        seated._seat(columns)
        return seated

    @property
    def viewers(self) -> float:
        return float(self._counts @ self._viewers)

    @abstractmethod
    def uncached(self) -> float:
        """The payload if every viewer is served from the server."""

    def top_files_whole(self) -> float:
        """On the wire, if each box spends its disk on whole files and gets the rest by HTTP."""
        wanted = self._wanted(self.budget + self._extra_disks, np.inf)
        return float((self._counts @ wanted)[0]) * TCP_OVERHEAD

    def three_tiers(self, coding: Coding, whole_bytes: ArrayLike) -> Floats:
        """On the wire, for each of these sizes of the whole tier."""
        return self.payload(coding, whole_bytes, ROUND_FULLNESS) * MULTICAST_OVERHEAD

    def payload(self, coding: Coding, whole_bytes: ArrayLike, fullness: float = 1) -> Floats:
        """Without headers, and by default with perfect rounds."""
        start, stop = self._shared_part(coding.share, whole_bytes)
        coded_demand = self._wanted(start, stop)
        # The server sends a round uncoded if that is smaller.
        uncoded = self._counts @ coded_demand * (1 - coding.share)
        coded = self._coded(coding, self._columns @ coded_demand, start.min(0), stop.max(0))
        tail = self._counts @ self._wanted(stop, np.inf)
        total: Floats = tail + np.minimum(coded / fullness, uncoded)
        return total

    def coded_demands(self, share: float, whole_bytes: float) -> Floats:
        """For each site, what a viewer there wants of the files that it holds as shares."""
        wanted = self._wanted(*self._shared_part(share, whole_bytes))[:, 0]
        per_viewer: Floats = (wanted / np.maximum(self._viewers, _TINY))[self._kind_of]
        return per_viewer

    @abstractmethod
    def _wanted(self, start: Floats, stop: Floats | float) -> Floats:
        """By kind and line, what one site wants of the files between these bytes from the top."""

    @abstractmethod
    def _coded(self, coding: Coding, demands: Floats, start: Floats, stop: Floats) -> Floats:
        """What perfect rounds send, if the columns want this much of the files in that range."""

    def _seat(self, columns: Sequence[int]) -> None:
        """Counts each kind of site in each column. Columns that are alike are modelled once."""
        kinds = len(self._counts)
        cells = np.asarray(columns) * kinds + self._kind_of
        counts = np.bincount(cells, minlength=(max(columns) + 1) * kinds).reshape(-1, kinds)
        in_use = counts[counts @ self._viewers > 0]
        self._columns, self._column_counts = np.unique(in_use, axis=0, return_counts=True)

    def _shared_part(self, share: float, whole_bytes: ArrayLike) -> tuple[Floats, Floats]:
        """By kind and line, where a site's shares begin and end, as in RankedSegments.for_disk."""
        line = np.atleast_1d(np.asarray(whole_bytes, dtype=np.float64))
        bottom = np.minimum(line + (self.budget - line) / share if share else line, self._ends[-1])
        disks, is_base = self.budget + self._extra_disks, self._extra_disks == 0
        start = np.where(is_base, line, (disks - share * bottom) / max(1 - share, _TINY))
        only_whole = ~is_base & ((start < 0) | (start >= bottom) | (bottom <= line))
        return np.where(only_whole, disks, start), np.where(only_whole, disks, bottom)

    def _between(self, totals: Floats, start: Floats, stop: Floats | float) -> Floats:
        """The part of a running total over the files that lies between two lines."""
        part: Floats = np.interp(stop, self._ends, totals) - np.interp(start, self._ends, totals)
        return np.maximum(part, 0)

    def _rounds(self, coding: Coding, means: Floats, trials: Floats | float) -> Floats:
        """The cost of all the rounds, if each column's demand is binomial, in its units.

        The columns in round j are taken as binomial too, with their true mean and variance.
        """
        more_than, step = _tails(means, trials)
        mean = np.tensordot(self._column_counts, more_than, 1)
        squares = np.tensordot(self._column_counts, more_than**2, 1)
        table = _round_costs(coding.costs, int(self._column_counts.sum()))
        chance = squares / np.maximum(mean, _TINY)
        row = np.clip(mean / np.maximum(chance, _TINY), 0, len(table) - 1)
        column = np.interp(chance, _CHANCES, np.arange(len(_CHANCES)))
        cost: Floats = step * _interpolate(table, row, column).sum(axis=1)
        return cost


class SteadyLoad(FleetLoad):
    """In streams, while viewers come and go at random and no two of them share any bytes."""

    def __init__(self, files: RankedFiles, sites: Sequence[Site], budget: float) -> None:
        super().__init__(files, sites, budget)
        # At one bit rate, a file holds its viewer for a time in proportion to its size.
        watched = _running_total(files.chances * files.sizes)
        self._watched = watched / max(watched[-1], _TINY)

    def uncached(self) -> float:
        return self.viewers

    def _wanted(self, start: Floats, stop: Floats | float) -> Floats:
        wanted: Floats = self._viewers[:, None] * self._between(self._watched, start, stop)
        return wanted

    def _coded(self, coding: Coding, demands: Floats, start: Floats, stop: Floats) -> Floats:
        return self._rounds(coding, demands, _ENDLESS_TRIALS)


class ViewingLoad(FleetLoad):
    """In bytes, when every viewer watches one file and a box fetches each file only once."""

    def __init__(self, files: RankedFiles, sites: Sequence[Site], budget: float) -> None:
        super().__init__(files, sites, budget)
        self._squares = _running_total(files.chances * files.sizes**2)
        self._picked = _running_total(files.chances * files.sizes)
        self._fetched = {
            each: _running_total((1 - (1 - files.chances) ** each) * files.sizes)
            for each in set(self._viewers.tolist())
        }

    def uncached(self) -> float:
        return float(self._picked[-1]) * self.viewers

    def _wanted(self, start: Floats, stop: Floats | float) -> Floats:
        wanted, stops = np.empty(start.shape), np.broadcast_to(stop, start.shape)
        for viewers, fetched in self._fetched.items():
            kinds = self._viewers == viewers
            wanted[kinds] = self._between(fetched, start[kinds], stops[kinds])
        return wanted

    def _coded(self, coding: Coding, demands: Floats, start: Floats, stop: Floats) -> Floats:
        # Files of unequal size are taken as fewer files of one size, which is chosen so that a
        # column's demand keeps its mean and its variance.
        picked = np.maximum(self._between(self._picked, start, stop), _TINY)
        unit = np.maximum(self._between(self._squares, start, stop) / picked, 1)
        trials = np.ceil(self._columns @ self._viewers - _TINY)[:, None]
        cost: Floats = unit * self._rounds(coding, demands / unit, trials)
        return cost


def load_model(files: RankedFiles, sites: Sequence[Site]) -> type[SteadyLoad | ViewingLoad]:
    """Viewers of one file share its bytes only if a box can keep all that they are watching."""
    watched_bytes = max(site.viewers for site in sites) * float(files.chances @ files.sizes)
    return ViewingLoad if watched_bytes <= DEFAULT_KEEP_BYTES else SteadyLoad


def _similar_sites(sites: Sequence[Site], budget: float) -> tuple[list[int], Floats, Floats]:
    """Each site's kind, and each kind's mean viewers and mean extra disk."""
    viewers, extra_disks = np.array([site[:2] for site in sites], np.float64).T
    sizes = np.round(np.log(np.maximum(viewers, _TINY)) / log(_VIEWERS_STEP))
    disks = np.round(np.log(np.maximum(budget + extra_disks, 1)) / log(_DISK_STEP))
    keys = np.stack((sizes, disks, np.sign(extra_disks)), axis=1)
    _, examples, kinds = np.unique(keys, axis=0, return_index=True, return_inverse=True)
    kinds, size_of = kinds.ravel(), np.unique(sizes, return_inverse=True)[1]
    mean_viewers = np.bincount(size_of, viewers) / np.bincount(size_of)
    mean_disks = np.bincount(kinds, extra_disks) / np.bincount(kinds)
    return kinds.tolist(), mean_viewers[size_of[examples]], mean_disks


def _running_total(values: Floats) -> Floats:
    return np.concatenate(([0.0], np.cumsum(values)))


def _tails(means: Floats, trials: Floats | float) -> tuple[Floats, float]:
    """For each binomial distribution, the chance of more than j, and the step from j to j."""
    n, mean = np.asarray(trials)[..., None], means[..., None]
    p = np.clip(mean / n, _TINY**2, 1 - _TINY)
    deviation = np.sqrt(n * p * (1 - p))
    most = ceil(np.minimum(n, mean + _DEVIATIONS * (deviation + 1)).max())
    if most > _MOST_POINTS:
        step = most / _MOST_POINTS
        above = (mean - step * (np.arange(_MOST_POINTS) + 0.5)) / np.maximum(deviation, _TINY)
        return (1 + np.tanh(_LOGISTIC_SCALE * above / 2)) / 2, step
    j = np.arange(most + 1)
    factors = np.where(j > 0, np.maximum(n - j + 1, 1) / np.maximum(j, 1), 1)
    logs = np.cumsum(np.log(factors), axis=-1) + j * np.log(p) + np.maximum(n - j, 0) * np.log1p(-p)
    return np.maximum(1 - np.cumsum(np.exp(logs) * (j <= n), axis=-1), 0), 1


@lru_cache(4)
def _round_costs(costs: tuple[float, ...], sites: int) -> Floats:
    """The mean cost of a round, by how many columns may join it and by each one's chance to."""
    # Sites past the plan's K are twins of the others, and are served in further passes.
    passes, rest = np.divmod(np.arange(sites + 1), len(costs) - 1)
    row = np.tile(passes * costs[-1] + np.array(costs)[rest], (len(_CHANCES), 1))
    table = [row[:, 0]]
    for _ in range(sites):  # De Casteljau's algorithm, whose step n gives the mean for n sites.
        row = row[:, :-1] + _CHANCES[:, None] * np.diff(row)
        table.append(row[:, 0])
    return np.array(table)


def _interpolate(table: Floats, row: Floats, column: Floats) -> Floats:
    """Bilinear interpolation at these fractional indices."""
    i = np.minimum(row.astype(np.intp), len(table) - 2)
    j = np.minimum(column.astype(np.intp), table.shape[1] - 2)
    upper, lower = (
        table[at, j] + (column - j) * (table[at, j + 1] - table[at, j]) for at in (i, i + 1)
    )
    value: Floats = upper + (row - i) * (lower - upper)
    return value
