import numpy as np
import pytest
import shapely
from scipy.sparse.linalg import spsolve

import pm_source as ps
from pm_source.fem.multifrontal import Multifrontal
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
    system = ps.EllipticPDE(
        DOMAINS[name](), lambda *x: np.where(x[0] < 0.4, 1e6, 1), order=order
    )._system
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
