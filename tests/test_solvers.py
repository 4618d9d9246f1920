import numpy as np
import pytest
import shapely
from scipy import sparse
from scipy.sparse.linalg import spsolve

import pm_source as ps
from pm_source.fem import lanczos, multifrontal, multigrid, solvers
from pm_source.fem.multifrontal import Multifrontal, MultifrontalLU
from pm_source.fem.pde import equation_of
from support import unit_domain

DOMAINS = {
    "square": lambda: unit_domain(2, 0.04),
    "box": lambda: unit_domain(3, 0.125),
    "ring": lambda: ps.Domain.polygon(
        shapely.Point(0, 0).buffer(1) - shapely.Point(0.2, 0).buffer(0.5), size=0.05
    ),
    "two pieces": lambda: ps.Domain.polygon(
        shapely.box(0, 0, 1, 1) | shapely.box(2, 0, 5, 0.3), size=0.05
    ),
    "one block": lambda: unit_domain(2, 0.5),
}


@pytest.mark.parametrize("order", [1, 2])
@pytest.mark.parametrize("name", DOMAINS)
def test_dense_blocks_solve_as_superlu_does_despite_a_large_contrast(name, order):
    pde = ps.EllipticPDE(DOMAINS[name](), lambda *x: np.where(x[0] < 0.4, 1e6, 1), order=order)
    system = equation_of(pde).system
    size = system.space.size
    free = np.setdiff1d(np.arange(size), system.fixed)
    loads = np.column_stack(
        [np.random.default_rng(0).standard_normal(size), np.arange(size) == free[0]]
    )
    expected = np.zeros_like(loads)
    expected[free] = spsolve(system.matrix[free][:, free].tocsc(), loads[free])
    solver = Multifrontal(system.matrix, free, system.space)
    for columns in ([0, 1], [1]):
        gaps = solver.solve(loads[:, columns]) - expected[:, columns]
        assert (np.abs(gaps) <= 1e-9 * np.abs(expected[:, columns]).max(axis=0)).all()


@pytest.mark.parametrize("kind", [Multifrontal, MultifrontalLU])
def test_wide_blocks_are_cut_into_panels_and_added_by_runs(kind, monkeypatch):
    monkeypatch.setattr(multifrontal, "_PANEL", 7)
    monkeypatch.setattr(multifrontal, "_RUN", 1)
    system = equation_of(ps.EllipticPDE(DOMAINS["box"](), reaction=lambda x, y, z: x)).system
    free = np.setdiff1d(np.arange(system.space.size), system.fixed)
    assert_solves(kind(system.matrix, free, system.space), system.matrix, free)


def flow(name, order):
    domain = DOMAINS[name]()
    wind = [1.0, -0.4, 0.1][: domain.dim]
    pde = ps.EllipticPDE(domain, 0.005, velocity=wind, boundary=ps.Open(), order=order)
    system = equation_of(pde).system
    return system.matrix, np.setdiff1d(np.arange(system.space.size), system.fixed), system.space


def assert_solves(solver, matrix, free, columns=2):
    loads = np.random.default_rng(0).standard_normal((matrix.shape[0], columns)) * 1e-30
    loads[:, 0] = np.arange(len(loads)) == free[0]
    for transpose, own in ((False, matrix), (True, matrix.T)):
        expected = np.zeros_like(loads)
        expected[free] = spsolve(own[free][:, free].tocsc(), loads[free])
        gaps = solver.solve(loads, transpose) - expected
        assert (np.abs(gaps) <= 1e-8 * np.abs(expected).max(axis=0)).all()


@pytest.mark.parametrize("name", DOMAINS)
def test_dense_blocks_solve_a_flow_and_its_transpose(name):
    matrix, free, space = flow(name, 1 if name == "box" else 2)
    assert_solves(MultifrontalLU(matrix, free, space), matrix, free)


def test_a_matrix_that_needs_pivots_from_other_blocks_is_still_solved(monkeypatch):
    monkeypatch.setitem(solvers._FLOW_CROSSOVER, 2, 0)
    matrix, _, space = flow("square", 1)
    free = np.arange(space.size)
    skew = sparse.triu(matrix, 1) - sparse.triu(matrix, 1).T + 1e-14 * sparse.eye_array(space.size)
    assert_solves(solvers.factorise(skew.tocsr(), free, space, symmetric=False), skew.tocsr(), free)


@pytest.mark.parametrize("order", [1, 2])
def test_multigrid_solves_a_flow_and_its_transpose(order):
    matrix, free, _ = flow("box", order)
    assert_solves(multigrid.Multigrid(matrix, free), matrix, free)


def test_where_multigrid_stalls_factors_take_over_or_the_error_says_why(monkeypatch):
    matrix, free, space = flow("box", 1)
    monkeypatch.setattr(multigrid, "_TOLERANCE", 1e-30)
    assert_solves(solvers.LargeFlow(matrix, free, space), matrix, free)
    monkeypatch.setenv("PM_SOURCE_MEMORY_GIB", "1e-4")
    with pytest.raises(ValueError, match="Multigrid does not converge"):
        assert_solves(solvers.LargeFlow(matrix, free, space), matrix, free, 20)


def eigenvalues_by_lanczos(diagonal, count):
    masses = np.linspace(1, 2, len(diagonal))
    stiffness = (diagonal * masses)[:, None]
    return lanczos.smallest(lambda loads: loads / stiffness, sparse.diags_array(masses), count)


def test_block_lanczos_finds_repeated_eigenvalues_and_their_vectors():
    diagonal = np.repeat(np.arange(1.0, 1001), 2)
    values, vectors = eigenvalues_by_lanczos(diagonal, 60)
    assert np.allclose(values, diagonal[:60], rtol=1e-8)
    assert np.allclose(vectors.T @ (np.linspace(1, 2, 2000)[:, None] * vectors), np.eye(60))
    assert np.abs(vectors[60:]).max() < 1e-3


@pytest.mark.parametrize(
    "diagonal", [np.repeat(np.arange(1.0, 201), 10), 1e5 + np.arange(2000.0) ** 2, np.ones(2000)]
)
def test_block_lanczos_gives_up_on_a_crowded_spectrum(diagonal):
    assert eigenvalues_by_lanczos(diagonal, 30) is None


def test_a_long_strips_crowded_eigenvalues_are_still_right():
    found = ps.EllipticPDE(ps.Domain.rectangle([0, 0], [100, 1], size=0.25)).eigenpairs(10).values
    assert np.allclose(
        found - found[0], (np.pi / 100) ** 2 * (np.arange(1, 11) ** 2 - 1), rtol=0.01
    )
