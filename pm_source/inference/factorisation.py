"""The one decomposition that serves every method and every data set on the same sensors."""

from functools import cached_property

import numpy as np
import scipy.linalg

from pm_source import limits
from pm_source.checks import Array
from pm_source.inference.compression import Compression
from pm_source.inference.spectrum import Spectrum
from pm_source.model.covariance import Balanced, Covariance

RESOLUTION = 1e-7  # of singular values, relative to the largest, when found from their squares
_BAND = 192


class Factorisation:
    """The SVD of the noise-weighted `G R`, found from `G C G.T` so that `R` is never needed.

    `cross` is `G C`, if that is in hand; it is overwritten. `precise` takes the SVD itself, which
    is slower but resolves readings with almost no noise.
    """

    def __init__(
        self,
        compression: Compression,
        prior: Covariance,
        cross: Array | None = None,
        *,
        precise: bool = False,
    ) -> None:
        self.compression, self.prior, self.covariance = compression, prior, prior
        observation, matrix = compression.observation, compression.matrix
        # With w being 1 and then the thin coefficients, the wide ones have the prior mean
        # w @ offsets: nothing, unless fluxes must be balanced.
        self.offsets: Array | None = None
        shifts = np.column_stack([np.zeros(compression.rank), compression.thin])
        self._balance = np.empty((0, 1 + shifts.shape[1]))
        if len(observation.inflow):
            self.covariance = balanced = Balanced(prior, observation.totals)
            inflows = np.column_stack([observation.inflow, observation.thin_totals])
            self.offsets = -inflows.T @ balanced.carriers
            shifts += matrix @ self.offsets.T
            cross = None if cross is None else balanced.conditioned(matrix, cross)
            if observation.thin_totals.any():
                sds, axes = balanced.spread
                self._balance = np.column_stack([sds, axes.T @ inflows])

        if precise:
            root = self.covariance.root()
            self.basis, singular, right = scipy.linalg.svd(matrix @ root)
            singular = np.append(singular, np.zeros(len(matrix) - len(singular)))
            self.rank = int(np.sum(singular > 1e-13 * singular.max(initial=0)))
            self.directions = right[: self.rank] @ root.T
        else:
            self._cross = compression.times(self.covariance) if cross is None else cross
            squares, basis = scipy.linalg.eigh(_lower_product(self._cross, matrix), driver="evd")
            self.basis, singular = basis[:, ::-1].copy(), np.sqrt(squares[::-1].clip(0))
            self.rank = int(np.sum(singular > RESOLUTION * singular.max(initial=0)))
        singular[self.rank :] = 0
        self.singular, self._shifts = singular, self.basis.T @ shifts

    @cached_property
    def directions(self) -> Array:
        """The coefficients that one unit of each `z` adds, at scale 1."""
        cross = vars(self).pop("_cross")
        weights = (self.basis[:, : self.rank] / self.singular[: self.rank]).T
        for block in limits.blocks(cross.shape[1], len(cross)):  # in place: it can be large
            cross[: self.rank, block] = weights @ cross[:, block]
        return cross[: self.rank]

    def spectrum(self, weighted: Array, thin_root: Array) -> Spectrum:
        """`thin_root` takes standard normal `beta` to the thin terms' coefficients."""
        projected, outside = self.compression.split(weighted)
        balance = np.hstack([self._balance[:, :2], self._balance[:, 2:] @ thin_root])
        return Spectrum(
            singular=self.singular,
            data=self.basis.T @ projected - self._shifts[:, 0],
            nuisance=self._shifts[:, 1:] @ thin_root,
            residual=float(outside @ outside),
            count=len(outside),
            log_weights=float(np.log(self.compression.observation.weights).sum()),
            balance=balance[(balance[:, 0] > 0) | balance[:, 2:].any(axis=1)],
        )

    def coordinates(self, coefficients: Array, rank: int) -> Array:
        """The leading `z` of rows of coefficients that have mean zero and scale 1."""
        weights = self.basis[:, :rank] / self.singular[:rank]
        return np.linalg.multi_dot([coefficients, self.compression.matrix.T, weights])

    def coefficients(
        self, z: Array, thin: Array, scale: Array | float, rng: np.random.Generator
    ) -> Array:
        """Complete draws of the leading `z`. What the readings never see comes from the prior."""
        count, rank = z.shape
        size = self.directions.shape[1]
        result = np.empty((count, size))
        for block in limits.blocks(count, size, least=64):
            if rank == size:
                result[block] = z[block] @ self.directions
            else:
                prior = self.covariance.draw(rng, len(z[block]))
                change = z[block] - self.coordinates(prior, rank)
                result[block] = prior + change @ self.directions[:rank]
        result *= np.reshape(scale, (-1, 1))
        if self.offsets is not None:
            result += self.offsets[0] + thin @ self.offsets[1:]
        return result


def _lower_product(left: Array, right: Array) -> Array:
    """The lower triangle of `left @ right.T`, which is all that `eigh` reads."""
    result = np.zeros((len(left), len(right)))
    for start in range(0, len(left), _BAND):
        stop = start + _BAND
        result[start:stop, :stop] = left[start:stop] @ right[:stop].T
    return result
