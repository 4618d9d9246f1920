"""Continuous piecewise-linear or piecewise-quadratic functions on a domain."""

from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property

import numpy as np
import skfem
from numpy.typing import ArrayLike
from scipy import sparse
from skfem import DiscreteField
from skfem.assembly.form.form import FormExtraParams

from pm_source import checks
from pm_source.checks import Array
from pm_source.fem import fields
from pm_source.fem.domain import Domain, mesh_of
from pm_source.fem.locate import Located
from pm_source.fem.quadrature import positive_rule
from pm_source.limits import blocks

_ELEMENTS = {
    1: (skfem.ElementLineP1, skfem.ElementLineP2),
    2: (skfem.ElementTriP1, skfem.ElementTriP2),
    3: (skfem.ElementTetP1, skfem.ElementTetP2),
}
# Users integrate over regions whose edges cut through cells, which takes many points.
FINE_RULE = {1: 31, 2: 10, 3: 5}


@skfem.BilinearForm
def mass_form(u: DiscreteField, v: DiscreteField, _: FormExtraParams) -> Array:
    return u * v


@skfem.LinearForm
def load_form(v: DiscreteField, w: FormExtraParams) -> Array:
    return w.density * v


@dataclass(frozen=True, eq=False)
class Space:
    """Functions by their values at the mesh's nodes and then, for order 2, its edge midpoints."""

    domain: Domain
    order: int
    cell_dofs: Array  # stored with a fit, which then does not rely on scikit-fem's numbering

    @classmethod
    def on(cls, domain: Domain, order: int) -> "Space":
        if ("space", order) not in mesh_of(domain).cache:
            dofs = skfem.assembly.Dofs(mesh_of(domain).skfem, _ELEMENTS[domain.dim][order - 1]())
            mesh_of(domain).cache["space", order] = space = cls(domain, order, dofs.element_dofs.T)
            space.__dict__["_dofs"] = dofs
        return mesh_of(domain).cache["space", order]

    @cached_property
    def size(self) -> int:
        return int(self.cell_dofs.max()) + 1

    @cached_property
    def element(self) -> skfem.Element:
        return _ELEMENTS[self.domain.dim][self.order - 1]()

    @cached_property
    def _dofs(self) -> skfem.assembly.Dofs:
        return skfem.assembly.Dofs(mesh_of(self.domain).skfem, self.element)

    @cached_property
    def _corner_weights(self) -> Array:
        """Where each of a cell's functions is 1, in barycentric coordinates."""
        reference = self.element.doflocs
        return np.column_stack([1 - reference.sum(axis=1), reference])

    @cached_property
    def from_nodes(self) -> sparse.csr_array:
        """Takes the nodal values of a piecewise-linear function to its values in this space."""
        if self.order == 1:
            return sparse.eye_array(self.size, format="csr")
        first = np.unique(self.cell_dofs, return_index=True)[1]
        cells, local = np.divmod(first, self.cell_dofs.shape[1])
        return _rows(self._corner_weights[local], self.domain.cells[cells], len(self.domain.nodes))

    @cached_property
    def locations(self) -> Array:
        return self.from_nodes @ self.domain.nodes

    @cached_property
    def mass(self) -> sparse.csr_array:
        return sparse.csr_array(sum(mass_form.assemble(basis) for basis in self.chunks()))

    def shape_values(self, weights: Array) -> Array:
        """The value of each of a cell's functions at points with these barycentric weights."""
        local = range(self.cell_dofs.shape[1])
        return np.column_stack([self.element.lbasis(weights[:, 1:].T, i)[0] for i in local])

    def probe(self, found: Located) -> sparse.csr_array:
        """Takes a function to its values at the points found."""
        return _rows(self.shape_values(found.weights), self.cell_dofs[found.cells], self.size)

    def chunks(self, rule: int | None = None) -> Iterator[skfem.CellBasis]:
        """scikit-fem bases that cover the mesh, each small enough to assemble at once."""
        dim, local = self.domain.dim, self.cell_dofs.shape[1]
        for block in blocks(len(self.cell_dofs), local * local * dim):
            yield skfem.CellBasis(
                mesh_of(self.domain).skfem,
                self.element,
                quadrature=positive_rule(dim, rule or 2 * self.order + (2 if dim == 1 else 0)),
                elements=np.arange(block.start, block.stop),
                dofs=self._dofs,
                disable_doflocs=True,
            )

    def on_facets(self, facets: Array) -> tuple[skfem.FacetBasis, Array]:
        """A scikit-fem basis on boundary facets, and the numbers of the functions there."""
        basis = skfem.FacetBasis(
            mesh_of(self.domain).skfem,
            self.element,
            facets=facets,
            dofs=self._dofs,
            disable_doflocs=True,
        )
        return basis, self.facet_dofs(facets)

    def facet_dofs(self, facets: Array) -> Array:
        """Those of each facet's cell that owe nothing to the corner opposite."""
        mesh = mesh_of(self.domain).skfem
        cells, corners = mesh.f2t[0, facets], mesh.facets.T[facets]
        opposite = (self.domain.cells[cells, :, None] != corners[:, None]).all(axis=2)
        return np.unique(self.cell_dofs[cells][opposite @ self._corner_weights.T == 0])

    def quadrature(self, rule: int) -> Iterator[tuple[Array, Array, Array, Array]]:
        """In blocks: cell numbers, points `(cells, q, d)`, weights, shape values `(q, local)`."""
        reference, weights = positive_rule(self.domain.dim, rule)
        barycentric = np.column_stack([1 - reference.sum(axis=0), reference.T])
        domain, shapes = self.domain, self.shape_values(barycentric)
        for block in blocks(len(domain.cells), 8 * len(weights)):
            points = barycentric @ domain.nodes[domain.cells[block]]
            volumes = np.outer(mesh_of(domain).cell_measures[block], weights / weights.sum())
            yield np.arange(block.start, block.stop), points, volumes, shapes

    def integrals(
        self, psi: fields.Field | str, name: str = "psi", *, times: fields.Field | None = None
    ) -> Array:
        """The integral of each function times `psi` (or over that region) and any `times`."""
        psi = region_indicator(self.domain, psi)
        total = np.zeros(self.size)
        rule = 2 if checks.is_number(psi) and times is None else FINE_RULE[self.domain.dim]
        for cells, points, volumes, shapes in self.quadrature(rule):
            flat, owners = points.reshape(-1, self.domain.dim), np.repeat(cells, len(shapes))
            values = fields.scalar(psi, flat, name, owners, self.domain.regions)
            if times is not None:
                values = values * fields.scalar(times, flat, "f", owners, self.domain.regions)
            local = (values.reshape(volumes.shape) * volumes) @ shapes
            total += np.bincount(self.cell_dofs[cells].ravel(), local.ravel(), self.size)
        return total


@dataclass(frozen=True, eq=False)
class MeshFunction:
    """A finite-element function, callable like any other field."""

    _space: Space
    _values: Array
    description = "a finite-element function"

    def __call__(self, *coordinates: ArrayLike) -> Array:
        """At coordinates `(x, y, ...)`, or at one `(n, d)` array of points."""
        domain = self._space.domain
        if len(coordinates) == domain.dim:
            columns = np.broadcast_arrays(*[checks.as_array(c, "points") for c in coordinates])
            points, shape = np.column_stack([c.ravel() for c in columns]), columns[0].shape
            if domain.dim == 1 and shape[1:] == (1,):
                shape = shape[:1]
        elif len(coordinates) == 1:
            points, shape = checks.as_array(coordinates[0], "points"), (-1,)
        else:
            raise ValueError(f"Give {domain.dim} coordinate arrays, or one array of points.")
        found = mesh_of(domain).locate(checks.as_points(points, domain.dim))
        return (self._space.probe(found) @ self._values).reshape(shape)


def parts_of(function: MeshFunction) -> tuple[Space, Array]:
    """The way in for the rest of the package."""
    return function._space, function._values  # noqa: SLF001


def region_indicator(domain: Domain, psi: fields.Field | str) -> fields.Field:
    """A region's name as the field that is 1 there; any other field as it is."""
    if not isinstance(psi, str):
        return psi
    if psi not in domain.regions:
        raise checks.unknown("region", psi, domain.regions)
    return {psi: 1.0, "default": 0.0}


def _rows(values: Array, columns: Array, width: int) -> sparse.csr_array:
    starts = np.arange(len(values) + 1) * values.shape[1]
    matrix = sparse.csr_array((values.ravel(), columns.ravel(), starts), shape=(len(values), width))
    matrix.eliminate_zeros()
    return matrix
