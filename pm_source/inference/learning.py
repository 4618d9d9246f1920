"""Learning the hyperparameters that change the SVD, and how far to compress the readings."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from pm_source import checks, limits, progress
from pm_source.checks import Array
from pm_source.inference import evidence, search
from pm_source.inference.compression import TOLERANCE
from pm_source.inference.conjugate import Conjugate
from pm_source.inference.factorisation import RESOLUTION, Factorisation
from pm_source.model.densities import Density
from pm_source.model.terms import Hyperparameter, Values
from pm_source.model.whole import Model
from pm_source.threads import threads_for


@dataclass(frozen=True, eq=False)
class Learned:
    values: dict[str, float]  # fixed and outer ones; those with a distribution are at its mode
    factorisation: Factorisation
    notes: list[str]
    doubts: Values  # for each that the readings cannot tell, a far value that fits as well


def learn(cases: Sequence[Conjugate], start: Values | None = None) -> Learned:
    """One set of outer values for all the cases, which share their sensors and their parts."""
    observation = cases[0].compression.observation
    count, states = observation.lift.shape
    with threads_for(observation.size * min(observation.size, count) * states):
        found = _learn(cases, start)
    cases[0].factorise.forget()
    return found


def _learn(cases: Sequence[Conjugate], start: Values | None) -> Learned:
    first, compression = cases[0], cases[0].compression
    values = starting_values(first) | {own.name: start[own.name] for own in first.outer if start}
    rng = np.random.default_rng(0)  # the fit is not random, so neither is its compression

    def refine(factorisation: Factorisation) -> Factorisation:
        while compression.partial:
            ratio = max(
                at.scale / at.sigma for at in (c.settle(factorisation, values) for c in cases)
            )
            if not compression.grow(factorisation.covariance, ratio**2, rng):
                break
            prior = factorisation.prior
            del factorisation  # before its successor is made, since it can be large
            first.factorise.forget()
            factorisation = Factorisation(compression, prior)
        return factorisation

    if compression.partial and compression.rank < 128:
        compression.grow(first.factorise.prior(values), np.inf, rng)
    notes: list[str] = []
    doubts: Values = {}
    if not first.outer:
        factorisation = refine(first.factorise(values))
    for attempt in range(4 if first.outer else 0):
        values, factorisation, doubts = _search(cases, values, scan=not (attempt or start))
        before = compression.rank
        factorisation = refine(factorisation)
        if compression.rank <= 1.3 * before:
            break
    if compression.left_out > TOLERANCE:
        notes.append(
            f"The readings were compressed to {compression.rank} combinations, which leaves out a "
            f"signal of {compression.left_out:.3g} noise variances. The finest detail is "
            "smoothed, and a learned noise may be too large. Use a coarser mesh or a larger nu."
        )
    at = first.settle(factorisation, values)
    unresolved = at.scale * factorisation.singular.max(initial=0) * RESOLUTION / at.sigma
    if unresolved > 0.03 and max(term.size for term in first.wide) <= limits.DENSE_NODES:
        factorisation = Factorisation(compression, factorisation.prior, precise=True)
    elif unresolved > 1:
        notes.append(
            "The noise is too small, beside the signal, to be resolved on a mesh this large; the "
            "finest detail keeps its prior. Give a realistic noise, including the model's error."
        )
    return Learned(values, factorisation, [*untold(first.model, values, doubts), *notes], doubts)


def starting_values(case: Conjugate) -> dict[str, float]:
    """The source gets the first chance to explain the readings, so other terms start small."""
    others = {term.scale_name for term in case.model.terms if not term.is_source}
    values = case.model.fixed
    for own in case.outer:
        typical = own.typical / (30 if own.name in others else 1)
        values[own.name] = float(np.exp(np.clip(np.log(typical), *search.log_range(own))))
    return values


def _search(
    cases: Sequence[Conjugate], start: Values, *, scan: bool
) -> tuple[dict[str, float], Factorisation, Values]:
    first, outer = cases[0], cases[0].outer
    names, scales = [own.name for own in outer], {term.scale_name for term in first.model.terms}
    best: list[tuple[float, Array, Factorisation]] = []
    seen: dict[tuple[float, ...], float] = {}
    bar = progress.bar(f"learning {checks.listing(names, 3)}")

    def height(logs: Array) -> float:
        if (key := tuple(logs.round(12))) not in seen:
            values = {**start, **dict(zip(names, np.exp(logs).tolist(), strict=True))}
            trial = first.factorise(values)
            seen[key] = log_prior(outer, logs) + sum(
                c.settle(trial, values).log_evidence for c in cases
            )
            if not best or seen[key] > best[0][0]:
                best[:] = [(seen[key], logs.copy(), trial)]
            bar.update()
        return seen[key]

    def moved(index: int, to: float) -> float:
        return height(np.where(np.arange(len(outer)) == index, to, best[0][1]))

    axes = [
        search.Axis(*search.log_range(o), np.log(start[o.name]), o.name in scales) for o in outer
    ]
    doubts: dict[str, float] = {}
    with bar:
        search.climb(height, axes, scan=scan)
        for index, (own, axis) in enumerate(zip(outer, axes, strict=True)):
            if own.prior is None and not own.signed:
                ends = [best[0][1][index] - np.log(10)] if axis.is_scale else [axis.low, axis.high]
                heights = [moved(index, max(end, axis.low)) for end in ends]
                if max(heights) > best[0][0] - evidence.FLAT:
                    doubts[own.name] = float(np.exp(ends[int(np.argmax(heights))]))
    values = {**start, **dict(zip(names, np.exp(best[0][1]).tolist(), strict=True))}
    return values, best[0][2], doubts


def untold(model: Model, values: Values, doubts: Values) -> list[str]:
    notes = []
    for term in model.terms:
        if term.scale_name in doubts:  # an effect that is not there is no cause for doubt
            notes += [
                evidence.untold_scale(term.scale_name, values[term.scale_name])
            ] * term.is_source
            continue
        notes += [
            f"The readings cannot tell {name}: nothing fits clearly better than "
            f"{doubts[name]:.4g}, the end of the range searched, and {values[name]:.4g} was used. "
            f"Fix {name}, or give it a distribution."
            for name in (shape.name for shape in term.shapes)
            if name in doubts
        ]
    return notes


def log_prior(hyperparameters: Sequence[Hyperparameter], logs: Array) -> float:
    pairs = zip((own.prior for own in hyperparameters), logs, strict=True)
    return sum(float(p.log_density(np.asarray(x))) for p, x in pairs if isinstance(p, Density))
