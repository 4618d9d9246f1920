import numpy as np
import pytest

import pm_source as ps
from support import small_problem, unit_domain

SQUARE = unit_domain()

CASES = {
    "no readings": lambda: ps.Readings(np.empty((0, 2)), []),
    r"\(n, d\) and \(n,\)": lambda: ps.Readings([[0, 0], [1, 1]], [1, 2, 3]),
    "values holds NaN.*index 1": lambda: ps.Readings([[0, 0], [1, 1]], [1, np.nan]),
    "points holds NaN": lambda: ps.Readings([[0, np.inf]], [1]),
    "values holds NaN.*index 0": lambda: ps.Readings([0, 1], np.ma.array([1, 2], mask=[1, 0])),
    "sd must be positive": lambda: ps.Readings([0, 1], [1, 2], sd=[1, 0]),
    "size must be a positive": lambda: ps.Domain.ellipse(1, 1, size=0),
    "limit in 1D": lambda: ps.Domain.interval(0, 1, size=1e-9),
    "limit in 2D": lambda: ps.Domain.polygon([[0, 0], [1, 0], [0, 1]], size=1e-9),
    "limit in 3D": lambda: ps.Domain.box([0, 0, 0], [1, 1, 1], size=1e-9),
    "lower below upper": lambda: ps.Domain.rectangle([1, 0], [0, 1]),
    "diffusivity must be positive": lambda: ps.EllipticPDE(SQUARE, 0.0),
    "least eigenvalue must be positive": lambda: ps.EllipticPDE(SQUARE, [[1, 2], [2, 1]]),
    r"diffusivity must take \(x, y\)": lambda: ps.EllipticPDE(SQUARE, lambda x: x),
    "known_source is NaN": lambda: ps.EllipticPDE(
        SQUARE, known_source=lambda x, y: np.sqrt(x - 0.5)
    ),
    "velocity must have 2": lambda: ps.EllipticPDE(SQUARE, velocity=1.0),
    "Unknown boundary 'rigth'.*'right'": lambda: ps.EllipticPDE(
        SQUARE, boundary={"rigth": ps.Neumann(0)}
    ),
    "has no condition": lambda: ps.EllipticPDE(SQUARE, boundary={"left": ps.Dirichlet(0)}),
    "order must be 1": lambda: ps.EllipticPDE(SQUARE, order=3),
    "must balance": lambda: ps.EllipticPDE(SQUARE, boundary=ps.Neumann(0)).solve(1.0),
    "nu must be a positive": lambda: ps.MaternPrior(0),
    "either terms or max_eigenvalue": lambda: ps.SeriesPrior(terms=3, max_eigenvalue=9),
    "below the first eigenvalue": lambda: small_problem(ps.SeriesPrior(max_eigenvalue=1)).fit(),
    "eigenfunctions were asked for": lambda: small_problem(
        ps.SeriesPrior(max_eigenvalue=1e12)
    ).fit(),
    "noise must be a positive": lambda: small_problem(noise=0),
    "have 1 coordinate": lambda: ps.SourceProblem(
        ps.EllipticPDE(SQUARE), ps.Readings([0.5], [1]), ps.MaternPrior()
    ),
    "No reading depends": lambda: ps.SourceProblem(
        ps.EllipticPDE(SQUARE), ps.Readings([[0, 0.5]], [0]), ps.MaternPrior()
    ).fit(),
    "Unknown method 'gibs'": lambda: small_problem().fit("gibs"),
    "no 'exact' method. Use 'nuts'": lambda: small_problem(ps.Positive(ps.MaternPrior())).fit(
        "exact"
    ),
    "outside the domain.*index 1": lambda: small_problem().fit().source([[0.5, 0.5], [2, 2]]),
    "prob must lie between": lambda: small_problem().fit().integral(prob=95),
    "Unknown region 'wire'": lambda: small_problem().fit().integral("wire"),
    "Unknown kind of plot": lambda: small_problem().fit().plot("map"),
    "different readings": lambda: ps.compare(small_problem().fit(), small_problem(count=5).fit()),
}


@pytest.mark.parametrize("cause", CASES)
def test_the_error_names_the_cause(cause):
    with pytest.raises(ValueError, match=cause):
        CASES[cause]()


def test_a_fit_beyond_the_memory_is_refused(monkeypatch):
    problem = small_problem()
    monkeypatch.setenv("PM_SOURCE_MEMORY_GIB", "1e-5")
    with pytest.raises(ValueError, match="needs about .* GiB"):
        problem.fit()
