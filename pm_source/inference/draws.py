"""A posterior known by its draws."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from pm_source import limits
from pm_source.checks import Array
from pm_source.inference.estimate import Estimate, from_draws


@dataclass(frozen=True, eq=False)
class Draws:
    """Every array starts with the axes (chain, draw). It answers as `ClosedForm` does."""

    coefficients: Array
    boundary: Array
    scalars: dict[str, Array]
    stats: dict[str, Array]

    @classmethod
    def laid_out(
        cls,
        shape: tuple[int, ...],
        coefficients: Array,
        beta: Array,
        scalars: dict[str, Array],
        stats: dict[str, Array] | None = None,
    ) -> "Draws":
        return cls(
            coefficients.reshape(*shape, coefficients.shape[-1]),
            beta.reshape(*shape, beta.shape[-1]),
            scalars,
            stats or {},
        )

    @property
    def shape(self) -> tuple[int, int]:
        return self.coefficients.shape[0], self.coefficients.shape[1]

    @property
    def count(self) -> int:
        return self.shape[0] * self.shape[1]

    @property
    def width(self) -> int:
        return 3 * self.count

    def flat(self) -> tuple[Array, Array]:
        """The coefficients and `w`, one row a draw."""
        beta = self.boundary.reshape(self.count, self.boundary.shape[-1])
        return self.coefficients.reshape(self.count, -1), np.column_stack(
            [np.ones(len(beta)), beta]
        )

    def values(self, rows: Any, extra: Array) -> Array:
        """Of linear functionals: one row each, one column a draw."""
        coefficients, w = self.flat()
        if hasattr(rows, "indices"):
            used = np.unique(rows.indices)
            rows, coefficients = rows[:, used], coefficients[:, used]
        return rows @ coefficients.T + extra @ w.T

    def estimate(self, rows: Any, extra: Array, prob: float) -> Estimate:
        return from_draws(self.values(rows, extra), prob)

    def mean(self) -> tuple[Array, Array]:
        coefficients, w = self.flat()
        return coefficients.mean(axis=0), w.mean(axis=0)

    def cross_covariance(self, rows: Array, extra: Array) -> tuple[Array, Array]:
        coefficients, w = self.flat()
        values = self.values(rows, extra)
        values = (values - values.mean(axis=1, keepdims=True)) / (self.count - 1)
        return values @ coefficients, values @ w


def thinning(chains: int, draws: int, size: int) -> int:
    """Keep one draw in this many, for `size` coefficients to stay within the budget."""
    affordable = max(limits.DRAW_BYTES // (8 * size * chains), 4)
    return -(-draws // affordable)
