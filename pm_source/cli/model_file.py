"""Model files: TOML whose tables mirror the Python arguments. See `docs/model-file.md`."""

from dataclasses import dataclass, replace
from pathlib import Path
from typing import TypedDict, cast

from pm_source import checks
from pm_source.checks import Array
from pm_source.cli import model_parts
from pm_source.cli.model_equations import Equations, unknowns
from pm_source.cli.model_experiments import ExperimentTable, label_text, plain_labels
from pm_source.cli.model_inputs import (
    Toml,
    keys,
    named_quantities,
    read_document,
)
from pm_source.cli.model_reader import Reader
from pm_source.fem import fields
from pm_source.fem.pde import EllipticPDE
from pm_source.fem.space import Space
from pm_source.fem.support import Support
from pm_source.formats.text import PathName, refuse_remote
from pm_source.model.readings import from_table, origin_of
from pm_source.problem import SourceProblem, assembled_of

VERSION = 1
_READING_KEYS = ("sd", "name", "labels", "below", "ends", "experiment")
_FEW_CELLS = 20_000  # on which an equation is assembled in well under a second
_SECTIONS = (
    "version",
    "domain",
    "experiments",
    "uncertain",
    "pde",
    "boundary",
    "readings",
    "units",
    "prior",
    "effects",
    "noise",
    "fit",
    "report",
    "design",
)


class FitOptions(TypedDict, total=False):
    method: str | None
    seed: int | None
    draws: int | None
    chains: int
    tune: int | None


class DesignOptions(TypedDict, total=False):
    count: int
    candidates: Array
    psi: fields.Field | str
    sd: float
    experiment: object


@dataclass(eq=False)
class Model:
    problem: SourceProblem
    title: str
    fit: FitOptions
    level: float | None
    integrals: dict[str, fields.Field | str]
    design: DesignOptions
    files: list[Path]  # all that it was read from


def read_model(path: PathName, *, readings: PathName | None = None, glance: bool = False) -> Model:
    """`readings` replaces the model's readings file.

    At a `glance`, a few equations may stand in for many, so the model is not for fitting.
    """
    path = Path(path)
    notes: list[str] = []
    document = read_document(path, notes)
    version = checks.whole(document.get("version", VERSION), "version")
    if version > VERSION:
        raise ValueError(
            f"{path} has version {version}; this reads up to {VERSION}. Upgrade pm_source."
        )
    required = ("domain", "prior") if readings else ("domain", "readings", "prior")
    keys(document, path.name, _SECTIONS, required)
    reader = Reader(path, document)
    reader.notes += notes
    with reader.section("effects") as table:
        effects = model_parts.effects(table)
    with reader.section("noise") as table:
        noise = model_parts.noise(table)
    with reader.section("fit") as table:
        options = keys(table, "it", ("method", "seed", "draws", "chains", "tune"))
    with reader.section("domain") as table:
        domain = reader.make_domain(table)
    with reader.section("prior") as table:
        prior = model_parts.prior(table, reader.weight)
    with reader.section("experiments") as table:
        listed = "experiments" in document
        experiments = ExperimentTable(table, reader.file, reader.notes) if listed else None
    columns = list(experiments.columns) if experiments else []
    with reader.section("uncertain") as table:
        reader.uncertain = uncertain = unknowns(table, reader.field, columns)
    with reader.section("readings") as table:
        refuse_remote(readings or "")
        given = {"file": Path(readings).absolute()} if readings else {}
        shared = {"experiment": experiments.by} if experiments else {}
        points = reader.points(shared | keys(table, "it") | given, _READING_KEYS)
        found = from_table(replace(points, experiment=plain_labels(points.experiment)))
    with reader.section("units") as table:
        origin_of(found).quantities = named_quantities(table, origin_of(found).quantities)
    names = [*columns, *uncertain]
    with reader.section("boundary", names, experiments) as table:
        conditions = {name: reader.condition(v, name) for name, v in keys(table, "it").items()}
    with reader.section("pde", names, experiments) as table:
        keys(table, "it", ("diffusivity", "velocity", "reaction", "known_source", "order"))
        terms: Toml = {
            k: v if k == "order" else reader.field(v, k, covers=True) for k, v in table.items()
        }
    with reader.section("report") as table:
        keys(table, "it", ("level", "integrals"))
        level = checks.finite(table["level"], "level") if "level" in table else None
        integrals = {
            k: reader.weight(v, k) for k, v in keys(table.get("integrals", {}), "integrals").items()
        }
    with reader.section("design") as table:
        design = dict(keys(table, "it", ("count", "candidates", "psi", "sd", "experiment")))
        for key, check in (("count", checks.whole), ("sd", checks.positive)):
            check(design.get(key, 1), key)
        if "psi" in design:
            design["psi"] = reader.weight(design["psi"], "psi")
        if "candidates" in design:
            design["candidates"] = reader.candidates(design["candidates"])
        if "experiment" in design and not experiments:
            raise ValueError("experiment names a row of [experiments], and this model has none.")
        if "experiment" in design:
            design["experiment"] = label_text(design["experiment"])
    equations = Equations(domain, terms, conditions, uncertain)
    with reader.section("uncertain"):
        equations.require_all_used()
    lines = equations.description
    pde: EllipticPDE | dict[object, EllipticPDE]
    if experiments:
        with reader.section("experiments"):
            also = [design["experiment"]] if "experiment" in design else []
            rows = experiments.rows(experiments.labels(found, also), equations.names)
            sampled = glance and len(domain.cells) > _FEW_CELLS and len(rows) > 2
            pde = equations.sample(rows) if sampled else equations.by_row(rows)
        lines["their table"] = experiments.description(rows)
        if sampled:
            lines["experiments"] = f"{len(rows):,}; all were checked, and up to two were assembled"
    else:
        pde = equations.one({})
    space = Space.on(domain, int(terms.get("order", 2)))
    for name, psi in integrals.items():  # now, so that a mistake does not cost a fit
        Support(domain).moments(space, psi, f"The integral {name!r}")
    problem = SourceProblem(pde, found, prior, noise, effects=effects)
    for note in reader.notes:
        checks.warn(note)
    assembled_of(problem).notes += reader.notes
    assembled_of(problem).description.update(lines)
    title = path.absolute().parent.name if path.stem == "model" else path.stem
    return Model(
        problem,
        title,
        cast(FitOptions, options),
        level,
        integrals,
        cast(DesignOptions, design),
        reader.files,
    )
