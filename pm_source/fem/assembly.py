"""The weak form of -div(c grad u) + b·grad u + r u = f, with streamline stabilisation."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import skfem
from scipy import sparse
from scipy.sparse.csgraph import connected_components
from skfem.helpers import dot, mul

from pm_source.checks import Array
from pm_source.fem import fields
from pm_source.fem.boundary import Condition, Dirichlet, Gaussian, Robin
from pm_source.fem.space import Space, load_form
from pm_source.fem.system import System


def flux(u: Any, w: Any) -> Any:
    return mul(w.c, u.grad) if w.c.ndim == 4 else w.c * u.grad


def divergence(vector: Any, w: Any) -> Any:
    """Of the vector's best linear fit in each cell: exact for P2 with constant diffusivity."""
    return np.einsum("icq,icq->c", w.slope, vector)[:, None]


def stabilised(v: Any, w: Any) -> Any:
    return v + w.tau * dot(w.b, v.grad) if "b" in w else v


@skfem.BilinearForm
def operator_form(u: Any, v: Any, w: Any) -> Any:
    if "b" not in w:
        return dot(flux(u, w), v.grad) + w.r * u * v
    return (
        dot(flux(u, w), v.grad)
        + (dot(w.b, u.grad) + w.r * u) * stabilised(v, w)
        - divergence(flux(u, w), w) * w.tau * dot(w.b, v.grad)
    )


@skfem.BilinearForm
def source_form(u: Any, v: Any, w: Any) -> Any:
    return u * stabilised(v, w)


@skfem.LinearForm
def known_form(v: Any, w: Any) -> Any:
    return w.density * stabilised(v, w)


@skfem.BilinearForm
def exchange_form(u: Any, v: Any, w: Any) -> Any:
    return w.h * u * v


class Sampler:
    """Evaluates fields at the quadrature points of one scikit-fem basis."""

    def __init__(self, space: Space, basis: Any) -> None:
        self.x = np.asarray(basis.global_coordinates())
        self.shape = self.x.shape[1:]
        self.points = self.x.reshape(len(self.x), -1).T
        self._where = np.repeat(basis.tind, self.shape[1]), space.domain.regions

    def scalar(self, field: fields.Field, name: str, *, signed: bool = True) -> Array:
        values = fields.scalar(field, self.points, name, *self._where)
        if not signed:
            fields.require_sign(values, self.points, name, strict=False)
        return values.reshape(self.shape)

    def diffusivity(self, field: fields.VectorField) -> Array:
        c, dim = fields.evaluate(field, self.points, "diffusivity", *self._where), len(self.x)
        if c.ndim == 1:
            fields.require_sign(c, self.points, "diffusivity", strict=True)
        elif c.shape[:-1] != (dim, dim) or np.abs(c - c.swapaxes(0, 1)).max() > 1e-9 * abs(c).max():
            raise ValueError(f"diffusivity must be one value or a symmetric {dim} × {dim} matrix.")
        else:
            least = np.linalg.eigvalsh(c.T)[:, 0]
            fields.require_sign(least, self.points, "diffusivity's least eigenvalue", strict=True)
        return c.reshape(c.shape[:-1] + self.shape)

    def velocity(self, field: fields.VectorField) -> Array:
        b, dim = (
            np.atleast_2d(fields.evaluate(field, self.points, "velocity", *self._where)),
            len(self.x),
        )
        if b.shape[:-1] == (3,) and not b[dim:].any():  # mesh files pad vectors to 3D
            b = b[:dim]
        if b.shape[:-1] != (dim,):
            raise ValueError(f"velocity must have {dim} component(s) on this {dim}D domain.")
        return b.reshape(dim, *self.shape)


def assemble(
    space: Space,
    diffusivity: fields.VectorField,
    velocity: fields.VectorField | None,
    reaction: fields.Field,
    known_source: fields.Field,
    conditions: Mapping[str, tuple[Condition, Array]],
) -> System:
    size = space.size
    matrix, mass = sparse.csr_array((size, size)), sparse.csr_array((size, size))
    load, anchored = np.zeros(size), np.zeros(size, dtype=bool)
    for basis in space.chunks():
        at = Sampler(space, basis)
        w = transport_terms(basis, at, diffusivity, velocity, space.order)
        w["r"] = at.scalar(reaction, "reaction", signed=False)
        matrix += operator_form.assemble(basis, **w)
        mass += source_form.assemble(basis, **w)
        load += known_form.assemble(basis, density=at.scalar(known_source, "known_source"), **w)
        anchored[basis.element_dofs[:, w["r"].any(axis=1)]] = True

    # Column 0 holds what is known; each later one is the effect of a standard normal unknown.
    loads, values = load[:, None], np.zeros((size, 1))
    fixed = np.zeros(size, dtype=bool)
    averages: dict[str, tuple[int, float, Array]] = {}
    for name, (condition, facets) in conditions.items():
        basis, dofs = space.on_facets(facets)
        at, label = Sampler(space, basis), f"The value on boundary {name!r}"
        prior = condition.g if isinstance(condition.g, Gaussian) else None
        known: Any = prior.mean if prior else condition.g
        columns = np.zeros((size, 0))
        if prior:
            modes = prior._modes(space.locations[dofs])
            columns = np.zeros((size, modes.shape[1]))
            columns[dofs] = modes
            weights = load_form.assemble(basis, density=1 / basis.dx.sum())
            mean = (at.scalar(known, label) * basis.dx).sum() / basis.dx.sum()
            averages[name] = loads.shape[1], mean, weights @ columns
        if isinstance(condition, Dirichlet):
            fixed[dofs], values[dofs] = True, 0
            values[dofs, 0] = fields.scalar(known, space.locations[dofs], label)
            loads, values = np.hstack([loads, 0 * columns]), np.hstack([values, columns])
            continue
        loads[:, 0] += load_form.assemble(basis, density=at.scalar(known, label))
        inflow = exchange_form.assemble(basis, h=1.0) @ columns
        loads, values = np.hstack([loads, inflow]), np.hstack([values, 0 * columns])
        if isinstance(condition, Robin):
            h = at.scalar(condition.h, f"Robin's h on boundary {name!r}", signed=False)
            matrix += exchange_form.assemble(basis, h=h)
            anchored[basis.element_dofs[:, h.any(axis=1)]] = True

    rows = {name: np.zeros(loads.shape[1]) for name in averages}
    for name, (start, mean, effects) in averages.items():
        rows[name][0], rows[name][start : start + len(effects)] = mean, effects
    return System(
        space=space,
        matrix=sparse.csr_array(matrix),
        mass=sparse.csr_array(mass),
        loads=loads,
        fixed=np.flatnonzero(fixed),
        fixed_values=values[fixed],
        floating=_floating_parts(mass, anchored | fixed),
        symmetric=velocity is None,
        boundary_averages=rows,
    )


def _floating_parts(links: sparse.csr_array, anchored: Array) -> Array:
    """A column of ones for each piece of the mesh on which nothing sets the level of `u`."""
    labels = connected_components(links != 0, directed=False)[1]
    loose = np.setdiff1d(labels, labels[anchored])
    if len(loose) > 50:
        raise ValueError(
            f"The mesh falls into {len(loose)} separate pieces with only flux conditions. "
            "If it should be one piece, merge its coincident nodes."
        )
    return (labels[:, None] == loose).astype(float)


def transport_terms(
    basis: Any,
    at: Sampler,
    diffusivity: fields.VectorField,
    velocity: fields.VectorField | None,
    order: int,
) -> dict[str, Array]:
    """The forms' coefficients. SUPG's weight `tau` is zero where the Péclet number is below 1."""
    c = at.diffusivity(diffusivity)
    if velocity is None:
        return {"c": c}
    b = at.velocity(velocity)
    rates = np.einsum("ijcq,jcq->icq", basis.mapping.invDF(basis.X, basis.tind), b)
    crossing = order * (np.abs(rates).sum(axis=0) + np.abs(rates.sum(axis=0)))  # 2 p |b| / h
    speed2 = (b * b).sum(axis=0)
    with np.errstate(all="ignore"):
        along = np.einsum("icq,ijcq,jcq->cq", b, c, b) / speed2 if c.ndim == 4 else c
        tau = np.where(speed2 > 0, np.maximum(1 / crossing - along / speed2, 0), 0)
    offsets = (at.x - at.x.mean(axis=2, keepdims=True)).transpose(1, 0, 2)
    slope = np.linalg.solve(offsets @ offsets.transpose(0, 2, 1), offsets).transpose(1, 0, 2)
    return {"c": c, "b": b, "tau": tau, "slope": slope}
