"""A sparse Cholesky solver made of dense blocks: nested dissection, then multifrontal elimination.

SuperLU solves one column at a time and fills in badly in 3D, and the libraries that do better
have no portable wheels. Here all the arithmetic is on dense blocks, many columns at once.
"""

import numpy as np
from scipy import sparse
from scipy.linalg import blas, lapack

from pm_source import limits, progress
from pm_source.checks import Array
from pm_source.fem.space import Space
from pm_source.threads import threads_for

_LEAF = {2: 100, 3: 400}  # unknowns in a part that is not cut further
_MOST_CUTS = 48


class Multifrontal:
    def __init__(self, matrix: sparse.csr_array, free: Array, space: Space) -> None:
        order, starts = _dissection(space, free)
        self._order = free[order]
        upper = sparse.csr_array(sparse.triu(matrix[self._order][:, self._order], format="csr"))
        owner = np.repeat(np.arange(len(starts) - 1), np.diff(starts))
        rows = np.repeat(np.arange(len(order), dtype=np.int32), np.diff(upper.indptr))
        position = np.empty(len(order), dtype=np.intp)
        waiting: dict[int, list[tuple[Array, Array]]] = {}
        # Each step holds its unknowns, those and the later ones that they touch, and the rows
        # [A⁻¹, -A⁻¹B] that give them from their loads and from those later unknowns.
        self._steps: list[tuple[slice, Array, Array]] = []
        for step in progress.bar("factorising", range(len(starts) - 1)):
            start, stop = starts[step : step + 2].tolist()
            entries, updates = slice(upper.indptr[start], upper.indptr[stop]), waiting.pop(step, [])
            columns = upper.indices[entries]
            index = np.unique(np.concatenate([columns, *[touched for touched, _ in updates]]))
            position[index] = np.arange(len(index))
            front = np.zeros((len(index), len(index)))  # only its upper triangle counts
            front[rows[entries] - start, position[columns]] = upper.data[entries]
            while updates:
                touched, update = updates.pop()
                _add(front, position[touched], update)
            with threads_for(len(front) ** 2 * (stop - start)):
                gains, update = _eliminate(front, stop - start)
            self._steps.append((slice(start, stop), index, gains))
            if len(update):
                later = index[stop - start :]
                waiting.setdefault(int(owner[later[0]]), []).append((later, update))

    def solve(self, loads: Array, transpose: bool = False) -> Array:
        x = np.ascontiguousarray(loads[self._order], dtype=float)
        for own, index, gains in self._steps:
            count = len(gains)
            if count < len(index) and x[own].any():  # a reading's load touches few blocks
                x[index[count:]] += gains[:, count:].T @ x[own]
        for own, index, gains in reversed(self._steps):
            np.matmul(gains, x.take(index, axis=0), out=x[own])
        result = np.zeros(loads.shape)
        result[self._order] = x
        return result


def _add(front: Array, places: Array, update: Array) -> None:
    flat = front.reshape(-1)
    for start in range(0, len(places), 256):
        rows = slice(start, start + 256)
        flat[places[rows, None] * len(front) + places[start:]] += update[rows, start:]


def _eliminate(front: Array, count: int) -> tuple[Array, Array]:
    """The gains of the first `count` unknowns, and what is left for the others."""
    lower = front.T  # as LAPACK sees it
    root, failed = lapack.dpotrf(lower[:count, :count], lower=1)
    if failed:
        raise np.linalg.LinAlgError("its matrix is singular")
    inverse_root = lapack.dtrtri(root, lower=1, overwrite_c=1)[0]
    halves = np.empty((len(front), count), order="F")
    halves[:count], update = inverse_root.T, np.empty((0, 0))
    if count < len(front):
        coupling = blas.dtrmm(-1.0, inverse_root, lower[count:, :count], side=1, lower=1, trans_a=1)
        update = blas.dsyrk(-1.0, coupling, 1.0, lower[count:, count:], lower=1).T
        halves[count:] = coupling
    return blas.dtrmm(1.0, inverse_root, halves, side=1, lower=1, overwrite_b=1).T, update


def _dissection(space: Space, free: Array) -> tuple[Array, Array]:
    """An order for the free unknowns, and where each block of them starts.

    The cells are halved again and again, and each one's code records the sides that it took.
    An unknown waits for the first cut that parts its cells.
    """
    domain = space.domain
    # Cutting by lowest corner follows the planes of a structured mesh, which keeps cuts thin.
    corners = np.stack([axis[domain.cells].min(axis=1) - axis.min() for axis in domain.nodes.T])
    codes, parts = np.zeros((2, len(domain.cells)), dtype=np.int64)
    most, cells = _LEAF[domain.dim] * len(codes) / space.size, np.arange(len(codes))
    for _ in range(_MOST_CUTS):
        sizes = np.bincount(parts)
        if sizes.max() <= most:
            break
        means = np.array([np.bincount(parts, axis) for axis in corners]) / sizes
        spreads = np.array([np.bincount(parts, axis**2) for axis in corners]) / sizes - means**2
        widest = spreads.argmax(axis=0)
        cuts = np.where(sizes > most, means[widest, np.arange(len(sizes))], np.inf)
        sides = corners[widest[parts], cells] > cuts[parts]
        codes, parts = 2 * codes + sides, 2 * parts + sides
        parts = (np.cumsum(np.bincount(parts) > 0) - 1)[parts]
    low, high = np.full(space.size, codes.max()), np.zeros(space.size, dtype=np.int64)
    for dofs in space.cell_dofs.T:
        np.minimum.at(low, dofs, codes)
        np.maximum.at(high, dofs, codes)
    low, high = low[free], high[free]
    height = np.frexp(low ^ high)[1].astype(np.int64)
    blocks = (high | ((1 << height) - 1)) * 64 + height  # in this order, parts precede their cut
    order = np.lexsort([low, blocks])
    starts = np.flatnonzero(np.diff(blocks[order], prepend=-1, append=-1))
    limits.require_memory(24 * np.diff(starts).max() ** 2.0, "Factorising", "Use a coarser mesh.")
    return order, starts
