"""The values in a model file that need its folder or its domain: files, fields and conditions."""

from collections.abc import Collection, Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import cast

import numpy as np

from pm_source import checks
from pm_source.checks import Array
from pm_source.cli.model_experiments import ExperimentTable
from pm_source.cli.model_inputs import (
    Toml,
    built_in_shape,
    keys,
    mesh_size,
)
from pm_source.fem import fields, overlay
from pm_source.fem.boundary import Condition, Dirichlet, Gaussian, Neumann, Open, Robin
from pm_source.fem.domain import Domain, Selection, crs_text, mesh_of
from pm_source.fem.mesh import Mesh
from pm_source.fem.raster_field import RasterField
from pm_source.formats.formula import Formula, UnknownName
from pm_source.formats.outlines import read_zones
from pm_source.formats.point_tables import PointTable, read_points
from pm_source.formats.rasters import is_raster
from pm_source.formats.tabulated import Tabulated
from pm_source.formats.text import refuse_remote
from pm_source.model.placement import table_into_domain

_TABLE_KEYS = ("file", "coordinates", "value", "crs", "sheet", "layer", "encoding", "decimal")
_RASTER_KEYS = ("file", "value", "band", "crs")
_NAMING = {"experiments", "uncertain"}
_SHAPES = {
    "interval": ("size",),
    "rectangle": ("size",),
    "box": ("size",),
    "ellipse": ("size", "angle", "center"),
    "polygon": ("size", "holes", "layer"),
    "mesh": (),
}


class Reader:
    """It collects the `files` that it opens, and the `notes` that they give."""

    domain: Domain

    def __init__(self, path: Path, document: Toml) -> None:
        self._path, self._document = path, document
        self.notes: list[str] = []
        self.files = [path]
        self.uncertain: Collection[str] = ()
        self._names: Collection[str] = ()

    @contextmanager
    def section(
        self, name: str, names: Collection[str] = (), columns: ExperimentTable | None = None
    ) -> Iterator[Toml]:
        """Its formulas may hold these `names`, some of which are a table's `columns`."""
        self._names = names
        try:
            yield self._document.get(name, {})
        except ValueError as error:
            hint = ""
            if isinstance(error, UnknownName) and columns:
                hint = f" The header row of {columns.name} has no such column."
            elif isinstance(error, UnknownName) and not names and _NAMING & self._document.keys():
                hint = " Columns and uncertain values can stand only in [pde] and [boundary]."
            raise ValueError(f"{self._path.name}, [{name}]: {error}{hint}") from None

    def file(self, name: object) -> Path:
        if not isinstance(name, str | Path):
            raise ValueError(f"A file's name must be text in quotes, not {name!r}.")
        refuse_remote(name)
        self.files.append(self._path.parent / str(name).replace("\\", "/"))
        return self.files[-1]

    def make_domain(self, table: object) -> Domain:
        table = keys(table, "it")
        shapes, always = [key for key in table if key in _SHAPES], ("crs", "boundaries", "regions")
        if len(shapes) != 1:
            keys(table, "it", (*_SHAPES, "size", "angle", "center", "holes", "layer", *always))
            raise ValueError(f"Give exactly one of: {checks.listing(_SHAPES)}.")
        shape, given, crs = shapes[0], table[shapes[0]], table.get("crs")
        keys(table, "it", (shape, *_SHAPES[shape], *always))
        options = {key: table[key] for key in _SHAPES[shape] if key in table}
        if "size" in options:
            options["size"] = mesh_size(options["size"], {"interval": 1, "box": 3}.get(shape, 2))
        if shape == "mesh":
            self.domain = Domain.read(self.file(given), crs=crs)
        elif shape == "polygon":
            outline = self.file(given) if isinstance(given, str) else given
            self.domain = Domain.polygon(outline, crs=crs, **options)
        else:
            self.domain = built_in_shape(shape, given, options, crs)
        if tests := keys(table.get("boundaries", {}), "boundaries"):
            named = {name: self._selection(test, name) for name, test in tests.items()}
            self.domain = self.domain.with_boundaries(**named)
        tests = keys(table.get("regions", {}), "regions")
        if isinstance(tests.get("file"), str) and "by" in tests:
            zones = {key: tests[key] for key in ("by", "crs", "layer") if key in tests}
            self.domain = self.domain.with_zones(self.file(tests["file"]), **zones)
            tests = {name: test for name, test in tests.items() if name not in ("file", *zones)}
        if tests:
            named = {name: self._selection(test, name) for name, test in tests.items()}
            self.domain = self.domain.with_regions(**named)
        return self.domain

    def _selection(self, value: object, name: str) -> Selection:
        if not isinstance(value, dict):
            return Formula(str(value), self.domain.dim)
        keys(value, name, ("file", "crs", "layer"), ["file"])
        path = self.file(value["file"])
        return read_zones(path, None, value.get("crs"), value.get("layer"), self.notes)[""]

    def points(
        self, table: object, extra: tuple[str, ...] = (), *, valued: bool = True
    ) -> PointTable:
        """With `extra` keys they are readings, which a problem brings into its domain."""
        options = dict(keys(table, "it", _TABLE_KEYS + extra, ["file"]))
        path, dim = self.file(options.pop("file")), self.domain.dim
        found = read_points(path, **options, dim=dim, valued=valued, measured=bool(extra))
        if found.points.shape[1] != dim:
            raise ValueError(f"coordinates must name {dim} column(s) on this domain.")
        return found if extra else table_into_domain(self.domain, found)

    def candidates(self, value: object) -> Array:
        if isinstance(value, list):
            return checks.as_points(value, self.domain.dim, "candidates")
        table = self.points({"file": value} if isinstance(value, str) else value, valued=False)
        self.notes += table.notes
        return table.points

    def field(
        self,
        value: object,
        name: str,
        *,
        covers: bool = False,
        on: Mesh | None = None,
        rim: bool = False,
    ) -> fields.Field:
        """A table that `covers` the domain should span it.

        A raster must span the domain, or the part that it is `on`, unless it is for the `rim`.
        """
        if isinstance(value, str):
            formula = Formula(value, self.domain.dim, self._names)
            formula.affine(self.uncertain)  # here, so that the message names its table
            return formula
        if isinstance(value, list):
            parts = [self.field(part, name, covers=covers, on=on, rim=rim) for part in value]
            return cast(fields.Field, parts)  # whatever takes it checks its shape
        if not isinstance(value, dict):
            return checks.finite(value, name)
        if "file" in value and "file" not in self.domain.regions:
            if not is_raster(path := self.file(value["file"])):
                return self._tabulated(value, name, covers)
            options = {k: v for k, v in keys(value, name, _RASTER_KEYS).items() if k != "file"}
            mesh, system = on or mesh_of(self.domain), crs_text(self.domain)
            raster = RasterField(path, mesh, system, **options, everywhere=not rim)
            self.notes += raster.notes
            return raster
        if "data" in value and "data" not in self.domain.regions:
            return self.domain.data(str(keys(value, name, ["data"])["data"]))
        keys(value, name, [*self.domain.regions, "default", "file", "data"])
        return {
            region: self.field(part, name, on=self._part(region, value), rim=rim)
            for region, part in value.items()
        }

    def _part(self, region: str, values: Toml) -> Mesh | None:
        """The cells on which one of some values by region holds, if it may be a raster."""
        if not isinstance(values[region], dict | list):
            return None
        regions, cells = self.domain.regions, np.arange(len(self.domain.cells))
        for other in values.keys() & regions.keys() - {region}:
            cells = np.setdiff1d(cells, regions[other])
        cells = regions.get(region, cells)
        return overlay.part_of(mesh_of(self.domain), cells) if len(cells) else None

    def _tabulated(self, value: Toml, name: str, covers: bool) -> Tabulated:
        table = self.points(value)
        tabulated = Tabulated(table.points, table.values, str(value["file"]))
        self.notes += table.notes
        if covers and (reach := tabulated.shortfall(self.domain.nodes)):
            self.notes.append(
                f"The domain reaches {reach:.3g} beyond the points of {value['file']}, where "
                f"{name} takes the nearest value. Check that their coordinates agree."
            )
        return tabulated

    def weight(self, value: object, name: str) -> fields.Field | str:
        return (
            value if isinstance(value, str) and self._is_named(value) else self.field(value, name)
        )

    def _is_named(self, text: str) -> bool:
        """A region, or a boundary unless its name is also a formula."""
        return text in self.domain.regions or (
            text in self.domain.boundaries and len(text) > 2 and text.isidentifier()
        )

    def condition(self, table: object, name: str) -> Condition:
        table = keys(table, name, ("dirichlet", "neumann", "robin", "open"))
        if len(table) != 1:
            raise ValueError(f"{name} needs one condition, such as {{ dirichlet = 0.0 }}.")
        ((kind, value),) = table.items()
        if kind != "robin":
            given = self._boundary_value(value, name)
            if kind == "open":
                return Open(given)
            return Dirichlet(given) if kind == "dirichlet" else Neumann(given)
        if isinstance(value, list) and len(value) == 2:
            value = dict(zip("hg", value, strict=True))
        keys(value, f"{name}'s robin", ("h", "g"), ["h"])
        return Robin(
            self.field(value["h"], name, rim=True),
            self._boundary_value(value.get("g", 0.0), name),
        )

    def _boundary_value(self, value: object, name: str) -> fields.Field | Gaussian:
        if not (isinstance(value, dict) and {"mean", "sd"} & set(value)):
            return self.field(value, name, rim=True)
        keys(value, name, ("mean", "sd", "length"), ("mean", "sd"))
        return Gaussian(
            self.field(value["mean"], name, rim=True),
            value["sd"],
            length=value.get("length"),
        )
