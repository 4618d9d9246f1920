import numpy as np
import pandas as pd
import pytest

import pm_source as ps
from pm_source import study
from pm_source.cli import main
from support import SIGMA, bump, covers_at_its_level, simulate, small_problem, unit_domain


def sine(x, y):
    return 2 * np.sin(np.pi * x) * np.sin(2 * np.pi * y)


@pytest.mark.parametrize("order", [1, 2])
def test_the_bvm_variance_of_an_eigenfunction_is_its_eigenvalue_squared(order):
    pde = ps.EllipticPDE(unit_domain(2, 0.05), 3.0, order=order)
    for terms in (None, 10):
        assert study.bvm_variance(pde, sine, terms=terms) == pytest.approx(
            (15 * np.pi**2) ** 2, rel=0.01
        )


def test_the_bvm_variance_with_a_varying_diffusivity():
    pde, x = ps.EllipticPDE(unit_domain(1, 0.005), lambda x: 1 + x), np.linspace(0, 1, 10_001)
    exact = np.trapezoid(
        (np.pi**2 * (1 + x) * np.sin(np.pi * x) - np.pi * np.cos(np.pi * x)) ** 2, x
    )
    direct, short, long = (
        study.bvm_variance(pde, lambda x: np.sin(np.pi * x), terms=k) for k in (None, 3, 60)
    )
    assert direct == pytest.approx(exact, rel=1e-3)
    assert short < long < direct < 1.01 * long


def test_a_functional_with_no_limit_says_so():
    pde = ps.EllipticPDE(unit_domain(2, 0.05))
    with pytest.raises(ValueError, match="not zero on the Dirichlet boundary"):
        study.bvm_variance(pde, 1.0)
    with pytest.warns(ps.SourceWarning, match="rough"):
        study.bvm_variance(pde, lambda x, y: np.hypot(x - 0.5, y - 0.5) < 0.3)


@pytest.mark.parametrize("power", [1, 2], ids=["uniform", "crowded to one side"])
def test_coverage_and_spread_approach_the_limit_for_the_design(power):
    pde = ps.EllipticPDE(ps.Domain.rectangle([0, 0], [2, 1], size=0.07))
    points = np.random.default_rng(0).random((3000, 2)) ** [power, 1] * [2, 1]
    problem = ps.SourceProblem(
        pde, ps.Readings(points, np.zeros(3000)), ps.SeriesPrior(1.0, scale=5, terms=80), SIGMA
    )
    result = study.coverage_study(problem, bump, sine, replicates=500, seed=0)
    assert covers_at_its_level(
        (result.estimates.lower < result.truth) & (result.truth < result.estimates.upper)
    )
    limit = study.asymptotic_sd(pde, sine, points, SIGMA)
    assert result.estimates.sd.mean() == pytest.approx(limit, rel=0.05)
    assert result.spread == pytest.approx(limit, rel=0.05 + 3.3 / np.sqrt(2 * 500))
    if power == 1:
        assert study.asymptotic_sd(pde, sine, 3000, SIGMA) == pytest.approx(limit, rel=0.03)


def test_difference_estimators_of_the_noise():
    assert study.rice_noise(ps.Readings([0, 1, 2], [0, 3, -1])) == pytest.approx(np.sqrt(25 / 4))
    flat = simulate(small_problem().pde, 5000, f=0.0)
    assert study.nearest_neighbour_noise(flat) == pytest.approx(SIGMA, rel=4 / np.sqrt(5000))
    nodes, rng = unit_domain().nodes, np.random.default_rng(0)  # a grid, so neighbours tie
    values, order = nodes[:, 0] + 0.01 * rng.standard_normal(81), rng.permutation(81)
    given, shuffled = ps.Readings(nodes, values), ps.Readings(nodes[order], values[order])
    assert study.nearest_neighbour_noise(shuffled) == pytest.approx(
        study.nearest_neighbour_noise(given), rel=1e-12
    )
    assert study.rice_noise(shuffled) > 2 * study.rice_noise(given)


@pytest.mark.slow
def test_a_quick_reproduction_agrees_with_the_paper(tmp_path):
    assert main(["reproduce", "--quick", "--out", str(tmp_path)]) == 0
    cells = pd.read_csv(tmp_path / "tables.csv")
    errors = cells[
        cells["table"].isin(["series", "matern", "sigma"]) & (cells["column"] == "error")
    ]
    assert len(errors) == 24
    assert (
        errors["mean"] < 1.2 * errors["paper"] + 3 * errors["spread"] / np.sqrt(errors["data_sets"])
    ).all()
    coverage = cells[
        (cells["table"] == "coverage") & cells["row"].isin(["n = 500", "n = 750", "n = 1000"])
    ]
    assert (
        np.abs(coverage["mean"] - 0.95) < 4 * np.sqrt(0.95 * 0.05 / coverage["data_sets"])
    ).all()
    noise = cells[cells["table"] == "noise"].set_index(["row", "column"])["mean"]
    assert noise["n = 1000, inverse-gamma", "sigma"] == pytest.approx(0.0005, rel=0.05)
    assert noise["n = 1000, inverse-gamma", "error"] == pytest.approx(
        noise["n = 1000, known", "error"], rel=0.05
    )
    assert len(list(tmp_path.glob("*.png"))) == 9
