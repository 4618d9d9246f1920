"""What an uncertain field needs on real data: a discrepancy that follows it, and tempering."""

from dataclasses import replace

import numpy as np
import pytest

import pm_source as ps
from pm_source.cli.model_file import read_model
from pm_source.inference.laplace import fields, peak
from pm_source.inference.laplace.marginal import Marginal
from pm_source.inference.laplace.peak import Peak
from pm_source.problem import assembled_of
from support import assert_round_trip, bump, matern, posterior, unit_domain

PLATE = unit_domain(size=0.2)
K = ps.Uncertain(1.0, 0.5, 1.0, name="k")
SOURCE = ps.MaternPrior(1.5, length=0.3, scale=0.5)
ROUGH = ps.Discrepancy()


def problem(diffusivity=K, effects=(ROUGH,), faults=0, count=40, noise=1e-3, **terms):
    rng = np.random.default_rng(0)
    points = PLATE.sample(count, seed=rng)
    values = ps.EllipticPDE(PLATE).solve(bump)(points) + 1e-3 * rng.standard_normal(count)
    values += 4e-3 * np.sin(9 * points[:, 0]) * np.cos(8 * points[:, 1]) * bool(effects)
    values[:faults] += 0.01 * (-1) ** np.arange(faults)
    pde = ps.EllipticPDE(PLATE, diffusivity, **terms)
    return ps.SourceProblem(pde, ps.Readings(points, values), SOURCE, noise, effects=effects)


def off_the_peak(given, trust=1.0):
    inference = assembled_of(given).inference
    marginal = Marginal(inference.solution, inference.varied, trust)
    return marginal.at(marginal.origin + np.random.default_rng(1).normal(0, 0.5, len(marginal.low)))


def covariance(point):
    """Of the noiseless readings, with the discrepancy's sizes made node by node."""
    source, discrepancy = point.moved.model.terms
    logs = point.moved.logs[0]
    g = np.array([logs[(PLATE.cells == k).any(axis=1)].mean() for k in range(len(PLATE.nodes))])
    sized = discrepancy.matrix() * np.exp(g.mean() - g) * point.values["discrepancy_scale"]
    G = 0.5 * source.matrix()
    rough = matern(PLATE.nodes, 1.5, point.values["discrepancy_length"])
    return G @ matern(PLATE.nodes, 1.5, 0.3) @ G.T + sized @ rough @ sized.T


def test_a_learned_discrepancy_is_larger_where_conduction_is_poor():
    given = problem()
    point, values = off_the_peak(given), given.readings.values
    expected = posterior(np.eye(len(values)), covariance(point), values, 1e-3)[2]
    assert point.height + point.position @ point.position / 2 == pytest.approx(expected, abs=1e-5)


@pytest.mark.parametrize(
    ("changes", "follows"),
    [
        ({"diffusivity": [[K, 0], [0, K / 5]], "reaction": replace(K, name="r")}, True),
        ({"diffusivity": [[K, 0], [0, 1.0]]}, False),
        ({"diffusivity": replace(K, length=None)}, False),
        ({"diffusivity": 1.0, "reaction": K}, False),
        ({"velocity": [1, 0]}, False),
        ({"effects": [ps.Discrepancy(ps.MaternPrior(scale=0.01))]}, False),
        ({"effects": [ps.Discrepancy(ps.MaternPrior(length=2.0))]}, False),
    ],
)
def test_it_follows_only_a_field_that_is_all_the_diffusivity(changes, follows):
    assert assembled_of(problem(**changes)).terms[1].follows == (0 if follows else None)


def test_the_tempered_gradient_and_the_curvatures_parts_match_finite_differences():
    point = off_the_peak(problem(), trust=0.4)
    step = 1e-5 * np.random.default_rng(2).standard_normal(len(point.x))
    up, down = (point.marginal.at(point.x + way * step) for way in (1, -1))
    assert 2 * point.gradient() @ step == pytest.approx(up.height - down.height, rel=2e-3)

    step[len(point.position) :] = 0
    change = np.subtract(*(covariance(point.marginal.at(point.x + w * step)) for w in (1, -1))) / 2
    into = point.solution.model.likelihood.weights[:, None] * point.whitened.into
    whitened, rank = into.T @ change @ into, 12
    half = np.tensordot(step[: len(point.position)], point._pairs.crossed(rank), 1)
    assert half + half.T == pytest.approx(whitened[:rank, :rank], abs=1e-3 * abs(whitened).max())
    # The misfit changes by twice the residual times the readings' move at the posterior mean.
    residual, move = point.whitened.residual, point.jacobian[0] @ step[: len(point.position)]
    assert 2 * residual @ move == pytest.approx(residual @ whitened @ residual, rel=1e-3)


def test_the_restricted_correction_is_the_slope_of_a_dense_log_determinant():
    point = off_the_peak(problem(noise=None))
    marginal, count = point.marginal, len(point.position)
    J = point._pairs.jacobian()

    def curvature(at):
        S = covariance(at) + at.values["sigma"] ** 2 * np.eye(len(J))
        return np.eye(count) + J.T @ np.linalg.solve(S, J)

    expected = [
        np.subtract(*(np.linalg.slogdet(curvature(marginal.at(x)))[1] for x in ends)) / 4e-3
        for step in 1e-3 * np.eye(len(point.x))[count:]
        for ends in [(point.x - step, point.x + step)]
    ]
    assert np.abs(expected).max() > 0.3
    assert point.used_up(curvature(point)) == pytest.approx(expected, abs=0.01)


def test_a_learned_scale_allows_for_what_the_field_has_fitted():
    rough = problem(replace(K, length=0.3), effects=())
    given = ps.SourceProblem(rough.pde, rough.readings, ps.MaternPrior(1.5, length=0.3), 1e-3)
    inference = assembled_of(given).inference
    joint = Peak(Marginal(inference.solution, inference.varied))
    moved = joint.restricted().point
    assert np.array_equal(moved.position, joint.point.position)
    assert moved.values["scale"] > joint.point.values["scale"]
    curvature = moved.curvature(moved.crossed)
    slope = moved.gradient()[-1] + moved.used_up(curvature)[0]
    assert abs(slope) < 0.25 * np.sqrt(curvature[-1, -1])


def test_the_textbook_model_has_the_same_discrepancy():
    import pytensor

    given = problem()
    point, model = off_the_peak(given), given.to_pymc("plain")
    inputs = [model["k_z"], model["discrepancy_z"]]
    values = pytensor.function(inputs, model["discrepancy"], mode="FAST_COMPILE")
    z = np.random.default_rng(0).standard_normal(len(PLATE.nodes))
    sizes = values(point.position, z) / values(0 * point.position, z)
    found = point.moved.model.terms[1].covariance(point.values).variance(np.eye(len(z)))
    assert sizes**2 == pytest.approx(found)


@pytest.mark.parametrize("noise", [1e-3, ps.Noise(1e-3, nu=4)])
def test_it_works_with_other_noise_and_is_saved(noise, tmp_path):
    fit = problem(noise=noise).fit(seed=0, draws=80, chains=2, tune=5)
    loaded = assert_round_trip(fit, tmp_path / "fit.nc")
    assert loaded.hyperparameters["discrepancy_length"] <= 1.001 * K.length / 2
    assert np.array_equal(loaded.discrepancy(), fit.discrepancy())
    assert np.std(loaded.predict(fit.readings).mean - fit.readings.values) < 1.5e-3


@pytest.mark.parametrize("faults", [0, 4])
def test_heavy_tails_temper_the_field_and_say_so(faults):
    given = problem(effects=(), faults=faults, count=150, noise=None)
    inference = assembled_of(given).inference
    plain, found = Peak(Marginal(inference.solution, inference.varied)), inference.peak
    assert any("kurtosis" in note for note in given.fit(seed=0, draws=20).warnings) == bool(faults)
    assert found.log_evidence == pytest.approx(plain.log_evidence)
    errors, variances = plain.point.solution.errors_at_mode()
    squares = (errors / np.sqrt(variances) - np.mean(errors / np.sqrt(variances))) ** 2
    expected = max(2 / np.var(squares / squares.mean()), 0.1) if faults else 1
    assert found.marginal.trust == pytest.approx(expected)
    assert (np.sum(found.root**2) > np.sum(plain.root**2)) == bool(faults)


@pytest.mark.parametrize(
    ("formula", "follows"), [("k", 0), ("2 * k * (1 + x)", 0), ("k + x", None)]
)
def test_a_model_file_follows_the_same_rule(formula, follows, tmp_path):
    (tmp_path / "wells.csv").write_text("x,y,head\n0.2,0.3,1\n0.7,0.4,2\n0.5,0.8,1.5\n")
    (tmp_path / "model.toml").write_text(f"""
        domain = {{ rectangle = [[0, 0], [1, 1]], size = 0.2 }}
        uncertain.k = {{ guess = 1, log_sd = 0.5, length = 1 }}
        pde.diffusivity = "{formula}"
        readings.file = "wells.csv"
        prior.kind = "matern"
        effects = [{{ kind = "discrepancy" }}]
    """)
    assert assembled_of(read_model(tmp_path / "model.toml").problem).terms[1].follows == follows


@pytest.mark.parametrize("rough", [False, True])
def test_a_source_that_is_a_mere_trend_must_beat_a_rough_one(rough, monkeypatch):
    rng = np.random.default_rng(0)
    points, pde = PLATE.sample(60, seed=rng), ps.EllipticPDE(PLATE)
    field = pde.solve(lambda x, y: 1 + 9 * rough * np.sin(13 * x) * np.sin(11 * y + 1))
    readings = ps.Readings(points, field(points) + 1e-4 * rng.standard_normal(60))
    given = ps.SourceProblem(ps.EllipticPDE(PLATE, K), readings, ps.MaternPrior(1.5), 1e-4)
    inference = assembled_of(given).inference
    marginal = Marginal(inference.solution, inference.varied)
    start = marginal.origin.copy()
    start[marginal.unknowns + list(marginal.priors).index("length")] = np.log(4.0)
    with monkeypatch.context() as patch:
        patch.setattr(peak, "_MOST_STEPS", 0)  # as if it were stuck there
        stuck = Peak(marginal, start)
    assert (fields._best_of_two(stuck).point.values["length"] < 1) == rough
