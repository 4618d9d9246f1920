"""The posterior of a Gaussian model, as draws given each of some points of its marginal."""

from dataclasses import replace
from typing import NamedTuple

import numpy as np
from scipy import sparse
from scipy.special import softmax

from pm_source import progress
from pm_source.checks import Array
from pm_source.inference.draws import Draws
from pm_source.inference.laplace.marginal import Point
from pm_source.inference.laplace.peak import Peak
from pm_source.inference.loo import mix
from pm_source.inference.options import Options
from pm_source.inference.outcome import Outcome, Positions, reported, scalars
from pm_source.inference.solution import review_terms

POINTS = 40
# Importance weights are used if this share of the points still counts: with few unknowns, or many.
_EVEN = 0.5, 0.85
_FEW = 200  # points are enough for leave-one-out


class Checked(NamedTuple):
    """What importance weights say of the normal approximation."""

    weights: Array
    used: bool
    fact: str
    notes: list[str]


def run(peak: Peak, options: Options) -> Outcome:
    rng, count = np.random.default_rng(options.seed), int(np.prod(options.shape))
    standard = peak.design(min(POINTS, 2 * (count // 2)), rng)
    owners = np.arange(count) * len(standard) // count
    parts = _Parts(peak, standard, owners, rng)
    checked = check(peak, standard, parts.heights)
    chosen = np.arange(count)
    if checked.used:
        shares = np.cumsum(checked.weights[owners] / np.bincount(owners)[owners])
        chosen = np.searchsorted(shares[:-1], (chosen + 0.5) / count)
    found = parts.outcome(rng.permutation(chosen), options.shape, {}, checked.weights)
    found.facts["approximation"] = checked.fact
    found.notes += checked.notes
    found.log_evidence = peak.log_evidence
    if found.positions:
        found.positions = found.positions._replace(samples=samples(peak, standard, checked, rng))
    return found


def given(peak: Peak, standard: Array, stats: dict[str, Array], seed: int) -> Outcome:
    """From a sampler's standard coordinates, by (chain, draw)."""
    rows = standard.reshape(-1, peak.size)
    each, weights = np.arange(len(rows)), np.full(len(rows), 1 / len(rows))
    parts = _Parts(peak, rows, each, np.random.default_rng([seed, 1]))
    return parts.outcome(each, (standard.shape[0], standard.shape[1]), stats, weights)


def check(peak: Peak, standard: Array, heights: Array, *, correct: bool = True) -> Checked:
    """Few points cannot correct an approximation in many dimensions, but they can judge it.

    The log weights' trend along `lead` tells how far off the total's mean and sd are.
    """
    logs, count = heights + np.sum(standard**2, axis=1) / 2, len(standard)
    even, weights = np.full(count, 1 / count), softmax(logs)
    worth, spread = 1 / np.sum(weights**2), float(np.std(logs))
    used = correct and bool(worth >= _EVEN[4 * peak.size > count] * count)
    fact = (
        f"normal over {peak.size} unknowns, mixed at {count} points; their log importance weights "
        f"have sd {spread:.2g}, and {'are used' if used else 'serve only as a check'}"
    )
    causes = [] if peak.settled else ["its peak was not reached"]
    if not used and count > 8:
        along = standard @ peak.lead
        powers = np.column_stack([np.ones(count), along, -(along**2) / 2])
        trend, misfit = np.linalg.lstsq(powers, logs)[:2]
        errors = np.sqrt(misfit.sum() / (count - 3) * np.linalg.inv(powers.T @ powers).diagonal())
        shift, bend = (np.sign(trend) * (np.abs(trend) - 2.5 * errors).clip(0))[1:]
        if abs(shift) > 0.4 or not -0.3 < bend < 2:
            causes.append("importance weights would move the total or change its spread")
        elif spread > 1.5 + np.sqrt(peak.size):
            causes.append(f"the logs of its importance weights have an sd of {spread:.2g}")
    notes = [
        f"The normal approximation is poor: {' and '.join(causes)}. Intervals may be off. Check "
        "with fit('nuts'), on a coarser mesh if need be; or tighten the priors, or add readings."
    ]
    return Checked(weights if used else even, used, fact, notes if causes else [])


def samples(peak: Peak, standard: Array, checked: Checked, rng: np.random.Generator) -> Array:
    """Many positions, since they cost nothing: from the normal, as the weights correct it."""
    rows = rng.standard_normal((2000, peak.size))
    rows = np.vstack([rows, -rows])
    if checked.used and 4 * peak.size <= len(standard):
        covariance = np.atleast_2d(np.cov(standard.T, aweights=checked.weights, ddof=0))
        rows = checked.weights @ standard + rows @ np.linalg.cholesky(covariance).T
    return peak.located(rows)[:, : peak.marginal.unknowns]


def one_hot(owners: Array, count: int) -> sparse.csr_array:
    return sparse.csr_array(
        (np.ones(len(owners)), owners, np.arange(len(owners) + 1)), (len(owners), count)
    )


class _Parts:
    """The terms drawn at each point; `owners`, in order, say at which point each draw is."""

    def __init__(
        self, peak: Peak, standard: Array, owners: Array, rng: np.random.Generator
    ) -> None:
        marginal = peak.marginal
        self._peak, self._owners = peak, owners
        self._x = peak.located(standard).clip(marginal.low, marginal.high)
        self._coefficients = {t.name: np.empty((len(owners), t.size)) for t in marginal.model.terms}
        self._errors: dict[int, Array] = {}
        self.heights = np.empty(len(standard))
        for index, x in enumerate(progress.bar("mixing", self._x)):
            point, rows = marginal.at(x), np.flatnonzero(owners == index)
            self.heights[index] = peak.height(point)
            for name, own in _draws(point, len(rows), rng).items():
                self._coefficients[name][rows] = own
            if index % -(-len(standard) // _FEW) == 0:
                self._errors[index] = point.solution.errors_at_mode()

    def outcome(
        self, chosen: Array, shape: tuple[int, int], stats: dict[str, Array], weights: Array
    ) -> Outcome:
        peak, marginal, owners = self._peak, self._peak.marginal, self._owners[chosen]
        model, point, count = marginal.model, peak.point, marginal.unknowns
        logs = dict(zip(marginal.priors, self._x[owners, count:].T, strict=True))
        drawn = {name: np.exp(logs[name]).reshape(shape) for name in peak.names}
        draws = Draws(
            shape,
            {name: own[chosen] for name, own in self._coefficients.items()},
            drawn | scalars(model, point.values, drawn),
            stats,
        )
        conjugate = point.solution.conjugate
        free = replace(
            point.solution.mode.task,
            scale=model.priors.get(conjugate.scale_name, 1.0),
            noise=model.priors["sigma"],
        )
        facts, notes = review_terms(conjugate, point.values, model)
        notes = [*peak.notes, *free.notes, *notes]
        errors, variances = np.stack(list(self._errors.values()), axis=-1)
        weights = weights[list(self._errors)]
        loo = mix(
            model.likelihood.values,
            iter([(slice(None), errors, variances)]),
            weights / weights.sum(),
        )
        values, priors = reported(model, point.values, draws)
        found = Outcome(draws, draws, loo, values, priors, free.curve, None, facts, notes)
        if count:
            nodes = self._x[:, :count]
            found.positions = Positions(
                nodes[owners], nodes, one_hot(owners, len(nodes)), nodes[owners]
            )
        return found


def _draws(point: Point, count: int, rng: np.random.Generator) -> dict[str, Array]:
    """In opposite pairs about the mean."""
    at, half = point.solution.mode.task.at, -(-count // 2)
    found = point.solution.draw_given(
        np.zeros(half, dtype=int), np.full(half, at.scale), np.full(half, at.sigma), rng
    )
    return {k: np.vstack([own, 2 * point.means[k] - own])[:count] for k, own in found.items()}
