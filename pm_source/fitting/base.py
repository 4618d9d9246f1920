"""What the engines share."""

from abc import ABC, abstractmethod
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from pm_source import checks
from pm_source.checks import Array
from pm_source.inference.draws import thinning
from pm_source.results.record import Outcome


@dataclass(frozen=True)
class Options:
    method: str
    seed: int
    chains: int
    draws: int | None
    tune: int | None
    thin: int = 1

    def resolved(self, size: int, draws: int, tune: int) -> "Options":
        """With an engine's defaults, and thinned so that `size` coefficients fit the budget."""
        draws, tune = self.draws or draws, tune if self.tune is None else self.tune
        return replace(self, draws=draws, tune=tune, thin=thinning(self.chains, draws, size))

    @property
    def run(self) -> dict[str, Any]:
        return {"chains": self.chains, "draws": self.draws, "tune": self.tune, "seed": self.seed}

    def kept(self, arrays: dict[str, Array]) -> dict[str, Array]:
        kept = {name: array[:, :: self.thin] for name, array in arrays.items()}
        if "diverging" in arrays:  # thinning must not hide one
            starts = range(0, arrays["diverging"].shape[1], self.thin)
            kept["diverging"] = np.logical_or.reduceat(arrays["diverging"], starts, axis=1)
        return kept

    @property
    def notes(self) -> list[str]:
        if self.thin == 1:
            return []
        return [f"To stay within the memory budget for draws, one draw in {self.thin} was kept."]


class Engine(ABC):
    methods: tuple[str, ...]  # the first is the default
    kind: str  # completes "With ..."

    def choose(self, method: str | None) -> str:
        if method is not None and method not in ("exact", "gibbs", "nuts"):
            raise checks.unknown("method", method, ("exact", "gibbs", "nuts"))
        if method is not None and method not in self.methods:
            choices = " or ".join(map(repr, self.methods))
            raise ValueError(f"With {self.kind} there is no {method!r} method. Use {choices}.")
        return method or self.methods[0]

    @abstractmethod
    def run(self, options: Options) -> Outcome: ...

    def fast_model(self) -> Any:
        raise self._no_model()

    def prior_terms(self) -> Any:
        """Add the prior's variables to the current PyMC model; return the coefficients."""
        raise self._no_model()

    def forward_terms(self, coefficients: Any) -> Any:
        raise self._no_model()

    def plain_model(self) -> Any:
        raise self._no_model()

    def from_draws(self, values: dict[str, Array], stats: dict[str, Array]) -> Outcome:
        raise self._no_model()

    def _no_model(self) -> ValueError:
        return ValueError(f"With {self.kind} there is no PyMC model. Use fit().")
