"""Small problems, and dense textbook algebra that shares no code with the package."""

from pathlib import Path

import numpy as np
from scipy import special, stats
from scipy.spatial.distance import cdist

import pm_source as ps

ROOT = Path(__file__).parents[1]
SIGMA = 5e-4


def bump(*coordinates):
    return np.exp(-sum((c - 0.55) ** 2 for c in coordinates) / 0.05)


def unit_domain(dim=2, size=None):
    size = size or {1: 0.025, 2: 0.125, 3: 0.25}[dim]
    if dim == 1:
        return ps.Domain.interval(0, 1, size=size)
    return (ps.Domain.rectangle if dim == 2 else ps.Domain.box)([0] * dim, [1] * dim, size=size)


def simulate(pde, count=60, f=bump, sigma=SIGMA, seed=0, sd=None):
    rng = np.random.default_rng(seed)
    points = pde.domain.sample(count, seed=rng)
    noise = sigma * rng.standard_normal(count) * (1 if sd is None else sd)
    return ps.Readings(points, pde.solve(f)(points) + noise, sd)


def small_problem(prior=None, noise=SIGMA, count=60, dim=2, **terms):
    pde = ps.EllipticPDE(unit_domain(dim), **terms)
    prior = prior or ps.MaternPrior(1.5, length=0.3, scale=0.5)
    return ps.SourceProblem(pde, simulate(pde, count), prior, noise)


def matern(nodes, nu, length):
    z = np.sqrt(2 * nu) * np.maximum(cdist(nodes, nodes), 1e-12 * length) / length
    return 2 ** (1 - nu) / special.gamma(nu) * z**nu * special.kv(nu, z)


def posterior(G, C, y, noise):
    """Mean, covariance and log evidence of y = G f + N(0, noise²), f ~ N(0, C)."""
    total = G @ C @ G.T + np.diag(np.broadcast_to(noise, len(y)) ** 2)
    gain = np.linalg.solve(total, G @ C).T
    root = np.linalg.cholesky(total)
    evidence = stats.norm.logpdf(np.linalg.solve(root, y)).sum() - np.log(root.diagonal()).sum()
    return gain @ y, C - gain @ G @ C, evidence


def covers_at_its_level(hits, level=0.95):
    """A binomial test that a correct method fails once in a thousand times."""
    return stats.binomtest(int(np.sum(hits)), len(hits), level).pvalue > 1e-3


def assert_round_trip(fit, path):
    fit.save(path)
    loaded = ps.load(path)
    assert np.array_equal(loaded.source(), fit.source())
    assert (loaded.loo().elpd, repr(loaded)) == (fit.loo().elpd, repr(fit))
    return loaded
