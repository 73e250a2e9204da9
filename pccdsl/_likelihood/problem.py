"""A model together with its estimation sample: all that the optimiser needs, whatever the family.

`bound_form` gives the same problem as one pure JAX function of the user's coefficients, for `bind` and the sampler.
"""

from __future__ import annotations

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, Generic, Self, cast, final

import numpy as np
from typing_extensions import TypeVar

from pccdsl._arrays import Array, Flags, Floats, Indices, ScaledCoefficients, Unconstrained, UserCoefficients
from pccdsl._data.identities import distinct_rows
from pccdsl._errors import ModelError
from pccdsl._likelihood.coordinates.coefficients import Coefficients
from pccdsl._likelihood.coordinates.constraints import Transform, inside
from pccdsl._likelihood.coordinates.equalities import determined_by, with_equalities
from pccdsl._likelihood.coordinates.scaling import Form, Scaling, scale_designs
from pccdsl._likelihood.effects.centring import Centred, Centring, centrings_of
from pccdsl._likelihood.effects.layout import EffectLayout
from pccdsl._likelihood.effects.random_predictors import scores_in_effects
from pccdsl._likelihood.engine import Likelihood, Purpose, RowLikelihood
from pccdsl._likelihood.integrators.choice import integrator_for
from pccdsl._likelihood.integrators.classes import in_every_class
from pccdsl._likelihood.integrators.conditioned import selection_of
from pccdsl._likelihood.integrators.integrator import Integrator
from pccdsl._likelihood.integrators.jax_form import unit_logliks
from pccdsl._likelihood.model import LikelihoodModel, Shape
from pccdsl._likelihood.observations.outcome import Outcome
from pccdsl._likelihood.observations.sample import Sample
from pccdsl._likelihood.penalty import Penalty, first_penalty, with_penalty
from pccdsl._likelihood.priors import LogPrior, stated_priors
from pccdsl._syntax.model import ModelSpec

FamilyModel = TypeVar("FamilyModel", bound=LikelihoodModel, default=LikelihoodModel, covariant=True)
FamilyOutcome = TypeVar("FamilyOutcome", bound=Outcome, default=Outcome, covariant=True)
FamilyRows = TypeVar("FamilyRows", bound=RowLikelihood, default=RowLikelihood, covariant=True)

_MOST_LINKS_IN_JAX = 30_000_000
"""The JAX form of crossed effects holds their links in a dense matrix. Its derivatives take gigabytes at this size."""


@final
@dataclass(frozen=True, eq=False)
class Problem(Generic[FamilyModel, FamilyOutcome, FamilyRows]):
    """The layers of one likelihood: the rows, their integrator and any penalty, with the coordinates of the search.

    What a family knows is in its `model` and in `by_row`. A method that returns a problem returns a changed copy.
    """

    model: FamilyModel
    sample: Sample
    outcome: FamilyOutcome
    """The outcome of each row of the sample."""
    scaling: Scaling
    transform: Transform
    by_row: FamilyRows
    """The likelihood of the distinct rows, with scaled regressors."""
    distinct: Indices | None
    """Where each row of the sample is in `by_row`; None if no rows were merged."""
    integrator: Integrator
    integrated: Likelihood
    """What the integrator makes of `by_row`."""
    penalty: Penalty | None = None
    """The roughness penalty of the smooths, if there are any."""
    centrings: tuple[Centring, ...] | None = None
    """The centrings of random slopes that `transform` applies. None until `with_slopes_centred` has looked for them."""

    @staticmethod
    def of(
        model: LikelihoodModel, sample: Sample, outcome: Outcome, scaling: Scaling | None = None
    ) -> Problem[Any, Any, Any]:
        """Merge identical rows, scale the regressors and build the likelihood. A given `scaling` is reused."""
        integrator = integrator_for(model, sample, outcome)
        inputs, weights = sample.inputs, sample.weights / sample.unit_weight
        distinct_outcome, distinct = outcome, None
        # Rows of different groups cannot be merged; the integrator merges those within one.
        if integrator.groups is None and (
            merged := distinct_rows([*inputs.values(), *outcome.merge_keys()], len(weights))
        ):
            firsts, distinct = merged
            inputs = {key: values[firsts] for key, values in inputs.items()}
            weights, distinct_outcome = np.asarray(np.bincount(distinct, weights), dtype=float), outcome.take(firsts)
        rows = model.rows(inputs, len(weights))
        equations = model.expansion.symbols.equations

        def forms() -> Iterator[Form]:
            return ({equations[symbol]: factor for symbol, factor in form.items()} for form in model.predictor_forms())

        if scaling is None:
            scaling, designs = scale_designs(model.coefficients, rows.designs, forms)
        else:
            designs = scaling.applied(rows.designs)
        by_row = model.likelihood(replace(rows, designs=designs), distinct_outcome, weights)
        transform = model.transform(scaling.omitted).in_units(model.units(inputs, distinct_outcome))
        penalty, transform = first_penalty(by_row, scaling, transform)
        transform = with_equalities(transform, model.equalities, scaling.matrix, scaling.omitted)
        scaling = replace(
            scaling, omitted=tuple(position for position in scaling.omitted if position in transform.held)
        )
        integrated = integrator.likelihood(by_row)
        return Problem(model, sample, outcome, scaling, transform, by_row, distinct, integrator, integrated, penalty)

    @cached_property
    def prior(self) -> LogPrior | None:
        """The log-prior that the option penalised adds to the log-likelihood."""
        if not self.spec.has("penalised"):
            return None
        priors = stated_priors(self.coefficients, {*self.fixed, *self.scaling.omitted})
        return LogPrior(priors, self.scaling.matrix, self.sample.unit_weight)

    def penalising(self, integrated: Likelihood) -> Likelihood:
        """Add any priors to a likelihood of these rows, and subtract the penalty of any smooths."""
        return with_penalty(with_penalty(integrated, self.prior), self.penalty)

    @cached_property
    def likelihood(self) -> Likelihood:
        """What is maximised."""
        return self.penalising(self.integrated)

    def without_the_prior(self, value: float, u: Unconstrained) -> float:
        """Take the log-prior at `u` out of a value of what is maximised."""
        return value if self.prior is None else value - self.prior.totals(self.scaled(u), False).value

    def with_rows(self, by_row: RowLikelihood) -> Self:
        """Replace the likelihood of the rows by another of the same family."""
        if by_row is self.by_row:
            return self
        return replace(self, by_row=cast(FamilyRows, by_row), integrated=self.integrator.likelihood(by_row))

    def with_integrator(self, integrator: Integrator) -> Self:
        if integrator is self.integrator:
            return self
        return replace(self, integrator=integrator, integrated=integrator.likelihood(self.by_row))

    def planned(self, u: Unconstrained, purpose: Purpose | None = None) -> Self:
        """Plan the points of simulated rows at `u`. Rows that are exact stay as they are."""
        return self.with_rows(self.by_row.planned(self.scaled(u), purpose))

    def refined(self, u: Unconstrained) -> Self:
        """Refine the integrator until its error at `u` is negligible. If it already is, return this very problem."""
        return self.with_integrator(self.integrator.refined(self.by_row, self.scaled(u)))

    def subdivided(self, subdivisions: int) -> Self:
        """Cut the range of each integral in the formulas into so many parts at first."""
        if (expansion := self.model.expansion.subdivided(subdivisions)) is self.model.expansion:
            return self
        model, rows = replace(self.model, expansion=expansion), self.by_row
        return replace(self, model=model).with_rows(model.likelihood(rows.rows, rows.outcome, rows.weights))

    def prepared_at(self, u: Unconstrained) -> Self:
        """Make every approximation good enough for many evaluations near `u`."""
        return self.planned(u, Purpose.REUSE).refined(u)

    def reparameterised_at(self, coefficients: UserCoefficients) -> Self:
        """Change to the unconstrained coordinates that serve the family best near these coefficients of the user's."""
        transform = self.model.coordinates_near(self.transform, self.by_row, self.scaling.scaled(coefficients))
        return self if transform is self.transform else replace(self, transform=transform)

    def without_effects(self) -> Self:
        """Set every random effect to 0. Unless constraints() apply, hold their sds and correlations too."""
        transform, positions = self.transform, self.model.effects.positions
        if not self.spec.constraints:
            held = dict(zip(positions.tolist(), transform.constrain(np.zeros(transform.size))[positions], strict=True))
            others = [each for each in transform.constraints if each.positions[0] not in held]
            transform = Transform(transform.count, others, transform.held | held, transform.units)
        return replace(self, transform=transform).with_integrator(self.integrator.without_effects())

    def with_slopes_centred(self, coefficients: UserCoefficients) -> Self:
        """Change to coordinates in which correlated random slopes are centred, as judged at these coefficients."""
        layout = self.model.effects
        is_free = not (self.spec.constraints or layout.is_named_in_a_formula)
        if self.centrings is not None or len(layout.positions) == len(layout) or not is_free:
            return self
        scores = scores_in_effects(self.by_row, self.scaling.scaled(coefficients))
        by_differences = self.integrator.rule is not None and self.integrator.rule.differentiates_numerically
        centrings = tuple(centrings_of(layout, self.coefficients, scores, by_differences))
        return replace(self, transform=Centred(self.transform, centrings), centrings=centrings)

    def penalised_by(self, penalty: Penalty | None) -> Self:
        return replace(self, penalty=penalty)

    @property
    def integrated_dimensions(self) -> int:
        """The penalised coefficients, less one weight for each smooth. They do not count in the model's rank."""
        return len(self.penalty.owners) - len(self.penalty.smooths) if self.penalty else 0

    @property
    def observations_per_weight(self) -> float:
        """The number of observations that the optimiser's weight of 1 stands for. Under sampling weights it is 1."""
        return 1.0 if self.sample.weight_kind == "pw" else self.sample.unit_weight

    def reweighted(self, weights: Floats, kind: str | None) -> Self:
        """Rebuild the problem with these weights for the sample's rows. A row of weight 0 is left out."""
        kept = weights > 0
        return self.of(
            self.model, replace(self.sample, weights=weights, weight_kind=kind).where(kept), self.outcome.take(kept)
        )

    def part(self, model: LikelihoodModel, is_kept: Flags, outcome: Outcome) -> Problem[Any, Any, Any]:
        """Make the problem of some rows under a part of the model, such as one response, for that part's own checks.

        It has the same coordinates, and is integrated over nothing. `outcome` is that of the rows that are kept.
        """
        rows, sample = np.flatnonzero(is_kept), self.sample.where(is_kept)
        scaled = self.by_row.rows.take(rows if self.distinct is None else self.distinct[rows])
        by_row = model.likelihood(scaled, outcome, sample.weights / self.sample.unit_weight)
        sample = replace(sample, whole=self.sample.whole)
        return Problem(model, sample, outcome, self.scaling, self.transform, by_row, None, Integrator(), by_row)

    @property
    def spec(self) -> ModelSpec:
        return self.model.expansion.spec

    @property
    def coefficients(self) -> Coefficients:
        return self.model.coefficients

    @property
    def units(self) -> Indices | None:
        """The unit of `likelihood` that each row of the sample belongs to; None if each row is one."""
        return self.distinct if self.integrator.groups is None else self.integrator.groups

    @property
    def fixed(self) -> list[int]:
        """The coefficients that fixed() or constraints() settle."""
        declared = [position for position in self.transform.held if position not in self.scaling.omitted]
        return sorted({*declared, *determined_by(self.model.equalities, declared)})

    def scaled(self, u: Unconstrained) -> ScaledCoefficients:
        return ScaledCoefficients(self.transform.constrain(u))

    def user_coefficients(self, u: Unconstrained) -> UserCoefficients:
        return UserCoefficients(self.scaling.matrix @ self.scaled(u))

    def user_jacobian(self, u: Unconstrained) -> Floats:
        """Differentiate `user_coefficients`, as coefficients × unconstrained coordinates."""
        return self.scaling.matrix @ self.transform.jacobian(u)

    def unconstrained(self, coefficients: UserCoefficients) -> Unconstrained:
        return inside(self.transform, self.scaling.scaled(coefficients))

    @property
    def origin(self) -> Unconstrained:
        """The point at which every unconstrained number is 0."""
        return Unconstrained(np.zeros(self.transform.size))

    def off_the_boundary(self, u: Unconstrained) -> Unconstrained:
        """Move `u` off any boundary at which the gradient vanishes, so that a new search can start there."""
        return Unconstrained(self.model.off_the_boundary(self.transform, u))

    def admits(self, u: Unconstrained) -> bool:
        """Say whether the model is valid at `u`, beyond its log-likelihood being finite."""
        return self.in_every_class.admits(self.scaled(u))

    @cached_property
    def in_every_class(self) -> RowLikelihood:
        """The distinct rows once for each latent class. Those of `by_row` are all in one, if the model has any."""
        return in_every_class(self.by_row)

    def invalid_rows(self, scaled: ScaledCoefficients) -> Flags:
        """Mark the rows to blame where the model is not valid, as classes × rows. One may be impossible in some."""
        flags = self.in_every_class.invalid_rows(scaled).reshape(-1, self.by_row.rows.count)
        if len(flags) == 1 or not flags.any():
            return flags
        is_nan = np.isnan(self.in_every_class.values(scaled)).reshape(flags.shape)
        return next((each for each in (flags & flags.all(axis=0), is_nan) if each.any()), flags)

    @cached_property
    def shape(self) -> Shape:
        """What the family knows of this likelihood, with the outcome's typical sizes in the unit of the search."""
        shape, unit = self.model.shape(self.outcome), self.transform.units.outcome
        sizes = tuple(size / unit for size in shape.typical_sizes)
        has_one_maximum = shape.has_one_maximum and self.prior is None and not self.spec.classes
        return replace(shape, typical_sizes=sizes, has_one_maximum=has_one_maximum)

    @property
    def is_simulated(self) -> bool:
        """Whether its rows have simulation error. In a sharded fit they are only a pilot, and do not count."""
        return self.by_row.simulation.has_error and not self.sample.whole

    @property
    def work_of_a_step(self) -> float:
        """Roughly how many numbers are computed for one Hessian. Checks beyond the fit itself are rationed by it."""
        copies = len(self.model.effects.classes or [None])
        return copies * self.integrator.evaluations(len(self.coefficients)) * self.by_row.work(self.transform.size)

    @property
    def tolerance(self) -> float:
        """The model's nrtolerance(), on the optimiser's scale."""
        return self.spec.nrtolerance / self.sample.unit_weight

    def sampling_units(self) -> tuple[Indices, Floats, Indices]:
        """List the rows or groups that were sampled independently: each one's unit, its weight, and a row of it."""
        if self.integrator.groups is not None:
            groups, firsts = np.unique(self.integrator.groups, return_index=True)
            return groups, self.sample.weights[firsts], firsts
        rows = np.arange(len(self.sample.weights))
        return rows if self.distinct is None else self.distinct, self.sample.weights, rows


def refuse_too_many_links(effects: EffectLayout, group_counts: Sequence[int]) -> None:
    parts = zip(effects.parts, group_counts, strict=False)
    *others, largest = sorted([0, *(len(part.effects) * count for part, count in parts)])
    if (largest + sum(others)) * sum(others) > _MOST_LINKS_IN_JAX:
        raise ModelError(
            f"as a JAX function, {largest:,} effects of one grouping by {sum(others):,} of the others are a dense "
            f"matrix that is over the limit of {_MOST_LINKS_IN_JAX:,} numbers"
        )


def bound_form(problem: Problem) -> tuple[Callable[[Array], Array], Floats]:
    """Return a function from the user's coefficients to each sampling unit's log-likelihood, and the units' weights."""
    refuse_too_many_links(problem.model.effects, problem.integrator.group_counts)
    row_logliks = problem.model.jax_form(problem.by_row)
    of_selection = (selection := selection_of(problem.by_row)) and problem.model.jax_form(selection)
    parameters = problem.coefficients.for_jax
    # These are copied, since the arrays may be the user's own.
    inputs = {key: values.copy() for key, values in problem.by_row.rows.inputs.items()}
    layout, grouping, rule = problem.model.effects, problem.integrator.grouping, problem.integrator.rule
    codes = grouping.codes if grouping else ()
    parts = [(layout.inputs[span], groups) for span, groups in zip(layout.spans, codes, strict=False)]
    classes = (layout.classes.for_jax, codes[-1] if codes else None) if layout.classes else None
    distinct = problem.distinct
    sizes = (rule.nodes, rule.modes) if rule else (1, 1)

    def logliks(theta: Array) -> Array:
        values = unit_logliks(row_logliks, parameters, theta, inputs, parts, *sizes, classes)
        if of_selection:
            values -= unit_logliks(of_selection, parameters, theta, inputs, parts, *sizes, classes)
        return values if distinct is None else values[distinct]

    return logliks, problem.sampling_units()[1].copy()
