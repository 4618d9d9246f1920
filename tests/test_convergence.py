"""The finite elements against manufactured and analytic solutions."""

import numpy as np
import pytest
from scipy.special import jn_zeros

import pm_source as ps
from pm_source.study import benchmark
from support import unit_domain

WAVE = np.array([1.3, 2.1, 0.9])
SIDES = {
    1: [("left", "right")],
    2: [("left", "right"), ("bottom", "top")],
    3: [("left", "right"), ("front", "back"), ("bottom", "top")],
}


def manufactured_error(dim, order, size, kind, velocity=None, tensor=None):
    """For u = sin(k·x + 0.4), with diffusivity (1 + x) K and reaction 1 + x²."""
    k, K = WAVE[:dim], np.eye(dim) if tensor is None else np.array(tensor)

    def phase(x):
        return sum(a * c for a, c in zip(k, x, strict=True)) + 0.4

    def u(*x):
        return np.sin(phase(x))

    def f(*x):
        drift = 0 if velocity is None else np.dot(velocity, k)
        return ((1 + x[0]) * (k @ K @ k) + 1 + x[0] ** 2) * u(*x) + (drift - (K @ k)[0]) * np.cos(
            phase(x)
        )

    def condition(axis, sign):
        def flux(*x):
            return sign * (1 + x[0]) * (K @ k)[axis] * np.cos(phase(x))

        robin = ps.Robin(2.0, lambda *x: flux(*x) + 2 * u(*x))
        choices = {"dirichlet": ps.Dirichlet(u), "neumann": ps.Neumann(flux), "robin": robin}
        return choices.get(kind) or list(choices.values())[(2 * axis + (sign > 0)) % 3]

    boundary = {
        name: condition(axis, sign)
        for axis, pair in enumerate(SIDES[dim])
        for name, sign in zip(pair, (-1, 1), strict=True)
    }
    pde = ps.EllipticPDE(
        unit_domain(dim, size),
        lambda *x: 1 + x[0] if tensor is None else K[..., None] * (1 + x[0]),
        velocity=velocity,
        reaction=lambda *x: 1 + x[0] ** 2,
        boundary=boundary,
        order=order,
    )
    points = np.random.default_rng(0).random((6000, dim))
    return np.sqrt(np.mean((pde.solve(f)(points) - u(*points.T)) ** 2))


def rate(dim, order, kind, **terms):
    size = {1: 1 / 16, 2: 1 / 8, 3: 1 / (8 - 2 * order)}[dim]
    coarse, fine = (manufactured_error(dim, order, h, kind, **terms) for h in (size, size / 2))
    return np.log2(coarse / fine)


@pytest.mark.parametrize("kind", ["dirichlet", "neumann", "robin", "mixed"])
@pytest.mark.parametrize("order", [1, 2])
@pytest.mark.parametrize("dim", [1, 2, 3])
def test_rate_under_each_condition(dim, order, kind):
    assert rate(dim, order, kind) == pytest.approx(order + 1, abs=0.2)


@pytest.mark.parametrize("order", [1, 2])
@pytest.mark.parametrize("dim", [1, 2, 3])
def test_rate_with_mild_advection(dim, order):
    assert rate(dim, order, "mixed", velocity=[2.0, -1.0, 0.5][:dim]) == pytest.approx(
        order + 1, abs=0.2
    )


@pytest.mark.parametrize("order", [1, 2])
def test_rate_with_dominant_advection_is_that_of_a_consistent_stabilisation(order):
    assert rate(2, order, "dirichlet", velocity=[3000.0, 1000.0]) > order + 0.4


@pytest.mark.parametrize("order", [1, 2])
def test_rate_with_a_tensor(order):
    assert rate(2, order, "mixed", tensor=[[2, 0.6], [0.6, 1]]) == pytest.approx(order + 1, abs=0.2)


@pytest.mark.parametrize("order", [1, 2])
def test_an_outflow_layer_does_not_ring_upstream(order):
    pde = ps.EllipticPDE(unit_domain(1, 0.02), 1e-5, velocity=[1.0], order=order)
    x = np.linspace(0, 0.8, 41)
    assert np.allclose(pde.solve(lambda x: 2 * x)(x), x**2, atol=1e-3)


def test_a_closed_domain_gives_the_solution_of_mean_zero():
    pde = ps.EllipticPDE(unit_domain(2, 0.05), boundary=ps.Neumann(0))
    points = pde.domain.sample(50, seed=0)
    u = pde.solve(lambda x, y: np.pi**2 * np.cos(np.pi * x))
    assert np.allclose(u(points), np.cos(np.pi * points[:, 0]), atol=1e-4)


def test_layers_by_region_act_as_resistances_in_series():
    domain = unit_domain(2).with_regions(west=lambda x, y: x < 0.5)
    sides = {"left": ps.Dirichlet(0), "right": ps.Dirichlet(1), "default": ps.Neumann(0)}
    u = ps.EllipticPDE(domain, {"west": 1.0, "default": 3.0}, boundary=sides).solve()
    assert u(0.5, 0.3) == pytest.approx(0.75)


def test_eigenvalues_of_a_disc_by_count_and_by_range():
    pde = ps.EllipticPDE(ps.Domain.ellipse(1, 1, size=0.06), 2.0)
    exact = 2 * np.sort(
        [z**2 for m in range(5) for z in jn_zeros(m, 3) for _ in range(1 + (m > 0))]
    )
    assert np.allclose(pde.eigenpairs(10).values, exact[:10], rtol=2e-3)
    assert len(pde.eigenpairs(max_eigenvalue=90).values) == np.sum(exact < 90)


def test_the_benchmark_has_its_reference_values():
    values = ps.EllipticPDE(benchmark.pde().domain).eigenpairs(max_eigenvalue=500).values
    assert len(values) == 84
    assert np.allclose(values[[0, 1, 83]], [8.015, 17.47, 489.7], rtol=2e-3)
    assert round(benchmark.norm(benchmark.solution()) / benchmark.SIGMA, 1) == 37.6
    assert benchmark.norm(benchmark.source) == pytest.approx(0.46121, abs=1e-4)
