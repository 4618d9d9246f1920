"""The Gibbs sampler as a PyMC step method."""

from typing import Any

import numpy as np
from pymc.step_methods.compound import BlockedStep

from pm_source.checks import Array
from pm_source.inference import gibbs
from pm_source.inference.pymc_terms import boundary_frame
from pm_source.inference.spectrum import Spectrum


class GibbsStep(BlockedStep):
    """Updates every variable of a model from `to_pymc()`. `problem.gibbs_step()` makes one.

    `axes` takes the plain form's `z` to the spectrum's directions; it is None for the fast form.
    """

    name = "pm_source_gibbs"
    stats_dtypes_shapes: dict[str, Any] = {"tune": (bool, [])}

    def __init__(
        self,
        vars: Any,
        *,
        spectrum: Spectrum,
        rank: int,
        scale: float,
        sigma: float,
        prior: tuple[float, float] | None,
        axes: Array | None,
        model: Any = None,
        blocked: bool = True,
        rng: Any = None,
    ) -> None:
        self.vars, self.var_names = vars, [var.name for var in vars]
        self.rng, self.tune = np.random.default_rng(rng), True
        self._spectrum, self._rank, self._axes = spectrum, rank, axes
        self._scale, self._sigma, self._prior = scale, sigma, prior
        self._frame = boundary_frame(spectrum, scale, sigma) if spectrum.nuisance.size else None

    def reset_tuning(self) -> None:
        self.tune = True

    def step(self, point: Any) -> tuple[Any, list[dict[str, Any]]]:
        # PyMC reseeds self.rng for each chain, so all randomness must come from it.
        rng, spectrum, rank, new = self.rng, self._spectrum, self._rank, dict(point)
        variance = np.exp(point["sigma_squared_log__"]) if self._prior else self._sigma**2
        z, beta, variances = gibbs.sweep(
            spectrum, self._scale, self._prior, np.array([variance]), rng
        )
        if self._prior:
            new["sigma_squared_log__"] = np.asarray(np.log(variances[0]))
        if self._frame:
            axes, mean, sd = self._frame
            new["boundary_axes_standardised__"] = (beta[0] @ axes - mean) / sd
        if self._axes is not None:
            fresh = rng.standard_normal(self._axes.shape[1])
            new["z"] = fresh + (z[0, :rank] - self._axes @ fresh) @ self._axes
        else:
            given = spectrum.given(self._scale, np.sqrt(variances))
            centre = given.gain * (spectrum.data - beta @ spectrum.nuisance.T)
            new["seen_standardised__"] = ((z - centre) / np.sqrt(given.kept))[0, :rank]
            if "unseen" in point:
                new["unseen"] = rng.standard_normal(len(point["unseen"]))
        return new, [{"tune": self.tune}]
