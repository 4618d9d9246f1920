"""The textbook PyMC model, `y ~ noise(known + G coefficients)`, and its parts."""

from collections.abc import Mapping, Sequence

import numpy as np
import pymc as pm
import pytensor.tensor as pt

from pm_source.checks import Array
from pm_source.inference.for_users import uncertain
from pm_source.inference.methods import Inference
from pm_source.inference.pymc import adjoint, pieces
from pm_source.inference.pymc.pieces import Inputs
from pm_source.linalg import spans
from pm_source.model.densities import Tensor
from pm_source.model.terms import Term


def model(inference: Inference) -> pm.Model:
    inputs, given = Inputs(shared=False), inference.model
    with pm.Model(model=None) as result:
        means, signal = readings(inference, source(inference))
        names: list[str] = [name for name in ("sigma", "relative") if name in given.priors]
        noise = {k: inputs.hyperparameter(k, given.priors[k], inference.values[k]) for k in names}
        pieces.observe(
            given.likelihood, means, pieces.noise_scales(given.likelihood, signal, noise, inputs)
        )
    return result


def source(inference: Inference) -> Tensor:
    """Add the source's prior to the current model, with whatever shares in its balance."""
    return _add(
        inference,
        [t for t in inference.model.terms if t.is_source or t.totals.any()],
        {},
        balanced=True,
    )


def readings(
    inference: Inference, coefficients: Tensor, given: Mapping[str, Tensor] | None = None
) -> tuple[Tensor, Tensor]:
    """The noiseless readings, and the source's share. Other terms are added if they are missing."""
    terms = inference.model.terms
    others = [term for term in terms if not term.is_source]
    # With nothing to add, it is a plain function, which needs no model.
    current = _current() if others or not given else pm.Model(model=None)
    varied = inference.varied
    logs = uncertain.logs(varied, given or {}) if varied else []
    if missing := [t for t in others if current.name_for(t.name) not in current.named_vars]:
        sizes = {
            t.name: uncertain.sizes(varied, logs[t.follows])
            for t in missing
            if varied and t.follows is not None
        }
        _add(inference, missing, sizes, balanced=False)
    if varied:
        sources = [term for term in terms if term.is_source]
        whole = pt.specify_shape(pt.as_tensor(coefficients), (sum(t.size for t in sources),))
        solved = {
            t.name: whole[own]
            for t, own in zip(sources, spans(t.size for t in sources), strict=True)
        }
        solved |= {t.name: current[t.name] for t in others if t.block.follows_equation}
        known, signal = adjoint.readings(varied, inference.model, solved, logs)
        rest = sum(t.matrix() @ current[t.name] for t in others if t.name not in solved)
        return known + signal + rest, signal
    for name in given or ():
        raise ValueError(
            f"This problem has no uncertain coefficient {name!r}. Give the equation an "
            f"Uncertain(guess, log_sd, name={name!r})."
        )
    signal = pt.dot(np.hstack([term.matrix() for term in terms if term.is_source]), coefficients)
    return inference.model.known + signal + sum(
        t.matrix() @ current[t.name] for t in others
    ), signal


def variable_name(term: Term) -> str:
    return f"{term.prefix if term.is_source and not term.block.weights else term.name + '_'}z"


def vague_frame(inference: Inference, term: Term) -> tuple[Array, Array, Array]:
    """A sampler could not find the posterior of a vague term from its prior."""
    solution = (
        inference.solution if inference.model.gaussian else inference.reference.pilot.solution
    )
    task, thin = solution.mode.task, solution.conjugate.thin
    own = spans(t.size for t in thin)[[t.name for t in thin].index(term.name)]
    given = task.surface.given(task.at.scale, task.at.sigma)
    return pieces.posterior_axes(given.beta[0, own], given.beta_root[0][:, own])


def _add(
    inference: Inference, terms: Sequence[Term], sizes: Mapping[str, Tensor], *, balanced: bool
) -> Tensor:
    """`sizes` multiply the coefficients of the terms that they name."""
    current, inputs, given = _current(), Inputs(shared=False), inference.model
    stages = (
        {}
        if given.gaussian
        else {s.reduced.term.name: s.reduced for s in inference.reference.frame.stages}
    )
    scales, roots, zs = [], [], []
    for term in terms:
        names = [term.scale_name, *(shape.name for shape in term.shapes)]
        scale, *shapes = (
            inputs.hyperparameter(k, given.priors[k], inference.values[k]) for k in names
        )
        if set(names[1:]) & set(given.integrated):
            held = [
                s if k in given.integrated else inference.values[k]
                for k, s in zip(names[1:], shapes, strict=True)
            ]
            root, rank = term.family.root_expression(held), term.family.root_size or term.size
        else:
            root = (
                stages[term.name].unit_root()
                if term.link
                else term.covariance(inference.values).root()
            )
            rank = root.shape[1]
        name = variable_name(term)
        if term.vague:
            zs.append(pieces.turned_normal(name, vague_frame(inference, term), inputs))
        else:
            current.add_coord(dim := "mode" if name == "z" else f"{name}_mode", np.arange(rank))
            zs.append(pm.Normal(name, dims=dim))
        scales.append(scale)
        roots.append(scale * pt.as_tensor(root))
    linked = any(term.link for term in terms)
    if balanced and len(given.inflow) and not linked:  # conditioning a normal is a projection
        reaches = [term.totals @ root for term, root in zip(terms, roots, strict=True)]
        excess = given.inflow + sum(reach @ z for reach, z in zip(reaches, zs, strict=True))
        pull = pt.linalg.solve(
            sum(reach @ reach.T for reach in reaches) + 1e-300 * np.eye(len(given.inflow)),
            excess,
            b_ndim=1,
        )
        zs = [z - pull @ reach for z, reach in zip(zs, reaches, strict=True)]
    found = {term.name: root @ z for term, root, z in zip(terms, roots, zs, strict=True)}
    found |= {name: own * found[name] for name, own in sizes.items()}
    for term, scale in zip(terms, scales, strict=True):
        if term.link and (link := stages[term.name].link):
            found[term.name] = link.expression(link.origin + found[term.name], scale, inputs)
    if balanced and len(given.inflow) and linked:
        excess = given.inflow + sum(term.totals @ found[term.name] for term in terms)
        pm.Potential("balance", -pt.sum((excess / inference.reference.balance_sd) ** 2) / 2)
    return pieces.publish(terms, found)


def _current() -> pm.Model:
    current = pm.Model.get_context(error_if_none=False)
    if current is None:
        raise ValueError("Call this inside a `with pm.Model():` block.")
    return current
