"""The figures of a fit that lie over its domain."""

import numpy as np
from matplotlib.axes import Axes
from matplotlib.colors import CenteredNorm, Normalize
from matplotlib.figure import Figure
from numpy.typing import ArrayLike

from pm_source import checks
from pm_source.checks import Array
from pm_source.fem import fields
from pm_source.model.readings import middles_of
from pm_source.report import maps
from pm_source.report.lettering import literal, placed
from pm_source.report.maps import ORANGE, Canvas
from pm_source.report.section import section
from pm_source.report.view import View
from pm_source.results.design import Design


def readings(view: View, figure: Canvas) -> None:
    given, label = view.fit.readings, view.value_label()
    title = "Readings" + ("" if given.below is None else " (non-detects at their limits)")
    _at_sensors(view, figure, given.values, title, label)


def residuals(view: View, figure: Canvas) -> None:
    style = maps.Colours(cmap="RdBu_r", norm=CenteredNorm(0, 3))
    _at_sensors(view, figure, view.scores, "Leave-one-out residuals", "residual / its sd", style)


def source(
    view: View, figure: Canvas, truth: fields.Field | None = None, through: ArrayLike | None = None
) -> None:
    if view.domain.dim == 1:
        return section(view, figure, truth=truth)
    mean = view.nodal.mean
    axes = _field(
        view,
        figure,
        mean,
        "Source: posterior mean",
        view.source_label(),
        through,
        maps.colours(mean, signed=True),
    )
    if truth is not None:
        values = fields.scalar(truth, view.domain.nodes, "truth")
        half = values[np.abs(values).argmax()] / 2
        point = view.through(through)
        maps.contour(axes, view.domain, values, half, point, "tab:cyan")
        axes[0].plot([], [], color="tab:cyan", label="where the truth is half its peak")
        maps.legend(figure)
    if view.fit.outcome.sources is not None and (found := view.fit.sources()):
        places = np.array([source.location.mean for source in found])
        maps.mark(axes, places, s=160, facecolors="none", edgecolors="tab:cyan")
        for ax, plane in zip(axes, maps.PLANES, strict=False):
            for number, (x, y) in enumerate(places[:, plane], 1):
                ax.annotate(str(number), (x, y), (6, 6), textcoords="offset points", c="tab:cyan")


def sd(view: View, figure: Canvas, through: ArrayLike | None = None) -> None:
    _field(
        view, figure, view.nodal.sd, "Source: posterior sd", view.source_label("sd of {}"), through
    )


def solution(
    view: View, figure: Canvas, through: ArrayLike | None = None, experiment: object = None
) -> None:
    values, title = view.fit.mean_field(experiment), "Field: posterior mean"
    if labels := view.fit.experiments:
        title += literal(f", in experiment {labels[0] if experiment is None else experiment}")
    _field(view, figure, values, title, view.value_label(), through)


def coefficient(
    view: View, figure: Figure, name: str | None = None, through: ArrayLike | None = None
) -> None:
    """Beside its mean, its sd as a share of that, which the prior makes the same everywhere."""
    names = list(view.fit.unknowns)
    if name is None and len(names) != 1:
        choices = checks.listing(names) or "this model has none"
        raise ValueError(f"Give name, one of the Uncertain coefficients ({choices}).")
    name = names[0] if name is None else name
    found, own = view.fit.coefficient(name, view.domain.nodes), literal(name)
    width, height = maps.panel_size(view.domain)
    rows, columns = (2, 1) if view.domain.dim == 3 else (1, 2)
    figure.set_size_inches(width * columns, height * rows)
    first, second = figure.subfigures(rows, columns, squeeze=False).ravel()
    _field(view, first, found.mean, f"{own}: posterior mean", own, through)
    before = 100 * np.sqrt(np.expm1(view.fit.unknowns[name].log_sd ** 2))
    title = f"{own}: doubt left, from {before:.0f}% before"
    after = 100 * found.sd / found.mean
    style = maps.Colours(cmap="viridis", norm=Normalize(0, max(before, after.max())))
    _field(view, second, after, title, "sd / mean (%)", through, style)


def discrepancy(view: View, figure: Canvas, through: ArrayLike | None = None) -> None:
    values = view.fit.discrepancy().mean
    style = maps.colours(values, signed=True)
    _field(view, figure, values, "Discrepancy: posterior mean", view.value_label(), through, style)


def exceedance(
    view: View, figure: Canvas, level: float, prob: float = 0.95, through: ArrayLike | None = None
) -> None:
    style = maps.Colours(cmap="Blues", norm=Normalize(0, 1))
    event = placed(view.units.source, "f", f"{level:.3g}", ">")
    chance = view.fit.exceedance(level)
    axes = _field(view, figure, chance, f"P({event})", "probability", through, style)
    if view.fit.has_joint(prob) and (inside := view.fit.excursion(level, prob=prob)).any():
        if view.domain.dim == 2 and not inside.all():
            axes[0].tricontour(maps.triangles(view.domain), inside, [0.5], colors=ORANGE)
        else:
            maps.mark(axes, view.domain.nodes[inside], s=3, color=ORANGE)
        axes[0].plot([], [], color=ORANGE, label=f"above it throughout, with probability {prob:g}")
        maps.legend(figure)


def design(view: View, figure: Canvas, design: Design) -> None:
    title = f"New sensors remove {design.gain:.0%} of the variance"
    axes = _field(view, figure, view.nodal.sd, title, view.source_label("sd of {} now"), None)
    maps.mark(
        axes,
        middles_of(view.fit.readings)[:5000],
        s=5,
        color="white",
        edgecolors="black",
        linewidths=0.3,
    )
    maps.mark(
        axes,
        design.points,
        range(1, len(design.points) + 1),
        s=110,
        color="white",
        edgecolors=ORANGE,
    )


def _at_sensors(
    view: View,
    figure: Canvas,
    values: Array,
    title: str,
    label: str,
    style: maps.Colours | None = None,
) -> None:
    """Beams, and the readings of several experiments, would hide one another."""
    given = view.fit.readings
    if given.ends is None and not view.fit.experiments:
        style = style or maps.colours(values)
        maps.scatter(figure, view.site, given.points, values, title, label, style, given.below)
        return
    sensors = view.sensors
    title += f": each {sensors.noun}'s mean" * (len(sensors) < len(given))
    means, ends = sensors.means(values), np.stack([sensors.starts, sensors.ends], axis=1)
    maps.segments(figure, view.site, ends, means, title, label, style or maps.colours(means))


def _field(
    view: View,
    figure: Canvas,
    values: Array,
    title: str,
    label: str,
    through: ArrayLike | None,
    style: maps.Colours | None = None,
) -> list[Axes]:
    style = style or maps.colours(values)
    return maps.field(figure, view.site, values, title, label, view.through(through), style)
