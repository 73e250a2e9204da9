"""Rows as one matrix that JAX can cut and pass around, with the likelihood of such rows and draws for them.

One matrix, and not an array for each column, since every further array makes a slice and a compiled call slower. So
whole numbers, such as a row's group, are held as floats too.
"""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass, replace
from functools import cached_property, partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from pccdsl._arrays import Array, Floats
from pccdsl._errors import DataError, ModelError, listing
from pccdsl._expand.symbols import Input
from pccdsl._likelihood.batch_form import BatchForm, Plan, Predictors
from pccdsl._likelihood.effects.grouping import Grouping
from pccdsl._likelihood.formulas.jax_form import evaluate, predictors
from pccdsl._likelihood.integrators.jax_form import Groups, mixture_logliks
from pccdsl._likelihood.model import LikelihoodModel
from pccdsl._likelihood.observations.outcome import Outcome
from pccdsl._likelihood.observations.sample import Sample
from pccdsl._likelihood.problem import refuse_too_many_links
from pccdsl._lower.numerics.arithmetic import only_if

WEIGHT, POSITION, UNIT, UNIT_SIZE = range(4)
"""The first columns of the matrix. A unit is a row, or with groups an outermost one. Its size is in rows."""


def by_position(values: Any, subject: str) -> Any:
    """Refuse a pandas object. Elsewhere it is matched by label, and here its order would silently decide."""
    if hasattr(values, "reindex"):
        raise DataError(
            f"{subject} has pandas' labels, but a batch knows its rows only by position. If it is in the order of the "
            "data that were encoded, give values.to_numpy()[batch.index]"
        )
    return values


class GroupSizes(NamedTuple):
    """How many groups the encoded rows have, and how many rows the smallest has."""

    groups: int
    smallest: int

    @staticmethod
    def of(codes: Array) -> GroupSizes:
        sizes = np.bincount(codes)
        return GroupSizes(len(sizes), int(sizes.min()))

    def most_in(self, rows: int) -> int:
        """Bound the number of whole groups among so many rows, since a shape in JAX cannot depend on their values."""
        return max(1, min(self.groups, rows // self.smallest))


class Layout(NamedTuple):
    """What the matrix holds after its first columns: each part's groups, the inputs, the outcome as shown, and as used.

    It is the part of a batch that JAX compiles for. `model` is a text that differs between likelihoods whose rows are
    encoded differently. `sizes` are those of each part's groups, and then of the units.
    """

    model: str
    inputs: tuple[Input, ...]
    shown: tuple[str, ...]
    plan: Plan
    sizes: tuple[GroupSizes, ...]
    is_crossed: bool
    has_frequencies: bool

    @property
    def first_input(self) -> int:
        return UNIT_SIZE + 1 + len(self.sizes[:-1])

    @property
    def first_shown(self) -> int:
        return self.first_input + len(self.inputs)

    @property
    def first_observed(self) -> int:
        return self.first_shown + len(self.shown)

    def refuse_to_cut(self, rows: int) -> None:
        if self.is_crossed and rows != self.sizes[-1].smallest:
            raise ModelError("the effects are crossed, so all the rows hang together, and a batch cannot be cut")


@dataclass(frozen=True, eq=False)
class Batches:
    """A model's functions of encoded rows. `nodes` and `modes` are those of its rule for any random effects.

    `signature` is the `model` of its layouts. No batch gets less than the `least_plan`, so that batches which were
    encoded apart share a compilation.
    """

    model: LikelihoodModel
    signature: str
    nodes: int
    modes: int
    least_plan: Plan | None = None

    @cached_property
    def form(self) -> BatchForm:
        return self.model.batch_form()

    def encoded(self, sample: Sample, outcome: Outcome, grouping: Grouping | None) -> tuple[Array, Layout]:
        """Make the matrix in the caller's precision, also within the caller's jit."""
        observed, table = self.form.encoded(outcome), sample.selection.table
        plan, codes = self.form.plan(observed), grouping.codes if grouping else ()
        units = grouping.units if grouping else np.arange(len(observed))
        layout = Layout(
            self.signature,
            tuple(self.model.inputs),
            self.form.shown_names,
            tuple(map(max, plan, self.least_plan or plan)),
            tuple(map(GroupSizes.of, (*codes, units))) if grouping else (),
            grouping is not None and grouping.outermost is None,
            sample.weight_kind == "fw" and bool((sample.weights != 1).any()),
        )
        first = [sample.weights, table.positions, units, np.bincount(units)[units], *codes]
        columns = np.column_stack([*first, *(sample.inputs[key] for key in layout.inputs)])
        with jax.ensure_compile_time_eval():
            as_used = jnp.asarray(observed, float)
            if table.positions.max() >= 2 / np.finfo(as_used.dtype).eps:
                raise DataError("in 32 bits, so many rows cannot be numbered; encode fewer at a time")
            return jnp.hstack([jnp.asarray(columns, float), self.form.shown(as_used), as_used]), layout

    def logliks(self, theta: Array, matrix: Array, layout: Layout, offsets: Mapping[str, Array]) -> tuple[Array, Array]:
        """Compute each unit's log-likelihood and weight. With random(), zeros may follow those of the groups."""
        matrix = matrix.astype(theta.dtype)
        at, inputs = self._predictors(theta, matrix, layout, offsets)
        observed, weights = jax.lax.stop_gradient(matrix[:, layout.first_observed :]), matrix[:, WEIGHT]
        *parts, units = self._groups(matrix, layout) if layout.sizes else [None]
        effects = self.model.effects
        classes = effects.classes and effects.classes.for_jax
        refuse_too_many_links(effects, [groups.most for groups in parts if groups])
        by_part = [(effects.inputs[span], groups) for span, groups in zip(effects.spans, parts, strict=False)]

        def integrated(of_rows: Array) -> Array:
            def row_logliks(at: Array, inputs: Array, _dtype: Array) -> Array:
                return of_rows(layout.plan, observed, Predictors(at, inputs))

            sizes = self.nodes, self.modes
            return mixture_logliks(row_logliks, at, inputs, by_part, units, *sizes, theta.dtype, classes or None)

        values = integrated(self.form.logliks)
        if self.form.selects_groups:
            values -= integrated(self.form.selection_logliks)
        if units is None:
            return values, weights
        sizes = jax.ops.segment_sum(jnp.ones_like(weights), units.codes, units.most)
        is_whole = ((units.codes < units.most) & (sizes[units.codes] == matrix[:, UNIT_SIZE])).all()
        if not isinstance(is_whole, jax.core.Tracer) and not is_whole:
            raise DataError(
                "a batch must hold whole groups, and each only once, but this one does not. Choose its rows by "
                "batch.groups"
            )
        # A product, and no choice between values, so that the gradient of a batch that cuts a group is NaN too.
        values = jnp.where(sizes > 0, values, 0) * only_if(is_whole, jnp.ones((), values.dtype))
        return values, jax.ops.segment_sum(weights, units.codes, units.most) / jnp.maximum(sizes, 1)

    def drawn(
        self, key: Array, theta: Array, matrix: Array, layout: Layout, offsets: Mapping[str, Array]
    ) -> tuple[Array, Layout]:
        """Draw new effects and classes for the groups, and then new outcomes."""
        many = "a row stands for several observations, which cannot share one draw; give each a row of its own"
        if reason := self.form.why_no_draws or many * layout.has_frequencies:
            raise ModelError(f"simulate does not apply here: {reason}")
        matrix, effects = matrix.astype(theta.dtype), self.model.effects
        at, inputs = jax.lax.stop_gradient(self._predictors(theta, matrix, layout, offsets))
        key, *keys = jax.random.split(key, 1 + len(effects.parts))
        for part, (own_key, span) in enumerate(zip(keys, effects.spans, strict=True)):
            # Each group's effects follow from its number alone, so they are right however the batch was cut.
            of_rows = jax.vmap(partial(jax.random.fold_in, own_key))(matrix[:, UNIT_SIZE + 1 + part].astype("uint32"))
            draw = partial(jax.random.normal, shape=(span.stop - span.start,), dtype=matrix.dtype)
            inputs = {**inputs, **dict(zip(effects.inputs[span], jax.vmap(draw)(of_rows).T, strict=True))}
        if classes := effects.classes:
            key, own_key = jax.random.split(key)
            of_rows = jax.vmap(partial(jax.random.fold_in, own_key))(matrix[:, UNIT].astype("uint32"))
            numbers = jnp.asarray(classes.numbers, matrix.dtype)

            def log_shares(number: Array) -> Array:
                own = {**inputs, classes.input: jnp.full(len(matrix), number)}
                mantissas, logs = evaluate([classes.formula.for_jax], at, own, len(matrix), matrix.dtype)
                return (logs + jnp.log(mantissas))[0]

            chosen = jax.vmap(jax.random.categorical)(of_rows, jax.vmap(log_shares)(numbers).T)
            inputs = {**inputs, classes.input: numbers[chosen]}
        observed = jax.lax.stop_gradient(matrix[:, layout.first_observed :])
        plan, observed = self.form.drawn(key, layout.plan, observed, Predictors(at, inputs))
        return jnp.hstack([matrix[:, : layout.first_shown], self.form.shown(observed), observed]), layout._replace(
            plan=plan
        )

    def with_least_plan(self, outcome: Outcome) -> Batches:
        observed: Floats = self.form.encoded(outcome)
        return replace(self, least_plan=self.form.plan(observed))

    def _groups(self, matrix: Array, layout: Layout) -> list[Groups]:
        """Number from 0 the groups that these rows have, in each part and then as units."""
        layout.refuse_to_cut(len(matrix))
        found = []
        for column, sizes in zip([*range(UNIT_SIZE + 1, layout.first_input), UNIT], layout.sizes, strict=True):
            codes, count = matrix[:, column].astype(int), sizes.most_in(len(matrix))
            found.append(Groups(jnp.unique(codes, return_inverse=True, size=count)[1], count))
        return found

    def _predictors(self, theta: Array, matrix: Array, layout: Layout, offsets: Mapping[str, Array]) -> Predictors:
        inputs = {key: matrix[:, place] for place, key in enumerate(layout.inputs, layout.first_input)}
        at = predictors(self.model.coefficients.for_jax, theta, inputs, matrix[:, layout.first_input :])
        for name, given in offsets.items():
            number, equations = self._offset_place(name)
            values = jnp.asarray(by_position(given, f"the offset of {name}"), theta.dtype)
            shape = len(matrix), len(equations)
            if values.shape not in (shape, shape[:1], (shape[0], 1)):
                each = f", or the shape {shape} for a value in each equation" * (shape[1] > 1)
                raise ModelError(
                    f"the offset of {name} has the shape {values.shape}, and needs a value for each of the batch's "
                    f"{shape[0]:,} rows{each}. batch.index says which rows of the data those are"
                )
            whole = jnp.broadcast_to(at[number], (len(at[number]), len(matrix)))
            at[number] = whole.at[np.array(equations)].add(values.reshape(len(matrix), -1).T)
            parameter = self.model.coefficients.blocks[number].parameter
            if parameter.is_bounded:
                at[number] = only_if((at[number] >= parameter.lower) & (at[number] <= parameter.upper), at[number])
        if classes := self.model.effects.classes:
            inputs[classes.input] = jnp.zeros(len(matrix), matrix.dtype)
        return Predictors(at, inputs)

    def _offset_place(self, name: str) -> tuple[int, list[int]]:
        """Find the parameter that has this name, with all its equations; or else the one equation that has it."""
        places, blocks = {}, self.model.coefficients.blocks
        for number, parameter in enumerate(block.parameter for block in blocks):
            places[parameter.full_name] = number, list(range(len(parameter.equations)))
            places |= {equation: (number, [place]) for place, equation in enumerate(parameter.equations)}
        if name not in places:
            raise ModelError(f"offsets= names {name!r}, but the model's parameters are {listing(places, 20)}")
        block = blocks[number := places[name][0]]
        if block.parameter.simplex:
            raise ModelError(f"{name} can take no offset, since its shares would then not add up to 1")
        if number in self.form.common_parameters or block.offset in self.model.effects.positions:
            raise ModelError(f"{name} can take no offset, since it must be the same in all rows")
        return places[name]
