"""The normal approximation at the peak of the marginal posterior."""

import copy
from functools import cached_property

import numpy as np
import scipy.linalg
from scipy.special import ndtri

from pm_source import progress
from pm_source.checks import Array
from pm_source.inference import learning
from pm_source.inference.laplace.marginal import Marginal, Point
from pm_source.model.densities import Density

_MOST_STEPS = 25
_CORRECTIONS = 3
_CLOSE = 0.02  # a gain in log density that is not worth another step
_DAMPING = 0.2  # curvature lent to each hyperparameter's log, since some are flat
_SCALE_SD = 1.5  # of the log of a source's learned scale, about its learned value


class Peak:
    """Hyperparameters that are learned stay at the peak, but for the scales of some terms.

    Those of sources, and of terms that follow a field, trade off against a coefficient, which
    would seem known if they were held. Each gets a wide log-normal prior about its learned value.
    `loose` are the indices of all that varies.
    """

    def __init__(self, marginal: Marginal, start: Array | None = None) -> None:
        self.marginal, count = marginal, marginal.unknowns
        self.point, self.settled = _climb(marginal, marginal.origin if start is None else start)
        self.notes = [*self.point.solution.learned.notes, *_untold(self.point)]
        terms = marginal.model.terms if count else ()
        sources = {t.scale_name for t in terms if t.is_source or t.follows is not None}
        priors = list(marginal.priors.items())
        self.names = [k for k, prior in priors if isinstance(prior, Density) or k in sources]
        self._hyper = [list(marginal.priors).index(name) for name in self.names]
        self.loose = np.append(np.arange(count), count + np.array(self._hyper)).astype(int)
        learned = [marginal.priors[name] is None for name in self.names]
        self._pulls = np.append(np.zeros(count), np.array(learned) / _SCALE_SD**2)
        self.root = self._root(self.point)

    def restricted(self) -> "Peak":
        """With the hyperparameters moved to where they peak once the position is integrated out.

        At the joint peak, scales are too small by the share of the readings that the position
        has used up. This is the correction of restricted maximum likelihood.
        """
        marginal, count, point = self.marginal, self.marginal.unknowns, self.point
        for _ in range(_CORRECTIONS):
            curvature, slope = point.curvature(self.point.crossed), point.gradient()
            slope[count:] += point.used_up(curvature)
            step = _step(point, slope, curvature, np.arange(len(slope)) >= count)
            if step @ slope / 2 < _CLOSE:
                break
            step /= max(np.abs(step).max(), 1.0)
            point = marginal.at((point.x + step).clip(marginal.low, marginal.high))
        if point is self.point:
            return self
        found = copy.copy(self)
        found.point, found.root, found.log_evidence = point, self._root(point), self.log_evidence
        return found

    def _root(self, point: Point) -> Array:
        curvature = point.curvature(point.crossed)[np.ix_(self.loose, self.loose)]
        floor = np.diag(self._pulls + 1e-2 * (self.loose >= self.marginal.unknowns))
        sizes, axes = np.linalg.eigh(curvature + floor)
        return axes / np.sqrt(sizes)

    @property
    def size(self) -> int:
        return len(self.loose)

    @cached_property
    def log_evidence(self) -> float:
        """Given what is learned."""
        log_volume = np.linalg.slogdet(self.root)[1] + len(self.names) * np.log(2 * np.pi) / 2
        log_priors = np.log(self._pulls[self._pulls > 0] / (2 * np.pi)).sum() / 2
        return float(self.point.height + log_volume + log_priors)

    def located(self, standard: Array) -> Array:
        """The points with these standard normal coordinates, along the last axis."""
        x = np.zeros((*standard.shape[:-1], len(self.point.x))) + self.point.x
        x[..., self.loose] += standard @ self.root.T
        return x

    def height(self, point: Point) -> float:
        return float(point.height - self._pulls @ (point.x - self.point.x)[self.loose] ** 2 / 2)

    def with_gradient(self, standard: Array) -> tuple[float, Array]:
        """The log posterior in standard coordinates, and its gradient."""
        x, marginal = self.located(standard), self.marginal
        # Far beyond any prior's reach, the equation can no longer be solved.
        if (x < marginal.low).any() or (x > marginal.high).any() or _too_far(marginal, x):
            return -np.inf, np.zeros(self.size)
        point = marginal.at(x)
        pull = self._pulls * (x - self.point.x)[self.loose]
        return self.height(point), (point.gradient(self._hyper)[self.loose] - pull) @ self.root

    @cached_property
    def lead(self) -> Array:
        """The unit vector of standard coordinates along which the source's total moves most."""
        point, count = self.point, self.marginal.unknowns
        moves = point.whitened.coefficients(point.jacobian[0].T)
        slope = np.zeros(self.size)
        for term in (t for t in self.marginal.model.terms if t.is_source and count):
            slope[:count] -= moves[term.name] @ term.block.total_weights()
        lead = slope @ self.root
        if len(self.marginal.model.inflow) or not lead.any():  # then nothing moves the total
            lead = np.eye(self.size)[0]
        return lead / np.linalg.norm(lead)

    def design(self, count: int, rng: np.random.Generator) -> Array:
        """Standard normal rows, in opposite pairs, and stratified along `lead`."""
        if not self.size:
            return np.empty((1, 0))
        half = count // 2
        rows = rng.standard_normal((half, self.size))
        rows[:, 0] = ndtri((half + np.arange(half) + 0.5) / count)
        basis, factor = np.linalg.qr(rows[:, :half])
        rows[:, :half] = basis * np.sign(factor.diagonal())
        rows[:, 1:] -= np.outer(rows[:, 0], rows[:, 0] @ rows[:, 1:])
        rows *= np.sqrt(half) / np.linalg.norm(rows, axis=0)
        axes = np.linalg.qr(np.column_stack([self.lead, np.eye(self.size)]))[0]
        return np.vstack([rows, -rows]) @ axes.T


def _untold(point: Point) -> list[str]:
    """The doubts at the guess that the climb left in place, and sources' shapes at their ends."""
    marginal, values = point.marginal, point.values
    doubts = {
        name: end
        for name, end in marginal.start.learned.doubts.items()
        if abs(np.log(values[name] / marginal.values[name])) < 1
    }
    terms, ends = marginal.model.terms, (point.x <= marginal.low) | (point.x >= marginal.high)
    shapes = {s.name for t in terms if t.is_source for s in t.shapes if not (s.prior or s.signed)}
    for name, at_end in zip(marginal.priors, ends[marginal.unknowns :], strict=True):
        doubts |= {name: values[name]} if at_end and name in shapes else {}
    for shape in (s for t in terms if t.follows is not None for s in t.shapes):
        doubts.pop(shape.name, None)  # its range is narrow on purpose
    return learning.untold(marginal.model, values, doubts)


def _too_far(marginal: Marginal, x: Array) -> bool:
    return bool(np.abs(x[: marginal.unknowns]).max(initial=0) > 12)


def _step(point: Point, slope: Array, curvature: Array, movable: Array) -> Array:
    """Newton's, in those coordinates that do not press on the ends of their ranges."""
    marginal, step = point.marginal, np.zeros(len(slope))
    free = movable & ~np.where(slope > 0, point.x >= marginal.high, point.x <= marginal.low)
    damped = curvature + np.diag(_DAMPING * (np.arange(len(slope)) >= marginal.unknowns))
    if free.any():
        factor = scipy.linalg.cho_factor(damped[np.ix_(free, free)])
        step[free] = scipy.linalg.cho_solve(factor, slope[free])
    return step


def _climb(marginal: Marginal, start: Array) -> tuple[Point, bool]:
    """By scoring, with the dearer half of the curvature kept from the first point."""
    point, count = marginal.at(start), marginal.unknowns
    crossed, promise = point.crossed, 0.0
    for _ in progress.bar("climbing", range(_MOST_STEPS if len(point.x) else 0)):
        slope = point.gradient()
        step = _step(point, slope, point.curvature(crossed), np.ones(len(slope), dtype=bool))
        if (promise := float(step @ slope) / 2) < _CLOSE:
            return point, True
        step /= max(np.abs(step[count:]).max(initial=0), np.abs(step).max() / 3, 1.0)
        for length in 0.4 ** np.arange(5):
            trial = marginal.at((point.x + length * step).clip(marginal.low, marginal.high))
            if trial.height > point.height:
                break
        else:
            return point, promise < 1
        point = trial
    return point, promise < 1
