"""Statements that hold at many points at once, from draws with one row a point."""

import numpy as np

from pm_source.checks import Array
from pm_source.inference.estimate import Estimate


def draws_needed(prob: float) -> int:
    return int(np.ceil(round(5 / (1 - prob), 6)))


def require_draws(count: int, prob: float) -> None:
    if count < (needed := draws_needed(prob)):
        raise ValueError(
            f"A joint probability of {prob:g} needs at least {needed} draws, and this fit has "
            f"{count}. Fit with more draws, or lower prob."
        )


def band(values: Array, prob: float) -> Estimate:
    """Each side of the pointwise band is stretched by one factor, until `prob` of draws fit."""
    low, middle, high = np.quantile(values, [0.025, 0.5, 0.975], axis=1)
    # The floor keeps one rare draw from stretching the band where the rest agree exactly.
    floor = 0.5 * values.std(axis=1) + 1e-300
    below, above = np.maximum(middle - low, floor), np.maximum(high - middle, floor)
    gaps = values - middle[:, None]
    reach = np.maximum(gaps / above[:, None], -gaps / below[:, None]).max(axis=0)
    factor = np.quantile(reach, prob, method="higher")
    lower = middle - factor * below
    return Estimate(values.mean(axis=1), values.std(axis=1, ddof=1), lower, middle + factor * above)


def excursion(values: Array, level: float, prob: float) -> Array:
    """The longest run of points, surest first, that all exceed `level` in `prob` of draws."""
    # Ranking by margin, not by the count of exceedances, keeps the draws' luck out of the order.
    margin = (values.mean(axis=1) - level) / (values.std(axis=1) + 1e-300)
    order = np.argsort(-margin, kind="stable")
    joint = np.logical_and.accumulate((values > level)[order], axis=0).mean(axis=1)
    inside = np.zeros(len(values), dtype=bool)
    inside[order[joint >= prob]] = True
    return inside
