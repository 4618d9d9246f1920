"""Equations as functions of their uncertain coefficients, and their derivatives by the adjoint.

Each system is its value at the guesses, plus `exp(g) - 1` times each unknown's share. The
upwinding stays that of the guesses, which keeps this exact and the sources' loads fixed.
"""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
from scipy import sparse

from pm_source.checks import Array
from pm_source.fem.shares import Share
from pm_source.fem.stack import Stack
from pm_source.fem.system import System
from pm_source.fem.unknowns import Unknown
from pm_source.linalg import scaled_rows, spans, sparse_rows

Logs = Sequence[Array]  # for each unknown, `g` in each of its pieces


@dataclass(frozen=True, eq=False)
class Pencil:
    """A `position` holds the standard normals of all the unknowns, end to end."""

    stack: Stack
    unknowns: Sequence[Unknown]
    shares: Sequence[Sequence[Share | None]]  # by system and unknown

    @property
    def spans(self) -> list[slice]:
        return spans(own.size for own in self.unknowns)

    @property
    def size(self) -> int:
        return self.spans[-1].stop

    @cached_property
    def to_cells(self) -> sparse.csr_array:
        """Takes nodal values to each cell's mean."""
        domain = self.stack.space.domain
        weights = np.full(domain.cells.shape, 1 / domain.cells.shape[1])
        return sparse_rows(weights, domain.cells, len(domain.nodes))

    @cached_property
    def to_nodes(self) -> sparse.csr_array:
        """Takes the cells' values to their mean around each node."""
        return scaled_rows(1 / self.to_cells.sum(axis=0), sparse.csr_array(self.to_cells.T))

    @cached_property
    def modes(self) -> list[Array]:
        """Of each unknown, in its pieces."""
        return [self.to_cells @ own.modes if own.is_field else own.modes for own in self.unknowns]

    def logs(self, position: Array) -> Logs:
        return [modes @ position[own] for modes, own in zip(self.modes, self.spans, strict=True)]

    def located(self, position: Array) -> Stack:
        return self.at(self.logs(position))

    def at(self, logs: Logs) -> Stack:
        return self.stack.with_systems([self.system(k, logs) for k in range(len(self.shares))])

    def system(self, index: int, logs: Logs) -> System:
        system = self.stack.systems[index]
        matrix, loads = system.matrix, system.loads.copy()
        for share, own in zip(self.shares[index], logs, strict=True):
            if share:
                change, load = share.weighted(system.space, np.expm1(own))
                matrix, loads[:, 0] = matrix + change, loads[:, 0] + load
        return replace(system, matrix=matrix, loads=loads)

    def slopes(self, logs: Logs, adjoints: Array, states: Array, known: Array) -> list[Array]:
        """By the logs, of the sum over columns of `probe @ state`, given the probes' adjoints.

        `known` says how much of the known loads each state holds.
        """
        found = [np.zeros(len(own)) for own in logs]
        for rows, index, share in self._each():
            found[index] += share.paired(self.stack.space, adjoints[rows], states[rows], known)
        return [-np.exp(own) * total for own, total in zip(logs, found, strict=True)]

    def by_position(self, slopes: Sequence[Array]) -> Array:
        return np.concatenate([own @ modes for own, modes in zip(slopes, self.modes, strict=True)])

    def forcings(self, logs: Logs, state: Array, known: float) -> Array:
        """The loads whose solutions are the state's derivatives by the position."""
        result, columns = np.zeros((self.stack.size, self.size)), self.spans
        for rows, index, share in self._each():
            residuals = share.residuals(self.stack.space, state[rows], known)
            result[rows, columns[index]] = -(residuals * np.exp(logs[index])) @ self.modes[index]
        return result

    def crossed(self, logs: Logs, adjoints: Array, states: Array) -> Array:
        """By (position, adjoint, state): `adjoint @ forcings`, with no known loads."""
        result = np.zeros((self.size, adjoints.shape[1], states.shape[1]))
        for rows, index, share in self._each():
            for place, mode in enumerate(self.modes[index].T, self.spans[index].start):
                matrix = share.weighted(self.stack.space, np.exp(logs[index]) * mode)[0]
                size = abs(matrix.data).max(initial=0) or 1.0  # single precision has little range
                matrix = (matrix / size).astype(states.dtype)
                result[place] -= size * (adjoints[rows].T @ (matrix @ states[rows])).astype(float)
        return result

    def _each(self) -> Iterator[tuple[slice, int, Share]]:
        for rows, shares in zip(self.stack.spans, self.shares, strict=True):
            yield from ((rows, index, share) for index, share in enumerate(shares) if share)
