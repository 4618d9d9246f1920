"""Uncertain coefficients, against equations that are assembled anew at each value."""

import pickle
from dataclasses import replace

import numpy as np
import pytest
from scipy.special import softmax

import pm_source as ps
from pm_source.fem.forms import operator_form
from pm_source.fem.pde import equation_of
from pm_source.fem.sampling import Sampler, transport_terms
from pm_source.inference.laplace import mixing
from pm_source.problem import assembled_of
from support import SIGMA, assert_round_trip, bump, matern, posterior, simulate, unit_domain

PLATE = unit_domain(size=0.2).with_regions(east=lambda x, y: x > 0.6)
ROD = unit_domain(1, 0.1)
PRIOR = ps.MaternPrior(1.5, length=0.3, scale=0.5)
# Flows are slow enough to need no upwinding, which an uncertain equation takes from its guess.
EQUATIONS = {
    "diffusivity": lambda k: {"diffusivity": k, "boundary": ps.Dirichlet(lambda x, y: x * y)},
    "region": lambda k: {"diffusivity": {"east": 3 * k, "default": 1.0}, "known_source": 2.0},
    "matrix": lambda k: {"diffusivity": [[k, 0.2], [0.2, 2.0]], "velocity": [2, 1]},
    "reaction": lambda k: {"reaction": 5 * k, "known_source": k / 2, "boundary": ps.Neumann(0.1)},
    "robin": lambda k: {"boundary": {"left": ps.Neumann(1), "default": ps.Robin(k, 20 * k)}},
    "open": lambda k: {"diffusivity": k, "velocity": [2, 1], "boundary": ps.Open(lambda x, y: y)},
    "closed": lambda k: {"diffusivity": k, "boundary": ps.Neumann(lambda x, y: x - 0.6)},
    "unknown value": lambda k: {"diffusivity": k, "boundary": ps.Dirichlet(ps.Gaussian(1, 2.0))},
}
POINTS = PLATE.sample(25, seed=1)


def problem(name, k, prior=PRIOR, noise=0.01, **options):
    pde = ps.EllipticPDE(PLATE, **EQUATIONS[name](k))
    values = ps.EllipticPDE(PLATE).solve(bump)(POINTS) * 10
    if name != "closed":
        values = ps.EllipticPDE(PLATE, **EQUATIONS[name](1.2)).solve(bump)(POINTS)
    values = values + 0.01 * np.random.default_rng(0).standard_normal(len(values))
    return ps.SourceProblem(pde, ps.Readings(POINTS, values), prior, noise, **options)


@pytest.mark.parametrize("name", EQUATIONS)
def test_the_evidence_at_a_value_is_that_of_the_equation_with_it(name):
    marginal = assembled_of(problem(name, ps.Uncertain(1.5, 0.4))).inference.peak.marginal
    found = marginal.at(np.array([-0.8])).height + 0.8**2 / 2
    # A closed domain's level has a prior that is centred and scaled by the fit at the guess.
    slack = 0.5 if name == "closed" else 1e-6
    assert found == pytest.approx(problem(name, 1.5 * np.exp(-0.32)).fit().log_evidence, abs=slack)


@pytest.mark.parametrize("name", EQUATIONS)
def test_the_marginals_gradient_matches_finite_differences(name):
    k, rng = ps.Uncertain(lambda x, y: 1 + x, 0.3, length=1.0), np.random.default_rng(0)
    prior = ps.MaternPrior(scale=ps.LogNormal(1, 1)) + ps.Patterns({"east": "east"}, scale=1.0)
    peak = assembled_of(problem(name, k, prior, None)).inference.peak
    at, marginal = peak.point.x + 0.1 * rng.standard_normal(len(peak.point.x)), peak.marginal
    step = 1e-4 * rng.standard_normal(len(at))
    change = marginal.at(at + step).height - marginal.at(at - step).height
    assert 2 * marginal.at(at).gradient() @ step == pytest.approx(change, rel=2e-3, abs=1e-7)


@pytest.mark.parametrize("name", [*EQUATIONS, "fast flow"])
def test_pymc_forward_has_the_gradients_of_finite_differences(name, monkeypatch):
    import pymc as pm
    import pytensor
    import pytensor.tensor as pt

    def fast(k):
        return {"diffusivity": k, "reaction": k, "velocity": [90, 20], "boundary": ps.Open(1)}

    monkeypatch.setitem(EQUATIONS, "fast flow", fast)
    given, rng = problem(name, ps.Uncertain(1.5, 0.3, 1.0, name="k")), np.random.default_rng(0)
    f, k, count = pt.dvector(), pt.dvector(), len(PLATE.nodes)
    with pm.Model() as model:
        total = given.pymc_forward(f, k=k) @ rng.standard_normal(len(POINTS))
    total = pytensor.graph.graph_replace(total, {z: z.zeros_like() + 1e-3 for z in model.free_RVs})
    both = pytensor.function([f, k], [total, *pt.grad(total, [f, k])], mode="FAST_COMPILE")
    at, step = 1 + rng.random((2, count)), 1e-5 * rng.standard_normal((2, count))
    change = both(*(at + step))[0] - both(*(at - step))[0]
    assert 2 * np.sum(both(*at)[1:] * step) == pytest.approx(change, rel=1e-5)


def test_a_share_is_the_part_of_an_upwinded_operator_that_its_coefficient_multiplies():
    flow = {"velocity": [90, 20], "boundary": ps.Neumann(0)}
    pde = ps.EllipticPDE(PLATE, ps.Uncertain(lambda x, y: 1 + x, 0.3), reaction=1.0, **flow)
    equation = equation_of(pde)
    (basis,), (share,) = equation.space.chunks(), equation.shares.values()
    terms = transport_terms(basis, Sampler(equation.space, basis), *equation.terms[:2], 2)
    rest = operator_form.assemble(basis, r=1.0, **terms | {"c": 0 * terms["c"]})
    assert terms["tau"].min() > 0
    assert abs(equation.system.matrix - rest - share.operator).max() < 1e-12


def by_quadrature(make, guess, log_sd):
    """Means and sds of the total, the field at a point and the coefficient."""
    logs = np.linspace(-4.5, 4.5, 31)
    fits = [make(guess * np.exp(log_sd * log)).fit() for log in logs]
    weights = softmax([fit.log_evidence for fit in fits] - logs**2 / 2)
    each = [
        [
            fit.integral()[:2],
            np.ravel(fit.solution([[0.5, 0.5]])[:2]),
            (guess * np.exp(log_sd * g), 0),
        ]
        for fit, g in zip(fits, logs, strict=True)
    ]
    means, sds = np.moveaxis(each, 2, 0)
    mean = weights @ means
    return mean, np.sqrt(weights @ (sds**2 + (means - mean) ** 2))


def figures(fit):
    found = fit.integral(), fit.solution([[0.5, 0.5]]), fit.coefficient("k")
    return np.array([np.ravel(own[:2]) for own in found]).T


@pytest.mark.parametrize(
    ("name", "method"),
    [("region", None), ("robin", None), pytest.param("robin", "nuts", marks=pytest.mark.slow)],
)
def test_one_number_matches_quadrature(name, method, tmp_path):
    fit = problem(name, ps.Uncertain(1.0, 0.3, name="k")).fit(method, seed=0, chains=2)
    means, sds = by_quadrature(lambda k: problem(name, k), 1.0, 0.3)
    count = fit.diagnostics.get("ess", 2000)
    assert fit.method == (method or "laplace")
    assert (np.abs(figures(fit)[0] - means) < (0.05 + 4 / np.sqrt(count)) * sds).all()
    assert figures(fit)[1] == pytest.approx(sds, rel=0.05 + 4 / np.sqrt(2 * count))
    if method is None:
        loaded = assert_round_trip(fit, tmp_path / "fit.nc")
        assert np.allclose(figures(loaded), figures(fit))
        assert loaded.sensitivity().equals(fit.sensitivity())


def test_a_field_on_a_rod_matches_importance_sampling_with_dense_algebra():
    """On a rod the Green's function is known for any diffusivity."""
    nodes, rng = ROD.nodes[:, 0], np.random.default_rng(0)
    sensors, order = nodes[np.argsort(nodes)][1:-1], np.argsort(nodes)
    values = np.sin(np.pi * sensors) / 10 + 0.004 * rng.standard_normal(len(sensors))
    pde = ps.EllipticPDE(ROD, ps.Uncertain(1.0, 0.3, 0.5, name="k"), order=1)
    fit = ps.SourceProblem(pde, ps.Readings(sensors, values), PRIOR, 0.004).fit(seed=0)
    line, count = nodes[order, None], len(nodes)
    mass = (4 * np.eye(count) + np.eye(count, k=1) + np.eye(count, k=-1)) / 60
    volumes, source = np.r_[0.05, [0.1] * (count - 2), 0.05], 0.25 * matern(line, 1.5, 0.3)
    logs = rng.multivariate_normal(np.zeros(count), 0.09 * matern(line, 2.5, 0.5), 3000)
    rows = []
    for log in logs:
        reach = np.cumsum(np.exp(-(log[1:] + log[:-1]) / 2)) / 10
        low, high = (f.outer(reach[:-1], reach[:-1]) for f in (np.minimum, np.maximum))
        mean, covariance, evidence = posterior(
            low * (1 - high / reach[-1]) @ mass[1:-1], source, values, 0.004
        )
        rows.append([evidence, volumes @ mean, volumes @ covariance @ volumes])
    evidence, means, variances = np.transpose(rows)
    weights = softmax(evidence)
    mean = weights @ means
    sd = np.sqrt(weights @ (variances + (means - mean) ** 2))
    assert 1 / np.sum(weights**2) > 1000
    assert abs(fit.integral().mean - mean) < 0.2 * sd
    assert fit.integral().sd == pytest.approx(sd, rel=0.2)


def test_a_field_works_with_effects_and_every_query(tmp_path):
    k = ps.Uncertain({"east": 2.0, "default": 1.0}, 0.2, 1.0, name="k")
    effects = [ps.Offsets(sd=0.01), ps.Discrepancy(ps.MaternPrior(length=0.3, scale=0.01))]
    fit = problem("unknown value", k, effects=effects).fit(seed=0, draws=200)
    loaded = assert_round_trip(fit, tmp_path / "fit.nc")
    west, east = loaded.coefficient("k", [[0.1, 0.5], [0.9, 0.5]]).mean
    assert 1.4 < east / west < 2.8
    field = loaded.solution(POINTS).mean + loaded.offsets()["mean"].item()
    assert loaded.predict(fit.readings).mean == pytest.approx(field)
    replicates = fit.idata.posterior_predictive["y"].mean(("chain", "draw")).values
    assert replicates == pytest.approx(field, abs=5 * 0.01 / np.sqrt(800))
    assert fit.idata.posterior["k_z"].shape[:2] == (4, 200)
    assert 0 < fit.design(2, POINTS, psi=1).gain < 1
    assert pickle.loads(pickle.dumps(fit)).integral() == fit.integral()


def test_heavy_tails_that_are_all_but_normal_give_the_gaussian_answer():
    k = ps.Uncertain(1.0, 0.3, name="k")
    fit = problem("robin", k, noise=ps.Noise(0.01, nu=500)).fit(seed=0, draws=300, tune=10)
    means, sds = figures(problem("robin", k).fit(seed=0))
    assert fit.method == "laplace"
    assert (
        np.abs(figures(fit)[0] - means) < (0.1 + 4 / np.sqrt(fit.diagnostics["ess"])) * sds
    ).all()
    assert figures(fit)[1] == pytest.approx(sds, rel=0.2)


@pytest.mark.slow
def test_a_positive_total_is_as_uncertain_as_the_factor_on_the_diffusivity():
    """Precise readings fix the source over the diffusivity, so the factor keeps its prior."""
    prior, pde = ps.Positive(ps.Patterns({"bump": bump}, scale=100.0)), ps.EllipticPDE(PLATE)
    readings, k = simulate(pde), ps.Uncertain(1.0, 0.2)
    known = ps.SourceProblem(pde, readings, ps.Patterns({"bump": bump}, scale=100.0), SIGMA).fit()
    fit = ps.SourceProblem(ps.EllipticPDE(PLATE, k), readings, prior, SIGMA).fit(
        seed=0, draws=100, chains=2, tune=10
    )
    logs = np.log(fit.integral_draws() / known.integral().mean)
    assert abs(logs.mean()) < 0.2 * 0.2
    assert logs.std() == pytest.approx(0.2, rel=0.2)


def test_laplace_serves_distributions_on_hyperparameters():
    prior = ps.MaternPrior(1.5, length=ps.LogNormal(0.3, 0.3), scale=ps.LogNormal(0.5, 0.3))
    pde = ps.EllipticPDE(PLATE)
    given = ps.SourceProblem(pde, simulate(pde), prior, SIGMA)
    exact, laplace = given.fit("exact"), given.fit("laplace", seed=0)
    assert laplace.source().sd == pytest.approx(exact.source().sd, rel=0.15)
    assert laplace.log_evidence == pytest.approx(exact.log_evidence, abs=0.3)


@pytest.mark.parametrize(
    ("shift", "narrowing", "poor"), [(0, 0, False), (1.5, 0, True), (0, 12, True)]
)
def test_the_approximation_says_when_it_is_poor(shift, narrowing, poor):
    peak = assembled_of(problem("diffusivity", ps.Uncertain(1.0, 0.3, 1.0))).inference.peak
    standard = peak.design(40, np.random.default_rng(0))
    along = standard @ peak.lead
    heights = shift * along - (narrowing * along**2 + np.sum(standard**2, axis=1)) / 2
    assert bool(mixing.check(peak, standard, heights).notes) == poor


def test_a_guess_that_the_readings_contradict_is_named():
    fit = problem("robin", ps.Uncertain(0.3, 0.1, name="h"), ps.Patterns({"bump": bump})).fit(
        seed=0, draws=50
    )
    assert any("pull h much further" in note for note in fit.warnings)


@pytest.mark.slow
def test_the_pymc_models_sample_on_several_cores():
    import pymc as pm

    prior = ps.Patterns({"bump": bump}, scale=2.0)
    given = problem("diffusivity", ps.Uncertain(1.0, 0.3, name="k"), prior)
    means, sds = figures(given.fit(seed=0))
    with pm.Model() as own:
        k = pm.LogNormal("k", 0.0, 0.3)
        pm.Normal(
            "y", given.pymc_forward(given.pymc_prior(), k=k), 0.01, observed=given.readings.values
        )
    for model in (given.to_pymc(), own):
        trace = pm.sample(
            150, tune=150, chains=2, cores=2, model=model, random_seed=0, progressbar=False
        )
        fit = given.from_pymc(trace)
        assert (np.abs(figures(fit)[0] - means) < 4 * sds / np.sqrt(fit.diagnostics["ess"])).all()


K = ps.Uncertain(1.0, 0.3, name="k")
ERRORS = {
    "log_sd": lambda: ps.Uncertain(1.0, 0.0),
    "passes the limit of 5": lambda: ps.Uncertain(100.0, 30.0),
    "guess": lambda: ps.Uncertain(-1.0, 0.3),
    "put the Uncertain in its entries": lambda: ps.Uncertain([[1, 0], [0, 1]], 0.3),
    "multiplied by a number": lambda: K * K,
    "below the mesh's spacing": lambda: problem("diffusivity", replace(K, length=0.01)),
    "named 'k'": lambda: ps.SourceProblem(
        ps.EllipticPDE(ROD, K, reaction=replace(K)), ps.Readings([0.5], [1.0]), PRIOR
    ),
    "another part of the model": lambda: problem("diffusivity", replace(K, name="sigma")),
    "velocity cannot be Uncertain": lambda: ps.EllipticPDE(ROD, velocity=[K]),
    "give Gaussian": lambda: ps.EllipticPDE(ROD, boundary=ps.Dirichlet(K)),
    "Use 'laplace' or 'nuts'": lambda: problem("diffusivity", K).fit("exact"),
    "uncertain coefficient 'c'": lambda: problem("diffusivity", K).fit(draws=10).coefficient("c"),
    "no uncertain coefficient": lambda: problem("diffusivity", 1.0).fit().coefficient("k"),
}


@pytest.mark.parametrize("cause", ERRORS)
def test_the_error_names_the_cause(cause):
    with pytest.raises(ValueError, match=cause):
        ERRORS[cause]()


def test_a_problem_too_large_for_memory_is_refused_before_any_solve(monkeypatch):
    given = problem("diffusivity", replace(K, length=0.3))
    monkeypatch.setenv("PM_SOURCE_MEMORY_GIB", "0.0003")
    with pytest.raises(ValueError, match="uncertain coefficients needs about"):
        given.fit()
