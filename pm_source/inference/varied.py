"""The methods, for a model whose equations have uncertain coefficients."""

from dataclasses import replace
from functools import cached_property
from typing import TYPE_CHECKING

import numpy as np

from pm_source.checks import Array
from pm_source.inference import exact, nested, tabulated
from pm_source.inference.conjugate import Conjugate
from pm_source.inference.draws import Draws
from pm_source.inference.general.pilot import Pilot
from pm_source.inference.laplace import fields, mixing
from pm_source.inference.laplace.marginal import Marginal
from pm_source.inference.laplace.peak import Peak
from pm_source.inference.methods import Inference, require_signal
from pm_source.inference.nearby import Nearby
from pm_source.inference.options import Options
from pm_source.inference.outcome import Outcome, Positions
from pm_source.inference.solution import Solution
from pm_source.model.distributions import describe
from pm_source.model.varied import Varied
from pm_source.model.whole import Model

if TYPE_CHECKING:
    import pymc as pm


class VariedInference(Inference):
    """What it inherits is of the model at the guess."""

    varied: Varied

    def __init__(self, model: Model, varied: Varied) -> None:
        super().__init__(model)
        self.varied, self._tabulable = varied, varied.tabulable(model)
        if not self._tabulable:
            varied.require_room(
                min(len(varied.distinct[1]), sum(t.size for t in model.terms), 1000)
            )

    @cached_property
    def refusals(self) -> dict[str, str]:
        found = {"exact": "an uncertain coefficient leaves no closed form"}
        if any(term.scatter for term in self.model.terms):
            found["nuts"] = "the number of unknowns varies"
        if not self._tabulable:
            found["gibbs"] = (
                "each step would need a new factorisation (only point sources under a few "
                "uncertain numbers can be tabulated)"
            )
        return found

    @cached_property
    def peak(self) -> Peak:
        """Of a model that is not Gaussian, that of its Gaussian stand-in."""
        if self.model.gaussian:
            marginal = Marginal(self.solution, self.varied)
            has_field = any(own.is_field for own in self.varied.pencil.unknowns)
            return fields.peak_of(marginal) if has_field else Peak(marginal)
        require_signal(self.model)
        position = np.zeros(self.varied.size)
        for _ in range(2):  # stand-ins that are made at the guess can be far off
            stand_in = Pilot(self.varied.at(self.model, position).model).nearby.model()
            at_guess = self.varied.returned(stand_in, position)
            found = Peak(Marginal(Solution(Conjugate(at_guess)), self.varied))
            position = found.point.position
        return found

    @cached_property
    def nearby(self) -> Nearby:
        if self._tabulable:
            return self._tabulated.nearby
        point = self.peak.point
        if self.model.gaussian:
            return Nearby(point.solution, (), point.position)
        found = Pilot(self.varied.at(self.model, point.position).model).nearby
        return replace(found, position=point.position)

    def on_spectrum(self, method: str) -> bool:
        return False

    @property
    def collapsible(self) -> bool:
        return False

    def resolved(self, options: Options) -> Options:
        size = sum(term.size for term in self.model.terms)
        if options.method == "laplace" and self.model.gaussian:
            return exact.resolved(options, size, len(self.model.known))
        defaults = {"laplace": (1000, 150), "gibbs": (1000, 400), "nuts": (400, 200)}
        return options.resolved(size, *defaults[options.method])

    def run(self, options: Options) -> Outcome:
        options = self.resolved(options)
        if options.method == "gibbs":
            found = self._tabulated.run(options)
        elif options.method == "nuts":
            found = self._sampled(options)
        elif self.model.gaussian:
            found = mixing.run(self.peak, options)
        else:
            found = nested.run(self.peak, self.varied, self.model, options)
        found.notes += options.notes
        return self.named(found)

    def pymc_model(self, form: str) -> "pm.Model":
        from pm_source.inference.for_users import textbook, uncertain

        if form == "fast" and self.model.gaussian:
            return uncertain.collapsed(self.peak, self.varied)
        return textbook.model(self)

    def from_trace(self, values: dict[str, Array], stats: dict[str, Array], seed: int) -> Outcome:
        """From a run of either form of PyMC model, or of a user's own."""
        from pm_source.inference.for_users import from_pymc, uncertain

        if uncertain.STANDARD in values and self.model.gaussian:
            return mixing.given(self.peak, values[uncertain.STANDARD], stats, seed)
        found, drawn = (
            from_pymc.outcome(self, values, stats),
            uncertain.positions(self.varied, values),
        )
        blend = mixing.one_hot(np.arange(len(drawn)), len(drawn))
        return replace(found, log_evidence=None, positions=Positions(drawn, drawn, blend, drawn))

    def named(self, found: Outcome) -> Outcome:
        """With the uncertain numbers among its hyperparameters."""
        assert found.positions and isinstance(found.draws, Draws)
        drawn, samples = (
            found.positions.drawn.reshape(*found.draws.shape, -1),
            found.positions.samples,
        )
        found.draws.scalars.update(self.varied.values(drawn))
        means = {name: float(own.mean()) for name, own in self.varied.values(samples).items()}
        found.hyperparameters |= means
        found.priors |= {k: describe(own, means[k]) for k, own in self.varied.priors.items()}
        found.notes += self.varied.surprises(samples)
        return found

    def siblings(self, models: list[Model]) -> list[Inference]:
        return [VariedInference(model, self.varied) for model in models]

    def _default(self) -> str:
        return "gibbs" if self._tabulable else "laplace"

    def _sampled(self, options: Options) -> Outcome:
        from pm_source.inference.pymc import in_python

        return self.from_trace(*in_python.sample(self.pymc_model("fast"), options), options.seed)

    @cached_property
    def _tabulated(self) -> tabulated.Tabulated:
        return tabulated.Tabulated(self.model, self.varied)
