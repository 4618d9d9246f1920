"""Uncertain coefficients in PyMC models."""

from collections.abc import Mapping

import numpy as np
import pymc as pm
import pytensor.tensor as pt

from pm_source import checks
from pm_source.checks import Array
from pm_source.inference.laplace.peak import Peak
from pm_source.inference.pymc import adjoint
from pm_source.model.densities import Tensor
from pm_source.model.varied import Varied

STANDARD = "standardised"


def collapsed(peak: Peak, varied: Varied) -> pm.Model:
    """With the Gaussian terms integrated out, in coordinates that are nearly standard normal."""
    with pm.Model(model=None, coords={"unknown": np.arange(peak.size)}) as model:
        standard = pm.Flat(STANDARD, dims="unknown")
        pm.Potential("marginal", adjoint.log_density(peak.with_gradient, standard))
        x = peak.point.x[peak.loose] + pt.dot(peak.root, standard)
        for own, span in zip(varied.pencil.unknowns, varied.pencil.spans, strict=True):
            if not own.is_field:
                pm.Deterministic(own.variable, own.unit * pt.exp(own.log_sd * x[span.start]))
        for index, name in enumerate(peak.names, varied.size):
            pm.Deterministic(name, pt.exp(x[index]))
    return model


def logs(varied: Varied, given: Mapping[str, Tensor]) -> list[Tensor]:
    """Of each unknown in its pieces. Those that are not given join the current model."""
    pencil, found = varied.pencil, []
    domain = pencil.stack.space.domain
    names = {name: own for own in pencil.unknowns for name in (own.variable, own.name)}
    for name in set(given) - set(names):
        raise checks.unknown("uncertain coefficient", name, [own.name for own in pencil.unknowns])
    values = {names[name].name: pt.as_tensor(value) for name, value in given.items()}
    for own, modes in zip(pencil.unknowns, pencil.modes, strict=True):
        if (value := values.get(own.name)) is None:
            found.append(pt.dot(modes, _standard_normals(own.variable, own.size)))
            current = pm.modelcontext(None)
            if not own.is_field and current.name_for(own.variable) not in current.named_vars:
                pm.Deterministic(own.variable, own.unit * pt.exp(found[-1][0]))
            continue
        count = len(domain.nodes) if own.is_field else 1
        if value.ndim > 1 or value.type.shape not in ((), (None,), (1,), (count,)):
            wanted = f"one value for each of the {count:,} nodes" if own.is_field else "one number"
            raise ValueError(f"{own.name} must be {wanted}, not of shape {value.type.shape}.")
        if own.is_field:
            nodal = pt.log(value / own.guess_at_nodes(domain).clip(1e-300))
            found.append(nodal[domain.cells].mean(axis=1))
        else:
            found.append(pt.log(value / own.unit).reshape((1,)))
    return found


def sizes(varied: Varied, logs: Tensor) -> Tensor:
    """The exponential of `Varied.log_sizes`."""
    weights = varied.pencil.to_nodes.tocoo()
    at_nodes = pt.inc_subtensor(
        pt.zeros(weights.shape[0])[weights.row], weights.data * logs[weights.col]
    )
    return pt.exp(at_nodes.mean() - at_nodes)


def positions(varied: Varied, values: Mapping[str, Array]) -> Array:
    """From a run of a model that holds the unknowns, with a row for each draw."""
    parts = []
    for own in varied.pencil.unknowns:
        if f"{own.variable}_z" in values:
            parts.append(values[f"{own.variable}_z"].reshape(-1, own.size))
        elif own.variable in values and not own.is_field:
            parts.append(np.log(values[own.variable].reshape(-1, 1) / own.unit) / own.log_sd)
        else:
            raise ValueError(
                f"The posterior needs a variable {own.variable + '_z' * own.is_field!r}. Leave "
                f"{own.name} to pymc_forward; or, for one number, give its variable that name."
            )
    return np.hstack(parts)


def _standard_normals(variable: str, size: int) -> Tensor:
    current, name = pm.modelcontext(None), f"{variable}_z"
    if current.name_for(name) not in current.named_vars:
        current.add_coord(f"{variable}_mode", np.arange(size))
        pm.Normal(name, dims=f"{variable}_mode")
    return current[name]
