"""Sparse direct solvers for many right-hand sides."""

from typing import Protocol

import numpy as np
from scipy import sparse
from scipy.sparse.linalg import splu

from pm_source.checks import Array


class Solver(Protocol):
    def solve(self, loads: Array, transpose: bool = False) -> Array:
        """Solve on the free unknowns for each column; the other rows of the result are zero."""


def factorise(matrix: sparse.csr_array, free: Array, locations: Array, symmetric: bool) -> Solver:
    if not len(free):
        raise ValueError("Every node of the mesh lies on a Dirichlet boundary. Use a smaller size.")
    return LU(matrix, free, symmetric)


class LU:
    def __init__(self, matrix: sparse.csr_array, free: Array, symmetric: bool) -> None:
        self._free = free
        try:
            self._factors = splu(
                sparse.csc_array(matrix[free][:, free]),
                permc_spec="MMD_AT_PLUS_A",
                diag_pivot_thresh=0.0 if symmetric else 0.01,
                options={"SymmetricMode": True},
            )
        except RuntimeError as error:
            raise ValueError(
                f"The equation has no unique solution ({error}). Check the boundary conditions."
            ) from None

    def solve(self, loads: Array, transpose: bool = False) -> Array:
        result = np.zeros(loads.shape)
        for start in range(0, loads.shape[1], 32):  # SuperLU slows down on wider blocks
            columns = slice(start, start + 32)
            block = loads[self._free, columns]
            result[self._free, columns] = self._factors.solve(block, "T" if transpose else "N")
        return result
