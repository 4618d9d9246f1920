"""Readings reduced to the few combinations of them that the terms can affect.

With `Q` an orthonormal basis of those combinations, `Q.T @ readings` is again a set of readings
with independent noise, and what is left over is noise alone. `Q` is held as finite-element
solutions whenever those are shorter than the readings, so no readings × basis matrix is formed.
"""

from collections.abc import Iterator
from functools import cached_property

import numpy as np
from scipy import sparse
from scipy.linalg import solve_triangular

from pm_source import limits
from pm_source.checks import Array
from pm_source.inference.observation import Observation
from pm_source.linalg import row_dots, scaled_rows, semidefinite_cholesky, spans
from pm_source.model.covariance import Covariance
from pm_source.threads import in_pieces

_DEPENDENT = 1e-13  # of a squared length: below this, what is new is rounding error
_MOST_DIRECTIONS = 5000
_WIDTH, _TRIALS = 64, 24  # combinations added at once, and draws that judge them
_MARGIN = 0.8  # growth overshoots, so that the next trial does not start it again
_BASIS_BYTES = 6 * limits.GIB
TOLERANCE = 0.05  # the signal that may be left out, in units of one reading's noise variance


class Compression:
    """`matrix` takes wide coefficients to the compressed readings, and `thin` the thin ones.

    It is exact unless `partial`. `earlier` is one of the same wide terms under other weights.
    """

    def __init__(self, observation: Observation, earlier: "Compression | None" = None) -> None:
        self.observation = observation
        lift, size = observation.lift, observation.size
        count, dofs = lift.shape
        fewer = min(count, size)
        self.direct: bool = count <= size and fewer <= limits.EXACT_RANK
        self.direct &= 8 * count * size <= limits.MATRIX_BYTES
        self.partial = not self.direct and (count < size or fewer > limits.EXACT_RANK)
        self.left_out = 0.0
        self._products: dict[int, tuple[Covariance, Array]] = {}  # by their first row of `matrix`
        held = min(count, dofs)
        self.most = int(min(_MOST_DIRECTIONS, _BASIS_BYTES / (8 * (held + 2 * size + 1))))
        rank = min(fewer, self.most, 1000) if self.partial else fewer
        limits.require_memory(
            8 * rank * (3 * size + (0 if self.direct else dofs + held) + 4 * rank),
            f"A fit of {count:,} readings with {size:,} coefficients",
            "Use a coarser mesh, order=1, or a SeriesPrior with fewer terms.",
        )
        self.matrix: Array = np.empty((0, size))
        self._thin_readings = lift @ observation.thin_states
        if self.direct and earlier:
            self.matrix = scaled_rows(
                observation.weights / earlier.observation.weights, earlier.matrix
            )
        elif self.direct:
            self.matrix = observation.rows(lift)
        else:
            self._lift = lift if count > dofs else sparse.eye_array(count, format="csr")
            self._metric = sparse.csr_array(self._lift.T @ self._lift)
            self._blocks: list[Array] = []
            self._latest: Array | None = None
            if not self.partial:
                self.matrix = self._extend(*self._deflated(observation.states(np.eye(size))))
            thin = self._extend(*self._deflated(observation.thin_states))
            self.matrix = np.concatenate([self.matrix, thin])

    @property
    def thin(self) -> Array:
        return self._project(self._thin_readings)

    @property
    def rank(self) -> int:
        return len(self.matrix)

    def split(self, weighted: Array) -> tuple[Array, Array]:
        """The compressed readings, and the part of the readings that those do not keep."""
        if self.direct:
            return weighted, np.zeros_like(weighted)
        if not self._thin_readings.size:
            projected = self._project(weighted)
            return projected, weighted - self._lift @ self._combine(projected)
        # A boundary value can dwarf the noise by 1e10, and Q is not orthogonal enough for that.
        bulk = self._thin_readings @ (self._thin_inverse @ weighted)
        rest = self._project(weighted - bulk)
        return rest + self._project(bulk), weighted - bulk - self._lift @ self._combine(rest)

    @cached_property
    def _thin_inverse(self) -> Array:
        lengths = np.linalg.norm(self._thin_readings, axis=0).clip(1e-300)
        return np.linalg.pinv(self._thin_readings / lengths, 1e-6) / lengths[:, None]

    def _project(self, weighted: Array) -> Array:
        if self.direct:
            return weighted
        loads = self._lift.T @ weighted
        return np.concatenate([block.T @ loads for block in self._blocks])

    def expand(self, vectors: Array) -> Iterator[tuple[slice, Array]]:
        """`Q @ vectors`, in blocks of readings."""
        combined = vectors if self.direct else self._combine(vectors)
        for rows in limits.blocks(len(self.observation.weights), 4 * max(vectors.shape[1], 64)):
            yield rows, combined[rows] if self.direct else self._lift[rows] @ combined

    def expanded(self, vectors: Array) -> Array:
        limits.require_memory(
            24 * len(self.observation.weights) * vectors.shape[1],
            "A pointwise likelihood",
            "Use fewer readings, or Gaussian noise.",
        )
        return np.concatenate([part for _, part in self.expand(vectors)])

    def grow(self, covariance: Covariance, signal: float, rng: np.random.Generator) -> bool:
        """Raise the rank, until draws from the prior leave little outside. Say if it grew.

        `signal` is (scale / sigma)², or infinite while those are unknown. New combinations come
        from the readings' covariance times the last ones, as in Lanczos's method, which needs a
        third fewer than random ones. The draws that judge them are never among them.
        """
        states, rows = self.observation.states, [self.matrix]
        start = rank = self.rank
        self._products = {}
        outside = self._deflated(states(covariance.draw(rng, _TRIALS)))[0]
        aim, earlier = TOLERANCE, np.inf
        while True:
            self.left_out = signal * max(left := self._squares(outside).mean(), 1e-300)
            if self.left_out <= aim or rank >= min(self.most, max(8 * start, 128)):
                break
            # The last combinations may lead nowhere, as on a piece of the mesh that is done with.
            last = None if left > earlier * (1 - _WIDTH / (2 * rank + _WIDTH)) else self._latest
            seeds = covariance.draw(rng, _WIDTH) if last is None else covariance.apply(last)
            if last is not None:
                self._products[rank - len(last)] = covariance, seeds
            new = self._extend(*self._deflated(states(seeds)))
            if not len(new) and last is None:
                break
            self._latest = new if len(new) else None
            if len(new):
                rows.append(new)
                outside = self._without(outside, self._blocks[-1:])
            rank, aim, earlier = rank + len(new), _MARGIN * TOLERANCE, left
        if rank > start:
            self.matrix = np.empty((rank, self.matrix.shape[1]))
            for own in spans([len(block) for block in rows]):
                self.matrix[own] = rows.pop(0)  # each is freed at once, since they are large
        return rank > start

    def times(self, covariance: Covariance) -> Array:
        """`covariance.apply(matrix)`, with the rows that `grow` has just made of it."""
        kept, self._products = self._products, {}
        if not any(own is covariance for own, _ in kept.values()):
            return covariance.apply(self.matrix)
        result, missing = np.empty(self.matrix.shape), np.ones(self.rank, dtype=bool)
        while kept:
            start, (_, rows) = kept.popitem()
            result[start : start + len(rows)], missing[start : start + len(rows)] = rows, False
        result[missing] = covariance.apply(self.matrix[missing])
        return result

    def _combine(self, coordinates: Array) -> Array:
        total, start = np.zeros((self._lift.shape[1], *coordinates.shape[1:])), 0
        for block in self._blocks:
            total += block @ coordinates[start : start + block.shape[1]]
            start += block.shape[1]
        return total

    def _deflated(self, solutions: Array) -> tuple[Array, Array]:
        """What is new in each solution, and the length that it had."""
        lift = self.observation.lift
        new = solutions if self._lift is lift else lift @ solutions
        lengths = np.sqrt(self._squares(new))
        new = self._without(new, self._blocks[-2:])  # in Lanczos's method, nearly all there is
        for _ in range(2 if self._blocks else 0):  # after much cancellation, once is not enough
            before, new = self._squares(new), self._without(new, self._blocks)
            if (self._squares(new) > before / 4).all():
                break
        return new, lengths

    def _without(self, vectors: Array, blocks: list[Array]) -> Array:
        loads, rest = self._loads(vectors), vectors.copy()
        shares = [block.T @ loads for block in blocks]

        def subtract(rows: slice) -> None:
            for block, share in zip(blocks, shares, strict=True):
                rest[rows] -= block[rows] @ share

        in_pieces(subtract, len(rest), rest.shape[1])
        return rest

    def _loads(self, vectors: Array) -> Array:
        return self._metric @ vectors if self._lift is self.observation.lift else vectors

    def _squares(self, vectors: Array) -> Array:
        return np.abs(row_dots(vectors.T, self._loads(vectors).T))

    def _extend(self, new: Array, lengths: Array) -> Array:
        """Adds to the basis, and returns the rows that `matrix` gains."""
        new = new / np.where(lengths > 0, lengths, 1)
        factor, order = semidefinite_cholesky(new.T @ self._loads(new), _DEPENDENT)
        rank = factor.shape[1]
        if not rank and self._blocks:
            return self.matrix[:0]
        block = new[:, order[:rank]]  # if it is empty, SciPy 1.13 would refuse to solve
        block = solve_triangular(factor[:rank], block.T, lower=True).T if rank else block
        self._blocks.append(block)
        lift = self.observation.lift
        loads = self._metric @ block if self._lift is lift else lift.T @ block
        return self.observation.rows(loads.T)
