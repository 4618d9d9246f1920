"""The region on which the equation holds."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import replace
from functools import cached_property
from os import PathLike
from typing import Any

import numpy as np

from pm_source import checks, limits
from pm_source.checks import Array
from pm_source.fem import fields, shapes
from pm_source.fem.locate import Located, Locator
from pm_source.fem.simplices import Simplices, measures

# How far outside a point may lie, as a share of the nearest facet's size. A curve bulges
# beyond its chords; a straight side needs room only for rounded coordinates.
_CURVED, _STRAIGHT = 0.25, 0.02


class Domain:
    """A mesh of intervals, triangles or tetrahedra, with named boundaries and regions.

    `size` is the typical edge length. Make it a few times smaller than the smallest feature of
    the source that matters; left out, it gives about 1,000 nodes (200 in 1D).
    """

    def __init__(self, mesh: Any) -> None:
        parts = mesh if isinstance(mesh, Simplices) else shapes.from_skfem(mesh)
        self.nodes: Array = parts.nodes.view()
        self.cells: Array = parts.cells.view()
        self.nodes.flags.writeable = self.cells.flags.writeable = False
        self.dim: int = self.nodes.shape[1]
        limits.require_nodes(len(self.nodes), self.dim, "The mesh")
        self._parts = parts
        self._cell_measures = measures(self.nodes, self.cells)
        self._slack = (_CURVED if self.dim > 1 else _STRAIGHT, 0.0)
        self._cache: dict[Any, Any] = {}

    @classmethod
    def interval(cls, a: float, b: float, *, size: float | None = None) -> "Domain":
        """With boundaries `left` and `right`."""
        return cls(shapes.block([a], [b], size, 1))

    @classmethod
    def rectangle(cls, lower: Any, upper: Any, *, size: float | None = None) -> "Domain":
        """With boundaries `left`, `right`, `bottom` and `top`."""
        return cls(shapes.block(lower, upper, size, 2))._with_slack(_STRAIGHT, 0.0)

    @classmethod
    def box(cls, lower: Any, upper: Any, *, size: float | None = None) -> "Domain":
        """With boundaries `left`, `right` (x), `front`, `back` (y), `bottom` and `top` (z)."""
        return cls(shapes.block(lower, upper, size, 3))._with_slack(_STRAIGHT, 0.0)

    @classmethod
    def ellipse(
        cls,
        a: float,
        b: float,
        *,
        angle: float = 0.0,
        center: Sequence[float] = (0.0, 0.0),
        size: float | None = None,
    ) -> "Domain":
        """Semi-axes `a` and `b`, turned by `angle` radians, with the boundary `outer`."""
        return cls(shapes.ellipse(a, b, angle, center, size))

    @classmethod
    def polygon(
        cls, outline: Any, *, holes: Sequence[Any] = (), size: float | None = None
    ) -> "Domain":
        """From vertices, a shapely polygon, or a CSV, GeoJSON or WKT file.

        The boundaries are `outer`, `hole_1`, `hole_2` and so on. Detail of the outline that is
        much finer than `size` is dropped.
        """
        if isinstance(outline, str | PathLike):
            from pm_source.io.outlines import read_outline

            outline = read_outline(outline)
        parts, moved = shapes.polygon(outline, holes, size)
        return cls(parts)._with_slack(_CURVED, moved)

    @classmethod
    def read(cls, path: str | PathLike[str], *, size: float | None = None) -> "Domain":
        """From a mesh file that meshio reads, or from an outline, which is meshed at `size`."""
        from pm_source.io import mesh_files, outlines

        if outlines.is_outline(path):
            return cls.polygon(path, size=size)
        if size is not None:
            raise ValueError(f"size applies to outlines, and {path} is a mesh. Leave size out.")
        return cls(mesh_files.read_mesh(path))

    @property
    def measure(self) -> float:
        """The length, area or volume."""
        return float(self._cell_measures.sum())

    @property
    def boundaries(self) -> Mapping[str, Array]:
        """The facets of each named boundary, as rows of node numbers."""
        facets = self._mesh.facets.T
        return {name: facets[ids] for name, ids in self._named_facets.items()}

    @property
    def regions(self) -> Mapping[str, Array]:
        """The cell numbers of each named region."""
        return dict(self._parts.regions)

    def with_boundaries(self, /, **predicates: Callable[..., Any]) -> "Domain":
        """A copy in which each name has the boundary facets whose midpoints pass its test."""
        facets = self._mesh.facets.T[self._outer_facets]
        named = {
            k: facets[self._select("boundary", k, test, facets)] for k, test in predicates.items()
        }
        return self._renamed(boundaries={**self._parts.boundaries, **named})

    def with_regions(self, /, **predicates: Callable[..., Any]) -> "Domain":
        """A copy in which each name has the cells whose centres pass its test."""
        named = {k: self._select("region", k, test, self.cells) for k, test in predicates.items()}
        return self._renamed(regions={**self._parts.regions, **named})

    def data(self, name: str) -> Callable[..., Array]:
        """An array stored on the mesh file's nodes or cells, as a field."""
        on_nodes, on_cells = self._parts.node_data, self._parts.cell_data
        if name not in on_nodes and name not in on_cells:
            raise checks.unknown("mesh data", name, [*on_nodes, *on_cells])

        def field(*coordinates: Any) -> Array:
            columns = np.broadcast_arrays(*coordinates)
            found = self._locate(np.column_stack([column.ravel() for column in columns]))
            if name in on_nodes:
                corners = on_nodes[name][self.cells[found.cells]]
                values = np.einsum("nc,nc...->n...", found.weights, corners)
            else:
                values = on_cells[name][found.cells]
            return np.moveaxis(values, 0, -1).reshape(values.shape[1:] + columns[0].shape)

        field.description = f"mesh data {name}"  # type: ignore[attr-defined]
        return field

    def contains(self, points: Any) -> Array:
        """Whether each point lies in the mesh."""
        return self._locator(checks.as_points(points, self.dim)).distance == 0

    def sample(self, count: int, *, seed: Any = None) -> Array:
        """Points drawn uniformly from the domain."""
        rng = np.random.default_rng(seed)
        shares = self._cell_measures / self.measure
        cells = rng.choice(len(shares), checks.whole(count, "count"), p=shares)
        weights = rng.dirichlet(np.ones(self.dim + 1), count)
        return np.einsum("nc,ncd->nd", weights, self.nodes[self.cells[cells]])

    def __repr__(self) -> str:
        text = f"{self.dim}D, {len(self.nodes):,} nodes, measure {self.measure:.6g}"
        for kind, names in (("boundaries", self.boundaries), ("regions", self.regions)):
            text += f"; {kind} {checks.listing(names)}" if names else ""
        return f"Domain({text})"

    # What follows is for the rest of the package.

    @cached_property
    def _mesh(self) -> Any:
        nodes, cells = np.ascontiguousarray(self.nodes.T), np.ascontiguousarray(self.cells.T)
        return shapes.MESH_TYPES[self.dim](nodes, cells)

    @cached_property
    def _outer_facets(self) -> Array:
        return self._mesh.boundary_facets()

    @cached_property
    def _named_facets(self) -> dict[str, Array]:
        """Facet numbers by name. Named lines inside the domain are not boundaries."""
        outer = np.sort(self._mesh.facets.T[self._outer_facets], axis=1)
        number = dict(zip(map(tuple, outer.tolist()), self._outer_facets, strict=True))
        named = {}
        for name, facets in self._parts.boundaries.items():
            keys = map(tuple, np.sort(facets, axis=1).tolist())
            if found := {number[key] for key in keys if key in number}:
                named[name] = np.array(sorted(found))
        return named

    @cached_property
    def _locator(self) -> Locator:
        outer = self._outer_facets
        return Locator(self.nodes, self.cells, self._mesh.facets.T[outer], self._mesh.f2t[0, outer])

    @property
    def _diameter(self) -> float:
        return float(np.linalg.norm(np.ptp(self.nodes, axis=0)))

    @property
    def _spacing(self) -> float:
        """The typical distance between nodes."""
        return float((self.measure / len(self.nodes)) ** (1 / self.dim))

    def _too_far(self, found: Located) -> Array:
        share, distance = self._slack
        return found.distance > np.maximum(share * found.facet_size, distance)

    def _locate(self, points: Array) -> Located:
        found = self._locator(points)
        far = np.flatnonzero(self._too_far(found))
        if len(far):
            raise ValueError(
                f"{len(far)} of the points lie outside the domain: the one at index {far[0]}, "
                f"{fields.place(points[far[0]])}, by {found.distance[far[0]]:.4g}. "
                "Keep those for which domain.contains(points) holds."
            )
        return found

    def _with_slack(self, share: float, distance: float) -> "Domain":
        self._slack = (share, distance)
        return self

    def _renamed(self, **names: Any) -> "Domain":
        return Domain(replace(self._parts, **names))._with_slack(*self._slack)

    def _select(self, kind: str, name: str, test: Callable[..., Any], corners: Array) -> Array:
        if name == "default":
            raise ValueError(f"'default' stands for all the rest. Give the {kind} another name.")
        middles = self.nodes[corners].mean(axis=1)
        chosen = np.flatnonzero(fields.scalar(test, middles, f"The test for {kind} {name!r}"))
        if not len(chosen):
            raise ValueError(
                f"The {kind} {name!r} is empty: its test holds at no midpoint. "
                "Allow a tolerance, as in x < 1e-6."
            )
        return chosen
