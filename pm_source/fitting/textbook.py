"""The textbook PyMC model, `y ~ Normal(u0 + G f, sigma)`, and its parts."""

from abc import abstractmethod
from typing import Any

import numpy as np

from pm_source import limits
from pm_source.checks import Array
from pm_source.fitting.base import Engine
from pm_source.inference.draws import Draws
from pm_source.inference.observation import Centred, Observation


class TextbookEngine(Engine):
    observation: Observation
    data: Centred
    values: Array
    nu: float | None = None  # of Student-t noise

    @abstractmethod
    def boundary_terms(self, inputs: Any) -> Any: ...

    @abstractmethod
    def sigma_terms(self, inputs: Any) -> Any: ...

    @abstractmethod
    def coefficient_terms(self, beta: Any, inputs: Any) -> Any: ...

    @property
    def noise_weights(self) -> Array:
        return self.observation.weights

    def observe(self, predicted: Any, sigma: Any, inputs: Any) -> None:
        from pm_source.inference import pymc_terms

        pymc_terms.observe(predicted, sigma, self.values, self.noise_weights, self.nu, inputs)

    def prior_terms(self) -> Any:
        import pymc as pm

        model, inputs, beta = self._context()
        model.add_coord("coefficient", np.arange(self.observation.forward.size))
        return pm.Deterministic(
            "coefficients", self.coefficient_terms(beta, inputs), dims="coefficient"
        )

    def forward_terms(self, coefficients: Any) -> Any:
        _, inputs, beta = self._context()
        return self.linear_terms(coefficients, beta, inputs)

    def linear_terms(self, coefficients: Any, beta: Any, inputs: Any) -> Any:
        from pm_source.inference.pymc_terms import affine

        baseline = affine(self.observation.probes @ self.data.background, beta, "baseline", inputs)
        return baseline + inputs.times("G", matrix(self.observation), coefficients)

    def plain_model(self) -> Any:
        import pymc as pm

        with pm.Model(model=None) as model:
            predicted = self.forward_terms(self.prior_terms())
            inputs = self._context()[1]
            self.observe(predicted, self.sigma_terms(inputs), inputs)
        return model

    def given_draws(
        self, values: dict[str, Array], stats: dict[str, Array], scalars: dict[str, Array]
    ) -> Draws:
        """From a run of one of these models."""
        sizes = {
            "coefficients": self.observation.forward.size,
            "boundary": self.observation.unknowns,
        }
        for name, size in sizes.items():
            if size and (name not in values or values[name].shape[2:] != (size,)):
                raise ValueError(
                    f"The posterior needs a variable {name!r} of size {size}. Sample a model "
                    "made with this problem's to_pymc() or pymc_prior()."
                )
        coefficients = values["coefficients"]
        return Draws(
            coefficients,
            values["boundary"] if sizes["boundary"] else coefficients[..., :0],
            scalars,
            stats,
        )

    def _context(self) -> tuple[Any, Any, Any]:
        """The current model, constant inputs, and the model's boundary unknowns, made once."""
        import pymc as pm

        from pm_source.inference.pymc_terms import Inputs

        model, inputs = pm.Model.get_context(error_if_none=False), Inputs(shared=False)
        if model is None:
            raise ValueError("Call this inside a `with pm.Model():` block.")
        known = model.name_for("boundary") in model.named_vars and self.observation.unknowns
        return model, inputs, model["boundary"] if known else self.boundary_terms(inputs)


def matrix(observation: Observation) -> Array:
    """`G` in full."""
    count, size = observation.probes.shape[0], observation.forward.size
    limits.require_memory(
        16 * count * size,
        f"G, which is {count:,} × {size:,},",
        "Use fit(), which does not form it.",
    )
    return observation.forward.rows(observation.probes)
