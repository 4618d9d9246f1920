"""What parts state and methods read: terms, and their hyperparameters."""

from abc import ABC, abstractmethod
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple, Protocol, TypeAlias

import numpy as np
from scipy import sparse

from pm_source import limits
from pm_source.checks import Array
from pm_source.fem.pencil import Pencil
from pm_source.fem.stack import Stack
from pm_source.linalg import Matrix, dense
from pm_source.model.blocks import Block, Response
from pm_source.model.covariance import Covariance, Diagonal
from pm_source.model.densities import Hyper, Share, Tensor
from pm_source.model.distributions import Given
from pm_source.model.sparse_root import SparseRoot
from pm_source.polynomials import Polynomials

Values: TypeAlias = Mapping[str, float]
Review: TypeAlias = tuple[dict[str, str], list[str]]  # facts, and warnings


@dataclass(frozen=True)
class Hyperparameter:
    """Methods see positive numbers only: one that is `signed` reaches them as its exponential."""

    name: str
    prior: Hyper
    typical: float  # a value to start from
    search: tuple[float, float]  # the values among which one is learned
    reach: tuple[float, float]  # the values over which a distribution is integrated
    signed: bool = False


class Family(ABC):
    """A Gaussian prior on coefficients: `scale` times a covariance that depends on `shapes`."""

    scale: Given
    scale_name = "scale"
    shapes: tuple[Hyperparameter, ...] = ()
    root_size: int | None = None  # the columns of `root_expression`, if it is not square

    @abstractmethod
    def covariance(self, shapes: Sequence[float]) -> Covariance:
        """Of the coefficients, at scale 1."""

    def thin_root(
        self, shapes: Sequence[float], tolerance: float, most: int
    ) -> tuple[Array, float]:
        """A root with few columns, and the share of the variance that it keeps."""
        return self.covariance(shapes).root(), 1.0

    def sparse_root(self, shapes: Sequence[float]) -> SparseRoot | None:
        """For where `thin_root` keeps too little."""
        return None

    def root_expression(self, shapes: Sequence[Tensor]) -> Tensor:
        """A root of the covariance, as a PyTensor expression of the shapes."""
        raise ValueError(
            "PyMC cannot differentiate this prior's covariance. Fix its hyperparameters or leave "
            "them out, or use fit(), which integrates over them without PyMC's help."
        )

    def review(self, shapes: Sequence[float], signal: Array) -> Review:
        """About the approximations made.

        `signal` is the size of each coefficient's effect on the readings, times scale / sigma.
        """
        return {}, []

    def derived(self, scale: Array | float, shapes: Sequence[Array | float]) -> dict[str, Array]:
        """Hyperparameters that follow from those that were inferred."""
        return {}


@dataclass(eq=False)
class Independent(Family):
    variances: Array
    scale: Given = 1.0
    scale_name: str = "scale"

    def covariance(self, shapes: Sequence[float]) -> Covariance:
        return Diagonal(self.variances)


class Knob(NamedTuple):
    """A setting of a link that is learned, from 0, with this first step."""

    low: float
    high: float
    step: float


class Link(Protocol):
    """Makes coefficients of `origin` plus a term's Gaussian values, one by one."""

    @property
    def origin(self) -> float: ...

    @property
    def knobs(self) -> tuple[Knob, ...]: ...

    def stretch(self, knobs: Array) -> float:
        """The factor on the term's scale that keeps its coefficients about as large."""

    def tuned(self, knobs: Array, sd: float, height: float = np.inf) -> "Link":
        """With these settings, for Gaussian values of this sd and coefficients about so high."""

    def apply(self, latent: Array, scale: Array | float) -> tuple[Array, Array, Array]:
        """The coefficients, and their first and second derivatives."""

    def expression(self, latent: Tensor, scale: Tensor, share: Share) -> Tensor: ...

    def settings(self) -> dict[str, tuple[float | None, float]]:
        """By name, what was given and what is used."""

    def unsure(self, draws: Matrix) -> Array | None:
        """Which coefficients may stand for a zero, and overstate it. None unless of a field."""

    def review(self, root: Array | SparseRoot, kept: float) -> Review: ...


class Scatter(Protocol):
    """The places that a term's point sources may take. Its coefficients are their strengths."""

    expected: float
    most: int
    positive: bool
    spacing: float
    diameter: float

    @property
    def candidates(self) -> Array:
        """Places to search from."""

    @property
    def functions(self) -> int:
        """How many finite-element functions its sources can load."""

    def response(self, places: Array, positions: Array | None = None) -> tuple[Array, Array]:
        """For each place: a unit source's readings and then its totals; and whether it may be.

        Once it is `tabulated`, each place can have its own position of the uncertain numbers.
        """

    def on(self, stack: Stack) -> "Scatter":
        """Under the same equations with other coefficients."""

    def tabulated(self, pencil: Pencil, table: Polynomials) -> "Scatter": ...

    def held_at(self, position: Array) -> "Scatter":
        """Of one that is tabulated: with another position for responses that give none."""

    def uniform(self, count: int, rng: np.random.Generator) -> Array: ...

    def shifted(self, places: Array, steps: Array) -> Array:
        """By as much of each step as keeps to the surface, if they lie on one."""

    def nearby(self, places: Array, sizes: Array, rng: np.random.Generator) -> tuple[Array, Array]:
        """Proposed places, and the log of each one's Hastings ratio."""

    def block(self, block: Block, places: Array) -> Block:
        """The term's block, with a coefficient for each of these places."""


@dataclass(frozen=True, eq=False)
class Term:
    """Adds `probes @ response(coefficients)` to the readings, and `totals @ ...` to the balances.

    Its coefficients are Gaussian, or a `link` of Gaussians, or Gaussian given places to `scatter`.
    """

    block: Block
    family: Family
    probes: sparse.csr_array
    totals: Matrix
    prefix: str = ""  # of its hyperparameters' names
    link: Link | None = None
    scatter: Scatter | None = None
    vague: bool = False  # whether its prior may be wider than the noise by any factor
    follows: int | None = None  # the uncertain field by whose factor its nodal values are divided

    @property
    def name(self) -> str:
        return self.block.name

    @property
    def size(self) -> int:
        return self.block.size

    @property
    def response(self) -> Response:
        return self.block.response

    @property
    def is_source(self) -> bool:
        return self.block.role == "source"

    @property
    def volumes(self) -> Array:
        """Each coefficient's share of the total source."""
        assert self.block.basis
        return self.block.basis.integrals(1.0)

    @property
    def scale_name(self) -> str:
        return self.prefix + self.family.scale_name

    @cached_property
    def shapes(self) -> tuple[Hyperparameter, ...]:
        return tuple(replace(own, name=self.prefix + own.name) for own in self.family.shapes)

    def shape_values(self, values: Values) -> tuple[float, ...]:
        return tuple(values[shape.name] for shape in self.shapes)

    def covariance(self, values: Values) -> Covariance:
        return self.family.covariance(self.shape_values(values))

    def matrix(self) -> Array:
        """Its `G` in full: the readings' response to each coefficient."""
        count = self.probes.shape[0]
        limits.require_memory(
            16 * count * self.size,
            f"G, which is {count:,} × {self.size:,},",
            "Use fit(), which does not form it.",
        )
        return dense(self.response.rows(self.probes))

    def signal_size(self, weights: Array) -> float:
        """How far a typical draw at scale 1 moves the weighted readings."""
        chosen, variance = self._sampled_variance
        return float(np.sqrt(np.mean(variance * weights[chosen] ** 2))) or 1.0

    @cached_property
    def _sampled_variance(self) -> tuple[Array, Array]:
        shapes = [s.prior if isinstance(s.prior, float) else s.typical for s in self.shapes]
        chosen = np.unique(np.linspace(0, self.probes.shape[0] - 1, 200).astype(int))
        rows = self.response.rows(self.probes[chosen])
        return chosen, self.family.covariance(shapes).variance(rows)
