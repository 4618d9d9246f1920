"""Small pieces of linear algebra that several layers share."""

from collections.abc import Callable
from typing import Any

import numpy as np
from scipy import sparse
from scipy.linalg import lapack

from pm_source.checks import Array


def dense(matrix: Any) -> Array:
    return matrix.toarray(order="C") if sparse.issparse(matrix) else matrix


def row_dots(left: Array, right: Array) -> Array:
    return np.einsum("...i,...i->...", left, right)


def semidefinite_cholesky(matrix: Array, tolerance: float) -> tuple[Array, Array]:
    """`factor` and `order` with `matrix[order][:, order] ≈ factor @ factor.T`.

    Columns stop where no diagonal entry has more than `tolerance` left.
    """
    if not matrix.size or matrix.diagonal().max() <= tolerance:
        return np.empty((len(matrix), 0)), np.arange(len(matrix))
    factor, pivots, rank, _ = lapack.dpstrf(matrix, tol=tolerance, lower=1)
    return np.tril(factor[:, :rank]), pivots - 1


def semidefinite_root(matrix: Array, tolerance: float) -> Array:
    factor, order = semidefinite_cholesky(matrix, tolerance)
    return factor[np.argsort(order)]


def pivoted_cholesky(
    column: Callable[[int], Array], size: int, tolerance: float, most: int
) -> tuple[Array, Array]:
    """A root of a correlation matrix known only by its columns, and the variances left out."""
    rows, left = np.empty((min(most, size), size)), np.ones(size)
    rank = 0
    while rank < len(rows) and left.max() > tolerance:
        pivot = int(left.round(9).argmax())  # rounded, so that units do not break ties
        rows[rank] = (column(pivot) - rows[:rank, pivot] @ rows[:rank]) / np.sqrt(left[pivot])
        left = left - rows[rank] ** 2
        rank += 1
    return rows[:rank].T.copy(), left
