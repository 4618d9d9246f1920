"""Sampling a few point sources: their number, places and strengths.

Each of `most` slots holds a source or is empty. Strengths are integrated out, so a move is
judged by how well any strengths could fit. Chains advance together.
"""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
from scipy.optimize import least_squares

from pm_source import progress
from pm_source.checks import Array
from pm_source.linalg import row_dots


@dataclass(frozen=True, eq=False)
class Scene:
    """`data = sum(strength * response(place)) + nuisance @ beta + sigma * noise`."""

    data: Array
    nuisance: Array
    response: Callable[[Array], tuple[Array, Array]]  # rows for places, and whether each is inside
    scatter: Callable[[int, np.random.Generator], Array]  # uniform places
    candidates: Array  # places to search from
    candidate_rows: Array
    spacing: float


def greedy(scene: Scene, most: int, sigma: float | None) -> tuple[Array, Array, float]:
    """Places, strengths and a sigma to start from: add sources while each pays its way."""
    count, dim = len(scene.data), scene.candidates.shape[1]
    fixed = np.linalg.qr(scene.nuisance)[0][:, : count // 2]

    def without_nuisance(rows: Array) -> Array:
        return rows - (rows @ fixed) @ fixed.T

    data, candidates = without_nuisance(scene.data), without_nuisance(scene.candidate_rows)
    lengths, unit = row_dots(candidates, candidates), np.linalg.norm(data) or 1.0

    def fit(places: Array) -> tuple[Array, Array, Array]:
        rows = without_nuisance(scene.response(places)[0])
        strengths = np.linalg.lstsq(rows.T, data)[0]
        return data - strengths @ rows, strengths, rows

    def polish(places: Array) -> Array:
        def gap(shift: Array) -> Array:
            return fit(places + scene.spacing * (shift.reshape(-1, dim) - 10))[0] / unit

        found = least_squares(
            gap, np.full(places.size, 10.0), diff_step=1e-4, max_nfev=25, x_scale=1.0
        )
        moved = places + scene.spacing * (found.x.reshape(-1, dim) - 10)
        return np.where(scene.response(moved)[1][:, None], moved, places)

    def add(places: Array) -> Array:
        gap, free = data, lengths
        if len(places):
            gap, _, rows = fit(places)
            free = lengths - ((candidates @ np.linalg.qr(rows.T)[0]) ** 2).sum(axis=1)
        gains = (candidates @ gap) ** 2 / np.maximum(free, 1e-4 * np.median(lengths) + 1e-300)
        return np.vstack([places, scene.candidates[gains.argmax()]])

    def cost(places: Array) -> float:
        squares = float(np.sum(fit(places)[0] ** 2)) + 1e-20 * unit**2
        misfit = count * np.log(squares) if sigma is None else squares / sigma**2
        return misfit + len(places) * (dim + 1) * (np.log(count) + 1)

    best = places = polish(add(np.empty((0, dim))))
    # Look two sources past the best so far: an early one often stands between two true ones.
    while len(places) < min(most, len(best) + 2, (count - fixed.shape[1] - 1) // (dim + 1)):
        places = polish(add(places))
        for _ in range(len(places)):
            other = polish(add(places[1:]))
            places = other if cost(other) < cost(places) else np.roll(places, -1, axis=0)
        best = min(best, places, key=cost)
    while len(best) > 1:
        fewer = min((polish(np.delete(best, i, axis=0)) for i in range(len(best))), key=cost)
        if cost(fewer) > cost(best):
            break
        best = fewer
    gap, strengths, _ = fit(best)
    spare = max(count - fixed.shape[1] - best.size - len(best), 1)
    return best, strengths, max(float(np.sqrt(gap @ gap / spare)), 1e-7 * unit)


class Chains:
    def __init__(
        self,
        scene: Scene,
        start: Array,
        most: int,
        scale: float,
        sigma: float,
        chains: int,
        rng: np.random.Generator,
    ) -> None:
        self.scene, self.scale, self.rng, self.most = scene, scale, rng, most
        self.on = np.tile(np.arange(most) < len(start), (chains, 1))
        self.places = np.tile(np.resize(start, (most, start.shape[1])), (chains, 1, 1))
        rows = np.vstack([np.zeros((most, len(scene.data))), scene.nuisance.T])
        rows[: len(start)] = scale * scene.response(start)[0]
        self.rows = np.tile(rows, (chains, 1, 1))
        self.variance = np.full(chains, sigma**2)
        self.steps = np.full((chains, most), 0.2 * scene.spacing)
        self.height = self._collapse(self.rows)[0]

    def _collapse(self, rows: Array) -> tuple[Array, Array, Array]:
        """The log-likelihood without the strengths; their mean, and their precision's root."""
        variance, data = self.variance[:, None], self.scene.data
        precision = np.eye(rows.shape[1]) + rows @ rows.transpose(0, 2, 1) / variance[..., None]
        root = np.linalg.cholesky(precision * (1 + 1e-13 * np.eye(rows.shape[1])))
        mean = np.linalg.solve(precision, (rows @ data / variance)[..., None])[..., 0]
        gap = data - (mean[:, None] @ rows)[:, 0]
        squares = row_dots(gap, gap) / self.variance + row_dots(mean, mean)
        return -squares / 2 - np.log(np.einsum("cpp->cp", root)).sum(axis=1), mean, root

    def propose(self, kind: str, log_odds: float, adapt: bool) -> None:
        rng, chain = self.rng, np.arange(len(self.on))
        chance = rng.random(self.on.shape)
        slot = (chance if kind == "toggle" else chance + self.on).argmax(axis=1)
        was_on = self.on[chain, slot]
        now_on = ~was_on if kind == "toggle" else was_on
        if kind == "move":
            step = self.steps[chain, slot] * np.exp(rng.standard_normal(len(chain)) * 0.7)
            places = self.places[chain, slot]
            places = places + step[:, None] * rng.standard_normal(places.shape)
        else:
            places = self.scene.scatter(len(chain), rng)
        response, inside = self.scene.response(places)
        rows = self.rows.copy()
        rows[chain, slot] = self.scale * response * now_on[:, None]
        height = self._collapse(rows)[0]
        ratio = height - self.height + log_odds * (now_on.astype(int) - was_on)
        taken = (np.log(rng.random(len(chain))) < ratio) & (inside | ~now_on)
        if adapt and kind == "move":
            self.steps[chain, slot] *= np.exp(0.1 * (taken - 0.3) * was_on)
        chain, slot = chain[taken], slot[taken]
        self.rows[chain], self.height[chain] = rows[taken], height[taken]
        self.on[chain, slot], self.places[chain, slot] = now_on[taken], places[taken]

    def draw(self, prior: tuple[float, float] | None) -> Array:
        """Strengths over `scale` and boundary unknowns; then sigma² given those."""
        _, mean, root = self._collapse(self.rows)
        noise = self.rng.standard_normal((*mean.shape, 1))
        weights = mean + np.linalg.solve(root.transpose(0, 2, 1), noise)[..., 0]
        if prior:
            gap = self.scene.data - (weights[:, None] @ self.rows)[:, 0]
            gamma = self.rng.standard_gamma(prior[0] + gap.shape[1] / 2, len(gap))
            self.variance = (prior[1] + row_dots(gap, gap) / 2) / gamma
            self.height = self._collapse(self.rows)[0]
        return weights


def sample(
    chains: Chains, expected: float, prior: tuple[float, float] | None, draws: int, tune: int
) -> dict[str, Array]:
    log_odds = np.log(expected / (chains.most - expected))
    # Fixed beforehand: a sweep whose length followed the state would bias the count.
    sweep = ("toggle",) * 8 + ("jump",) + ("move",) * 6 * int(chains.on[0].sum())
    kept = []
    for step in progress.bar("point sources", range(-tune, draws)):
        for kind in sweep:
            chains.propose(kind, log_odds, adapt=step < 0)
        weights = chains.draw(prior)
        if step >= 0:
            kept.append(
                (
                    chains.on.copy(),
                    chains.places.copy(),
                    weights,
                    np.sqrt(chains.variance),
                    chains.height.copy(),
                )
            )
    on, places, weights, sigma, height = (
        np.stack(column, axis=1) for column in zip(*kept, strict=True)
    )
    return {
        "on": on,
        "places": places,
        "strengths": chains.scale * weights[..., : chains.most] * on,
        "boundary": weights[..., chains.most :],
        "sigma": sigma,
        "height": height,
    }
