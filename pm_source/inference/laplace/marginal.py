"""The posterior of all that is not a Gaussian term, with its gradient and its curvature.

A point holds the position of the uncertain coefficients, and then the logs of hyperparameters.
"""

from collections.abc import Sequence
from dataclasses import replace
from functools import cached_property

import numpy as np

from pm_source.checks import Array
from pm_source.inference import search
from pm_source.inference.conjugate import Conjugate
from pm_source.inference.factorisation import Factorisation
from pm_source.inference.laplace.pairs import Pairs
from pm_source.inference.laplace.remembering import Remembering
from pm_source.inference.solution import Solution
from pm_source.inference.spectrum import FAINT, Spectrum
from pm_source.inference.whitening import Whitened, prior_root
from pm_source.model.densities import Density
from pm_source.model.varied import Varied

_STEP = 2e-3  # in a hyperparameter's log, for its derivatives
_REACH = 12.0  # of the log of a scale or sigma, from its value at the guess
_WEAK = 0.2  # a direction with less signal than this, over the noise, adds no curvature


class Marginal:
    """`start` is the model's solution at the guess. `priors` are the free hyperparameters'.

    The readings' density is raised to the power `trust`.
    """

    def __init__(self, start: Solution, varied: Varied | None, trust: float = 1.0) -> None:
        self.start, self.varied, self.trust, model = start, varied, trust, start.model
        self.priors = {k: own for k, own in model.priors.items() if not isinstance(own, float)}
        self.unknowns = varied.size if varied else 0
        terms = [replace(t, family=Remembering(t.family)) for t in model.terms]
        self.model = replace(model, terms=tuple(terms), held=model.priors)
        values = start.conjugate.with_inner(start.mode.values, start.mode.task.at)
        self.values = {name: values[name] for name in model.priors}
        logs = np.log([self.values[name] for name in self.priors])
        self.origin = np.append(np.zeros(self.unknowns), logs)
        outer = {own.name: own for own in start.conjugate.outer}
        ends = [(-np.inf, np.inf)] * self.unknowns
        for (name, prior), log in zip(self.priors.items(), logs, strict=True):
            own = search.log_range(outer[name]) if name in outer else (log - _REACH, log + _REACH)
            own = prior.support(*own) if isinstance(prior, Density) else own
            ends.append((own[0] + 2 * _STEP, own[1] - 2 * _STEP))
        self.low, self.high = np.reshape(ends, (-1, 2)).T
        self.origin = self.origin.clip(self.low, self.high)

    def at(self, x: Array) -> "Point":
        return Point(self, x)

    def log_priors(self, logs: Array) -> Array:
        """Of each hyperparameter's log; 0 for one that is learned."""
        pairs = zip(self.priors.values(), logs, strict=True)
        return np.array([float(p.log_density(np.asarray(x))) if p else 0.0 for p, x in pairs])


class Point:
    def __init__(self, marginal: Marginal, x: Array) -> None:
        self.marginal, self.x, varied = marginal, x, marginal.varied
        self.position, self._logs = np.split(x, [marginal.unknowns])
        free = zip(marginal.priors, np.exp(self._logs).tolist(), strict=True)
        self.values = marginal.values | dict(free)
        model = replace(marginal.model, held=self.values)
        self.moved = varied.at(model, self.position) if varied else None
        self.solution = Solution(Conjugate(self.moved.model if self.moved else model))
        self.height = (
            marginal.trust * self.solution.mode.task.at.log_evidence
            + marginal.log_priors(self._logs).sum()
            - self.position @ self.position / 2
        )

    @cached_property
    def whitened(self) -> Whitened:
        return Whitened(self.solution)

    @cached_property
    def means(self) -> dict[str, Array]:
        return self.solution.mean_at_mode()

    def gradient(self, wanted: Sequence[int] | None = None) -> Array:
        """By the position, and by those of the hyperparameters that are `wanted` (default all)."""
        slopes, priors = np.zeros(len(self._logs)), self.marginal.log_priors
        for index in range(len(slopes)) if wanted is None else wanted:
            up, down = (
                spectrum.log_evidence(scale, sigma)
                for _, spectrum, scale, sigma in self._beside(index)
            )
            slopes[index] = (up - down) / (2 * _STEP)
        # The misfit's part, at the posterior mean, less the determinant's.
        by_position = self._pairs.gradient() if self.moved else np.empty(0)
        pulls = (priors(self._logs + _STEP) - priors(self._logs - _STEP)) / (2 * _STEP)
        return self.marginal.trust * np.append(by_position, slopes) + np.append(
            -self.position, pulls
        )

    def curvature(self, crossed: Array) -> Array:
        """Minus the Hessian, nearly: that of the misfit at the posterior mean, plus `crossed`.

        Its expectation is Fisher's information. That matrix itself would trust the prior for the
        field's size, and overstate what the readings say under a vague boundary value.
        """
        residual, count = self.whitened.residual, self.marginal.unknowns
        inside, outside = self.jacobian
        rows = np.column_stack([inside, *(own @ residual for own in self._halves)])
        found = rows.T @ rows + crossed
        found[:count, :count] += outside.T @ outside
        if "sigma" in self.marginal.priors:
            index = count + list(self.marginal.priors).index("sigma")
            found[index, index] += 2 * (len(self.solution.model.known) - len(residual))
        sizes, axes = np.linalg.eigh(self.marginal.trust * found)
        priors = [self.marginal.log_priors(self._logs + k * _STEP) for k in (-1, 0, 1)]
        bends = (2 * priors[1] - priors[0] - priors[2]) / _STEP**2
        return (axes * sizes.clip(0)) @ axes.T + np.diag(np.append(np.ones(count), bends.clip(0)))

    def used_up(self, curvature: Array) -> Array:
        """The slope of the log volume of the position's normal, by each hyperparameter's log.

        Over all the scales and sigma, it sums to the degrees of freedom that the position fits.
        """
        count, (inside, outside) = self.marginal.unknowns, self.jacobian
        covariance = np.linalg.inv(curvature[:count, :count])
        spread = inside @ covariance @ inside.T
        found = np.array([np.sum(spread * own) for own in self._halves])
        if "sigma" in self.marginal.priors:
            found[list(self.marginal.priors).index("sigma")] += np.sum(
                outside @ covariance * outside
            )
        return self.marginal.trust * found

    @cached_property
    def crossed(self) -> Array:
        """`tr(X_k X_l)`, where `X + X.T` is the derivative of the whitened readings' covariance."""
        count, rank = self.marginal.unknowns, int(np.sum(self.whitened.signals > _WEAK))
        halves = np.reshape(self._halves, (len(self._logs), len(self.whitened.residual) ** 2))
        found = np.zeros((len(self.x),) * 2)
        found[count:, count:] = halves @ halves.T
        if not (self.moved and rank):
            return found
        each = self._pairs.crossed(rank)
        flat = each.reshape(count, -1)
        found[:count, :count] = flat @ each.swapaxes(1, 2).reshape(count, -1).T
        for index, own in enumerate(self._halves, count):
            found[:count, index] = found[index, :count] = flat @ own[:rank, :rank].ravel()
        return found

    @cached_property
    def jacobian(self) -> tuple[Array, Array]:
        """Of the whitened readings by the position, at the terms' posterior mean."""
        if not self.moved:
            return np.empty((len(self.whitened.residual), 0)), np.empty((0, 0))
        weights = self.solution.model.likelihood.weights[:, None]
        return self.whitened.of(weights * self._pairs.jacobian())

    @cached_property
    def _pairs(self) -> Pairs:
        """Of the residual and the mean, then of each visible direction."""
        assert self.moved
        whitened, model = self.whitened, self.solution.model
        axes = np.eye(int(np.sum(whitened.signals > FAINT)), len(whitened.signals))
        weighted = self.solution.conjugate.compression.expanded(
            whitened.into @ np.vstack([whitened.residual, axes]).T
        )
        weighted[:, 0] += whitened.of(model.weighted)[1] / whitened.sigma
        gains = whitened.coefficients(axes)
        rows = {name: np.vstack([mean, gains[name]]) for name, mean in self.means.items()}
        return Pairs(self.moved, model.likelihood.weights[:, None] * weighted, rows)

    @cached_property
    def _halves(self) -> list[Array]:
        """Half the derivative of the whitened readings' covariance, by each hyperparameter."""
        into, found = self.whitened.into, []
        for index in range(len(self._logs)):
            covariances = []
            for basis, spectrum, scale, sigma in self._beside(index):
                root = into.T @ basis @ prior_root(spectrum, scale)
                covariances.append(root @ root.T + np.diag(sigma**2 * np.sum(into**2, axis=0)))
            found.append((covariances[0] - covariances[1]) / (4 * _STEP))
        return found

    def _beside(self, index: int) -> list[tuple[Array, Spectrum, float, float]]:
        """A step up and a step down in one hyperparameter: basis, spectrum, scale and sigma."""
        if index not in self._neighbours:
            name, conjugate = list(self.marginal.priors)[index], self.solution.conjugate
            inner = {"sigma", conjugate.scale_name, *(term.scale_name for term in conjugate.thin)}
            for way in (1, -1):
                values = self.values | {name: self.values[name] * float(np.exp(way * _STEP))}
                factors: Factorisation = (
                    self.solution.learned.factorisation
                    if name in inner
                    else conjugate.factorise(values)
                )
                spectrum, scale = (
                    conjugate.spectrum(factors, values),
                    values.get(conjugate.scale_name),
                )
                found = factors.basis, spectrum, scale or 1.0, values["sigma"]
                self._neighbours.setdefault(index, []).append(found)
            if any(name == shape.name for term in conjugate.wide for shape in term.shapes):
                conjugate.factorise.forget()
        return self._neighbours[index]

    @cached_property
    def _neighbours(self) -> dict[int, list[tuple[Array, Spectrum, float, float]]]:
        return {}
