"""The mean of some trials, with its 95% confidence interval by Student's t."""

from collections.abc import Sequence
from functools import cache
from math import exp, lgamma, pi, sqrt
from statistics import fmean, stdev
from typing import NamedTuple

import numpy as np


class Estimate(NamedTuple):
    mean: float
    margin: float | None  # Half the interval's width. One trial gives none.

    def __str__(self) -> str:
        return f"{self.mean:.3f}" + ("" if self.margin is None else f" ± {self.margin:.3f}")


def estimate(values: Sequence[float]) -> Estimate:
    count = len(values)
    margin = _student_t(count - 1) * stdev(values) / sqrt(count) if count > 1 else None
    return Estimate(fmean(values), margin)


@cache
def _student_t(freedom: int) -> float:
    """The 97.5th percentile, by summing the density. SciPy has it, but is as large as all our
    other dependencies together. The percentile is highest for one degree of freedom, at 12.71."""
    step = 1e-4
    x = np.arange(step / 2, 13, step)
    scale = exp(lgamma((freedom + 1) / 2) - lgamma(freedom / 2)) / sqrt(freedom * pi)
    above_median = np.cumsum(scale * (1 + x**2 / freedom) ** (-(freedom + 1) / 2) * step)
    return float(np.interp(0.475, above_median, x + step / 2))
