"""Sparse direct solvers made of dense blocks: nested dissection, then multifrontal elimination.

All the arithmetic is on dense blocks, many columns at once. `docs/solvers.md` compares it with the
libraries that install from wheels.
"""

from collections.abc import Callable, Iterator
from contextlib import ExitStack
from itertools import pairwise

import numpy as np
from scipy import sparse
from scipy.linalg import blas, lapack

from pm_source import progress
from pm_source.checks import Array
from pm_source.fem.dissection import dissection
from pm_source.fem.space import Space
from pm_source.threads import one_thread

_THREADED = 3e8  # multiplications in a step, from which more threads pay
_PANEL = 384  # unknowns in a step at most, since inverting a wider block wastes work
_RUN = 16  # the mean length of runs of neighbouring unknowns, from which slices beat indices


class Multifrontal:
    """Cholesky's method, for a symmetric positive definite matrix."""

    def __init__(self, matrix: sparse.csr_array, free: Array, space: Space) -> None:
        self._order, starts = dissection(space, free)
        upper = sparse.triu(matrix[self._order][:, self._order], format="csr")
        # Each step holds its unknowns, those and the later ones that they touch, and the rows
        # [A⁻¹, -A⁻¹B] that give them from their loads and from those later unknowns.
        with ExitStack() as threads:
            self._steps = list(_steps([upper], starts, _eliminate, threads))

    def solve(self, loads: Array, transpose: bool = False) -> Array:
        return _substitute(self._steps, self._order, loads, 0, 0)


class MultifrontalLU:
    """For a matrix with a flow. It pivots only within blocks, so its accuracy must be checked."""

    def __init__(self, matrix: sparse.csr_array, free: Array, space: Space) -> None:
        self._order, starts = dissection(space, free)
        ordered = matrix[self._order][:, self._order]
        halves = [sparse.triu(own, format="csr") for own in (ordered, ordered.T)]
        # Each step holds those rows for the matrix, and then for its transpose.
        with ExitStack() as threads:
            self._steps = list(_steps(halves, starts, _eliminate_both, threads))

    def solve(self, loads: Array, transpose: bool = False) -> Array:
        return _substitute(self._steps, self._order, loads, int(not transpose), int(transpose))


Step = tuple[slice, Array, list[Array]]


def _steps(
    halves: list[sparse.csr_array],
    starts: Array,
    eliminate: Callable[[Array, int], tuple[list[list[Array]], Array]],
    threads: ExitStack,
) -> Iterator[Step]:
    """`halves` has the upper triangle of the matrix and, unless it is the same, its transpose's."""
    owner, position = np.repeat(np.arange(len(starts) - 1), np.diff(starts)), np.arange(starts[-1])
    rows = [np.repeat(position.astype(np.int32), np.diff(half.indptr)) for half in halves]
    waiting: dict[int, list[tuple[Array, Array]]] = {}
    held = False  # setting the threads for each step would take as long as a small one does
    for step in progress.bar("factorising", range(len(starts) - 1)):
        start, stop = starts[step : step + 2].tolist()
        entries = [slice(half.indptr[start], half.indptr[stop]) for half in halves]
        columns = [half.indices[own] for half, own in zip(halves, entries, strict=True)]
        updates = waiting.pop(step, [])
        index = np.concatenate([np.arange(start, stop), *columns, *[at for at, _ in updates]])
        index.sort()
        index = index[np.append(True, index[1:] != index[:-1])]
        position[index] = np.arange(len(index))
        front = np.zeros((len(index), len(index)))
        for k, side in enumerate((front, front.T)[: len(halves)]):
            side[rows[k][entries[k]] - start, position[columns[k]]] = halves[k].data[entries[k]]
        while updates:
            touched, update = updates.pop()
            _add(front, position[touched], update, upper=len(halves) == 1)
        if (small := len(front) ** 2 * (stop - start) < _THREADED) != held:
            threads.enter_context(one_thread()) if small else threads.close()
        held, (panels, update) = small, eliminate(front, stop - start)
        for gains in panels:
            own = index[len(index) - gains[0].shape[1] :]
            yield slice(own[0], own[0] + len(gains[0])), own, gains
        if len(update):
            later = index[stop - start :]
            waiting.setdefault(int(owner[later[0]]), []).append((later, update))


def _substitute(steps: list[Step], order: Array, loads: Array, down: int, up: int) -> Array:
    loads = np.asarray(loads, dtype=float)
    x = np.zeros((len(order) + 1, loads.shape[1]))  # its last row stands for the fixed unknowns
    np.take(loads, order, axis=0, out=x[:-1], mode="clip")  # that mode needs no temporary
    live = np.asarray(x.any(axis=1))  # a reading's load touches few blocks
    everywhere = live[:-1].all()
    for own, index, gains in steps:
        count = len(gains[0])
        if count < len(index) and (everywhere or live[own].any()):
            change = gains[down][:, count:].T @ x[own]
            change += x.take(later := index[count:], axis=0)
            x[later], live[later] = change, True
    for own, index, gains in reversed(steps):
        np.dot(gains[up], x.take(index, axis=0), out=x[own])
    rows = np.full(len(loads), len(order))
    rows[order] = np.arange(len(order))
    return x.take(rows, axis=0)


def _add(front: Array, places: Array, update: Array, *, upper: bool) -> None:
    if len(places) > 10 * _RUN:
        ends = [*(np.flatnonzero(np.diff(places) > 1) + 1).tolist(), len(places)]
        if _RUN * len(ends) < len(places):
            runs = [
                (slice(a, b), slice(places[a], places[a] + b - a)) for a, b in pairwise([0, *ends])
            ]
            for first, (rows, to_rows) in enumerate(runs):
                for columns, to_columns in runs[first * upper :]:
                    front[to_rows, to_columns] += update[rows, columns]
            return
    flat = front.reshape(-1)
    for start in range(0, len(places), 128):
        rows, columns = slice(start, start + 128), slice(start * upper, None)
        where = places[rows, None] * len(front) + places[columns]
        np.add.at(flat, where.ravel(), update[rows, columns].ravel())


def _eliminate_both(front: Array, count: int) -> tuple[list[list[Array]], Array]:
    factors, pivots, failed = lapack.dgetrf(front[:count, :count])
    if failed:
        raise np.linalg.LinAlgError("its matrix is singular")
    inverse = lapack.dgetri(factors, pivots, lwork=64 * count, overwrite_lu=1)[0]
    gains = np.empty((2, count, len(front)))
    for rows, own, side in zip(gains, (inverse, inverse.T), (front, front.T), strict=True):
        rows[:, :count] = own
        np.matmul(-own, side[:count, count:], out=rows[:, count:])
    update = front[count:, :count] @ gains[0, :, count:]
    update += front[count:, count:]
    return [list(gains)], update


def _eliminate(front: Array, count: int) -> tuple[list[list[Array]], Array]:
    """The gains of the first `count` unknowns, in panels, and what is left for the others."""
    lower = front.T  # as LAPACK sees it
    root, failed = lapack.dpotrf(lower[:count, :count], lower=1)
    if failed:
        raise np.linalg.LinAlgError("its matrix is singular")
    starts = range(0, count, _PANEL)
    inverses = [lapack.dtrtri(root[k : k + _PANEL, k : k + _PANEL], lower=1)[0] for k in starts]
    coupling, update, panels = lower[count:, :count], np.empty((0, 0)), []
    if count < len(front):
        apply, by = (blas.dtrmm, inverses[0]) if count <= _PANEL else (blas.dtrsm, root)
        coupling = apply(-1.0, by, coupling, side=1, lower=1, trans_a=1)
        update = blas.dsyrk(-1.0, coupling, 1.0, lower[count:, count:], lower=1).T
    for start, inverse in zip(starts, inverses, strict=True):
        width = len(inverse)
        halves, own = np.empty((len(front) - start, width), order="F"), slice(start, start + width)
        halves[:width], halves[count - start :] = inverse.T, coupling[:, own]
        halves[width : count - start] = -root[own.stop :, own]
        panels.append([blas.dtrmm(1.0, inverse, halves, side=1, lower=1, overwrite_b=1).T])
    return panels, update
