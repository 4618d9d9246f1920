"""Readings of the field, at points or along segments."""

import copy
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import TYPE_CHECKING

import numpy as np
from numpy.typing import ArrayLike
from scipy.spatial import cKDTree

from pm_source import checks, limits
from pm_source.checks import Array
from pm_source.formats import crs as systems
from pm_source.formats.columns import Quantity, are_degrees
from pm_source.formats.crs import System
from pm_source.formats.point_tables import PointTable, read_points
from pm_source.formats.table_files import TableSource

if TYPE_CHECKING:
    import pyproj

QUANTITIES = ("x", "y", "z", "value", "source")
_OBLIQUE = np.array([1.0, 0.6180339887, 0.4142135624])  # no survey runs at right angles to this


@dataclass(eq=False)
class Origin:
    """Where the readings came from: their rows in a table, and what reading it had to say.

    `quantities` has each key of `QUANTITIES`; one that nobody named goes by its key, with no
    unit. `crs` is the system of the points, as WKT.
    """

    rows: Array | None = None
    notes: list[str] = field(default_factory=list)
    quantities: dict[str, Quantity] = field(
        default_factory=lambda: {key: Quantity(key, "") for key in QUANTITIES}
    )
    crs: str | None = None


class Readings:
    """Values of the field, read at points or along segments.

    Parameters
    ----------
    points : array_like of shape (n, d)
        Where each was read. In 1D, shape (n,) will do. Points may repeat.
    values : array_like of shape (n,)
        What was read, in any unit. For a non-detect, its detection limit.
    sd : float or array_like of shape (n,), optional
        Scales each reading's noise. Give it if the sensors differ in accuracy; with `noise=1`
        it is the noise itself.
    names : sequence of str, optional
        What messages and outputs call each reading.
    labels : dict of array_like, optional
        Columns by name, such as each reading's well or day, to which other parts of a model
        can refer.
    below : array_like of bool, optional
        True for each reading that is only known to lie below its value.
    ends : array_like of shape (n, d), optional
        Makes each reading the mean of the field along the straight line from its point to its
        end: a laser's beam, a well's screen. Where the two are equal, it is read at that point.
    experiment : array_like of shape (n,), or one label, optional
        For a problem with several equations, the label of the one that made each reading.
    crs : str, int or pyproj.CRS, optional
        The system that `points` are in, if it is not the domain's: `"EPSG:4326"` for longitude
        and latitude, in that order. A problem brings them into its domain's system.

    Attributes
    ----------
    points, values, sd, names, labels, below, ends, experiment
        As given. The arrays are read-only, and `below` is None if nothing is marked.

    Raises
    ------
    ValueError
        If the lengths differ, a number is not finite, or an `sd` is not positive.

    Examples
    --------
    >>> import pm_source as ps
    >>> ps.Readings([[0, 0], [1, 0.5]], [2.1, 0.05], below=[False, True])
    Readings(2 in 2D)
    """

    def __init__(
        self,
        points: ArrayLike,
        values: ArrayLike,
        sd: ArrayLike | None = None,
        *,
        names: Sequence[object] | None = None,
        labels: Mapping[str, ArrayLike] | None = None,
        below: ArrayLike | None = None,
        ends: ArrayLike | None = None,
        experiment: ArrayLike | None = None,
        crs: System | None = None,
    ) -> None:
        self.values = checks.as_array(values, "values")
        count = self.values.size
        if count == 0:
            raise ValueError("There are no readings. Give at least one point and its value.")
        if count > limits.READINGS:
            raise ValueError(
                f"{count:,} readings pass the limit of {limits.READINGS:,}. Average some."
            )
        self.points = checks.as_points(points, None)
        if self.values.shape != (len(self.points),):
            raise ValueError(
                f"points has shape {np.shape(points)} and values has shape {self.values.shape}. "
                "They must be (n, d) and (n,): one row and one value for each reading."
            )
        self.sd: Array | None = None
        if sd is not None:
            given = checks.as_array(sd, "sd")
            if given.shape not in ((), (count,)):
                raise ValueError(f"sd must be one number or {count}, not shape {given.shape}.")
            self.sd = np.broadcast_to(given, count).copy()
            if (bad := np.flatnonzero(self.sd <= 0)).size:
                raise ValueError(f"sd must be positive; correct it at index {checks.listing(bad)}.")
        self.names = None if names is None else [str(name) for name in names]
        if self.names is not None and len(self.names) != count:
            raise ValueError(f"names has {len(self.names)} entries; give one for each of {count}.")
        if labels is not None and not hasattr(labels, "items"):
            raise ValueError("labels must be a dict of columns, such as {'well': [...]}.")
        columns = () if labels is None else labels.items()
        self.labels = {name: _label_column(name, column, count) for name, column in columns}
        self.below = None if below is None else _non_detects(below, count)
        self.ends = None if ends is None else _ends(ends, self.points)
        self.experiment = None if experiment is None else _experiments(experiment, count)
        self._origin = Origin(crs=systems.chosen(crs, None, self.points, "points", []))
        for array in (self.points, self.values, self.sd):
            if array is not None:
                _frozen(array)

    @classmethod
    def read(
        cls,
        path: TableSource,
        *,
        coordinates: Sequence[str] | None = None,
        value: str | None = None,
        sd: str | None = None,
        name: str | None = None,
        labels: Sequence[str] | None = None,
        below: str | None = None,
        ends: Sequence[str] | None = None,
        experiment: str | None = None,
        crs: System | None = None,
        sheet: str | None = None,
        layer: str | None = None,
        encoding: str | None = None,
        decimal: str | None = None,
    ) -> "Readings":
        """From a table, or a GIS layer of points.

        Column names match whatever their case, their spaces, or a unit in brackets. A value
        such as `<0.05` is a non-detect. Rows with a missing entry are left out and reported.

        Parameters
        ----------
        path : path or pandas.DataFrame
            A local file: text, xlsx, Parquet, a shapefile, GeoPackage, GeoJSON or Esri JSON.
        coordinates : sequence of str, optional
            One to three columns. By default `x`, `y` and `z`, as far as present, or `easting`
            and `northing`; with a `crs` in degrees, `lon` and `lat`; of a layer, its points.
        value : str, optional
            The column of readings. By default `value`, or the only other column of numbers.
        sd : str, optional
            A column that scales each reading's noise.
        name : str, optional
            A column that names each reading.
        labels : sequence of str, optional
            The columns to keep as labels. By default all that have no other use, and `name`.
        below : str, optional
            A column that marks non-detects, with true, 1, yes, < or ND.
        ends : sequence of str, optional
            For readings along segments, the columns of the far end, one for each coordinate.
            A well's screen may have `["x", "y", "z_bottom"]`.
        experiment : str, optional
            The column that says which of several equations made each reading.
        crs : str, int or pyproj.CRS, optional
            The system of the coordinates, if the file states none and it is not the domain's.
        sheet : str, optional
            The sheet of a workbook, if several hold such a table.
        layer : str, optional
            The layer of a GeoPackage, if several hold points.
        encoding : str, optional
            A code page such as `"cp1251"`, if names come out wrong.
        decimal : {".", ","}, optional
            The decimal mark, if nothing in the table shows what `1,234` means.

        Returns
        -------
        Readings

        Raises
        ------
        ValueError
            If a column is not found, or a cell is not a number. The message gives its row.

        Examples
        --------
        >>> import pm_source as ps
        >>> from pathlib import Path
        >>> _ = Path("wells.csv").write_text("well,x,y,c (mg/l)\\nA,0,0,2.1\\nB,1,0.5,<0.05")
        >>> wells = ps.Readings.read("wells.csv", value="c")
        >>> wells.labels["well"].tolist(), wells.values.tolist(), wells.below.tolist()
        (['A', 'B'], [2.1, 0.05], [False, True])
        """
        table = read_points(
            path,
            coordinates,
            value,
            sd=sd,
            name=name,
            labels=labels,
            below=below,
            ends=ends,
            experiment=experiment,
            measured=True,
            crs=crs,
            sheet=sheet,
            layer=layer,
            encoding=encoding,
            decimal=decimal,
        )
        if table.crs is None and named_as_degrees(table.quantities):
            table.notes.append(systems.degrees_note(table.name))
        return from_table(table)

    @property
    def crs(self) -> "pyproj.CRS | None":
        """The coordinate system of `points`, if one was given or read."""
        return None if self._origin.crs is None else systems.parsed(self._origin.crs)

    def __len__(self) -> int:
        return len(self.values)

    def __repr__(self) -> str:
        system = f"; in {systems.title(self._origin.crs)}" if self._origin.crs else ""
        along = f", {count:,} along segments" if (count := along_segments(self).sum()) else ""
        return f"Readings({len(self):,} in {self.points.shape[1]}D{along}{system})"


def origin_of(readings: Readings) -> Origin:
    """The way in for the rest of the package."""
    return readings._origin  # noqa: SLF001


def from_table(table: PointTable) -> Readings:
    readings = Readings(
        table.points,
        table.values,
        table.sd,
        names=table.names,
        labels=table.labels,
        below=table.below,
        ends=table.ends,
        experiment=table.experiment,
    )
    origin = origin_of(readings)
    origin.rows, origin.notes, origin.crs = table.rows, table.notes, table.crs
    origin.quantities |= table.quantities
    for note in table.notes:
        checks.warn(note)
    return readings


def named_as_degrees(quantities: Mapping[str, Quantity]) -> bool:
    x, y = (quantities.get(axis, Quantity(axis, "")) for axis in "xy")
    in_degrees = all(own.unit.lower().startswith(("°", "deg")) for own in (x, y))
    return in_degrees or are_degrees(x.name, y.name) or are_degrees(y.name, x.name)


def with_origin(readings: Readings, origin: Origin, points: Array, ends: Array | None) -> Readings:
    """The same readings, at their places in the system of `origin`."""
    other = copy.copy(readings)
    other.points, other._origin = _frozen(points), origin  # noqa: SLF001
    other.ends = None if ends is None else _frozen(ends)
    return other


def subset(readings: Readings, rows: Array | slice | Sequence[int]) -> Readings:
    """Those that a mask, indices or a slice choose, with all that is known of them."""
    index, origin = np.arange(len(readings))[rows], origin_of(readings)
    given = {k: getattr(readings, k) for k in ("sd", "below", "ends", "experiment")}
    other = Readings(
        readings.points[index],
        readings.values[index],
        names=None if readings.names is None else [readings.names[i] for i in index],
        labels={name: column[index] for name, column in readings.labels.items()},
        **{name: column[index] for name, column in given.items() if column is not None},
    )
    kept = replace(origin, rows=None if origin.rows is None else origin.rows[index])
    return with_origin(other, kept, other.points, other.ends)


def along_segments(readings: Readings) -> Array:
    """Which readings are means along a segment."""
    if readings.ends is None:
        return np.zeros(len(readings), dtype=bool)
    return np.asarray((readings.ends != readings.points).any(axis=1))


def places_of(readings: Readings) -> Array:
    """Each reading's point or, if there are ends, both ends in a row, whichever way it runs."""
    points, ends = readings.points, readings.ends
    if ends is None:
        return points
    backwards = ((ends - points) @ _OBLIQUE[: points.shape[1]] < 0)[:, None]
    return np.where(backwards, np.hstack([ends, points]), np.hstack([points, ends]))


def middles_of(readings: Readings) -> Array:
    """Where to draw each reading as one point."""
    return readings.points if readings.ends is None else (readings.points + readings.ends) / 2


def place_columns(readings: Readings) -> dict[str, Array]:
    """Where each reading was made, as the columns of a table."""
    ends = () if readings.ends is None else readings.ends.T
    columns = dict(zip("xyz", readings.points.T, strict=False))
    return columns | {f"{axis}_end": end for axis, end in zip("xyz", ends, strict=False)}


def weights_of(readings: Readings) -> Array:
    return np.ones(len(readings)) if readings.sd is None else 1 / readings.sd


def neighbours(readings: Readings) -> Array:
    """Each reading's nearest other one. Sorting first makes ties independent of row order."""
    places = places_of(readings)
    order = np.lexsort([readings.values, *places.T])
    points, count = places[order], len(readings)
    pairs = cKDTree(points).query(points, k=[1, min(2, count)])[1]
    nearest = np.where(pairs[:, 0] == np.arange(count), pairs[:, 1], pairs[:, 0])
    return order[nearest][order.argsort()]


def label_of(readings: Readings, index: int | np.integer) -> str:
    """How messages and tables refer to one reading."""
    rows = origin_of(readings).rows
    where = f"index {index}" if rows is None else f"row {rows[index]}"
    return where if readings.names is None else f"{readings.names[index]} ({where})"


def with_values(readings: Readings, values: Array) -> Readings:
    """The same sensors, with other values."""
    other = copy.copy(readings)
    other.values = _frozen(np.array(values, dtype=float))
    return other


def _frozen(array: Array) -> Array:
    array.flags.writeable = False  # problems keep what they derive from these
    return array


def _label_column(name: object, values: ArrayLike, count: int) -> Array:
    """Whole numbers stay numbers, so that they sort as such; anything else is text."""
    if not isinstance(name, str):
        raise ValueError(f"A label's name must be text, not {name!r}.")
    column = np.array(values)
    if column.shape != (count,):
        raise ValueError(
            f"The label {name!r} has shape {column.shape}; give one value for each of {count}."
        )
    if column.dtype.kind == "O":  # None and NaN both mean that there is no label
        column = np.array(["" if v is None or str(v) in ("nan", "<NA>") else v for v in column])
    return _frozen(column if column.dtype.kind in "biuf" else column.astype(str))


def _ends(ends: ArrayLike, points: Array) -> Array:
    found = checks.as_points(ends, points.shape[1], "ends")
    if len(found) != len(points):
        raise ValueError(
            f"ends has {len(found)} rows; give one for each of {len(points)}. For a reading at a "
            "point, repeat the point."
        )
    return _frozen(found)


def _experiments(labels: ArrayLike, count: int) -> Array:
    column = _label_column(
        "experiment", np.repeat(labels, count) if np.ndim(labels) == 0 else labels, count
    )
    checks.require_filled(column, "experiment", "Give each reading the label of its equation.")
    return column


def _non_detects(below: ArrayLike, count: int) -> Array | None:
    marks = np.array(below)
    if (
        marks.shape != (count,)
        or marks.dtype.kind not in "biuf"
        or not np.isin(marks, (0, 1)).all()
    ):
        raise ValueError(
            f"below must hold {count} marks, True where a reading is below its detection limit. "
            "Give the limits themselves as those readings' values."
        )
    return _frozen(marks.astype(bool)) if marks.any() else None
