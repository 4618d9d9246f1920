"""How far a fit's source would move if what its equations take as known were off."""

from dataclasses import dataclass
from typing import TYPE_CHECKING

import numpy as np

from pm_source.checks import Array
from pm_source.fem import fields, perturbations
from pm_source.fem.bases import Basis
from pm_source.fem.experiments import Experiments
from pm_source.fem.forward import Forward
from pm_source.fem.stack import Forwards, loads_of
from pm_source.inference.methods import Inference
from pm_source.linalg import scaled_rows
from pm_source.model.blocks import Direct
from pm_source.model.probes import Probes

if TYPE_CHECKING:
    import pandas as pd


@dataclass(frozen=True, eq=False)
class Sensitivity:
    """`changes` describes each by name. `moves` has a row for each, and is by source term."""

    changes: dict[str, str]
    bases: dict[str, Basis]
    moves: dict[str, Array]

    def table(self, psi: fields.Field | str, half_width: float) -> "pd.DataFrame":
        import pandas as pd

        shifts = np.zeros(len(self.changes))
        for name, moves in self.moves.items():
            shifts += moves @ self.bases[name].integrals(psi)
        with np.errstate(all="ignore"):
            ratios = np.where(shifts != 0, np.abs(shifts) / half_width, 0.0)
        columns = {"change": list(self.changes.values()), "shift": shifts}
        columns |= {"half_width": half_width, "ratio": ratios}
        return pd.DataFrame(columns, index=pd.Index(list(self.changes), name="quantity"))


def first_order(equation: Experiments, probes: Probes, inference: Inference) -> Sensitivity:
    """In the nearest Gaussian model, with its hyperparameters and uncertain coefficients held.

    A change in the equation moves the predicted readings, and the source moves to undo that.
    """
    near, values = inference.nearby, inference.model.likelihood.values
    step = float(f"{perturbations.SHARE * (np.std(values) or abs(values[0]) or 1.0):.1g}")
    means, sources = near.means(), [block for block in near.blocks if block.role == "source"]
    solved = [(b.response, means[b.name]) for b in sources if not isinstance(b.response, Direct)]
    shifting, errors, inflows = _errors(equation, probes, near.position, solved, means)
    units = np.where(list(shifting.values()), step, 1.0)
    errors, inflows, growth = errors * units, inflows * units, np.zeros(len(units))
    sources = [block for block in sources if block.basis]
    if equation.stack.levels:  # the source first grows as a whole, to keep the balance
        total = sum(response.totals @ mean for response, mean in solved)
        gross = sum(abs(response.totals) @ np.abs(mean) for response, mean in solved)
        if np.linalg.norm(total) > 1e-3 * np.linalg.norm(gross):
            growth = -np.asarray(total) @ inflows / np.sum(np.square(total))
            signal = sum(response.observe(probes.state, mean[None])[0] for response, mean in solved)
            errors = errors + np.outer(signal, growth)
    moves = near.moves(-errors)
    return Sensitivity(
        {k: f"+{step:g}" if own else f"+{perturbations.SHARE:.0%}" for k, own in shifting.items()},
        {b.name: b.basis for b in sources if b.basis},
        {b.name: moves[b.name] + np.outer(growth, means[b.name]) for b in sources},
    )


def _errors(
    equation: Experiments,
    probes: Probes,
    position: Array | None,
    solved: list[tuple[Forward | Forwards, Array]],
    means: dict[str, Array],
) -> tuple[dict[str, bool], Array, Array]:
    """By name, whether each change shifts a value; and what it adds to readings and inflows."""
    stack, pencil = equation.stack, equation.pencil
    if pencil and position is not None:
        stack = pencil.located(position)
    sources = [(loads_of(response), mean) for response, mean in solved]
    weights = np.append(1.0, means.get("boundary", []))
    given = [perturbations.changes(own) for own in equation.equations]
    jobs = [
        (own, [(loads[index], mean) for loads, mean in sources], weights)
        for index, own in enumerate(given)
    ]
    shifting = {change.name: change.shifts for own in given for change in own}
    states, inflows = [], []
    for own, (state, inflow) in zip(given, stack.each(perturbations.effects, jobs), strict=True):
        places = np.eye(len(shifting))[[list(shifting).index(change.name) for change in own]]
        states.append(state @ places)
        inflows.append(inflow @ places)
    errors = probes.state @ np.vstack(states)
    alike = list(shifting.values())
    errors[:, alike] = scaled_rows(stack.factors[probes.experiments], errors[:, alike])
    return shifting, errors, np.vstack(inflows)
