"""A field that the equation does not explain."""

from dataclasses import dataclass, replace

from scipy import sparse

from pm_source.fem.forward import field_loads
from pm_source.fem.support import Support
from pm_source.model.blocks import Block, Direct
from pm_source.model.parts import Effect, FieldPrior, Setting, Stated, family_of, stated
from pm_source.model.priors.matern import MaternPrior
from pm_source.model.terms import Hyperparameter, Term

DEFAULT_NU = 1.5  # rougher than the field of a source, which is what tells them apart


@dataclass(frozen=True)
class Discrepancy(Effect):
    """The model's own error: a field that is added to `u`, and has no source.

    It keeps an error of the equation, the mesh or the patterns from passing for knowledge of the
    source. `Fit.solution` includes it, and `Fit.discrepancy` is it alone.

    Parameters
    ----------
    prior : MaternPrior, SeriesPrior or KernelPrior, optional
        Its prior, in the readings' units. The default is `MaternPrior(1.5)`, with its length and
        scale learned. Beside a free source, give its scale if you can: the readings tell the two
        apart by smoothness alone.

    Notes
    -----
    The same error in a flux makes a larger one in `u` where conduction is poor. So if the
    diffusivity is an `Uncertain` field, `guess * exp(g)`, and there is no flow, a Matérn
    discrepancy whose length and scale are learned is multiplied by `exp(mean(g) - g)`. It then
    stands for what is finer than `g`, and its length is at most half of that field's. Give it a
    length or a scale to keep it alike everywhere.

    Examples
    --------
    >>> import pm_source as ps
    >>> effects = [ps.Discrepancy(ps.MaternPrior(1.5, scale=0.03))]
    """

    prior: FieldPrior | None = None

    def __post_init__(self) -> None:
        if not isinstance(self.prior, FieldPrior | None):
            raise ValueError(
                f"Discrepancy takes the prior of one field, such as MaternPrior(), not "
                f"{self.prior!r}. For a sum, give several; for known shapes, write a LinearEffect."
            )

    @property
    def _prior(self) -> FieldPrior:
        return self.prior or MaternPrior(DEFAULT_NU)

    def _stated(self) -> Stated:
        own = stated(self._prior)
        return Stated("discrepancy", f"Discrepancy({own.title})", own.hyperparameters)

    def _build(self, setting: Setting) -> list[Term]:
        space = setting.equation.space
        basis, family = family_of(self._prior, Support(space.domain), space.order)
        values = field_loads(sparse.eye_array(space.size, format="csr"), space, basis)
        follows = None
        if (field := setting.equation.conducting) and self._is_learned:
            # One that reached further would stamp the field's own pattern on the readings.
            follows, family.shapes = field[0], tuple(_below(s, field[1] / 2) for s in family.shapes)
        term = setting.term(Block(setting.name, "discrepancy", Direct(values), basis), family)
        return [replace(term, follows=follows)]

    @property
    def _is_learned(self) -> bool:
        prior = self._prior
        return isinstance(prior, MaternPrior) and prior.length is None and prior.scale is None


def _below(length: Hyperparameter, most: float) -> Hyperparameter:
    search = min(length.search[0], most / 2), most
    return replace(length, typical=min(length.typical, most), search=search)
