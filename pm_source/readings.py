"""Point readings of the field."""

from collections.abc import Sequence
from typing import Any

import numpy as np
from scipy.spatial import cKDTree

from pm_source import checks, limits
from pm_source.checks import Array


class Readings:
    """`values` read at `(n, d)` `points`.

    `sd` scales each reading's noise: with `noise=1` it is the noise. `names` label the readings
    in messages and outputs.
    """

    def __init__(
        self, points: Any, values: Any, sd: Any = None, *, names: Sequence[Any] | None = None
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
        self._rows: Array | None = None  # in the table that they came from
        self._notes: list[str] = []
        for array in (self.points, self.values, self.sd):
            if array is not None:
                array.flags.writeable = False  # problems keep what they derive from these

    @classmethod
    def read(
        cls,
        path: Any,
        *,
        coordinates: Sequence[str] | None = None,
        value: str | None = None,
        sd: str | None = None,
        name: str | None = None,
        sheet: str | None = None,
        encoding: str | None = None,
        decimal: str | None = None,
    ) -> "Readings":
        """From a CSV, TSV or xlsx file, or a DataFrame. The options name its columns.

        By default the coordinates are `x`, `y` and `z`, as far as present, and the value is
        `value` or the only other column. Rows with a missing entry are left out and reported.
        """
        from pm_source.io.point_tables import read_points

        table = read_points(
            path,
            coordinates,
            value,
            sd=sd,
            name=name,
            sheet=sheet,
            encoding=encoding,
            decimal=decimal,
        )
        return cls._from_table(table)

    @classmethod
    def _from_table(cls, table: Any) -> "Readings":
        readings = cls(table.points, table.values, table.sd, names=table.names)
        readings._rows, readings._notes = table.rows, table.notes
        for note in table.notes:
            checks.warn(note)
        return readings

    def __len__(self) -> int:
        return len(self.values)

    def __repr__(self) -> str:
        return f"Readings({len(self):,} in {self.points.shape[1]}D)"

    @property
    def _weights(self) -> Array:
        return np.ones(len(self)) if self.sd is None else 1 / self.sd

    def _neighbours(self) -> Array:
        """Each reading's nearest other one. Sorting first makes ties independent of row order."""
        order = np.lexsort([self.values, *self.points.T])
        pairs = cKDTree(self.points[order]).query(self.points[order], k=[1, min(2, len(self))])[1]
        nearest = np.where(pairs[:, 0] == np.arange(len(self)), pairs[:, 1], pairs[:, 0])
        return order[nearest][order.argsort()]

    def _label(self, index: Any) -> str:
        where = f"index {index}" if self._rows is None else f"row {self._rows[index]}"
        return where if self.names is None else f"{self.names[index]} ({where})"

    def _with_values(self, values: Any) -> "Readings":
        other = Readings(self.points, values, self.sd)
        other.points, other.names, other._rows = self.points, self.names, self._rows
        return other
