"""Where a model's random effects are among its coefficients and inputs, and how they reach a row.

A row's standardised effects z become its effects L z, with L the Cholesky factor of their covariance. Effects that the
model only ever adds to each other make one random predictor, such as u + v x, as all those of a ready model do. A row's
likelihood depends on its effects only through its random predictors.
"""

from __future__ import annotations

import itertools
from collections.abc import Sequence

import numpy as np

from pccdsl._arrays import Flags, Floats
from pccdsl._expand.build import Expr
from pccdsl._expand.effects import correlation_names, sd_name
from pccdsl._expand.symbols import Input, Symbols, distinct_parts
from pccdsl._likelihood.coordinates.coefficients import Coefficients
from pccdsl._likelihood.effects.shares import ClassShares
from pccdsl._likelihood.observations.rows import Rows


class EffectLayout:
    """The places of the effects' sds and correlations among the coefficients, and in the Cholesky factor L.

    `positions` has the sds' places among the coefficients, and then the correlations'. `entries` has the row and the
    column in L that go with each. `spans` has each part's slice of the effects. For each random predictor, `carriers`
    has the effect through whose input it is passed to the kernels. Any latent `classes` are no effects, but
    are unseen as those are, and results average over both.
    """

    def __init__(self, symbols: Symbols, coefficients: Coefficients, classes: ClassShares | None = None) -> None:
        self.classes = classes or (ClassShares(symbols, coefficients) if symbols.classes else None)
        self.depends_on_the_class = symbols.depends_on_the_class
        self.parts = symbols.random
        self.effects = [effect for part in self.parts for effect in part.effects]
        self.inputs = [Input(effect.name, "effect") for effect in self.effects]
        ends = np.cumsum([0, *(len(part.effects) for part in self.parts)]).tolist()
        self.spans = [slice(*pair) for pair in itertools.pairwise(ends)]
        names = {(number, number): sd_name(effect) for number, effect in enumerate(self.effects)}
        for part, start in zip(self.parts, ends, strict=False):
            names |= {(start + row, start + column): name for (row, column), name in correlation_names(part).items()}
        offsets = {block.parameter.full_name: block.offset for block in coefficients.blocks}
        self.positions = np.array([offsets[name] for name in names.values()], np.intp)
        self.entries = tuple(np.array(list(names), np.intp).reshape(-1, 2).T)
        self.sds = self.positions[: len(self.effects)]
        self._named = [symbols.named_in_formulas[name] for name in names.values() if name in symbols.named_in_formulas]
        uses = _uses([symbols.effect_terms[effect.name] for effect in self.effects], symbols.expressions)
        plain = [number for number, effect in enumerate(self.effects) if effect.slope is None]
        self._carrier_of = [next((other for other in plain if uses[other] == use), own) for own, use in enumerate(uses)]
        self.carriers = list(dict.fromkeys(self._carrier_of))
        self.is_used = np.array([bool(use) for use in uses], bool)
        """Whether each effect stands in some expression."""

    def __len__(self) -> int:
        return len(self.effects)

    def placed(self, rows: Rows, effects: Floats) -> Rows:
        """Return the rows with these standardised effects as inputs. They are effects × rows.

        One more row of `effects`, if there is one, has the numbers of the rows' classes.
        """
        keys = [*self.inputs, self.classes.input] if self.classes and len(effects) > len(self) else self.inputs
        return rows.with_inputs(dict(zip(keys, effects, strict=True))) if keys else rows

    def known(self, rows: Rows, effects: Floats, is_known: Flags) -> Rows:
        """Place effects × rows in the rows, and mark those that are known, so that results do not average over them."""
        marks = {Input(key.column, "known"): 1.0 * flags for key, flags in zip(self.inputs, is_known, strict=True)}
        return self.placed(rows, effects).with_inputs(marks)

    def known_in(self, rows: Rows) -> Flags | None:
        """Read those marks, as effects × rows. Return None if the rows have none."""
        marks = [Input(key.column, "known") for key in self.inputs]
        return np.array([rows.inputs[key] for key in marks], bool) if marks[0] in rows.inputs else None

    def factor(self, coefficients: Floats) -> Floats:
        """Return the Cholesky factor L. It is NaN where the correlations make no positive definite matrix."""
        return np.asarray(coefficients[self.sds][:, None] * self._root_of_correlations(coefficients))

    def _root_of_correlations(self, coefficients: Floats) -> Floats:
        matrix = np.zeros((len(self), len(self)))
        matrix[self.entries] = coefficients[self.positions]
        np.fill_diagonal(matrix, 1)
        try:
            return np.asarray(np.linalg.cholesky(matrix), float)
        except np.linalg.LinAlgError:
            return np.nan * matrix

    def factor_derivatives(self, coefficients: Floats) -> tuple[Floats, Floats]:
        """Differentiate L's `entries` in the coefficients at `positions`.

        The first derivatives are entries × coefficients, and the second are entries × coefficients × coefficients.
        """
        root, sds, size = self._root_of_correlations(coefficients), coefficients[self.sds][:, None], len(self)
        inverse, units = np.linalg.inv(root), np.eye(size)

        def moved_by(change: Floats) -> Floats:
            """Differentiate the Cholesky factor along a change in root @ root′ (Murray 2016)."""
            whitened = inverse @ change @ inverse.T
            return np.asarray(root @ (np.tril(whitened) - units * whitened / 2))

        pairs = np.array([np.outer(units[row], units[column]) for row, column in zip(*self.entries, strict=True)])
        pairs = pairs[size:]
        in_rho = moved_by(pairs + pairs.swapaxes(1, 2))
        products = in_rho[:, None] @ in_rho.swapaxes(1, 2)[None]
        first = np.concatenate([units[:, :, None] * root, sds * in_rho])
        second = np.zeros((len(first), *first.shape))
        second[size:, size:] = -sds * moved_by(products + products.swapaxes(0, 1))
        second[:size, size:] = units[:, None, :, None] * in_rho
        second[size:, :size] = second[:size, size:].swapaxes(0, 1)
        rows, columns = self.entries
        return first[:, rows, columns].T, second[:, :, rows, columns].T

    def multipliers(self, rows: Rows) -> Floats:
        """Return each effect's factor in each random predictor, as predictors × effects × rows (1 if all are alike)."""
        slopes = {
            number: rows.inputs[Input(effect.slope.word)]
            for number, effect in enumerate(self.effects)
            if effect.slope and number not in self.carriers
        }
        multipliers = np.zeros((len(self.carriers), len(self), rows.count if slopes else 1))
        for number, carrier in enumerate(self._carrier_of):
            multipliers[self.carriers.index(carrier), number] = slopes.get(number, 1)
        return multipliers

    def directions(self, rows: Rows, moving: Sequence[Input]) -> Floats:
        """Return the `multipliers` of the predictors in use, followed by their derivatives in the `moving` columns."""
        multipliers = self.multipliers(rows)[self.is_used[self.carriers]]
        slopes = [
            number
            for number, effect in enumerate(self.effects)
            if effect.slope and Input(effect.slope.word) in moving and number not in self.carriers
        ]
        derivatives = np.eye(len(self))[[number for number in slopes if self.is_used[number]], :, None]
        return np.concatenate([multipliers, derivatives.repeat(multipliers.shape[2], axis=2)])

    @property
    def is_named_in_a_formula(self) -> bool:
        """Whether the user's expressions hold an sd or a correlation itself."""
        return bool(self._named)

    def require_plain_formulas(self) -> None:
        """Refuse formulas that hold an sd or a correlation. Laplace's method takes an sd's score for its effect's."""
        if self._named:
            raise self._named[0].error("under Laplace's approximation, a formula cannot hold an effect's sd or rho")


def _uses(terms: Sequence[Expr], expressions: Sequence[Expr]) -> list[set[tuple[int, float]]]:
    """List, for each effect's term, the sums that it stands in, with its factor there.

    Effects with equal lists make one random predictor. A use outside a sum gets an entry that no other effect has.
    """
    numbers = {term.args: number for number, term in enumerate(terms)}
    by_sd = {term.args[0]: number for number, term in enumerate(terms)}
    uses: list[set[tuple[int, float]]] = [set() for _ in terms]

    def as_term(part: Expr) -> tuple[int | None, float]:
        has_factor = bool(part.is_Mul and part.args[0].is_Number)
        return numbers.get(part.args[has_factor:]) if part.is_Mul else None, float(part.args[0]) if has_factor else 1.0

    for expression in expressions if terms else ():
        if (number := as_term(expression)[0]) is not None:
            uses[number].add((-1, number))
    for place, part in enumerate(distinct_parts(expressions) if terms else ()):
        totals: dict[int, float] = {}
        for operand in part.args if as_term(part)[0] is None else ():
            number, factor = as_term(operand)
            if number is not None and part.is_Add:
                totals[number] = totals.get(number, 0) + factor
            elif (number := by_sd.get(operand, number)) is not None:
                uses[number].add((-1, number))
        for number, total in totals.items():
            uses[number].add((place, total))
    return uses
