"""Queries on a fit in which each draw has an equation of its own."""

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass

import numpy as np
from scipy import sparse

from pm_source import checks, limits, progress
from pm_source.checks import Array
from pm_source.fem.locate import Located
from pm_source.fem.pencil import Pencil
from pm_source.fem.stack import Stack
from pm_source.inference.estimate import Estimate, from_draws, joined
from pm_source.inference.outcome import Positions
from pm_source.linalg import Matrix
from pm_source.model.blocks import Block


@dataclass(frozen=True, eq=False)
class Variation:
    pencil: Pencil
    positions: Positions
    blocks: Sequence[Block]  # those that follow the equation
    coefficients: Mapping[str, Matrix]

    def read(self, probes: sparse.csr_array) -> tuple[Array, Array]:
        """What the coefficients and the boundary add to the state at the guess; and the source.

        Both are as these probes read them, with a row for each draw.
        """
        found = np.zeros((2, len(self.positions.drawn), probes.shape[0]))
        for stack, draws, weights in self._nodes():
            found[0, draws] += np.outer(weights, probes @ self._change(stack))
            for block in self.blocks:
                share = block.on(stack).response.observe(
                    probes, self.coefficients[block.name][draws]
                )
                found[int(block.role == "source"), draws] += weights[:, None] * share
        return found[0], found[1]

    def mean(self, slot: int) -> Array:
        """Of all that they add to one system's state."""
        total, count = np.zeros(self.pencil.stack.space.size), len(self.positions.drawn)
        rows = sparse.eye_array(self.pencil.stack.size, format="csr")[self.pencil.stack.spans[slot]]
        for stack, draws, weights in self._nodes():
            total += weights.sum() * (rows @ self._change(stack))
            for block in self.blocks:
                mean = weights @ self.coefficients[block.name][draws]
                total += block.on(stack).response.observe(rows, mean[None])[0]
        return total / count

    def coefficient(self, name: str, found: Located, prob: float) -> Estimate:
        names = [own.name for own in self.pencil.unknowns]
        if name not in names:
            raise checks.unknown("uncertain coefficient", name, names)
        own, parts = self.pencil.unknowns[names.index(name)], []
        samples = self.positions.samples[:, self.pencil.spans[names.index(name)]]
        for rows in limits.blocks(len(found.cells), 3 * len(samples), least=16):
            here = Located(*(array[rows] for array in vars(found).values()))
            guess, modes = own.at(self.pencil.stack.space.domain, here)
            factors = from_draws(np.exp((modes if own.is_field else modes[:1]) @ samples.T), prob)
            parts.append(Estimate(*(guess * part for part in factors)))
        return joined(parts)

    def _nodes(self) -> Iterator[tuple[Stack, Array, Array]]:
        """Each node's equations, the draws that take part of them, and how much."""
        blend = sparse.csc_array(self.positions.blend)
        for index, node in enumerate(progress.bar("equations", self.positions.nodes)):
            own = slice(*blend.indptr[index : index + 2])
            if own.stop > own.start:
                yield self.pencil.located(node), blend.indices[own], blend.data[own]

    def _change(self, stack: Stack) -> Array:
        return stack.background[:, 0] - self.pencil.stack.background[:, 0]
