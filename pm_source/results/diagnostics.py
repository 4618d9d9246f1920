"""Whether a sampler's run can be trusted."""

import numpy as np

from pm_source.checks import Array
from pm_source.fem.forward import Basis, LoadBasis
from pm_source.inference.draws import Draws
from pm_source.results import arviz_compat
from pm_source.results.record import Outcome

R_HAT = 1.01
ESS = 400
_COEFFICIENTS = 8  # checking them all would take longer than the sampling


def diagnose(outcome: Outcome, basis: Basis) -> tuple[dict[str, float], list[str]]:
    """The worst R-hat and ESS among the hyperparameters, the total and a spread of coefficients."""
    draws = outcome.posterior
    if not isinstance(draws, Draws):
        return {}, []
    columns = [array[..., None] for array in draws.scalars.values()] + [draws.boundary[..., :4]]
    if isinstance(basis, LoadBasis) and outcome.sources is not None:
        present = ~np.isnan(outcome.sources).any(axis=(0, 1, 3))
        columns.append(outcome.sources[:, :, present].reshape(*draws.shape, -1))
    else:
        chosen = np.unique(np.linspace(0, basis.size - 1, _COEFFICIENTS).astype(int))
        columns.append(draws.coefficients[..., chosen])
        if not outcome.background.shape[1] > 1:  # a balanced total is rounding error alone
            columns.append(draws.coefficients @ basis.integrals(1.0)[:, None])
    figures = convergence(np.concatenate(columns, axis=2), draws)
    return figures, complaints(figures, draws.shape[0])


def convergence(quantities: Array, draws: Draws) -> dict[str, float]:
    varying = quantities[..., ~(np.ptp(quantities, axis=(0, 1)) == 0)]
    if not varying.size:
        return {"r_hat": np.nan, "ess": 0.0, "divergences": 0}
    return {
        "r_hat": float(arviz_compat.statistic("rhat", varying).max())
        if len(varying) > 1
        else np.nan,
        "ess": float(arviz_compat.statistic("ess", varying).min()),
        "divergences": int(np.sum(draws.stats.get("diverging", 0))),
    }


def complaints(figures: dict[str, float], chains: int) -> list[str]:
    notes = []
    if chains == 1:
        notes.append("R-hat needs more than one chain, so convergence is unchecked. Use chains=4.")
    elif not figures["r_hat"] < R_HAT:  # written so that NaN fails
        notes.append(
            f"The chains disagree: R-hat reaches {figures['r_hat']:.3f}, above {R_HAT}. Raise "
            "draws and tune."
        )
    if not figures["ess"] >= ESS:
        notes.append(
            f"The effective sample size is only {figures['ess']:.0f}, below {ESS}, so intervals "
            "are rough. Raise draws."
        )
    if figures["divergences"]:
        notes.append(
            f"NUTS had {figures['divergences']} divergences, so it may have missed part of the "
            "posterior. Raise tune, or tighten the hyperparameters' priors."
        )
    return notes
