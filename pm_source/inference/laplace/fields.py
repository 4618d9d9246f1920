"""The peak for an uncertain field, which has more ways to overfit than a few numbers have."""

import numpy as np
from scipy.stats import kurtosis, kurtosistest

from pm_source.inference.laplace.marginal import Marginal
from pm_source.inference.laplace.peak import Peak

_HEAVY = 1e-3  # the level of the test for heavy tails
_LEAST_TRUST = 0.1
_LONG = 10  # times its typical value, at which a length spans the domain


def peak_of(marginal: Marginal) -> Peak:
    return _tempered(_best_of_two(Peak(marginal))).restricted()


def _best_of_two(first: Peak) -> Peak:
    """A source that is a mere trend leaves all detail to the field; a rough one may do better.

    Their heights do not count the cost of fitting the field, and the evidence does.
    """
    marginal, x = first.marginal, first.point.x.copy()
    places = {name: index for index, name in enumerate(marginal.priors, marginal.unknowns)}
    scales = np.zeros(len(x))
    for term in (t for t in marginal.model.terms if t.is_source and t.scale_name in places):
        for shape in (own for own in term.shapes if own.prior is None and not own.signed):
            if first.point.values[shape.name] > _LONG * shape.typical:
                x[places[shape.name]] = marginal.low[places[shape.name]]
                scales[places[term.scale_name]] = 1
    if not scales.any():
        return first
    starts = [(x + rise * scales).clip(marginal.low, marginal.high) for rise in range(-2, 6)]
    second = Peak(marginal, max(starts, key=lambda start: marginal.at(start).height))
    return max(first, second, key=lambda peak: peak.log_evidence)


def _tempered(peak: Peak) -> Peak:
    """Itself, unless heavy tails mean that the field is less well known than it says.

    Readings tell a field through their variances, and the variance of an estimate of a variance
    goes as the kurtosis less one.
    """
    errors, variances = peak.point.solution.errors_at_mode()
    scores = errors / np.sqrt(variances)
    if len(scores) <= 20 or not kurtosistest(scores, alternative="greater").pvalue < _HEAVY:
        return peak
    tails = kurtosis(scores, fisher=False)
    trust = max(2 / (tails - 1), _LEAST_TRUST)
    found = Peak(Marginal(peak.marginal.start, peak.marginal.varied, trust), peak.point.x)
    found.log_evidence = peak.log_evidence
    found.notes.append(
        f"Some readings miss by far more than normal errors would (kurtosis {tails:.2g}, not 3), "
        f"so the readings count for {trust:.0%} in finding the uncertain field, whose intervals "
        "are wider for it. Score the model with cross_validate(); if sensors are at fault, use "
        "Noise(nu=4)."
    )
    return found
