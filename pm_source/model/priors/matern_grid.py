"""The Matérn covariance on a large mesh, with no nodes × nodes matrix.

The field is interpolated, by cubics, from a regular grid, where the kernel is a convolution.
Variance finer than the grid is given back to each node. Nothing here knows of the boundary, so
the error is no larger there.
"""

from dataclasses import dataclass
from functools import cached_property, reduce

import numpy as np
import scipy.fft
from scipy import sparse
from scipy.spatial.distance import cdist

from pm_source import limits, progress
from pm_source.checks import Array
from pm_source.model.covariance import EntrywiseCovariance
from pm_source.model.priors.gaussian_roots import Root, gaussian_root
from pm_source.model.priors.matern_kernel import correlation, gaussian_mixture
from pm_source.threads import in_pieces

_ACROSS_DOMAIN = {1: 4096, 2: 160, 3: 32}
_MOST_POINTS = 2**20


def aligned(nodes: Array) -> Array:
    """The nodes turned to their principal axes, if that at least halves the grid around them.

    Distances stay as they are. The grid around a thin mesh that lies diagonally is mostly empty.
    """
    centred = nodes - nodes.mean(axis=0)
    centred /= (size := np.abs(centred).max())
    axes = np.linalg.eigh(centred.T @ centred)[1][:, ::-1]
    turned = centred @ axes
    if 2 * np.ptp(turned, axis=0).prod() > np.ptp(centred, axis=0).prod():
        return nodes
    return turned * size


def grid_step(nodes: Array, spacing: float, length: float) -> float:
    """Fine beside the length and the domain, but not needlessly finer than the mesh."""
    extent, dim = np.ptp(nodes, axis=0), nodes.shape[1]
    wanted = min(length / 24, extent.max() / _ACROSS_DOMAIN[dim])
    smallest = (np.prod(extent) / _MOST_POINTS) ** (1 / dim)
    return float(max(wanted, min(spacing, length / 6), smallest))


@dataclass(frozen=True, eq=False)
class GridMatern(EntrywiseCovariance):
    nodes: Array
    nu: float
    length: float
    step: float

    def apply(self, rows: Array) -> Array:
        (spectrum, padded), spread, nugget = self._circulant, self._spread, self._nugget
        result = np.empty(rows.shape)

        def convolve(block: slice) -> None:
            values = (spread.T @ rows[block].T).T.reshape(-1, *self._shape)
            # One axis at a time, so that the padding's zeros are never transformed.
            values = scipy.fft.rfft(values, padded[-1])
            for axis in range(1, len(padded)):
                values = scipy.fft.fft(values, padded[axis - 1], axis)
            values *= spectrum
            for axis in range(1, len(padded)):
                values = scipy.fft.ifft(values, axis=axis, overwrite_x=True)
                values = values[(slice(None),) * axis + (slice(self._shape[axis - 1]),)]
            values = scipy.fft.irfft(values, padded[-1])[..., : self._shape[-1]]
            result[block] = self._to_nodes(values) + rows[block] * nugget
            bar.update(len(values))

        with progress.bar("covariance", total=len(rows)) as bar:
            in_pieces(convolve, len(rows), max(int(np.prod(padded)), rows.shape[1]), least=8)
        return result

    def entries(self, rows: Array, columns: Array) -> Array:
        if (rows == columns).all():
            return np.maximum(self._smooth_variance[rows], 1)
        cell, weights = self._stencils
        lags = np.abs((cell[rows] - cell[columns])[..., None] + np.arange(-3, 4))
        mixed = np.zeros(lags.shape)
        for a, b in np.ndindex(4, 4):
            mixed[..., a - b + 3] += weights[rows, :, a] * weights[columns, :, b]
        total, axes = np.zeros(len(rows)), np.arange(len(self._shape))
        for pick in np.ndindex(*[7] * len(axes)):
            total += mixed[:, axes, pick].prod(axis=1) * self._kernel[tuple(lags[:, axes, pick].T)]
        return total + np.where(rows == columns, self._nugget[rows], 0)

    def draw(self, rng: np.random.Generator, count: int) -> Array:
        """As a sum of fields with Gaussian kernels, which factor by axis whatever the length."""
        result = rng.standard_normal((count, len(self.nodes))) * np.sqrt(self._nugget)
        for block in limits.blocks(count, max(int(np.prod(self._shape)), len(self.nodes))):
            values = np.zeros((block.stop - block.start, *self._shape))
            for weight, roots in self._gaussian_parts:
                part = rng.standard_normal((len(values), *[root.rank for root in roots]))
                for root in roots:
                    part = root.apply(part)
                values += np.sqrt(weight) * part
            values += np.sqrt(self._white) * rng.standard_normal(values.shape)
            result[block] += self._to_nodes(values)
        return result

    def root(self) -> Array:
        raise ValueError(
            f"This needs a dense root of the Matérn covariance, which is limited to "
            f"{limits.DENSE_NODES:,} nodes. Use fit(), a coarser mesh, or SeriesPrior."
        )

    def error(self) -> float:
        """The largest error in the correlations of a few nodes, the outermost among them."""
        inner = np.linspace(0, len(self.nodes) - 1, 6).astype(int)
        chosen = np.concatenate([self.nodes.argmin(axis=0), self.nodes.argmax(axis=0), inner])
        units = np.zeros((len(chosen), len(self.nodes)))
        units[np.arange(len(chosen)), chosen] = 1
        exact = correlation(self.nu, cdist(self.nodes[chosen], self.nodes) / self.length)
        return float(np.abs(self.apply(units) - exact).max())

    def _to_nodes(self, values: Array) -> Array:
        return (self._spread @ values.reshape(len(values), -1).T).T

    @cached_property
    def _stencils(self) -> tuple[Array, Array]:
        """Each node's first grid index, and its four Lagrange weights, along each axis."""
        position = (self.nodes - self.nodes.min(axis=0)) / self.step
        cell = np.floor(position + 1e-7).astype(np.int32)
        t = position - cell
        weights = [
            -t * (t - 1) * (t - 2) / 6,
            (t + 1) * (t - 1) * (t - 2) / 2,
            -(t + 1) * t * (t - 2) / 2,
            (t + 1) * t * (t - 1) / 6,
        ]
        return cell, np.stack(weights, axis=-1)

    @cached_property
    def _shape(self) -> tuple[int, ...]:
        return tuple(int(n) + 4 for n in self._stencils[0].max(axis=0))

    @cached_property
    def _spread(self) -> sparse.csr_array:
        cell, weights = self._stencils
        count = len(cell)
        values, index = np.ones((count, 1)), np.zeros((count, 1), dtype=np.int32)
        for axis, size in enumerate(self._shape):
            values = (values[:, :, None] * weights[:, None, axis]).reshape(count, -1)
            along = cell[:, None, [axis]] + np.arange(4, dtype=np.int32)
            index = (index[:, :, None] * size + along).reshape(count, -1)
        starts = np.arange(count + 1, dtype=np.int32) * values.shape[1]
        return sparse.csr_array(
            (values.ravel(), index.ravel(), starts), (count, np.prod(self._shape))
        )

    def _correlation(self, lags: list[Array]) -> Array:
        squares = reduce(np.add.outer, [lag.astype(float) ** 2 for lag in lags])
        return correlation(self.nu, np.sqrt(squares) * (self.step / self.length))

    @cached_property
    def _kernel(self) -> Array:
        return self._correlation([np.arange(size) for size in self._shape])

    @cached_property
    def _circulant(self) -> tuple[Array, list[int]]:
        padded = [scipy.fft.next_fast_len(2 * size - 2, real=True) for size in self._shape]
        lags = [np.minimum(np.arange(size), size - np.arange(size)) for size in padded]
        return scipy.fft.rfftn(self._correlation(lags)).real, padded

    @cached_property
    def _smooth_variance(self) -> Array:
        offsets = np.array(list(np.ndindex(*[4] * len(self._shape))))
        local = correlation(self.nu, cdist(offsets, offsets) * (self.step / self.length))
        weights = self._spread.data.reshape(len(self.nodes), -1)
        return ((weights @ local) * weights).sum(axis=1)

    @cached_property
    def _nugget(self) -> Array:
        return np.maximum(1 - self._smooth_variance, 0)

    @cached_property
    def _mixture(self) -> tuple[Array, Array]:
        weights, rates = gaussian_mixture(self.nu, 0.7, 1e-12)
        return weights, rates * (self.step / self.length) ** 2

    @property
    def _white(self) -> float:
        """The variance of the parts that are uncorrelated between grid points."""
        weights, rates = self._mixture
        return float(weights[rates > 12].sum())

    @cached_property
    def _gaussian_parts(self) -> list[tuple[float, list[Root]]]:
        parts = zip(*self._mixture, strict=True)
        return [(w, [gaussian_root(r, n) for n in self._shape]) for w, r in parts if r <= 12]
