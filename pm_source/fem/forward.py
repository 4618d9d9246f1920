"""Bases for the source, and the linear map from their coefficients to the solution."""

from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
from scipy import sparse

from pm_source import limits, progress
from pm_source.checks import Array
from pm_source.fem import fields
from pm_source.fem.locate import Located
from pm_source.fem.space import Space, region_indicator
from pm_source.fem.system import System
from pm_source.linalg import dense


@dataclass(frozen=True, eq=False)
class NodalBasis:
    """Coefficients are the source's values at the nodes, and it is linear between them."""

    space: Space

    @property
    def size(self) -> int:
        return self.space.size

    def at(self, found: Located) -> Any:
        return self.space.probe(found)

    def at_nodes(self) -> Any:
        return sparse.eye_array(self.size, format="csr")

    def integrals(self, psi: fields.Field | str) -> Array:
        return self.space.integrals(psi)

    def loads(self, system: System) -> Any:
        return system.mass @ system.space.from_nodes


@dataclass(frozen=True, eq=False)
class FunctionBasis:
    """Coefficients multiply the columns of `functions`, which lie in the solution's space."""

    space: Space
    functions: Array

    @property
    def size(self) -> int:
        return self.functions.shape[1]

    def at(self, found: Located) -> Any:
        return self.space.probe(found) @ self.functions

    def at_nodes(self) -> Any:
        return self.functions[: len(self.space.domain.nodes)]

    def integrals(self, psi: fields.Field | str) -> Array:
        return self.space.integrals(psi) @ self.functions

    def loads(self, system: System) -> Any:
        return system.mass @ self.functions


@dataclass(frozen=True, eq=False)
class LoadBasis:
    """Coefficients are the load vector itself, which can hold point sources exactly.

    As a density, each point source is spread over the cells around it, keeping its strength.
    """

    space: Space

    @property
    def size(self) -> int:
        return self.space.size

    def at(self, found: Located) -> Any:
        return Space.on(self.space.domain, 1).probe(found) @ self.at_nodes()

    def at_nodes(self) -> Any:
        volumes = Space.on(self.space.domain, 1).integrals(1.0)
        return sparse.csr_array(sparse.diags_array(1 / volumes) @ self.space.from_nodes.T)

    def integrals(self, psi: fields.Field | str) -> Array:
        space, domain = self.space, self.space.domain
        first = np.unique(space.cell_dofs, return_index=True)[1] // space.cell_dofs.shape[1]
        psi = region_indicator(domain, psi)
        return fields.scalar(psi, space.locations, "psi", first, domain.regions)

    def loads(self, system: System) -> Any:
        return sparse.eye_array(self.size, format="csr")


Basis = NodalBasis | FunctionBasis | LoadBasis


@dataclass(frozen=True, eq=False)
class Forward:
    """From coefficients to the solution with zero boundary data. Coefficients are rows."""

    system: System
    basis: Basis

    @property
    def size(self) -> int:
        return self.basis.size

    @cached_property
    def loads(self) -> Any:
        return self.basis.loads(self.system)

    @cached_property
    def responses(self) -> Array:
        """The solution for every basis function. Once formed, it replaces all further solves."""
        result = np.empty((self.system.space.size, self.size))
        for block in self._blocks(self.size):
            result[:, block] = self.system.solve(dense(self.loads[:, block]))
        return result

    def solutions(self, coefficients: Array) -> Array:
        """One column for each row of coefficients."""
        if self._by_responses(len(coefficients)):
            return self.responses @ coefficients.T
        result = np.empty((self.system.space.size, len(coefficients)))
        for block in self._blocks(len(coefficients)):
            result[:, block] = self.system.solve(self.loads @ coefficients[block].T)
        return result

    def rows(self, probes: Any) -> Array:
        """`probes @ responses`, by forward or adjoint solves, whichever are fewer."""
        count = probes.shape[0]
        if self._by_responses(count, sparse.issparse(probes)):
            return probes @ self.responses
        result = np.empty((count, self.size))
        for block in self._blocks(count):
            adjoints = self.system.solve(dense(probes[block].T), adjoint=True)
            result[block] = (self.loads.T @ adjoints).T
        return result

    def observe(self, probes: sparse.csr_array, coefficients: Array) -> Array:
        """What the probes read, one row for each row of coefficients."""
        count, readings = len(coefficients), probes.shape[0]
        result = np.empty((count, readings))
        if min(readings, self.size) < count:
            for block in limits.blocks(readings, self.size, least=256):
                result[:, block] = coefficients @ self.rows(probes[block]).T
        else:
            for block in self._blocks(count):
                result[block] = (probes @ self.solutions(coefficients[block])).T
        return result

    def _by_responses(self, count: int, cheap_product: bool = False) -> bool:
        if "responses" in self.__dict__:
            return cheap_product or self.size <= limits.EXACT_RANK
        small = 8 * self.size * self.system.space.size <= limits.MATRIX_BYTES
        return count >= self.size and small

    def _blocks(self, count: int) -> Any:
        return progress.bar("solving", list(limits.blocks(count, self.system.space.size, least=16)))
