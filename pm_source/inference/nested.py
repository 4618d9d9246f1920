"""Uncertain coefficients in a model that is not Gaussian: a sampler runs at each of some values.

The values are from the normal approximation under the model's Gaussian stand-in.
"""

from collections import Counter
from dataclasses import replace

import numpy as np
from scipy import sparse

from pm_source import checks, progress
from pm_source.checks import Array
from pm_source.inference.draws import Draws
from pm_source.inference.general import labelling, totals
from pm_source.inference.laplace import mixing
from pm_source.inference.laplace.peak import Peak
from pm_source.inference.methods import Inference
from pm_source.inference.options import Options
from pm_source.inference.outcome import Outcome, Positions
from pm_source.linalg import Matrix
from pm_source.model.varied import Varied
from pm_source.model.whole import Model
from pm_source.parallel import job_seeds

_POINTS = 20


def run(peak: Peak, varied: Varied, model: Model, options: Options) -> Outcome:
    rng, (chains, draws) = np.random.default_rng(options.seed), options.shape
    standard = peak.design(_POINTS, rng)
    x = peak.located(standard).clip(peak.marginal.low, peak.marginal.high)
    heights = np.array([peak.height(peak.marginal.at(own)) for own in x])
    checked = mixing.check(peak, standard, heights, correct=False)
    nodes, each, runs = x[:, : varied.size], max(-(-draws // _POINTS), 4), []
    seeds = job_seeds(options.seed, _POINTS)
    for node, seed in zip(progress.bar("mixing", nodes), seeds, strict=True):
        inner = Inference(varied.at(model, node).model)
        field = any(term.link and term.shapes for term in model.terms)  # NUTS must be compiled
        method = inner.choose(None if field else "gibbs")
        runs.append(inner.run(Options(method, seed, chains, each, options.tune)))
    found = _joined(runs, model)
    owners = np.tile(np.repeat(np.arange(_POINTS), each), chains)
    samples = mixing.samples(peak, standard, checked, rng)
    found.positions = Positions(nodes[owners], nodes, mixing.one_hot(owners, _POINTS), samples)
    found.facts["approximation"] = f"of a Gaussian stand-in: {checked.fact}"
    found.notes += checked.notes
    return found


def _joined(runs: list[Outcome], model: Model) -> Outcome:
    """Each chain passes through all the runs. The first, near the peak, speaks for them."""
    each, first = [own.posterior for own in runs if isinstance(own.posterior, Draws)], runs[0]
    chains, count = each[0].shape
    order = np.arange(len(each) * chains * count).reshape(-1, chains, count).swapaxes(0, 1).ravel()

    def rows(name: str) -> Matrix:
        parts = [own.coefficients[name] for own in each]
        if name in first.places:
            return sparse.csr_array(sparse.block_diag(parts, format="csr"))[order]
        return np.concatenate(parts)[order]

    def beside(groups: list[dict[str, Array]]) -> dict[str, Array]:
        return {name: np.concatenate([own[name] for own in groups], axis=1) for name in groups[0]}

    draws = Draws(
        (chains, count * len(each)),
        {name: rows(name) for name in each[0].coefficients},
        beside([own.scalars for own in each]),
        beside([own.stats for own in each]),
    )
    values = {
        k: float(np.mean([own.hyperparameters[k] for own in runs])) for k in first.hyperparameters
    }
    # Runs word a doubt with their own figures; one that a third of them share is passed on.
    kinds = [{checks.kind_of(note): note for note in own.notes} for own in runs]
    counts = Counter(kind for own in kinds for kind in own)
    notes = {
        k: note for own in reversed(kinds) for k, note in own.items() if 3 * counts[k] > len(runs)
    }
    found = replace(first, posterior=draws, draws=draws, loo=None, notes=list(notes.values()))
    found.hyperparameters = values
    totals.drop_figures(found)
    found.places = {
        name: np.concatenate([own.places[name] for own in runs]) for name in first.places
    }
    if first.sources is not None:
        diameter = max(term.scatter.diameter for term in model.terms if term.scatter)
        found.sources = labelling.joined(
            [o.sources for o in runs if o.sources is not None], diameter
        )
    return found
