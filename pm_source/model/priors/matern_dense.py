"""The Matérn covariance on a mesh small enough for a nodes × nodes matrix."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy.spatial.distance import cdist

from pm_source.checks import Array
from pm_source.linalg import semidefinite_root
from pm_source.model.covariance import EntrywiseCovariance
from pm_source.model.priors.matern_kernel import correlation

_ROOT_TOLERANCE = 1e-12  # the variance that a root may leave out at any node
_BLOCK = 64  # rows, which stay in the cache


@dataclass(frozen=True, eq=False)
class DenseMatern(EntrywiseCovariance):
    nodes: Array
    nu: float
    length: float

    @cached_property
    def _scaled(self) -> Array:
        return (self.nodes - self.nodes[0]) / self.length

    @cached_property
    def _matrix(self) -> Array:
        scaled = self._scaled
        matrix = np.empty((len(scaled),) * 2)
        for start in range(0, len(scaled), _BLOCK):
            rows = slice(start, start + _BLOCK)
            matrix[rows, start:] = correlation(self.nu, cdist(scaled[rows], scaled[start:]))
            matrix[start:, rows] = matrix[rows, start:].T
        return matrix

    @cached_property
    def _root(self) -> Array:
        return semidefinite_root(self._matrix, _ROOT_TOLERANCE)

    def apply(self, rows: Array) -> Array:
        used = np.flatnonzero(rows.any(axis=0))
        if 3 * len(used) > len(self.nodes):
            return rows @ self._matrix
        # Readings of the field itself touch few nodes, and need only their rows.
        if "_matrix" in vars(self):
            return rows[:, used] @ self._matrix[used]
        part = np.empty((len(used), len(self.nodes)))
        for start in range(0, len(used), _BLOCK):
            near = self._scaled[used[start : start + _BLOCK]]
            part[start : start + _BLOCK] = correlation(self.nu, cdist(near, self._scaled))
        return rows[:, used] @ part

    def entries(self, rows: Array, columns: Array) -> Array:
        distance = np.linalg.norm(self.nodes[rows] - self.nodes[columns], axis=1)
        return correlation(self.nu, distance / self.length)

    def draw(self, rng: np.random.Generator, count: int) -> Array:
        return rng.standard_normal((count, self._root.shape[1])) @ self._root.T

    def root(self) -> Array:
        return self._root

    def release(self) -> None:
        for name in ("_matrix", "_root"):
            vars(self).pop(name, None)
