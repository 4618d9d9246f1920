"""What a block of unknowns means: its share of the source, of the field and of any reading.

This is all that a fit keeps of a part, and all that its queries need.
"""

from collections.abc import Callable, Iterable
from dataclasses import dataclass, replace
from typing import Literal, NamedTuple, TypeAlias

import numpy as np
from scipy import sparse
from scipy.spatial import cKDTree

from pm_source import checks
from pm_source.checks import Array
from pm_source.fem.bases import Basis
from pm_source.fem.experiments import label_text
from pm_source.fem.forward import Forward
from pm_source.fem.stack import Forwards, Stack, loads_of
from pm_source.linalg import Matrix, dense, sparse_rows
from pm_source.model.probes import Probes
from pm_source.model.readings import Readings, places_of

Role: TypeAlias = Literal["source", "boundary", "discrepancy", "effect"]
PLACE = "place"


@dataclass(frozen=True, eq=False)
class Direct:
    """A response that needs no solve. It answers as `Forward` does."""

    matrix: Matrix

    @classmethod
    def identity(cls, size: int) -> "Direct":
        return cls(sparse.eye_array(size, format="csr"))

    @property
    def size(self) -> int:
        return self.matrix.shape[1]

    def solutions(self, coefficients: Matrix) -> Array:
        return dense(self.matrix @ coefficients.T)

    def rows(self, probes: Matrix) -> Matrix:
        return probes @ self.matrix

    def observe(self, probes: sparse.csr_array, coefficients: Matrix) -> Array:
        return dense(coefficients @ self.rows(probes).T)


Response: TypeAlias = Forward | Forwards | Direct


class Exposure(NamedTuple):
    """An effect on some readings: `known + rows @ coefficients`.

    The readings marked `fresh` have a coefficient of their own that no fitted reading shared.
    """

    rows: sparse.csr_array
    known: float
    fresh: Array


@dataclass(frozen=True, eq=False)
class Groups:
    """One coefficient for each of `keys`: values of the label `by`, places, or one for all."""

    by: str | None
    keys: Array
    mean: float
    tolerance: float = 0.0  # within which two places are one

    def exposure(self, readings: Readings) -> Exposure:
        index = self._index(readings)
        rows = sparse_rows(1.0 * (index >= 0)[:, None], index.clip(0)[:, None], len(self.keys))
        return Exposure(rows, self.mean, index < 0)

    def _index(self, readings: Readings) -> Array:
        if self.by is None:
            return np.zeros(len(readings), dtype=int)
        if self.keys.ndim == 2:
            both = self.keys, places_of(readings)
            width = max(own.shape[1] for own in both)  # a point is a segment that ends there too
            keys, places = (np.tile(own, width // own.shape[1]) for own in both)
            distance, index = cKDTree(keys).query(places)
            return np.where(distance <= self.tolerance, index, -1)
        values, inverse = np.unique(label_column(readings, self.by), return_inverse=True)
        position = {label_text(key): index for index, key in enumerate(self.keys.tolist())}
        return np.array([position.get(label_text(value), -1) for value in values.tolist()])[inverse]


@dataclass(frozen=True, eq=False)
class Columns:
    """A user's own effect. A saved fit keeps its `fitted` rows, and not its function."""

    fitted: sparse.csr_array
    function: Callable[[Readings], sparse.csr_array] | None

    def exposure(self, readings: Readings) -> Exposure:
        if self.function is None:
            raise ValueError(
                "A saved fit holds no code, so it cannot apply an effect of your own to new "
                "readings. Call predict before saving, or fit again."
            )
        return Exposure(self.function(readings), 0.0, np.zeros(len(readings), dtype=bool))


@dataclass(frozen=True, eq=False)
class Block:
    """`response` leads to the field `u`; for an effect, to its own coefficients."""

    name: str
    role: Role
    response: Response
    basis: Basis | None = None  # of a source or a discrepancy
    effect: Groups | Columns | None = None
    weights: tuple[str, ...] = ()  # the coefficients' own names, if they have any
    scale_name: str = ""
    positive: bool = False  # whether its share of the source cannot be negative

    @property
    def size(self) -> int:
        return self.response.size

    @property
    def follows_equation(self) -> bool:
        """Whether its response is the equations' state, and so changes with their coefficients."""
        return self.role in ("source", "boundary")

    def total_weights(self) -> Array:
        """What each coefficient adds to the total source. With no basis, they are strengths."""
        return np.ones(self.size) if self.basis is None else self.basis.integrals(1.0)

    def on(self, stack: Stack) -> "Block":
        """Under the same equations with other coefficients."""
        if self.role == "boundary":
            return replace(self, response=Direct(stack.columns))
        if isinstance(self.response, Direct):
            return self
        return replace(self, response=stack.forward(loads_of(self.response)))

    def probes(self, readings: Readings, probes: Probes) -> sparse.csr_array:
        """From its response to the readings that were fitted."""
        if self.effect is None:
            return probes.state if self.follows_equation else probes.field
        if isinstance(self.effect, Columns):
            return self.effect.fitted
        return self.effect.exposure(readings).rows


def label_column(readings: Readings, name: str) -> Array:
    if name not in readings.labels:
        raise checks.unknown("label of the readings", name, [*readings.labels, PLACE])
    column = readings.labels[name]
    fix = "Fill it in: a blank could be one group or several."
    checks.require_filled(column, f"The label {name!r}", fix)
    return column


def variables(blocks: Iterable[Block]) -> dict[str, tuple[str, list[Block]]]:
    """By name, each variable of PyMC and ArviZ: its dimension, and the blocks that it joins."""
    found: dict[str, tuple[str, list[Block]]] = {}
    for block in blocks:
        name, dim = (
            ("coefficients", "coefficient")
            if block.role == "source"
            else (block.name, f"{block.name}_mode")
        )
        found.setdefault(name, (dim, []))[1].append(block)
    return found
