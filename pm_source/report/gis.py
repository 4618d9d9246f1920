"""A fit for a GIS: the source on a grid, and the sensors and point sources as layers."""

from pathlib import Path

import numpy as np

from pm_source import checks, limits
from pm_source.checks import Array
from pm_source.fem.domain import Domain, mesh_of
from pm_source.formats import map_files
from pm_source.formats.atomic import staged
from pm_source.formats.crs import gis
from pm_source.formats.map_files import Band, Layer
from pm_source.formats.text import PathName, refuse_remote
from pm_source.inference.estimate import Estimate
from pm_source.model.readings import middles_of, origin_of
from pm_source.results.answers import Answers
from pm_source.results.units import Units, is_flux

_MOST_CELLS = 50_000_000
_CELLS_AT_ONCE = 200_000


def to_raster(
    fit: Answers,
    path: PathName,
    size: float | None = None,
    prob: float = 0.95,
    z: float | None = None,
) -> None:
    refuse_remote(path)
    path = Path(path)
    if path.suffix.lower() not in (".tif", ".tiff"):
        raise ValueError(f"The raster is a GeoTIFF, so its name must end in .tif, unlike {path}.")
    bands, corner, size = _sampled(fit, size, checks.probability(prob), z)
    with staged(path.parent, map_files.sidecars(path.name)) as scratch:
        units = Units(fit.record)
        tags = {"quantity": units.source.name, "interval_probability": f"{prob:g}"}
        tags |= {} if z is None else {"z": f"{z:.12g}"}
        map_files.write_geotiff(scratch / path.name, bands, corner, size, units.crs, tags)


def residual_columns(fit: Answers) -> tuple[dict[str, Array], dict[str, Array]]:
    """What names each reading, and how the others predict it."""
    readings, loo = fit.readings, fit.loo()
    names = {"row": origin_of(readings).rows, "name": readings.names}
    figures = {
        "value": readings.values,
        "predicted": loo.predicted.mean,
        "predicted_sd": loo.predicted.sd,
        "residual": loo.residuals,
    }
    if readings.below is not None:
        figures["below"] = readings.below.astype(int)
    return {key: np.asarray(own) for key, own in names.items() if own is not None}, figures


def write_points(fit: Answers, path: Path) -> None:
    units, (names, figures) = Units(fit.record), residual_columns(fit)
    assert units.crs is not None
    in_values = {key: units.value.unit for key in figures if key != "below"}
    layers = {"sensors": Layer(middles_of(fit.readings), names | figures, in_values)}
    if fit.outcome.sources is not None and (found := fit.sources()):
        places, spreads = np.swapaxes([source.location[:2] for source in found], 0, 1)
        keys = "strength", "strength_sd", "strength_lower", "strength_upper"
        columns = {
            "source": np.arange(1, len(found) + 1),
            "probability": np.array([source.probability for source in found]),
            **dict(zip(keys, np.transpose([source.strength for source in found]), strict=True)),
            "x_sd": spreads[:, 0],
            "y_sd": spreads[:, 1],
        }
        own = dict.fromkeys(keys, units.total) | dict.fromkeys(("x_sd", "y_sd"), units.length)
        layers["sources"] = Layer(places, columns, own)
    map_files.write_points(path, layers, units.crs)


def _sampled(
    fit: Answers, size: float | None, prob: float, z: float | None
) -> tuple[list[Band], tuple[float, float], float]:
    """The bands, their north-west corner, and the size of their cells."""
    domain, units = fit.domain, Units(fit.record)
    height = _height(domain, z)
    if units.only_fluxes:
        raise ValueError("A flux through a boundary has no area to map. Use fit.source(points).")
    size = _default_size(domain) if size is None else checks.positive(size, "size")
    gis("rasterio", "Writing a GeoTIFF")
    # Edges lie on multiples of the size, so that maps of one size line up.
    with np.errstate(all="ignore"):
        low = np.floor(domain.nodes[:, :2].min(axis=0) / size + 1e-6)
        counts = np.maximum(np.ceil(domain.nodes[:, :2].max(axis=0) / size - 1e-6) - low, 1)
        too_many = not counts.prod() <= _MOST_CELLS
    if too_many:
        raise ValueError(
            f"A size of {size:g} gives more than {_MOST_CELLS:,} cells. Give a larger one, in the "
            f"domain's unit of length, such as {_default_size(domain):g}."
        )
    columns, rows = map(int, counts)
    limits.require_memory(40 * rows * columns, "The raster", "Give a larger size.")
    values = np.full((len(Estimate._fields), rows * columns), np.nan)
    west, north = float(low[0] * size), float((low[1] + rows) * size)
    for start in range(0, rows * columns, _CELLS_AT_ONCE):
        cells = np.arange(start, min(start + _CELLS_AT_ONCE, rows * columns))
        x, y = west + (cells % columns + 0.5) * size, north - (cells // columns + 0.5) * size
        centres = np.column_stack([x, y, np.tile(height, (len(cells), 1))])
        if (inside := domain.contains(centres)).any():
            values[:, cells[inside]] = fit.source(centres[inside], prob=prob)
    if np.isnan(values[0]).all():
        raise ValueError(
            f"No cell of size {size:g} has its centre in the domain. Give a smaller size"
            + ("." if z is None else ", or another z.")
        )
    if any(map(is_flux, fit.record.of("source"))):
        checks.warn("The raster leaves out the flux through the boundary, which has no area.")
    bands = [
        Band(name, units.source.unit, own.reshape(rows, columns))
        for name, own in zip(Estimate._fields, values, strict=True)
    ]
    return bands, (west, north), size


def _height(domain: Domain, z: float | None) -> list[float]:
    if domain.dim == 1:
        raise ValueError("A 1D source is a curve, not a map. Use fit.source() or fit.plot().")
    if domain.dim == 2:
        if z is not None:
            raise ValueError("z chooses a slice of a 3D domain, and this one is 2D. Leave it out.")
        return []
    low, high = domain.nodes[:, 2].min(), domain.nodes[:, 2].max()
    if z is None or not low <= checks.finite(z, "z") <= high:
        raise ValueError(f"A raster is one slice of a 3D domain. Give z, from {low:g} to {high:g}.")
    return [float(z)]


def _default_size(domain: Domain) -> float:
    """A round number that shows both the mesh's detail and the outline, at a modest cost."""
    spacing, extent = mesh_of(domain).spacing, np.ptp(domain.nodes[:, :2], axis=0)
    size = min(spacing / 2, extent.max() / 100)
    decade = 10 ** np.floor(np.log10(size))
    size = max(step for step in (1, 2, 2.5, 5) if step * decade <= size * (1 + 1e-9)) * decade
    while extent.prod() / size**2 > 2e6:
        size *= 2
    return float(size)
