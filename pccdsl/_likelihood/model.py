"""A model whose regressors are settled: what a fit estimates, and a saved fit replays on new data."""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property
from pathlib import Path
from typing import Any, ClassVar, TypeVar

import numpy as np

from pccdsl._arrays import Floats
from pccdsl._data.design import Design
from pccdsl._data.table import Table
from pccdsl._errors import Error, ModelError
from pccdsl._expand import structure
from pccdsl._expand.build import Expr
from pccdsl._expand.expansion import Expansion
from pccdsl._expand.symbols import Input, Symbols
from pccdsl._likelihood.batch_form import BatchForm
from pccdsl._likelihood.coordinates.coefficients import Coefficients
from pccdsl._likelihood.coordinates.constraints import Transform, Units, declared_transform
from pccdsl._likelihood.coordinates.equalities import Equality, read_equalities, with_equalities
from pccdsl._likelihood.coordinates.units import units_of
from pccdsl._likelihood.effects.layout import EffectLayout
from pccdsl._likelihood.engine import RowLikelihood
from pccdsl._likelihood.formulas.formula import Formula, formulas_of
from pccdsl._likelihood.formulas.formula_set import FormulaSet
from pccdsl._likelihood.formulas.jax_form import RowLogliks
from pccdsl._likelihood.invalid import InvalidRows
from pccdsl._likelihood.observations.outcome import Observed, Outcome
from pccdsl._likelihood.observations.rows import Rows
from pccdsl._lower.user_functions import Snapshots

Fact = TypeVar("Fact")


@dataclass(frozen=True)
class Shape:
    """The defaults assume nothing. A coefficient is named by its position."""

    has_one_maximum: bool = False
    """Whether that is known, as it is of a concave log-likelihood. No further start is then tried."""
    gains_from_random_starts: bool = True
    has_exchangeable_parts: bool = False
    """Whether parameters may play the same role, as the components of a mixture do. They are then started apart."""
    squeezed: Mapping[int, float] = field(default_factory=dict)
    """The coefficients that a formula itself maps to a range, as tanh() does, with the map's steepness in logits."""
    logarithms: frozenset[int] = frozenset()
    """The coefficients that stand alone in exp(), as that of a scale often does."""
    scales: frozenset[int] = frozenset()
    """The coefficients that only multiply an sd. Given the others each has one maximum, and needs no search."""
    typical_sizes: tuple[float, ...] = ()
    """Numbers in the outcome's own unit from which to make starting values. The last is its spread."""


def shape_of_formulas(expansion: Expansion, coefficients: Coefficients, known: Shape) -> Shape:
    """Add to what a family has `known` by itself all that can be read from the way its formulas are written."""
    if known.has_one_maximum:
        return known
    expressions, symbols = [expression for _, expression in expansion.formulas], expansion.symbols
    return replace(
        known,
        has_exchangeable_parts=known.has_exchangeable_parts or structure.adds_up_components(expressions, symbols),
        logarithms=frozenset(_by_position(structure.logarithms(expressions, symbols), symbols, coefficients)),
        squeezed=_by_position(structure.squeezed_predictors(expressions, symbols), symbols, coefficients),
    )


def slopes_in_formulas(expansion: Expansion, coefficients: Coefficients) -> dict[int, str]:
    """Find the unbounded coefficients that a formula itself multiplies by a column, each with that column."""
    expressions, symbols = [expression for _, expression in expansion.formulas], expansion.symbols
    columns = _by_position(structure.columns_multiplying(expressions, symbols), symbols, coefficients)
    bounded = [block.positions for block in coefficients.blocks if block.parameter.is_bounded]
    return {position: column for position, column in columns.items() if not any(position in own for own in bounded)}


def _by_position(by_symbol: Mapping[Expr, Fact], symbols: Symbols, coefficients: Coefficients) -> dict[int, Fact]:
    """Keep the facts about equations that are a single coefficient."""
    blocks = coefficients.blocks
    return {
        int(blocks[number].positions[element, 0]): by_symbol[symbol]
        for symbol, (number, element) in symbols.equations.items()
        if symbol in by_symbol and blocks[number].is_constant
    }


# Each family has a subclass of `LikelihoodModel`, which gives the likelihood of rows in its two forms.

_USUAL_NODES = 15
"""The nodes with which quadrature over one effect begins. Here it only serves to estimate the kernels' workload."""


@dataclass(frozen=True)
class Export:
    """A family's part of the module that `to_jax()` writes."""

    source: Path
    """A file that defines `has_outcome(data, rows)` and `jax_form_on(data, rows)`. See `_report/standalone.py`."""
    constants: dict[str, Any]
    """The names that this file expects to find, with plain values. A `Formula` in them is written as a function."""


@dataclass(frozen=True, eq=False)
class LikelihoodModel(ABC):
    """A model's expanded formulas together with its regressors. A family supplies the abstract methods."""

    expansion: Expansion
    design: Design
    boundary_advice: ClassVar[str] = "use the simpler model that this limit amounts to"
    """What a diagnostic suggests for a coefficient on a boundary, unless something more particular is known."""
    outcomes_are: ClassVar[str] = "outcomes"
    """What a diagnostic says that a covariate separates."""

    @abstractmethod
    def read_outcome(self, table: Table) -> Outcome:
        """Read the outcome of every row, including those in which it is missing."""

    def observations(self, table: Table) -> Observed:
        """Read the observations that are not missing. A family overrides this if one row can hold several."""
        outcome = self.read_outcome(table)
        known = np.flatnonzero(~outcome.is_missing)
        return Observed(known, outcome.take(known))

    @abstractmethod
    def likelihood(self, rows: Rows, outcome: Outcome, weights: Floats, near: Floats | None = None) -> RowLikelihood:
        """Build the fast form. With `near`, it is evaluated at those coefficients only, and may be tuned to them."""

    @abstractmethod
    def jax_form(self, likelihood: RowLikelihood) -> RowLogliks:
        """Return the same likelihood of the same rows as a pure JAX function."""

    def batch_form(self) -> BatchForm:
        raise ModelError("this kind of model has no likelihood of batches; bind() takes its rows as they are")

    def selection(self, outcome: Outcome) -> Outcome | None:
        """Return, as an outcome, the event that all rows of a group must have met for it to be in the data, if any."""
        return None

    def selection_in(self, table: Table) -> Outcome | None:
        """Read the same event from rows that need have no outcome."""
        return None

    def export(self) -> Export:
        raise ModelError("to_jax() does not cover this kind of model; bind() gives its likelihood as a JAX function")

    @cached_property
    def coefficients(self) -> Coefficients:
        return Coefficients(self.expansion.symbols.parameters, self.design)

    @cached_property
    def effects(self) -> EffectLayout:
        return EffectLayout(self.expansion.symbols, self.coefficients)

    @property
    def inputs(self) -> list[Input]:
        """All that is read from a row, apart from its outcome."""
        return list(dict.fromkeys([*self.design.inputs, *self.expansion.symbols.covariates]))

    @property
    def settable_inputs(self) -> list[Input]:
        """What at= can set: the inputs, and any latent class."""
        return [*self.inputs, self.effects.classes.input] if self.effects.classes else self.inputs

    def rows(self, inputs: Mapping[Input, Floats], count: int) -> Rows:
        """Build rows from their inputs, with any random effects at 0, and in the last class unless they have one."""
        if classes := self.effects.classes:
            inputs = {classes.input: np.full(count, classes.numbers[-1]), **inputs}
        return self.effects.placed(Rows.of(self.design, inputs, count), np.zeros((len(self.effects), count)))

    def formulas_of(self, expressions: Sequence[Expr], scaled: bool) -> list[Formula]:
        """Lower expressions to formulas. All see the user's functions as the first did, however late they are made."""
        return formulas_of(expressions, self.expansion.symbols, scaled, self._snapshots)

    @cached_property
    def _snapshots(self) -> Snapshots:
        return {}

    def formula_set(self, formulas: Sequence[Formula], rows: int) -> FormulaSet:
        """Prepare formulas for about this many rows, allowing for their repetition in a mixture."""
        return FormulaSet(formulas, self.coefficients, rows * (_USUAL_NODES if self.expansion.spec.is_mixture else 1))

    def transform(self, omitted: Iterable[int] = (), one_to_one: bool = False) -> Transform:
        """Build the map from unconstrained coordinates. A sampler needs it `one_to_one`; the optimiser does not."""
        return declared_transform(self.coefficients.blocks, omitted)

    def units(self, inputs: Mapping[Input, Floats], outcome: Outcome) -> Units | None:
        """Find the units in which the search takes the coefficients, from the sizes of these rows' values."""
        symbols = self.expansion.symbols
        return units_of(self.without_units, symbols, self.coefficients.blocks, inputs, self.size_of_the_outcome)

    @property
    def without_units(self) -> Sequence[Expr]:
        """Expressions that hold the parameters, and that as a rule have no unit, as a probability has none."""
        return self.expansion.symbols.expressions

    @property
    def size_of_the_outcome(self) -> float:
        """A typical size of {y}, if that has a unit."""
        return 1.0

    @cached_property
    def bijection(self) -> Transform:
        """The one-to-one map from unconstrained coordinates to the user's coefficients, under any constraints()."""
        plain = self.transform(one_to_one=True)
        return with_equalities(plain, self.equalities, np.eye(plain.count), ()) if self.equalities else plain

    @cached_property
    def equalities(self) -> list[Equality]:
        return read_equalities(self.expansion.spec.constraints, self.coefficients)

    def has_valid_correlations(self, coefficients: Floats) -> bool:
        """Say whether every matrix of correlations is positive definite at these coefficients."""
        return not len(self.effects) or bool(np.isfinite(self.effects.factor(coefficients)).all())

    def is_normal_in_effects(self, outcome: Outcome) -> bool:
        """Say whether these rows' log-likelihoods are quadratic in the effects, as in a linear mixed model."""
        return False

    def is_concave_in_effects(self, outcome: Outcome | None) -> bool:
        """Say whether the rows' log-likelihoods are known to be concave in the effects. None stands for exact rows."""
        return False

    def predictor_forms(self) -> Iterable[Mapping[Expr, float]]:
        """List the only linear combinations in which predictors enter. They show which covariates can be centred."""
        return ()

    def shape(self, outcome: Outcome) -> Shape:
        """Say what is known of the log-likelihood of these outcomes."""
        return shape_of_formulas(self.expansion, self.coefficients, Shape())

    def slopes_written_by_hand(self) -> dict[int, str]:
        """Find the coefficients that act as slopes though they are not in a list of covariates, with their columns."""
        return slopes_in_formulas(self.expansion, self.coefficients)

    def coordinates_near(self, transform: Transform, by_row: RowLikelihood, scaled: Floats) -> Transform:
        """Return the map to unconstrained coordinates that serves a search best near these coefficients."""
        return transform

    def off_the_boundary(self, transform: Transform, u: Floats) -> Floats:
        """Move `u` off any boundary of the family's own maps, where the gradient vanishes and no search could start."""
        return u

    def explain(self, invalid: InvalidRows) -> Error | None:
        """Say what is wrong in the first of these rows, if the family can tell."""
        return None

    def advice_on_derivatives(self, outcome: Outcome) -> str:
        """Advise on one row whose log-likelihood is finite, though its derivatives are not."""
        return "give init()"
