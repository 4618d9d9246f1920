"""The mode of a softplus source's posterior, and a normal approximation about it."""

from dataclasses import dataclass

import numpy as np
import scipy.linalg
from scipy.special import expit

from pm_source.checks import Array


def softplus(latent: Array, width: float) -> Array:
    return width * np.logaddexp(0, latent / width)


@dataclass(frozen=True, eq=False)
class Mode:
    x: Array  # the standard normal weights of the root's columns, then the boundary unknowns
    latent: Array
    hessian: Array
    misfit: float  # in units of the noise variance
    height: float  # the Laplace approximation to the log evidence, up to terms in sigma alone

    @property
    def fitted_parameters(self) -> float:
        return float(len(self.x) - np.trace(np.linalg.inv(self.hessian)))


def find_mode(
    matrix: Array,
    nuisance: Array,
    data: Array,
    root: Array,
    level: float,
    width: float,
    start: Array,
) -> Mode:
    """Of `data = matrix @ softplus(level + root @ z) + nuisance @ beta + N(0, I)`.

    Newton's method from the latent field `start`, which need not lie in the root's span. Only
    the part of the link's curvature that tightens the posterior is kept, so steps always descend.
    """
    rank = root.shape[1]

    def state(x: Array) -> tuple[float, Array, Array]:
        latent = level + root @ x[:rank]
        gap = data - matrix @ softplus(latent, width) - nuisance @ x[rank:]
        return float(x @ x + gap @ gap) / 2, latent, gap

    def jacobian(latent: Array) -> Array:
        return np.hstack([matrix @ (expit(latent / width)[:, None] * root), nuisance])

    slope = jacobian(start)
    linear = softplus(start, width) + expit(start / width) * (level - start)
    hessian = np.eye(slope.shape[1]) + slope.T @ slope
    # Where the link is flat the readings say nothing, so hold the field near its start there.
    hold = expit(-start / width)[:, None] * root / np.sqrt(np.mean(root**2) * rank)
    hessian[:rank, :rank] += hold.T @ hold
    pull = slope.T @ (data - matrix @ linear)
    pull[:rank] += (
        hold.T @ (expit(-start / width) * (start - level)) / np.sqrt(np.mean(root**2) * rank)
    )
    x = scipy.linalg.cho_solve(scipy.linalg.cho_factor(hessian), pull)
    cost, latent, gap = state(x)
    for _ in range(60):
        slope, on = jacobian(latent), expit(latent / width)
        bend = np.sqrt(np.maximum(-(gap @ matrix) * on * (1 - on) / width, 0))[:, None] * root
        hessian = np.eye(len(x)) + slope.T @ slope
        hessian[:rank, :rank] += bend.T @ bend
        factor = scipy.linalg.cho_factor(hessian, check_finite=False)
        descent = slope.T @ gap - x
        step = scipy.linalg.cho_solve(factor, descent, check_finite=False)
        gain = step @ descent
        if gain < 0.01:
            break
        for fraction in 0.5 ** np.arange(30):
            trial = state(x + fraction * step)
            if trial[0] < cost - 0.1 * fraction * gain:
                break
        x, (cost, latent, gap) = x + fraction * step, trial
    return Mode(x, latent, hessian, float(gap @ gap), -cost - np.log(factor[0].diagonal()).sum())
