"""A model as a function of its uncertain coefficients, in arrays that methods can use."""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple

import numpy as np
from scipy import sparse
from scipy.stats import chi2

from pm_source import limits
from pm_source.checks import Array
from pm_source.fem.pencil import Logs, Pencil
from pm_source.fem.stack import Stack
from pm_source.linalg import Matrix, distinct_rows
from pm_source.model.densities import Density, LogNormal
from pm_source.model.resized import Resized
from pm_source.model.terms import Term
from pm_source.model.whole import Model
from pm_source.polynomials import Polynomials

REACH = 4.5  # of a table, in sds of the prior
_MOST_NUMBERS = 4
_MOST_NODES = 300
_STRIP = np.pi / 2  # a field is analytic in a coefficient's log as far as this off the real axis


class Follower(NamedTuple):
    """A term whose size follows an uncertain field, at those of its `nodes` that are read."""

    name: str
    nodes: Array
    reach: sparse.csr_array  # from their values to the readings
    slopes: Array  # of their log sizes, by the position


@dataclass(frozen=True, eq=False)
class Varied:
    """`probes` take the state to the readings."""

    pencil: Pencil
    probes: sparse.csr_array

    @property
    def size(self) -> int:
        return self.pencil.size

    @cached_property
    def distinct(self) -> tuple[sparse.csr_array, Array]:
        """The readings are this matrix times those in these rows, as far as the equations go."""
        return distinct_rows(self.probes)

    def at(self, model: Model, position: Array) -> "Moved":
        return self.at_logs(model, self.pencil.logs(position))

    def at_logs(self, model: Model, logs: Logs) -> "Moved":
        """Automatic priors stay as they were at the guess."""
        stack = self.pencil.at(logs)
        moved = self._carried(replace(model, held=model.priors), self.pencil.stack, stack)
        terms = tuple(
            replace(t, family=Resized(t.family, np.exp(self.log_sizes(logs[t.follows]))))
            if t.follows is not None
            else t
            for t in moved.terms
        )
        return Moved(self, replace(moved, terms=terms), stack, logs)

    def log_sizes(self, logs: Array) -> Array:
        """At the nodes, of a term that follows a field with these logs in its cells.

        They have mean zero, so that such a term says nothing of the field's overall size.
        """
        at_nodes = self.pencil.to_nodes @ logs
        return at_nodes.mean(axis=0) - at_nodes

    def followers(self, model: Model) -> list[Follower]:
        found = []
        for term in model.terms:
            if term.follows is not None:
                reach = sparse.csr_array(term.response.rows(term.probes))
                nodes = np.unique(reach.indices)
                slopes = np.zeros((len(nodes), self.size))
                sizes = self.log_sizes(self.pencil.modes[term.follows])
                slopes[:, self.pencil.spans[term.follows]] = sizes[nodes]
                found.append(Follower(term.name, nodes, reach[:, nodes], slopes))
        return found

    def returned(self, model: Model, position: Array) -> Model:
        """At the guess, from one that is at this position."""
        return self._carried(model, self.pencil.located(position), self.pencil.stack)

    def _carried(self, model: Model, before: Stack, stack: Stack) -> Model:
        """From the equations that it has, to the same with other coefficients."""
        change = stack.background[:, 0] - before.background[:, 0]
        terms = tuple(_moved(term, stack) for term in model.terms)
        known = model.known + self.probes @ change
        return replace(model, terms=terms, known=known, inflow=stack.inflows[:, 0])

    @property
    def priors(self) -> dict[str, Density]:
        """Of `values`."""
        numbers = [own for own in self.pencil.unknowns if not own.is_field]
        return {own.variable: LogNormal(own.unit, own.log_sd) for own in numbers}

    def surprises(self, positions: Array) -> list[str]:
        """Warnings where the readings pull an unknown far beyond its prior."""
        mean, notes = positions.mean(axis=0), []
        for own, span in zip(self.pencil.unknowns, self.pencil.spans, strict=True):
            if mean[span] @ mean[span] > chi2.isf(1e-3, own.size):
                notes.append(
                    f"The readings pull {own.name} much further from its guess than log_sd = "
                    f"{own.log_sd:g} allows, so intervals may be too narrow. Check the guess and "
                    "its units, raise log_sd, or add a Discrepancy."
                )
        return notes

    def values(self, positions: Array) -> dict[str, Array]:
        """Of each unknown that is one number; of one whose guess is a field, its factor."""
        return {
            own.variable: own.unit * np.exp(own.log_sd * positions[..., span.start])
            for own, span in zip(self.pencil.unknowns, self.pencil.spans, strict=True)
            if not own.is_field
        }

    def polynomials(self, low: Array, high: Array, tolerance: float) -> Polynomials:
        """For fields as functions of the position, if all the unknowns are numbers."""
        strips = np.array([_STRIP / own.log_sd for own in self.pencil.unknowns])
        return Polynomials.within(low, high, strips, tolerance)

    def tabulable(self, model: Model) -> bool:
        """Whether point sources are all that the unknowns act on, and their table is small."""
        stack, acted_on = self.pencil.stack, [t for t in model.terms if t.block.follows_equation]
        if self.size > _MOST_NUMBERS or stack.levels or not all(t.scatter for t in acted_on):
            return False
        if any(own.is_field for own in self.pencil.unknowns) or self._moves_background():
            return False
        ends = np.full(self.size, REACH)
        return self.table(model, -ends, ends, 1e-2).tolerance <= 1e-2

    def table(self, model: Model, low: Array, high: Array, tolerance: float) -> Polynomials:
        """To this tolerance, or as near it as there is room for."""
        floats = len(self.distinct[1]) * sum(t.scatter.functions for t in model.terms if t.scatter)
        room = min(_MOST_NODES, limits.TABLE_BYTES / 4 / max(floats, 1))
        while (found := self.polynomials(low, high, tolerance)).size > room and tolerance < 1:
            tolerance *= 2
        return found

    def require_room(self, directions: int) -> None:
        limits.require_memory(
            32 * self.pencil.stack.size * (directions + self.size) + 16 * self.size * directions**2,
            "A fit with uncertain coefficients",
            "Use a coarser mesh, order=1, or fewer readings or terms.",
        )

    def _moves_background(self) -> bool:
        stack = self.pencil.stack
        for system, shares in zip(stack.systems, self.pencil.shares, strict=True):
            field, free = system.background[:, 0], np.ones(stack.space.size, dtype=bool)
            free[system.fixed] = False
            for share in filter(None, shares):
                pull = np.abs(share.residuals(stack.space, field, 1.0))[free].max()
                if pull > 1e-9 * abs(share.operator).max() * np.abs(field).max():
                    return True
        return False


@dataclass(frozen=True, eq=False)
class Moved:
    """The model at one value of the coefficients. Columns of states and adjoints go in pairs."""

    varied: Varied
    model: Model
    stack: Stack
    logs: Logs

    def states(self, coefficients: Mapping[str, Matrix], known: Array) -> Array:
        """For rows of coefficients, with this much of what is there without them."""
        total = np.outer(self.stack.background[:, 0], known)
        for term in self.model.terms:
            if term.block.follows_equation and term.name in coefficients:
                total += term.response.solutions(coefficients[term.name])
        return total

    def adjoints(self, weights: Array) -> Array:
        """Of the sums of the readings under each column of weights."""
        return self.stack.solve(self.varied.probes.T @ weights, adjoint=True)

    def slopes(self, adjoints: Array, states: Array, known: Array) -> list[Array]:
        return self.varied.pencil.slopes(self.logs, adjoints, states, known)

    def gradient(self, adjoints: Array, states: Array, known: Array) -> Array:
        """By the position, of the sum of what each adjoint's weights read of its state."""
        return self.varied.pencil.by_position(self.slopes(adjoints, states, known))

    def jacobian(self, state: Array) -> Array:
        """Of the readings by the position, with the terms' coefficients held."""
        forcings = self.varied.pencil.forcings(self.logs, state, 1.0)
        return self.varied.probes @ self.stack.solve(forcings)

    def crossed(self, adjoints: Array, states: Array) -> Array:
        """By (position, adjoint, state): the derivative of what each reads of each."""
        return self.varied.pencil.crossed(self.logs, adjoints, states)


def _moved(term: Term, stack: Stack) -> Term:
    if isinstance(term.family, Resized):
        return replace(term, family=term.family.base)
    if not term.block.follows_equation:
        return term
    block, totals = term.block.on(stack), term.totals
    if stack.levels and term.is_source:
        totals = block.response.totals  # type: ignore[union-attr]
    elif stack.levels:
        totals = np.pad(stack.inflows[:, 1:], [(0, 0), (0, stack.levels)])
    return replace(
        term, block=block, totals=totals, scatter=term.scatter and term.scatter.on(stack)
    )
