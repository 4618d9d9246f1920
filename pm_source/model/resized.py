"""A prior on nodal values whose size varies from node to node."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from scipy import sparse

from pm_source.checks import Array
from pm_source.linalg import Matrix
from pm_source.model.covariance import Covariance
from pm_source.model.densities import Tensor
from pm_source.model.terms import Family, Review


class Resized(Family):
    """The values of `base`, each times its entry of `sizes`."""

    def __init__(self, base: Family, sizes: Array) -> None:
        self.base, self._sizes = base, sizes
        self.scale, self.scale_name, self.shapes = base.scale, base.scale_name, base.shapes

    def covariance(self, shapes: Sequence[float]) -> Covariance:
        return _Resized(self.base.covariance(shapes), self._sizes)

    def root_expression(self, shapes: Sequence[Tensor]) -> Tensor:
        return self._sizes[:, None] * self.base.root_expression(shapes)

    def review(self, shapes: Sequence[float], signal: Array) -> Review:
        return self.base.review(shapes, signal * self._sizes)


@dataclass(frozen=True, eq=False)
class _Resized(Covariance):
    base: Covariance
    sizes: Array

    def apply(self, rows: Array) -> Array:
        return self.base.apply(rows * self.sizes) * self.sizes

    def variance(self, rows: Matrix) -> Array:
        return self.base.variance(rows @ sparse.diags_array(self.sizes, format="csr"))

    def draw(self, rng: np.random.Generator, count: int) -> Array:
        return self.base.draw(rng, count) * self.sizes

    def root(self) -> Array:
        return self.sizes[:, None] * self.base.root()

    def release(self) -> None:
        self.base.release()
