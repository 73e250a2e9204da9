"""A number as the outcome of batches of rows: its likelihood, and draws by inverting its distribution function.

Each row has four numbers: the outcome's lower and upper end, and the floor and the ceiling of its truncation. These are
two events, and the first half of a plan is for the outcomes, the second for the windows of truncation.
"""

from __future__ import annotations

from abc import abstractmethod
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import partial

import jax
import jax.numpy as jnp
import numpy as np

from pccdsl._arrays import Array, Floats
from pccdsl._errors import ModelError
from pccdsl._expand.symbols import OUTCOME
from pccdsl._families.number.expansion import NumberExpansion
from pccdsl._families.number.likelihood.events import by_kind
from pccdsl._families.number.likelihood.jax_form import MOST_TERMS, log_segments, log_tails_from, logs_in, normalised
from pccdsl._likelihood.batch_form import BatchForm, Plan, Predictors
from pccdsl._likelihood.formulas.jax_form import JaxFormula, evaluate
from pccdsl._likelihood.observations.outcome import Outcome
from pccdsl._lower.numerics.arithmetic import log_complement, only_if

_COUNTS_AT_ONCE = 32
"""A draw adds up so many masses in each step. More would be wasted on small counts, and fewer on large ones."""
_HIGHEST_DRAW = 2.0**24
"""Counts are added up from the lowest, so a draw beyond this would take minutes. Single precision ends there too."""


def normaliser_of(expansion: NumberExpansion) -> tuple[float, float, int] | None:
    """Give the support of a mass that is to be normalised, and how many of its counts the JAX form sums one by one.

    Those reach well beyond the typical counts of the data, since the panels that follow suit only a smooth tail.
    """
    if not (expansion.is_count and expansion.is_normalised):
        return None
    return *expansion.support, 1 << int(max(255, 8 * max(expansion.typical, default=0))).bit_length()


@dataclass(frozen=True)
class NumberBatches(BatchForm):
    expansion: NumberExpansion
    formulas: Sequence[JaxFormula]

    @abstractmethod
    def _plan_of(self, lower: Floats, upper: Floats) -> Plan:
        """Plan one event."""

    @abstractmethod
    def _log_event(self, plan: Plan, lower: Array, upper: Array, given: Predictors) -> Array:
        """Compute the log-probability of lying between these ends, or where they are equal, of that value."""

    @property
    def width(self) -> int:
        """The two ends of the outcome, and those of its window of truncation."""
        return 4

    def encoded(self, outcome: Outcome) -> Floats:
        return np.column_stack(list(outcome.columns()))

    def plan(self, observed: Floats) -> Plan:
        return (*self._plan_of(*observed.T[:2]), *self._plan_of(*observed.T[2:]))

    def logliks(self, plan: Plan, observed: Array, given: Predictors) -> Array:
        logliks = self._log_event(plan[: len(plan) // 2], observed[:, 0], observed[:, 1], given)
        logliks -= 0 if self.selects_groups else self.selection_logliks(plan, observed, given)
        return only_if(~jnp.isnan(observed[:, 0]), logliks)

    def selection_logliks(self, plan: Plan, observed: Array, given: Predictors) -> Array:
        return self._log_event(plan[len(plan) // 2 :], observed[:, 2], observed[:, 3], given)

    @property
    def selects_groups(self) -> bool:
        return self.expansion.spec.truncated.of == "groups"

    @property
    def why_no_draws(self) -> str | None:
        return "whole groups are truncated, so their effects are not normal; use Fit.simulate" * self.selects_groups

    @property
    def shown_names(self) -> tuple[str, ...]:
        return (self.expansion.spec.outcome.word,) if self.expansion.spec.outcome else ()

    def shown(self, observed: Array) -> Array:
        return only_if(observed[:, 0] == observed[:, 1], observed[:, 0])[:, None][:, : len(self.shown_names)]


@dataclass(frozen=True)
class ContinuousBatches(NumberBatches):
    """A plan says which of the four `formulas` any row needs. `log_odds` are those of F, and NaN where it falls."""

    log_odds: Callable[[], JaxFormula]

    def _plan_of(self, lower: Floats, upper: Floats) -> Plan:
        return tuple(int(len(rows) > 0) for rows, _, _ in by_kind(lower, upper))

    def _log_event(self, plan: Plan, lower: Array, upper: Array, given: Predictors) -> Array:
        has_lower, has_upper = jnp.isfinite(lower), jnp.isfinite(upper)
        kinds = lower == upper, has_upper & ~has_lower, has_lower & ~has_upper, has_lower & has_upper & (lower < upper)
        first, logs = jnp.where(has_lower, lower, upper), jnp.zeros_like(lower)
        for formula, is_kind, is_planned in zip(self.formulas, kinds, plan, strict=True):
            if is_planned:
                # The other rows get plain numbers, since an iteration in a special function may not end on ∞.
                y, end = jnp.where(is_kind, first, 0.5), jnp.where(is_kind & has_upper, upper, 0.75)
                own = logs_in(formula, *given.only_in(is_kind), lower.dtype, np.arange(len(lower)), y, end)
                logs = jnp.where(is_kind, own, logs)
        return logs

    def drawn(self, key: Array, plan: Plan, observed: Array, given: Predictors) -> tuple[Plan, Array]:
        """A draw in a mass at an end of the support, as a cure is, becomes an outcome that is censored there."""
        floor, ceiling, dtype = observed[:, 2], observed[:, 3], observed.dtype
        log_odds, anchors = self._within_the_support(given, floor)
        # F of the draw is uniform between F at the window's ends. Both tails are kept as logarithms.
        share = jax.random.uniform(key, floor.shape, dtype, np.finfo(dtype).tiny)
        ends = jax.lax.map(log_odds, jnp.stack([floor, ceiling]))
        weights = jnp.stack([jnp.log1p(-share), jnp.log(share)])
        below, above = (jax.nn.logsumexp(weights + jax.nn.log_sigmoid(side * ends), axis=0) for side in (1, -1))
        low, high = _neighbours_of_root(lambda y: log_odds(y) >= below - above, anchors, self._spread)
        at_low, at_high = jax.lax.map(log_odds, jnp.stack([low, high]))
        is_first, is_last = at_low == -jnp.inf, at_high == jnp.inf
        lower = jnp.where(is_first, -jnp.inf, jnp.where(is_last, low, high))
        ends = only_if(~jnp.isnan(at_high + 0 * anchors), jnp.stack([lower, jnp.where(is_last, jnp.inf, high)]))
        # Within a window, such an open end stops at the window's own.
        ends = jnp.stack([jnp.maximum(ends[0], floor), jnp.minimum(ends[1], ceiling)], axis=1)
        return (1, 1, 1, int(any(plan[4:])), *plan[4:]), observed.at[:, :2].set(ends)

    @property
    def _typical(self) -> tuple[float, ...]:
        return self.expansion.typical or (1.0, 0.5, 1.5)

    @property
    def _spread(self) -> float:
        return (self._typical[2] - self._typical[1]) or abs(self._typical[0]) or 1.0

    def _within_the_support(self, given: Predictors, like: Array) -> tuple[Callable[[Array], Array], Array]:
        """Find for each row a value at which F is valid, its anchor, as `ContinuousDistribution` does.

        Return with those the log-odds of F, which are −∞ and ∞ beyond the support on either side of the anchor.
        """
        formula, (lowest, highest) = self.log_odds(), self.expansion.support

        def as_written(y: Array) -> Array:
            is_inside = jnp.isfinite(y) & (y >= lowest) & (y <= highest)
            inputs = {**given.inputs, OUTCOME: jnp.where(is_inside, y, 0.5)}
            return only_if(is_inside, evaluate([formula], given.at, inputs, len(like), like.dtype)[0][0])

        distances = [sign * 2.0 ** (power * way) for power in range(60) for way in (1, -1) for sign in (1, -1)]
        others = [origin + self._spread * distance for distance in distances for origin in (self._typical[0], 0)]
        trials = jnp.asarray(np.array([*self._typical, *others]), like.dtype)

        def with_next_trial(state: tuple[Array, Array]) -> tuple[Array, Array]:
            anchors, number = state
            trial = jnp.full_like(like, trials[number])
            return jnp.where(jnp.isnan(anchors) & jnp.isfinite(as_written(trial)), trial, anchors), number + 1

        anchors, _ = jax.lax.while_loop(
            lambda state: jnp.isnan(state[0]).any() & (state[1] < len(trials)),
            with_next_trial,
            (jnp.full_like(like, jnp.nan), jnp.asarray(0)),
        )

        def log_odds(y: Array) -> Array:
            values = as_written(y)
            return jnp.where(jnp.isfinite(values), values, (y - anchors) * jnp.inf)

        return log_odds, anchors


def _neighbours_of_root(is_beyond: Callable[[Array], Array], start: Array, step: float) -> tuple[Array, Array]:
    """Find the two neighbouring floats between which `is_beyond` becomes true. One may be infinite.

    Steps that grow fourfold find a bracket. It is then halved by the floats' ranks, so that any size takes as long.
    """
    is_downward = is_beyond(start)

    def widened(state: tuple[Array, ...]) -> tuple[Array, ...]:
        inner, outer, distance, is_open = state
        trial = jnp.where(is_downward, start - distance, start + distance)
        inner, outer = jnp.where(is_open, outer, inner), jnp.where(is_open, trial, outer)
        return inner, outer, 4 * distance, is_open & (is_beyond(trial) == is_downward) & jnp.isfinite(trial)

    first = start, start, jnp.asarray(step, start.dtype), ~jnp.isnan(start)
    inner, outer, _, _ = jax.lax.while_loop(lambda state: state[3].any(), widened, first)
    bits = np.finfo(start.dtype).bits

    def ranks(values: Array) -> Array:
        return jnp.where(values < 0, -1, 1) * jax.lax.bitcast_convert_type(jnp.abs(values), f"int{bits}")

    def floats(rank: Array) -> Array:
        return jnp.where(rank < 0, -1, 1) * jax.lax.bitcast_convert_type(jnp.abs(rank), start.dtype)

    def halved(_: int, ends: tuple[Array, Array]) -> tuple[Array, Array]:
        low, high = ends
        middle = (low >> 1) + (high >> 1) + (low & high & 1)
        is_above = is_beyond(floats(middle))
        return jnp.where(is_above, low, middle), jnp.where(is_above, middle, high)

    ends = ranks(jnp.minimum(inner, outer)), ranks(jnp.maximum(inner, outer))
    low, high = jax.lax.fori_loop(0, bits, halved, ends)
    return floats(low), floats(high)


@dataclass(frozen=True)
class CountBatches(NumberBatches):
    """A plan has the most masses that any row adds up, and says whether any tail may need a sum of its own."""

    def _plan_of(self, lower: Floats, upper: Floats) -> Plan:
        lowest = self.expansion.support[0]
        lower = np.maximum(lower, lowest)
        longest = int(np.where(np.isinf(upper), lower - lowest, upper - lower + 1).max())
        # A power of 2 serves many batches with one compilation.
        return longest and 1 << (longest - 1).bit_length(), int((np.isinf(upper) & (lower > lowest + 1)).any())

    def _log_event(self, plan: Plan, lower: Array, upper: Array, given: Predictors) -> Array:
        """Add up a closed run, or the counts below an open one, whose complement is then taken."""
        (longest, has_long_tails), lowest, row = plan, self.expansion.support[0], np.arange(len(lower))
        if not longest:
            return jnp.zeros_like(lower)
        if longest * len(row) > MOST_TERMS:
            raise ModelError(
                f"a batch of {len(row):,} rows with ranges or tails of up to {longest:,} counts has over "
                f"{MOST_TERMS:,} terms; take fewer rows at a time"
            )

        def log_mass_in(is_used: Array) -> Callable[[Array, Array], Array]:
            log_mass = partial(logs_in, self.formulas[0], *given.only_in(is_used), lower.dtype)
            return normalised(log_mass, len(row), normaliser_of(self.expansion))

        lower = jnp.maximum(lower, lowest)
        is_closed, is_tail = jnp.isfinite(upper), jnp.isinf(upper) & (lower > lowest)
        first, last = jnp.where(is_closed, lower, lowest), jnp.where(is_closed, upper, jnp.maximum(lower - 1, lowest))
        counts, owner = first[:, None] + np.arange(longest), row.repeat(longest)
        terms = log_mass_in(is_closed | is_tail)(owner, jnp.minimum(counts, last[:, None]).ravel())
        runs = log_segments(jnp.where((counts <= last[:, None]).ravel(), terms, -jnp.inf), owner, len(row))
        rest = jnp.where(is_tail, runs, -1.0)
        tails = log_complement(rest)
        if has_long_tails:
            tails = log_tails_from(log_mass_in(is_tail), row, jnp.where(is_tail, lower, lowest), rest)
        return jnp.where(is_closed, runs, jnp.where(is_tail, tails, 0.0))

    def drawn(self, key: Array, plan: Plan, observed: Array, given: Predictors) -> tuple[Plan, Array]:
        """Add up each row's masses within its window until they pass a uniform number."""
        dtype, (lowest, highest) = observed.dtype, self.expansion.support
        first, last = jnp.maximum(observed[:, 2], lowest), jnp.minimum(observed[:, 3], min(highest, _HIGHEST_DRAW))
        log_window = self.selection_logliks(plan, observed, given)[:, None]
        log_mass = normalised(
            partial(logs_in, self.formulas[0], *given, dtype), len(first), normaliser_of(self.expansion)
        )
        target = jax.random.uniform(key, first.shape, dtype)
        owner, rounding = np.arange(len(first)).repeat(_COUNTS_AT_ONCE), np.finfo(dtype).eps ** 0.5

        def with_more_counts(state: tuple[Array, ...]) -> tuple[Array, ...]:
            start, total, draws, is_open = state
            counts = start[:, None] + np.arange(_COUNTS_AT_ONCE)
            logs = log_mass(owner, counts.ravel()).reshape(counts.shape)
            masses = jnp.where(counts <= last[:, None], jnp.exp(logs - log_window), 0)
            sums = total[:, None] + jnp.cumsum(masses, axis=1)
            # Rounding may keep the masses' sum a little below 1, and so below the target.
            has_passed = sums > jnp.minimum(target, 1 - rounding / 100)[:, None]
            is_found = is_open & has_passed.any(axis=1)
            draws = jnp.where(is_found, start + has_passed.argmax(axis=1), draws)
            is_spent = is_open & ~is_found & (sums[:, -1] > 1 - rounding) & (sums[:, -1] == total)
            draws = jnp.where(is_spent, jnp.minimum(start - 1, last), draws)
            is_open &= ~is_found & ~is_spent & ~jnp.isnan(sums[:, -1]) & (start <= last)
            return start + _COUNTS_AT_ONCE, sums[:, -1], draws, is_open

        state = first, jnp.zeros_like(first), jnp.full_like(first, jnp.nan), jnp.ones(len(first), bool)
        draws = jax.lax.while_loop(lambda state: state[3].any(), with_more_counts, state)[2]
        return (1, 0, *plan[2:]), observed.at[:, :2].set(draws[:, None])
