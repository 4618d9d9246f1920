"""Gibbs sampling of point sources with a few uncertain numbers, over a table of responses."""

from dataclasses import replace
from functools import cached_property

import numpy as np
from scipy import sparse

from pm_source import progress
from pm_source.checks import Array
from pm_source.inference import gibbs
from pm_source.inference.general.pilot import Pilot
from pm_source.inference.general.reference import Reference
from pm_source.inference.general.slots import Numbers, Slots
from pm_source.inference.methods import require_signal
from pm_source.inference.nearby import Nearby
from pm_source.inference.options import Options
from pm_source.inference.outcome import Outcome, Positions
from pm_source.model.varied import REACH, Varied
from pm_source.model.whole import Model

_EXPLORING = Options("gibbs", seed=0, chains=2, draws=30, tune=60)
_ROUGH, _FINE = 5e-2, (3e-4, 2e-2)  # tolerances of the tables; their errors are far smaller
_NEAR = 3.0  # the reach of the rough one, in sds of the prior
_MARGIN = 0.3  # of the fine one, in the log of a coefficient
_VISIBLE = 0.3  # an error of the table, in sds of the noise, that a reading could show


class Tabulated:
    """A rough table over the prior finds the posterior, and a fine one then covers that."""

    def __init__(self, model: Model, varied: Varied) -> None:
        self._varied, self._model = varied, replace(model, held=model.priors)

    @property
    def nearby(self) -> Nearby:
        reference, numbers = self._start
        return replace(reference.pilot.nearby, position=numbers.centre)

    def run(self, options: Options) -> Outcome:
        reference, numbers = self._start
        slots = Slots(reference, numbers)
        vs, drawn = gibbs.in_frame(reference, slots, options)
        found = reference.outcome(reference.draws(vs, drawn, {}, options.shape, options.seed))
        slots.add_to(found, drawn)
        positions = drawn["position"].reshape(-1, self._varied.size)
        near = self._varied.polynomials(positions.min(0) - 1e-3, positions.max(0) + 1e-3, 2e-3)
        blend, signal = sparse.csr_array(near.weights(positions)), drawn["signal"]
        found.positions = Positions(
            positions, near.nodes, blend, positions, signal.reshape(len(positions), -1)
        )
        error = self._error
        found.facts["table"] = f"responses are interpolated, to {error:.1g} sds of the noise"
        if error > _VISIBLE:
            found.notes.append(
                f"The table of responses is off by {error:.2g} sds of the noise, so intervals may "
                "be too narrow. Give smaller log_sds, or use fit('laplace')."
            )
        ends = np.abs(positions[:, None] - numbers.bounds) < 0.01 * np.ptp(numbers.bounds, axis=0)
        if ends.mean(axis=0).max() > 0.005:
            found.notes.append(
                "An uncertain coefficient is pressed against the end of its table, so intervals "
                "are too narrow. Correct its guess, or raise log_sd."
            )
        return found

    @cached_property
    def _start(self) -> tuple[Reference, Numbers]:
        """Short runs find the numbers, at which the sources and the noise are learned again."""
        size, rows = self._varied.size, self._varied.distinct[1]
        whole = np.outer([-_NEAR, _NEAR], np.ones(size))
        model, centre, spread = self._with_table(whole, _ROUGH), np.zeros(size), np.full(size, 0.3)
        require_signal(model)
        for _ in progress.bar("exploring", range(3)):
            reference, before = _reference(model, centre), centre
            slots = Slots(reference, Numbers(centre, spread, whole, rows))
            positions = gibbs.in_frame(reference, slots, _EXPLORING)[1]["position"]
            centre, spread = np.median(positions, axis=(0, 1)), positions.std(axis=(0, 1)) + 1e-3
            if (np.abs(centre - before) < np.maximum(2 * spread, 0.2)).all():
                break
        # So short a run can miss much of the spread, and the rough table can shift it.
        reach = 5 * spread + _MARGIN / np.array(
            [own.log_sd for own in self._varied.pencil.unknowns]
        )
        bounds = np.array([centre - reach, centre + reach]).clip(-REACH, REACH)
        pilot = reference.pilot  # the fine table need be only as good as the readings
        signal = np.linalg.norm(pilot.signal() * pilot.noise_rows(reference.rows)[1])
        tolerance = float(np.clip(np.sqrt(pilot.inflation) / (2 * signal + 1), *_FINE))
        del model, reference, slots, pilot
        fine = _reference(self._with_table(bounds, tolerance), centre)
        return fine, Numbers(centre, spread, bounds, rows)

    def _with_table(self, bounds: Array, tolerance: float) -> Model:
        table = self._varied.table(self._model, bounds[0], bounds[1], tolerance)
        terms = [
            replace(t, scatter=t.scatter.tabulated(self._varied.pencil, table)) if t.scatter else t
            for t in self._model.terms
        ]
        return replace(self._model, terms=tuple(terms))

    @cached_property
    def _error(self) -> float:
        """The table's rms error, against new solves for a few readings of the likeliest sources."""
        (reference, numbers), nearby = self._start, self.nearby
        pilot, means = reference.pilot, nearby.means()
        weights = pilot.noise_rows(reference.rows)[1]
        signal = pilot.signal() * weights
        rows = np.argsort(np.abs(signal))[
            (np.array([0.75, 0.9, 0.97, 1]) * (len(signal) - 1)).astype(int)
        ]
        stack, gaps = self._varied.pencil.located(numbers.centre), np.zeros(len(rows))
        for pin in nearby.pins:
            assert pin.term.scatter
            strengths, response = means[pin.term.name], pin.block(pin.found).on(stack).response
            gaps += response.observe(pin.term.probes[rows], strengths[None])[0]
            gaps -= (strengths @ pin.term.scatter.response(pin.places[: pin.found])[0])[rows]
        return float(np.sqrt(np.mean((gaps * weights[rows]) ** 2)))


def _reference(model: Model, position: Array) -> Reference:
    terms = [
        replace(t, scatter=t.scatter.held_at(position)) if t.scatter else t for t in model.terms
    ]
    return Reference(Pilot(replace(model, terms=tuple(terms))))
