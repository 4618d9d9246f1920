"""How sums of the readings change with uncertain coefficients, for many sums and fields at once."""

from collections.abc import Iterator, Mapping

import numpy as np

from pm_source.checks import Array
from pm_source.model.varied import Moved


class Pairs:
    """Columns of `weights` on the readings, each with a row of every term's `coefficients`.

    The first pair is the residual and the posterior mean, and alone holds the known loads.
    """

    def __init__(self, moved: Moved, weights: Array, coefficients: Mapping[str, Array]) -> None:
        self._moved, self._known = moved, np.eye(1, weights.shape[1])[0]
        self._adjoints = moved.adjoints(weights)
        self._states = moved.states(coefficients, self._known)
        self._followers = [
            (own, own.reach.T @ weights, coefficients[own.name][:, own.nodes].T)
            for own in moved.varied.followers(moved.model)
        ]

    def gradient(self) -> Array:
        """By the position: of what the first pair reads, less what all the others do."""
        signs = 2 * self._known - 1
        found = self._moved.gradient(self._adjoints * signs, self._states, self._known)
        for own, pulls, values in self._followers:
            found += (pulls * values) @ signs @ own.slopes
        return found

    def jacobian(self) -> Array:
        """Of the readings by the position, at the posterior mean."""
        found = self._moved.jacobian(self._states[:, 0])
        for own, _, values in self._followers:
            found += own.reach @ (values[:, :1] * own.slopes)
        return found

    def crossed(self, rank: int) -> Array:
        """By (position, weights, coefficients), for this many pairs after the first."""
        lengths, units = zip(*_single(self._adjoints, self._states, rank=rank), strict=True)
        found = self._moved.crossed(*units)
        found *= np.outer(*lengths)
        for own, pulls, values in self._followers:
            lengths, (left, right) = zip(*_single(pulls, values, rank=rank), strict=True)
            for index in np.flatnonzero(own.slopes.any(axis=0)):
                slope = own.slopes[:, [index]].astype(np.float32)
                found[index] += np.outer(*lengths) * (left.T @ (slope * right))
        return found


def _single(*arrays: Array, rank: int) -> Iterator[tuple[Array, Array]]:
    """Each one's columns as lengths and unit vectors, since single precision has little range."""
    for own in (array[:, 1 : 1 + rank] for array in arrays):
        lengths = np.linalg.norm(own, axis=0).clip(1e-150)
        yield lengths, (own / lengths).astype(np.float32)
