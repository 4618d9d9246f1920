"""The problem in coordinates where every direction is independent.

    data = scale * singular * z + nuisance @ beta + sigma * noise,    z, beta, noise ~ N(0, I)

Everything here costs O(rank) for each value of `scale` and `sigma`, however many readings.
"""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np

from pm_source import limits
from pm_source.checks import Array
from pm_source.linalg import row_dots

_FAINT = 1e-3  # a direction with less signal than this, over the noise, keeps its prior


@dataclass(frozen=True, eq=False)
class Spectrum:
    singular: Array  # decreasing, and zero in directions that the source does not reach
    data: Array
    nuisance: Array
    residual: float  # the sum of squares outside these directions
    count: int
    log_weights: float

    def given(self, scale: Any, sigma: Any) -> "Conditional":
        scale, sigma = np.broadcast_arrays(np.atleast_1d(scale), np.atleast_1d(sigma))
        return Conditional(self, scale[:, None] * self.singular, sigma[:, None] ** 2)

    def log_evidence(self, scale: Any, sigma: Any) -> Array:
        scale, sigma = np.broadcast_arrays(scale, sigma)
        pieces = limits.blocks(scale.size, 4 * len(self.data) * (1 + self.nuisance.shape[1]))
        values = [self.given(scale.ravel()[b], sigma.ravel()[b]).log_evidence for b in pieces]
        return np.concatenate(values).reshape(scale.shape)

    def misfit(self, scale: float, z: Array, beta: Array) -> Array:
        """The residual sum of squares of all the weighted readings."""
        gap = self.data - scale * self.singular * z
        if beta.size:
            gap -= beta @ self.nuisance.T
        return row_dots(gap, gap) + self.residual

    def sizes(self) -> tuple[float, float]:
        """A scale and a sigma, each of which alone would explain the readings' size."""
        total = float(self.data @ self.data + self.residual) or 1.0
        return np.sqrt(total / (self.singular @ self.singular)), np.sqrt(total / self.count)

    def visible(self, signal: float) -> int:
        """How many directions a sampler must visit if scale / sigma is at most `signal`."""
        return max(1, int(np.sum(self.singular * signal > _FAINT)))

    def leading(self, rank: int) -> "Spectrum":
        """With the source taken out of all later directions, which then mostly fold away."""
        basis, reduced = np.linalg.qr(self.nuisance[rank:])
        inside = basis.T @ self.data[rank:]
        outside = self.data[rank:] - basis @ inside
        return replace(
            self,
            singular=np.append(self.singular[:rank], 0 * inside),
            data=np.append(self.data[:rank], inside),
            nuisance=np.vstack([self.nuisance[:rank], reduced]),
            residual=self.residual + float(outside @ outside),
        )


class Conditional:
    """The Gaussian posterior at fixed hyperparameters, one row for each of their values."""

    def __init__(self, spectrum: Spectrum, signal: Array, noise_variance: Array) -> None:
        self.spectrum, self.noise_variance = spectrum, noise_variance
        self.total = signal**2 + noise_variance
        self.gain = signal / self.total  # z given beta has mean gain * (data - nuisance @ beta)
        self.kept = noise_variance / self.total  # and this variance

    @cached_property
    def beta_root(self) -> Array:
        """`R` with `R.T @ R` the posterior covariance of beta."""
        nuisance = self.spectrum.nuisance
        precision = (nuisance.T / self.total[:, None]) @ nuisance
        size = np.sqrt(1 + np.einsum("jpp->jp", precision))[:, None]
        precision = (precision + np.eye(nuisance.shape[1])) / size / size.transpose(0, 2, 1)
        # Far from any plausible sigma, rounding can cost the matrix its definiteness.
        return np.linalg.inv(np.linalg.cholesky(precision + 1e-13 * np.eye(size.shape[2]))) / size

    @cached_property
    def beta(self) -> Array:
        pull = (self.spectrum.data / self.total) @ self.spectrum.nuisance
        return np.einsum(
            "jqp,jq->jp", self.beta_root, np.einsum("jqp,jp->jq", self.beta_root, pull)
        )

    @cached_property
    def gap(self) -> Array:
        """The data less the boundary unknowns' mean effect."""
        spectrum = self.spectrum
        if not spectrum.nuisance.size:
            return spectrum.data[None]
        return spectrum.data - self.beta @ spectrum.nuisance.T

    @property
    def log_evidence(self) -> Array:
        spectrum, variance = self.spectrum, self.noise_variance[:, 0]
        twice = (np.log(self.total) + self.gap**2 / self.total).sum(axis=1)
        twice += (spectrum.count - len(spectrum.data)) * np.log(variance)
        twice += spectrum.residual / variance + spectrum.count * np.log(2 * np.pi)
        if spectrum.nuisance.size:
            twice += row_dots(self.beta, self.beta)
            twice -= 2 * np.log(np.einsum("jpp->jp", self.beta_root)).sum(axis=1)
        return spectrum.log_weights - twice / 2

    def draw(self, z_noise: Array, beta_noise: Array) -> tuple[Array, Array]:
        """Turn standard normal rows into posterior draws of `z` and `beta`."""
        gap, beta = self.spectrum.data, beta_noise
        if beta.size:
            beta = self.beta + (beta_noise[:, None] @ self.beta_root)[:, 0]
            gap = gap - beta @ self.spectrum.nuisance.T
        return self.gain * gap + np.sqrt(self.kept) * z_noise, beta

    def sample(self, rng: np.random.Generator, count: int) -> tuple[Array, Array]:
        directions, unknowns = self.spectrum.nuisance.shape
        noise = rng.standard_normal((count, directions + unknowns))
        return self.draw(noise[:, :directions], noise[:, directions:])


def conditional_draws(
    spectrum: Spectrum, scale: Any, sigma: Array, rng: np.random.Generator
) -> tuple[Array, Array]:
    """One draw of `z` and `beta` for each sigma."""
    scale, pieces = np.broadcast_to(scale, sigma.shape), []
    for block in limits.blocks(len(sigma), len(spectrum.data) * (1 + spectrum.nuisance.shape[1])):
        pieces.append(spectrum.given(scale[block], sigma[block]).sample(rng, len(sigma[block])))
    return np.concatenate([z for z, _ in pieces]), np.concatenate([beta for _, beta in pieces])
