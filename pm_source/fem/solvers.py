"""Sparse direct solvers, and the choice between them."""

from typing import Literal, Protocol

import numpy as np
from scipy import sparse
from scipy.sparse.linalg import splu

from pm_source.checks import Array
from pm_source.fem.multifrontal import Multifrontal
from pm_source.fem.space import Space

# Unknowns above which dense blocks beat SuperLU, by the columns in a solve and by dimension.
_CROSSOVER = {
    "many": {1: np.inf, 2: 2_000, 3: 1_000},
    "few": {1: np.inf, 2: 15_000, 3: 5_000},
    "one": {1: np.inf, 2: 1_000_000, 3: 5_000},
}


class Solver(Protocol):
    def solve(self, loads: Array, transpose: bool = False) -> Array:
        """Solve on the free unknowns for each column; the other rows of the result are zero."""


def factorise(
    matrix: sparse.csr_array,
    free: Array,
    space: Space,
    *,
    symmetric: bool = True,
    columns: Literal["many", "few", "one"] = "many",
) -> Solver:
    """`columns` says how many loads each solve will be given."""
    if not len(free):
        raise ValueError("Every node of the mesh lies on a Dirichlet boundary. Use a smaller size.")
    try:
        if symmetric and len(free) > _CROSSOVER[columns][space.domain.dim]:
            return Multifrontal(matrix, free, space)
        return LU(matrix, free, symmetric)
    except (RuntimeError, np.linalg.LinAlgError) as error:
        raise ValueError(
            f"The equation has no unique solution ({error}). Check the boundary conditions."
        ) from None


class LU:
    def __init__(self, matrix: sparse.csr_array, free: Array, symmetric: bool) -> None:
        self._free = free
        self._factors = splu(
            sparse.csc_array(matrix[free][:, free]),
            permc_spec="MMD_AT_PLUS_A",
            diag_pivot_thresh=0.0 if symmetric else 0.01,
            options={"SymmetricMode": True},
        )

    def solve(self, loads: Array, transpose: bool = False) -> Array:
        result = np.zeros(loads.shape)
        for start in range(0, loads.shape[1], 32):  # SuperLU slows down on wider blocks
            columns = slice(start, start + 32)
            block = loads[self._free, columns]
            result[self._free, columns] = self._factors.solve(block, "T" if transpose else "N")
        return result
