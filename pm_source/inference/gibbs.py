"""The Gibbs sampler: the source given sigma², then sigma² given the source."""

import numpy as np

from pm_source import progress
from pm_source.checks import Array
from pm_source.inference.spectrum import Conditional, Spectrum


def sweep(
    spectrum: Spectrum,
    scale: float,
    prior: tuple[float, float] | None,
    variance: Array,
    rng: np.random.Generator,
) -> tuple[Array, Array, Array]:
    """New `z`, `beta` and sigma² for each chain. With no inverse-gamma `prior`, sigma is fixed."""
    given = Conditional(spectrum, scale * spectrum.singular, variance[:, None])
    z, beta = given.sample(rng, len(variance))
    if prior is not None:
        rate = prior[1] + spectrum.misfit(scale, z, beta) / 2
        variance = rate / rng.standard_gamma(prior[0] + spectrum.count / 2, len(variance))
    return z, beta, variance


def sample(
    spectrum: Spectrum,
    scale: float,
    sigma: float,
    prior: tuple[float, float] | None,
    *,
    chains: int,
    draws: int,
    tune: int,
    seed: int,
) -> dict[str, Array]:
    """Chains advance together, from starts spread about `sigma`."""
    rng = np.random.default_rng(seed)
    variance = sigma**2 * np.exp(rng.standard_normal(chains) if prior else np.zeros(chains))
    kept = [
        np.empty((draws, chains, *shape))
        for shape in (spectrum.data.shape, spectrum.nuisance.shape[1:], ())
    ]
    for step in progress.bar("Gibbs", range(-tune if prior else 0, draws)):
        z, beta, variance = sweep(spectrum, scale, prior, variance, rng)
        if step >= 0:
            kept[0][step], kept[1][step], kept[2][step] = z, beta, variance
    z, beta, variance = (array.swapaxes(0, 1) for array in kept)
    return {"seen": z, "boundary": beta} | ({"sigma": np.sqrt(variance)} if prior else {})
