"""A problem's equations, one or several, as its parts use them."""

from collections import Counter
from collections.abc import Mapping
from functools import cached_property

import numpy as np
from scipy import sparse

from pm_source import checks
from pm_source.checks import Array
from pm_source.fem import fields
from pm_source.fem.bases import FieldBasis
from pm_source.fem.boundary import Gaussian
from pm_source.fem.domain import Domain
from pm_source.fem.equation import Equation
from pm_source.fem.forward import Forward
from pm_source.fem.locate import Located
from pm_source.fem.pde import EllipticPDE, equation_of
from pm_source.fem.pencil import Pencil
from pm_source.fem.stack import Forwards, Stack
from pm_source.fem.support import Support
from pm_source.fem.uncertain import Uncertain
from pm_source.fem.unknowns import Unknown
from pm_source.linalg import sparse_rows


class Experiments:
    """`equations` are the distinct ones: a multiple of another is not among them."""

    def __init__(self, given: EllipticPDE | Mapping[object, EllipticPDE]) -> None:
        labelled = _labelled(given) if isinstance(given, Mapping) else {}
        each = [given] if isinstance(given, EllipticPDE) else labelled.values()
        self._each = [equation_of(pde) for pde in each]
        self.space = self._each[0].space
        self.domain: Domain = self.space.domain
        if not labelled:
            self.equations, self.stack = self._each, Stack([self._each[0].system])
        else:
            _require_alike(dict(zip(labelled, self._each, strict=True)))
            self.equations = list(dict.fromkeys(own.original for own in self._each))
            slots = {own: index for index, own in enumerate(self.equations)}
            columns = [(slots[own.original], own.factor, own.offset) for own in self._each]
            self.stack = Stack(
                [own.system for own in self.equations],
                tuple(labelled),
                *map(np.array, zip(*columns, strict=True)),
            )
        self.pencil = self._pencil()
        self._upwinds: dict[str | None, Array | None] = {}

    @property
    def notes(self) -> list[str]:
        found = [note for system in self.stack.systems for note in system.notes]
        # Each equation words a doubt with its own figures; one of each kind is enough.
        kinds = {checks.kind_of(note): note for note in reversed(found)}
        return found if len(self.equations) == 1 else list(reversed(kinds.values()))

    @cached_property
    def description(self) -> dict[str, str]:
        lines = dict(self._each[0].description)
        if labels := self.stack.labels:
            for key in {key for own in self._each for key in own.description}:
                if any(own.description.get(key) != lines.get(key) for own in self._each):
                    lines[key] = f"{lines.get(key, 'none')} in {labels[0]}; it varies"
            lines["experiments"] = (
                f"{len(labels):,}, with {len(self.equations):,} distinct equations"
            )
        for own in self.pencil.unknowns if self.pencil else ():
            lines[f"uncertain {own.name}"] = own.description
        return lines

    @cached_property
    def conducting(self) -> tuple[int, float] | None:
        """The place and length of an uncertain field that is all the diffusivity, with no flow."""
        if any(own.terms.velocity is not None for own in self.equations):
            return None
        shares = {
            unknown
            for own in self.equations
            for unknown in (None, *own.unknowns)
            if not fields.is_zero(own.part_with(unknown).diffusivity)
        }
        only = shares.pop()
        if shares or not (only and only.length):
            return None
        return list(self._roles).index(only), only.length

    def forward(self, basis: FieldBasis) -> Forward | Forwards:
        return self.stack.joined([own.forward(basis) for own in self.equations])

    def of_patterns(
        self, patterns: list[fields.Field | str], support: Support
    ) -> Forward | Forwards:
        def loads(equation: Equation) -> sparse.csr_array:
            rows = [sparse.csr_array(equation.load(own, support)[None]) for own in patterns]
            return sparse.csr_array(sparse.vstack(rows).T)

        return self.stack.forward([loads(own) for own in self.equations])

    def point_loads(self, found: Located, support: Support) -> Array:
        """Of unit sources, by (system, point, function of its cell); one system if all are alike.

        They meet the same upwinded test functions as any other source, or each would act as if it
        lay upstream.
        """
        if support.name not in self._upwinds:
            each = np.array([own.upwind(support) for own in self.equations])
            self._upwinds[support.name] = each if each.any() else None
        shapes, upwinds = self.space.shape_values, self._upwinds[support.name]
        if upwinds is None:
            return shapes(found.weights)[None]
        pieces = found.cells if support.name is None else support.pieces(found)
        shifts = upwinds[:, pieces] * (pieces >= 0)[:, None]
        # A central difference is exact for quadratics.
        places = found.weights + np.multiply.outer([0, 1, -1], shifts)
        local = self.space.cell_dofs.shape[1]
        here, ahead, behind = shapes(places.reshape(-1, shifts.shape[2])).reshape(
            *places.shape[:3], local
        )
        return here + (ahead - behind) / 2

    def point_matrices(self, found: Located, support: Support) -> list[sparse.csr_array]:
        """For each system, the loads of unit sources as columns."""
        dofs, size = self.space.cell_dofs[found.cells], self.space.size
        each = [sparse_rows(own, dofs, size).T.tocsr() for own in self.point_loads(found, support)]
        return each * (len(self.equations) // len(each))

    @cached_property
    def _roles(self) -> dict[Uncertain, str]:
        """The coefficient in which each unknown first stands."""
        roles: dict[Uncertain, str] = {}
        for equation in self.equations:
            roles |= {own: role for own, role in equation.unknowns.items() if own not in roles}
        return roles

    def _pencil(self) -> Pencil | None:
        if not (roles := self._roles):
            return None
        names, seen = [], Counter(own.name for own in roles)
        for own, role in roles.items():
            seen[role] += own.name is None
            names.append(own.name or (role if seen[role] == 1 else f"{role}_{seen[role]}"))
        counts = Counter(map(checks.identifier, names))
        if twice := [name for name in names if counts[checks.identifier(name)] > 1]:
            raise ValueError(
                f"Two Uncertain coefficients are named {twice[0]!r}. If they are one unknown, use "
                "one object in both places; otherwise rename one."
            )
        unknowns = [Unknown.on(self.domain, *pair) for pair in zip(roles, names, strict=True)]
        shares = [[equation.shares.get(own) for own in roles] for equation in self.equations]
        return Pencil(self.stack, unknowns, shares)


def label_text(value: object) -> str:
    """The same for 7, 7.0 and "7", which is how one label comes from different tables."""
    value = value.item() if isinstance(value, np.generic) else value
    return str(int(value) if isinstance(value, float) and value.is_integer() else value)


def _labelled(given: Mapping[object, EllipticPDE]) -> dict[str, EllipticPDE]:
    if not given:
        raise ValueError("The dict of equations is empty. Give one for each experiment.")
    found: dict[str, EllipticPDE] = {}
    for label, pde in given.items():
        if not isinstance(pde, EllipticPDE):
            raise ValueError(
                f"Experiment {label!r} must be an EllipticPDE, not {type(pde).__name__}."
            )
        if label_text(label) in found:
            raise ValueError(f"Two experiments are labelled {label_text(label)}. Rename one.")
        found[label_text(label)] = pde
    return found


def _require_alike(equations: Mapping[str, Equation]) -> None:
    first = next(iter(equations))
    unknown: dict[tuple[tuple[str, float, float | None], ...], str] = {}
    for label, own in equations.items():
        if own.space is not equations[first].space:
            raise ValueError(
                f"Experiments {first} and {label} differ in their domain or their order. Make one "
                "Domain, with all its regions and boundaries, and give it to every equation."
            )
        values = ((name, c.g) for name, (c, _) in own.conditions.items())
        if key := tuple((k, g.sd, g.length) for k, g in values if isinstance(g, Gaussian)):
            unknown.setdefault(key, label)
    if len(unknown) > 1:
        raise ValueError(
            f"Experiments {checks.listing(unknown.values(), 2)} have different Gaussian boundary "
            "values, and all experiments share those unknowns. Give the same boundaries the same "
            "sd and length; for a level that shifts between experiments, add Offsets by a label."
        )
