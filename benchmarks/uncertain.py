"""Intervals when the diffusivity is a guess: coverage, Laplace against NUTS, aquifers, speed."""

from functools import partial

import numpy as np
from accuracy import CASES, holds
from measuring import clocked, main, table, timed
from scipy.linalg import cho_factor, cho_solve
from scipy.optimize import minimize
from scipy.spatial.distance import cdist

import pm_source as ps
from pm_source.cli.model_file import read_model
from pm_source.fem.space import MeshFunction, Space
from pm_source.inference.estimate import Estimate
from pm_source.study import benchmark

LOG_SD, LENGTH, SETS = 0.3, 0.5, range(300, 350)


def matern_draw(rng, features=1000, log_sd=LOG_SD, length=LENGTH, nu=2.5):
    """A field from its spectrum: it shares nothing with the fit's own modes."""
    waves = rng.standard_normal((features, 2)) / np.sqrt(rng.gamma(nu, 1 / nu, (features, 1)))
    phases, sizes = rng.uniform(0, 2 * np.pi, features), rng.standard_normal(features)

    def field(x, y):
        total = np.zeros(np.shape(x))
        for wave, phase, size in zip(waves / length, phases, sizes, strict=True):
            total += size * np.cos(wave[0] * x + wave[1] * y + phase)
        return log_sd * np.sqrt(2 / features) * total

    return field


def simulated(seed, count=300, size=0.035, source=benchmark.source):
    """Readings from a finer mesh, and the true diffusivity."""
    rng, fine = np.random.default_rng(seed), benchmark.pde(size).domain
    log = MeshFunction(Space.on(fine, 1), matern_draw(rng)(*fine.nodes.T))

    def diffusivity(x, y):
        return benchmark.diffusivity(x, y) * np.exp(log(x, y))

    points = benchmark.sensors(count, rng)
    field = ps.EllipticPDE(fine, diffusivity).solve(source)
    return ps.Readings(points, field(points) + rng.normal(0, benchmark.SIGMA, count)), diffusivity


def problem(readings, log_sd, size=benchmark.SIZE, prior=None):
    guess = benchmark.diffusivity
    given = ps.Uncertain(guess, log_sd, LENGTH, name="c") if log_sd else guess
    return ps.SourceProblem(
        ps.EllipticPDE(benchmark.pde(size).domain, given), readings, prior or ps.MaternPrior()
    )


def share_held(estimate, truth):
    return np.mean((estimate.lower <= truth) & (truth <= estimate.upper))


def coverage(declared=(0.0, LOG_SD, LOG_SD / 2, 2 * LOG_SD)):
    points, volumes = benchmark.quadrature()
    total, rows = volumes @ benchmark.source(*points.T), []
    places = 0.95 * benchmark.pde().domain.sample(300, seed=0)
    data = [simulated(seed) for seed in SETS]
    for log_sd in declared:
        runs = []
        for seed, (readings, diffusivity) in zip(SETS, data, strict=True):
            _, seconds, fit = clocked(problem(readings, log_sd).fit, seed=seed)
            found, nothing = fit.integral(), np.nan
            coefficient = fit.coefficient("c", places) if log_sd else None
            runs.append(
                [
                    holds(found, total),
                    found.sd / total,
                    share_held(fit.source(places), benchmark.source(*places.T)),
                    share_held(coefficient, diffusivity(*places.T)) if log_sd else nothing,
                    bool(fit.warnings),
                    seconds,
                ]
            )
        names = "total holds", "sd over total", "source holds", "coefficient holds", "warn", "CPU s"
        rows.append({"declared log_sd": log_sd, **dict(zip(names, np.mean(runs, 0), strict=True))})
        table("uncertain_coverage", rows)


def drawn_sources():
    """The same where the source, too, is a draw from a Matérn prior."""
    places, shares = 0.95 * benchmark.pde().domain.sample(300, seed=0), []
    for seed in SETS:
        source = matern_draw(np.random.default_rng([seed, 1]), log_sd=0.3, length=0.25)
        readings, diffusivity = simulated(seed, source=source)
        fit = problem(readings, LOG_SD).fit(seed=seed)
        pairs = (fit.source(places), source), (fit.coefficient("c", places), diffusivity)
        shares.append([share_held(found, truth(*places.T)) for found, truth in pairs])
    names = "source holds", "coefficient holds"
    errors = np.std(shares, axis=0, ddof=1) / np.sqrt(len(shares))
    rows = [dict(zip(names, own, strict=True)) for own in (np.mean(shares, axis=0), errors)]
    table("uncertain_drawn_sources", [{"": "mean"} | rows[0], {"": "its error"} | rows[1]])


def against_nuts():
    rows = []
    for seed in SETS[:3]:
        given = problem(simulated(seed, 60)[0], LOG_SD, size=0.17)
        (quick, laplace), (slow, nuts) = (
            timed(given.fit, m, seed=seed) for m in ("laplace", "nuts")
        )
        ours, theirs = laplace.integral(), nuts.integral()
        rows.append(
            {
                "gap in the mean, in sds": (ours.mean - theirs.mean) / theirs.sd,
                "ratio of sds": ours.sd / theirs.sd,
                "NUTS's least ESS": nuts.diagnostics["ess"],
                "NUTS's time over Laplace's": slow / quick,
            }
        )
        table("uncertain_against_nuts", rows)


def kriged(points, values, new):
    """Matérn 1.5 with a linear trend and a nugget, by restricted maximum likelihood."""
    centre, unit = points.mean(axis=0), np.ptp(points, axis=0).max()
    points, new = (points - centre) / unit, (new - centre) / unit
    trend, new_trend = (np.column_stack([np.ones(len(own)), own]) for own in (points, new))

    def kernel(logs, left, right):
        z = np.sqrt(3) * cdist(left, right) / np.exp(logs[0])
        return np.exp(2 * logs[1]) * (1 + z) * np.exp(-z)

    def solved(logs):
        nugget = np.exp(2 * logs[2]) + 1e-13 * np.exp(2 * logs[1])  # that much for rounding
        factor = cho_factor(kernel(logs, points, points) + nugget * np.eye(len(points)))
        gram = trend.T @ cho_solve(factor, trend)
        slopes = np.linalg.solve(gram, trend.T @ cho_solve(factor, values))
        return factor, gram, slopes, values - trend @ slopes

    def cost(logs):
        factor, gram, _, gap = solved(logs)
        spread = 2 * np.log(factor[0].diagonal()).sum() + np.linalg.slogdet(gram)[1]
        return spread + gap @ cho_solve(factor, gap)

    logs = minimize(cost, np.log([0.1, values.std(), values.std() / 30]), method="Nelder-Mead").x
    (factor, gram, slopes, gap), cross = solved(logs), kernel(logs, points, new)
    weights = cho_solve(factor, cross)
    rest = new_trend.T - trend.T @ weights
    variance = np.exp(2 * logs[1:]).sum() - (weights * cross).sum(axis=0)
    variance += (rest * np.linalg.solve(gram, rest)).sum(axis=0)
    mean, sd = new_trend @ slopes + weights.T @ gap, np.sqrt(variance)
    return Estimate(mean, sd, mean - 1.96 * sd, mean + 1.96 * sd)


def aquifer_models(domain, prior):
    """A factor of ten either way, alike over a tenth of the domain: neither is from the wells."""
    length = np.linalg.norm(np.ptp(domain.nodes, axis=0)) / 10
    for name, diffusivity in (("known", 1.0), ("Uncertain", ps.Uncertain(1.0, 1.15, length))):
        pde = ps.EllipticPDE(domain, diffusivity, boundary=ps.Neumann(0))
        yield name, partial(ps.SourceProblem, pde, prior=prior, effects=[ps.Discrepancy()])


def scores(name, values, found, seconds):
    errors = np.sqrt(np.mean((values - found.mean) ** 2))
    return {"model": name, "rms error": errors, "hold": share_held(found, values), "CPU s": seconds}


def aquifer():
    if not CASES.is_dir():
        return print("Skipped: set PM_SOURCE_DATA to the folder that holds cases/.")
    given = read_model(CASES / "snake_river/model.toml").problem
    readings = given.readings
    folds = np.random.default_rng(0).permutation(len(readings)) % 10
    found = np.empty((4, len(readings)))
    for held in (folds == fold for fold in range(10)):
        found[:, held] = kriged(
            readings.points[~held], readings.values[~held], readings.points[held]
        )
    rows = [scores("kriging", readings.values, Estimate(*found), np.nan)]
    for name, model in aquifer_models(given.pde.domain, given.prior):
        _, seconds, found = clocked(model(readings).cross_validate, folds, seed=1)
        rows.append(scores(name, readings.values, found.predicted, seconds))
        table("uncertain_aquifer", rows)


def made_up_aquifer(seed):
    """It breaks the model: rough rock, rain, pumps, inflow, a river, and half the wells crowded."""
    rng = np.random.default_rng(seed)
    fine = ps.Domain.rectangle([0, 0], [2, 1], size=0.0125)
    log = matern_draw(rng, log_sd=1.5, length=0.3, nu=0.5)(*fine.nodes.T)
    rock, pumps = MeshFunction(Space.on(fine, 1), np.exp(log)), rng.random((5, 2)) * [2, 1]

    def recharge(x, y):
        return 1 - sum(150 * np.exp(-((x - a) ** 2 + (y - b) ** 2) / 6e-4) for a, b in pumps)

    sides = {"left": ps.Dirichlet(lambda x, y: y / 4), "right": ps.Neumann(0.5)}
    head = ps.EllipticPDE(fine, rock, boundary=sides | {"default": ps.Neumann(0)}).solve(recharge)
    crowd = rng.uniform(0.25, 0.75, 2) * [2, 1] + rng.uniform(-0.2, 0.2, (600, 2))
    points = rng.permutation(np.vstack([crowd, fine.sample(600, seed=rng)]))
    values = head(points)
    return points, values + rng.normal(0, 0.003 * values.std(), len(values))


def made_up_aquifers(seeds=range(200, 210), count=200):
    """Each is fitted to `count` wells and scored on the rest. Errors are over kriging's."""
    domain, runs = ps.Domain.rectangle([0, 0], [2, 1], size=0.05), {}
    for seed in seeds:
        points, values = made_up_aquifer(seed)
        old, new = (ps.Readings(points[k], values[k]) for k in (slice(count), slice(count, None)))
        rows = [scores("kriging", new.values, kriged(old.points, old.values, new.points), np.nan)]
        for name, model in aquifer_models(domain, ps.MaternPrior(1.5)):
            _, seconds, fit = clocked(model(old).fit, seed=seed)
            rows.append(scores(name, new.values, fit.predict(new), seconds))
        for row in rows:
            figures = row["rms error"] / rows[0]["rms error"], row["hold"], row["CPU s"]
            runs.setdefault(row["model"], []).append(figures)
        print(rows, flush=True)
    names = "error over kriging's", "hold", "CPU s"
    table(
        "uncertain_made_up_aquifers",
        [
            {"model": name, **dict(zip(names, np.mean(own, axis=0), strict=True))}
            | {"hold, at worst": np.min(own, axis=0)[1]}
            for name, own in runs.items()
        ],
    )


def large_field(nodes=20_000):
    """By the clock, from the equation to the map of the source's sd."""
    readings, size, rows = simulated(SETS[0])[0], np.sqrt(2.735 / nodes), []
    benchmark.pde(size)
    for name, prior in (
        ("learned", ps.MaternPrior()),
        ("fixed", ps.MaternPrior(length=0.3, scale=0.4)),
    ):
        known, uncertain = (
            timed(
                lambda sd, prior: problem(readings, sd, size, prior).fit(seed=1).source(), sd, prior
            )[0]
            for sd in (0.0, LOG_SD)
        )
        rows.append({"the source's prior": name, "known, s": known, "Uncertain, s": uncertain})
        rows[-1]["ratio"] = uncertain / known
        table("uncertain_large_field", rows)


if __name__ == "__main__":
    main([coverage, drawn_sources, against_nuts, aquifer, made_up_aquifers, large_field])
