"""How coefficients and boundary unknowns turn into readings."""

from dataclasses import dataclass
from functools import cached_property
from typing import Protocol

import numpy as np
from scipy import sparse

from pm_source.checks import Array

_LEVEL_WIDTH = 1e3  # times the readings' spread: flat in effect, yet proper


class ForwardMap(Protocol):
    @property
    def size(self) -> int: ...

    def solutions(self, coefficients: Array) -> Array: ...

    def rows(self, probes: object) -> Array: ...

    def observe(self, probes: sparse.csr_array, coefficients: Array) -> Array: ...


@dataclass(frozen=True, eq=False)
class Observation:
    """`readings = probes @ (solutions(coefficients) + background @ w) + sigma * noise / weights`.

    `w` is 1 followed by the boundary unknowns. The last `levels` of those are the free levels of
    `u`, each with a balance to keep: `totals @ coefficients + inflows @ w = 0`.
    """

    forward: ForwardMap
    probes: sparse.csr_array
    weights: Array
    background: Array
    totals: Array
    inflows: Array

    @property
    def levels(self) -> int:
        return len(self.totals)

    @property
    def unknowns(self) -> int:
        return self.background.shape[1] - 1

    @cached_property
    def lift(self) -> sparse.csr_array:
        """From a solution to readings of equal noise."""
        return sparse.csr_array(sparse.diags_array(self.weights) @ self.probes)

    def centre(self, values: Array) -> "Centred":
        """Take what is known out of the readings, and set the prior of any free level."""
        left = values - self.probes @ self.background[:, 0]
        stretch, background = np.ones(self.unknowns), self.background
        if self.levels:
            parts = self.probes @ background[:, -self.levels :]
            means = left @ parts / np.maximum(parts.sum(axis=0), 0.5)
            left = left - parts @ means
            stretch[-self.levels :] = _LEVEL_WIDTH * _spread(left, values)
            background = background * np.append(1, stretch)
            background[:, 0] += self.background[:, -self.levels :] @ means
        spread = _spread((left - left.mean()) * self.weights, values * self.weights)
        return Centred(left * self.weights, background, stretch, spread)


@dataclass(frozen=True, eq=False)
class Centred:
    """One data set. Under this `background`, every boundary unknown is standard normal."""

    weighted: Array
    background: Array
    stretch: Array  # of each unknown's column, from the observation's background to this one
    spread: float


def _spread(deviations: Array, values: Array) -> float:
    size, spread = np.sqrt(np.mean(values**2)), np.sqrt(np.mean(deviations**2))
    return float(spread if spread > 1e-13 * size else size or 1.0)
