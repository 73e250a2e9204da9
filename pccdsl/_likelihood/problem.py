"""A model together with its estimation sample: all that the optimiser needs, whatever the family."""

from __future__ import annotations

from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from typing import ClassVar, Self

import numpy as np

from pccdsl._arrays import Array, Flags, Floats, Indices
from pccdsl._data.distinct_rows import distinct_rows
from pccdsl._errors import Error, ModelError
from pccdsl._likelihood.coefficients import Block, Coefficients
from pccdsl._likelihood.constraints import Transform, inside
from pccdsl._likelihood.effects.centring import Centred, Centring, centrings_of
from pccdsl._likelihood.effects.channels import scores_in_effects
from pccdsl._likelihood.engine import Likelihood, RowLikelihood
from pccdsl._likelihood.equalities import determined_by, with_equalities
from pccdsl._likelihood.integrators import Integrator, integrator_for
from pccdsl._likelihood.jax_form import unit_logliks
from pccdsl._likelihood.model import Model
from pccdsl._likelihood.outcome import Outcome
from pccdsl._likelihood.penalty import Penalty, first_penalty, with_penalty, without_penalty
from pccdsl._likelihood.sample import Sample
from pccdsl._likelihood.scaling import Form, Scaling, scale_designs
from pccdsl._syntax.model import ModelSpec

_MOST_LINKS_IN_JAX = 30_000_000


@dataclass(frozen=True)
class Barrier:
    """Pseudo-observations whose log-likelihood falls to −∞ where the model stops being valid."""

    likelihood: Likelihood
    settings: int
    """How many sets of covariates they cover."""
    describe: Callable[[Indices], str]
    """Names the quantity that is 0 where these of them are impossible."""


BatchDerivatives = Callable[[Floats, Floats], tuple[Floats, Floats]]
"""From draws × scaled coefficients and draws × units' weights to each draw's gradient and Hessian."""


@dataclass(frozen=True, eq=False)
class Problem:
    """Family × predictor × integrator. A family's subclass may know more of the likelihood's shape."""

    model: Model
    sample: Sample
    outcome: Outcome
    """Of each row of the sample."""
    scaling: Scaling
    transform: Transform
    by_row: RowLikelihood
    """Of the distinct rows, with scaled regressors."""
    distinct: Indices | None
    """Where each row of the sample is in `by_row`; None if no rows were merged."""
    integrator: Integrator
    likelihood: Likelihood
    """What the integrator makes of `by_row`, less any penalty. This is what is maximised."""
    penalty: Penalty | None = None
    """Of the smooths, if there are any."""
    centrings: tuple[Centring, ...] | None = None
    """Of the random slopes, as `transform` has them. None until they have been sought."""
    boundary_advice: ClassVar[str] = "use the simpler model that this limit amounts to"
    outcomes_are: ClassVar[str] = "outcomes"

    @classmethod
    def of(cls, model: Model, sample: Sample, outcome: Outcome, scaling: Scaling | None = None) -> Self:
        """A given `scaling` is one that was made for other rows."""
        integrator = integrator_for(model, sample, outcome)
        inputs, weights, distinct_outcome, distinct = sample.inputs, sample.weights / sample.unit_weight, outcome, None
        # Rows of different groups cannot be merged; the integrator merges those within one.
        if integrator.groups is None and (
            merged := distinct_rows([*inputs.values(), *outcome.merge_keys()], len(weights))
        ):
            firsts, distinct = merged
            inputs = {key: values[firsts] for key, values in inputs.items()}
            weights, distinct_outcome = np.asarray(np.bincount(distinct, weights), dtype=float), outcome.take(firsts)
        rows, equations = model.rows(inputs, len(weights)), model.expansion.symbols.equations

        def forms() -> Iterator[Form]:
            return ({equations[symbol]: factor for symbol, factor in form.items()} for form in model.predictor_forms())

        if scaling is None:
            scaling, designs = scale_designs(model.coefficients, rows.designs, forms)
        else:
            designs = scaling.applied(rows.designs)
        by_row = model.likelihood(replace(rows, designs=designs), distinct_outcome, weights)
        penalty, transform = first_penalty(by_row, scaling, model.transform(scaling.omitted))
        transform = with_equalities(transform, model.equalities, scaling.matrix, scaling.omitted)
        scaling = replace(
            scaling, omitted=tuple(position for position in scaling.omitted if position in transform.held)
        )
        likelihood = with_penalty(integrator.likelihood(by_row), penalty)
        return cls(model, sample, outcome, scaling, transform, by_row, distinct, integrator, likelihood, penalty)

    def integrated(self, integrator: Integrator, by_row: RowLikelihood) -> Self:
        """With another integrator, or another plan for the rows."""
        likelihood = with_penalty(integrator.likelihood(by_row), self.penalty)
        return replace(self, integrator=integrator, by_row=by_row, likelihood=likelihood)

    def without_effects(self) -> Self:
        """Every random effect is 0. Their sds and correlations stay neutral, except under constraints()."""
        transform, positions = self.transform, self.model.effects.positions
        if not self.spec.constraints:
            held = dict(zip(positions.tolist(), transform.constrain(np.zeros(transform.size))[positions], strict=True))
            others = [each for each in transform.constraints if each.positions[0] not in held]
            transform = Transform(transform.count, others, transform.held | held)
        return replace(self, transform=transform).integrated(Integrator(), self.by_row)

    def with_slopes_centred(self, coefficients: Floats) -> Self:
        """In coordinates that suit its correlated effects near these coefficients of the user's."""
        layout = self.model.effects
        is_free = not (self.spec.constraints or layout.is_named_in_a_formula)
        if self.centrings is not None or len(layout.positions) == len(layout) or not is_free:
            return self
        scores = scores_in_effects(self.by_row, self.scaling.scaled(coefficients))
        centrings = tuple(centrings_of(layout, self.coefficients, scores, self.integrator.nodes == 1))
        return replace(self, transform=Centred(self.transform, centrings), centrings=centrings)

    def penalised_by(self, penalty: Penalty | None) -> Self:
        return replace(self, penalty=penalty, likelihood=with_penalty(without_penalty(self.likelihood), penalty))

    @property
    def integrated_dimensions(self) -> int:
        """In the marginal likelihood, each smooth's weight stands for all its penalised coefficients."""
        return len(self.penalty.owners) - len(self.penalty.smooths) if self.penalty else 0

    @property
    def observations_per_weight(self) -> float:
        """How many observations the optimiser's weight of 1 is worth. Sampling weights say nothing of that."""
        return 1.0 if self.sample.weight_kind == "pw" else self.sample.unit_weight

    def reweighted(self, weights: Floats, kind: str | None) -> Self:
        """With these weights for the sample's rows. A row of weight 0 is left out."""
        kept = weights > 0
        return self.of(
            self.model, replace(self.sample, weights=weights, weight_kind=kind).where(kept), self.outcome.take(kept)
        )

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

    def user_coefficients(self, u: Floats) -> Floats:
        return np.asarray(self.scaling.matrix @ self.transform.constrain(u))

    def unconstrained(self, coefficients: Floats) -> Floats:
        return inside(self.transform, self.scaling.scaled(coefficients))

    def jax_form(self) -> tuple[Callable[[Array], Array], Floats]:
        """A JAX function from the user's coefficients to each sampling unit's log-likelihood, and their weights."""
        row_logliks, parameters = self.model.jax_form(self.by_row), self.coefficients.for_jax
        # Copies, since the arrays may be the user's own.
        inputs = {key: values.copy() for key, values in self.by_row.rows.inputs.items()}
        layout, grouping, nodes, distinct = (
            self.model.effects,
            self.integrator.grouping,
            self.integrator.nodes,
            self.distinct,
        )
        codes = grouping.codes if grouping else ()
        parts = [(layout.inputs[span], groups) for span, groups in zip(layout.spans, codes, strict=True)]
        *others, largest = sorted([0, *(len(keys) * (int(groups.max()) + 1) for keys, groups in parts)])
        if (largest + sum(others)) * sum(others) > _MOST_LINKS_IN_JAX:
            raise ModelError(
                f"as a JAX function, {largest:,} effects of one grouping by {sum(others):,} of the others are a dense "
                f"matrix that is over the limit of {_MOST_LINKS_IN_JAX:,} numbers"
            )

        def logliks(theta: Array) -> Array:
            values = unit_logliks(row_logliks, parameters, theta, inputs, parts, nodes)
            return values if distinct is None else values[distinct]

        return logliks, self.sampling_units()[1].copy()

    def explain_invalid(self, scaled: Floats) -> Error:
        """Why the log-likelihood is not a finite number at these coefficients."""
        bad = self.invalid_rows(scaled)
        if not bad.any():
            return self._explain_derivatives(scaled)
        position, bad_rows = int(bad.argmax()), bad if self.distinct is None else bad[self.distinct]
        return self.explain_row(position, bad_rows, scaled) or ModelError(
            f"{self.sample.selection.table.place(int(bad_rows.argmax()))}: no starting values were found "
            f"at which this row is possible; give init()"
        )

    def _explain_derivatives(self, scaled: Floats) -> Error:
        problem = "the log-likelihood has no finite derivatives at any starting values tried"
        with np.errstate(all="ignore"):
            bad = np.asarray(~np.isfinite(self.by_row.scores(scaled)).all(axis=0))
        if not bad.any():
            return ModelError(f"{problem}; give init()")
        row = int((bad if self.distinct is None else bad[self.distinct]).argmax())
        return ModelError(f"{self.sample.selection.table.place(row)}: {problem}; {self.advice_on_derivatives(row)}")

    def advice_on_derivatives(self, row: int) -> str:
        """For a row of the sample whose log-likelihood is finite, though its derivatives are not."""
        return "give init()"

    def invalid_rows(self, scaled: Floats) -> Flags:
        """Among the distinct rows."""
        return ~np.isfinite(self.by_row.values(scaled))

    def explain_row(self, position: int, bad_rows: Flags, scaled: Floats) -> Error | None:
        """What is wrong in this row of `by_row`, if the family can tell. `bad_rows` marks the sample's."""
        return None

    def barrier(self, scaled: Floats) -> Barrier | None:
        """For a family whose valid region has an edge on which the maximum can lie. `scaled` are within it."""
        return None

    def batch_derivatives(self, draws: int) -> BatchDerivatives | None:
        """A short cut for the bootstrap of a model so small that a single refit is nearly all overhead."""
        return None

    def admits(self, scaled: Floats) -> bool:
        """Whether the model is valid at these coefficients, beyond its log-likelihood being finite."""
        return True

    def invalid_parts(self, scaled: Floats) -> int:
        """A finer count than that of the impossible rows, to guide the search for a valid start."""
        return 0

    @property
    def tolerance(self) -> float:
        """The model's nrtolerance(), on the optimiser's scale."""
        return self.spec.nrtolerance / self.sample.unit_weight

    @property
    def needs_further_starts(self) -> bool:
        """False where the log-likelihood is known to be concave in the user's coefficients."""
        return True

    @property
    def gains_from_random_starts(self) -> bool:
        """A likelihood with a random effect is never concave near sd = 0, so that says nothing of a second maximum."""
        return not self.spec.random

    @property
    def may_have_exchangeable_parameters(self) -> bool:
        return False

    def squeezed_coefficients(self) -> dict[int, float]:
        """Those that the expression itself maps to a range, as tanh() does, each with the map's steepness in logits."""
        return {}

    def slopes_written_by_hand(self) -> dict[int, str]:
        """The coefficients that the expression itself multiplies by a column, each with that column."""
        return {}

    def typical_sizes(self) -> list[float]:
        """Numbers in the outcome's own unit, such as its mean, from which to make starting values."""
        return []

    def scale_coefficients(self) -> set[int]:
        """Those that only multiply an sd. Given the others, each has one maximum, so its range need not be searched."""
        return set()

    @property
    def work_of_a_step(self) -> float:
        """Roughly, the numbers computed for one Hessian. Checks beyond the fit itself are rationed by it."""
        return self.evaluations * self.by_row.rows.count * (10.0 + self.transform.size)

    @property
    def evaluations(self) -> int:
        """Of each row, for one Hessian."""
        return self.integrator.evaluations(len(self.coefficients))

    def thresholds_for(self, block: Block, scaled: Floats) -> Floats:
        """Starting values for an ordered vector, given the other coefficients."""
        return even_thresholds(block.shape[0])

    def suited_to(self, coefficients: Floats) -> Self:
        """The same problem, in the unconstrained coordinates that serve best near these coefficients of the user's."""
        return self

    def restarted(self, u: Floats) -> Floats:
        """A point at or next to u from which a new search feels the slope."""
        return u

    def with_integration_rule(self, u: Floats) -> Self:
        """The problem made ready for many evaluations near u."""
        return self.with_enough_nodes(u)

    def with_random_points(self, scaled: Floats, seed: int) -> Self:
        """For a family that simulates its rows' probabilities: with points that suit these coefficients."""
        return self

    def independent_errors(self, by_unit: Floats) -> Floats:
        """From errors of random points, as quantities × units, to weighted ones whose squares may be added."""
        return by_unit * self.likelihood.weights

    def with_enough_nodes(self, u: Floats) -> Self:
        """The problem itself, unless its integrator needs another rule at u."""
        integrator = self.integrator.refined(self.by_row, self.transform.constrain(u))
        return self if integrator is self.integrator else self.integrated(integrator, self.by_row)

    def sampling_units(self) -> tuple[Indices, Floats, Indices]:
        """The things that were sampled independently: each one's unit, its weight, and a row of it."""
        if self.integrator.groups is not None:
            groups, firsts = np.unique(self.integrator.groups, return_index=True)
            return groups, self.sample.weights[firsts], firsts
        rows = np.arange(len(self.sample.weights))
        return rows if self.distinct is None else self.distinct, self.sample.weights, rows


def even_thresholds(count: int) -> Floats:
    shares = np.arange(1, count + 1) / (count + 1)
    return np.asarray(np.log(shares / (1 - shares)))
