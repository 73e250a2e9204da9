"""Adaptive Gauss–Hermite quadrature over up to three effects of one grouping: its fast form, and its rules.

`GroupedLikelihood` uses Gauss–Hermite nodes. `NormalLikelihood` has a closed form for linear mixed models, and
`PanelLikelihood` subdivides the range of one effect whose posterior is far from normal.
"""

from __future__ import annotations

import math
from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from functools import partial
from typing import Self

import numpy as np

from pccdsl._arrays import Floats, Indices
from pccdsl._likelihood.effects.averaging import DiscreteEffects
from pccdsl._likelihood.effects.grouping import Grouping, counted_by
from pccdsl._likelihood.engine import RowLikelihood
from pccdsl._likelihood.formulas.assembly import Totals
from pccdsl._likelihood.integrators.integrated import ROWS_AT_ONCE, GroupEffects, IntegratedLikelihood, RowsAtEffects
from pccdsl._likelihood.integrators.integrator import HARMFUL_ERROR, DataSize, EffectsRule, RuleError
from pccdsl._likelihood.integrators.jax_form import around, difference_stencil, hermite_rule, rule_around
from pccdsl._likelihood.integrators.laplace import Laplace
from pccdsl._likelihood.integrators.modes import Modes, all_modes, exact_mode, missed_by, nearest_mode

_MOST_CANCELLATION = 100
"""How many times its own size the terms of a closed form may be. The search allows a value that much rounding error."""
_STENCIL_WIDTH = 0.01
"""The step, in a posterior's spreads, of the differences in the effects. It is that of the search for the mode."""
_CHANGE = 1e-3
"""The step of central differences, in the natural scale. Their error is about its square, and the modes are as good."""
_MOST_HALVINGS = 80
"""Each halving adds a panel to every group, so this bounds the time and memory of one evaluation."""
_ROUGHNESS = 1e-8
"""A panel is halved if a rule with half the nodes differs by this share of the integral. The error is far smaller."""


class GroupedLikelihood(IntegratedLikelihood):
    """The likelihood by adaptive Gauss–Hermite quadrature, with `nodes` in each dimension around each mode.

    The nodes are adapted at every evaluation. Derivatives treat them as fixed, which is exact up to the error of the
    rule. Values of the effects are arrays of nodes × groups × effects.
    """

    def __init__(
        self,
        by_row: RowLikelihood,
        grouping: Grouping,
        weights: Floats,
        nodes: int,
        repeats: Floats | None = None,
        seeks_modes: bool = False,
    ) -> None:
        super().__init__(by_row, grouping, weights, repeats)
        self.seeks_modes = seeks_modes
        self.nodes, self._groups = nodes, grouping.codes[0][self.distinct]
        self._starts = np.flatnonzero(np.diff(self._groups, prepend=-1))
        self._copies: dict[int, RowsAtEffects] = {}

    def on(self, by_row: RowLikelihood, grouping: Grouping, weights: Floats) -> Self:
        return type(self)(by_row, grouping, weights, self.nodes, None, self.seeks_modes)

    def _batches(self, effects: Floats) -> Iterator[tuple[Indices, RowLikelihood]]:
        """Yield batches of nodes with the rows' likelihood at them. The last node is repeated to fill a batch."""
        batches = math.ceil(len(effects) / max(1, ROWS_AT_ONCE // len(self._groups)))
        size = math.ceil(len(effects) / batches)
        if size not in self._copies:
            self._copies = dict(list(self._copies.items())[-2:]) | {
                size: RowsAtEffects(self.by_row, self.distinct, size)
            }
        copies = self._copies[size]
        for start in range(0, len(effects), size):
            nodes = np.arange(start, start + size)
            values = effects[np.minimum(nodes, len(effects) - 1)].transpose(2, 0, 1)
            copies.effects[:] = values.take(self._groups, axis=2).reshape(len(values), -1)
            yield nodes, copies.likelihood

    def _by_group(self, values: Floats) -> Floats:
        """Sum a last axis of nodes × rows within the groups, into two axes of nodes × groups."""
        by_node = values.reshape(*values.shape[:-1], -1, len(self._groups))
        return np.add.reduceat(counted_by(by_node, self.repeats), self._starts, axis=-1)

    def log_joint(self, coefficients: Floats, effects: Floats) -> Floats:
        """Compute each group's log-likelihood at each value z of its effects, less z′z/2, as nodes × groups."""
        logs = np.vstack([self._by_group(likelihood.values(coefficients)) for _, likelihood in self._batches(effects)])
        return np.asarray(logs[: len(effects)] - (effects**2).sum(axis=2) / 2)

    def modes(self, coefficients: Floats) -> Modes:
        """Find each group's posterior mode, or all of them if this likelihood `seeks_modes`."""
        search = all_modes if self.seeks_modes else nearest_mode
        with self._lock:
            return search(partial(self.log_joint, coefficients), len(self.weights), len(self.layout))

    def of_further_modes(self, coefficients: Floats) -> float:
        """Estimate what the modes that this likelihood does not see would add to it."""
        if self.seeks_modes or self.by_row.model.is_concave_in_effects(self.by_row.outcome):
            return 0.0
        with self._lock:
            return float(self.weights @ missed_by(self.modes(coefficients), partial(self.log_joint, coefficients)))

    def terms(self, coefficients: Floats) -> tuple[Floats, Floats]:
        """Return the effects at the nodes, and the logs of the quadrature's terms as nodes × groups."""
        effects, log_weights = rule_around(*self.modes(coefficients), self.nodes, np)
        return effects, self.log_joint(coefficients, effects) + log_weights

    def _posterior(self, coefficients: Floats) -> tuple[Floats, Floats, Floats]:
        """Return each group's log-likelihood, the effects at the nodes, and their probabilities as nodes × groups."""
        with self._lock, np.errstate(all="ignore"):
            effects, logs = self.terms(coefficients)
            top = logs.max(axis=0)
            shares = np.exp(logs - top)
            return top + np.log(shares.sum(axis=0)), effects, shares / shares.sum(axis=0)

    def _weighted_batches(self, effects: Floats, shares: Floats) -> Iterator[tuple[Floats, RowLikelihood]]:
        """Yield each batch's posterior probabilities, which are 0 for repeated nodes, with its likelihood."""
        for nodes, likelihood in self._batches(effects):
            yield shares[np.minimum(nodes, len(shares) - 1)] * (nodes < len(shares))[:, None], likelihood

    def values(self, coefficients: Floats) -> Floats:
        return self._posterior(coefficients)[0]

    def values_and_scores(self, coefficients: Floats) -> tuple[Floats, Floats]:
        """Use Fisher's identity: a group's score is the posterior mean of its score given the effects."""
        with self._lock:
            values, effects, shares = self._posterior(coefficients)
            scores = np.zeros((len(coefficients), len(values)))
            for of_batch, likelihood in self._weighted_batches(effects, shares):
                scores += (self._by_group(likelihood.scores(coefficients)) * of_batch).sum(axis=1)
        return values, scores

    def totals(self, coefficients: Floats, derivatives: bool = True, weights: Floats | None = None) -> Totals:
        weights = self.weights if weights is None else weights
        totals = Totals.zero(len(coefficients))
        with self._lock:
            values, effects, shares = self._posterior(coefficients)
            if derivatives and np.isfinite(values).all():
                # Louis's identity: the mean Hessian, plus the covariance of the scores over the effects.
                means = np.zeros((len(coefficients), len(values)))
                for of_batch, likelihood in self._weighted_batches(effects, shares):
                    by_row = (of_batch * weights)[:, self._groups] * self.repeats
                    given_the_effects, scores = likelihood.totals_and_scores(coefficients, by_row.ravel())
                    totals.add(given_the_effects)
                    scores = self._by_group(scores)
                    means += (scores * of_batch).sum(axis=1)
                    scores = (scores * np.sqrt(of_batch * weights)).reshape(len(scores), -1)
                    totals.half_hessian += 0.5 * (scores @ scores.T)
                totals.half_hessian -= 0.5 * (means * weights) @ means.T
        totals.value, totals.magnitude = float(weights @ values), float(weights @ np.abs(values))
        return totals

    def of_groups(self, coefficients: Floats) -> list[GroupEffects]:
        _, effects, shares = self._posterior(coefficients)
        means = np.einsum("kg,kgi->gi", shares, effects)
        covariances = np.einsum("kg,kgi,kgj->gij", shares, effects - means, effects - means)
        return [GroupEffects(means, covariances, self.modes(coefficients).places[0])]

    def of_rows(self, coefficients: Floats) -> DiscreteEffects:
        return DiscreteEffects(self.layout, *self._posterior(coefficients)[1:], self.grouping.codes[0])

    def _rough_draw(self, coefficients: Floats, random: np.random.Generator) -> list[Floats]:
        _, effects, shares = self._posterior(coefficients)
        chosen = (random.uniform(size=shares.shape[1]) > shares.cumsum(axis=0)).sum(axis=0)
        drawn = effects[np.minimum(chosen, len(effects) - 1), np.arange(shares.shape[1])]
        return [np.where(np.isnan(shares[0])[:, None], np.nan, drawn)]


class CoarseLikelihood(GroupedLikelihood):
    """The likelihood by a rule with so few nodes that its derivatives must allow for the nodes' moving.

    The nodes depend on the coefficients only through the slope and the curvature of the log-posterior at the mode. So
    a group's score gains its response to each of those, times that one's own derivative. The Hessian is from finite
    differences of this gradient.
    """

    def modes(self, coefficients: Floats) -> Modes:
        with self._lock:
            return exact_mode(partial(self.log_joint, coefficients), super().modes(coefficients))

    def values_and_scores(self, coefficients: Floats) -> tuple[Floats, Floats]:
        log_joint, size = partial(self.log_joint, coefficients), len(self.layout)
        with self._lock, np.errstate(all="ignore"):
            values, scores = super().values_and_scores(coefficients)
            modes = self.modes(coefficients)
            mode, spread, inverse = modes.places[0], modes.spreads[0], np.linalg.inv(modes.spreads[0])
            # Over these points, any change of the log-posterior is matched by one quadratic in the whitened effects.
            stencil = _STENCIL_WIDTH * difference_stencil(size)[0]
            to_quadratic = np.linalg.pinv(_monomials(stencil))[1:]

            def value_with(change: Floats) -> Floats:
                """Place the nodes as if this quadratic were added, and integrate the log-posterior as it is."""

                def changed(effects: Floats) -> Floats:
                    return log_joint(effects) + _monomials(np.einsum("gij,kgj->kgi", inverse, effects - mode)) @ change

                effects, log_weights = rule_around(*exact_mode(changed, modes), self.nodes, np)
                return np.asarray(np.logaddexp.reduce(log_joint(effects) + log_weights))

            changes = _CHANGE * np.eye(len(to_quadratic) + 1)[1:]
            responses = np.array([value_with(change) - value_with(-change) for change in changes]) / (2 * _CHANGE)
            effects = around(mode, spread, stencil)
            for of_batch, likelihood in self._weighted_batches(effects, to_quadratic.T @ responses):
                scores += (self._by_group(likelihood.scores(coefficients)) * of_batch).sum(axis=1)
        return values, scores

    def totals(self, coefficients: Floats, derivatives: bool = True, weights: Floats | None = None) -> Totals:
        weights = self.weights if weights is None else weights
        totals = super().totals(coefficients, derivatives, weights)
        if derivatives and np.isfinite(totals.value):
            scores = self.scores(coefficients)
            totals.gradient, information = scores @ weights, scores**2 @ weights / weights.sum()
            steps = _CHANGE * np.fmin(information**-0.5, 1 + np.abs(coefficients))
            sides = zip(coefficients + np.diag(steps), coefficients - np.diag(steps), strict=True)
            columns = [(self.scores(above) - self.scores(below)) @ weights for above, below in sides]
            # Beside a limit of the coefficients, a step may leave the model. The Hessian of fixed nodes must then do.
            if np.isfinite(columns).all():
                totals.half_hessian = np.array(columns) / (4 * steps[:, None])
        return totals


def _monomials(points: Floats) -> Floats:
    """Evaluate 1, each coordinate and each product of two, along the last axis."""
    one, other = np.triu_indices(points.shape[-1])
    return np.concatenate([np.ones_like(points[..., :1]), points, points[..., one] * points[..., other]], axis=-1)


class NormalLikelihood(GroupedLikelihood):
    """The likelihood of rows whose log-likelihoods are quadratic in the effects, as in a linear mixed model.

    One set of differences then gives each group's posterior, which is normal, and its likelihood in closed form.
    """

    def _posterior(self, coefficients: Floats) -> tuple[Floats, Floats, Floats]:
        groups, size = len(self.weights), len(self.layout)
        stencil, to_hessian = difference_stencil(size)
        points, log_weights = hermite_rule(self.nodes, size)
        with self._lock, np.errstate(all="ignore"):
            # Differences of a quadratic are exact over any width, and a wide one loses the fewest digits.
            logs = self.log_joint(coefficients, np.repeat(stencil[:, None], groups, axis=1))
            here, (above, below) = logs[0], logs[1:].reshape(2, -1, groups)
            precisions = ((2 * here - above - below).T @ to_hessian).reshape(groups, size, size)
            sizes, vectors = np.linalg.eigh(np.nan_to_num(precisions, posinf=0, neginf=0))
            spread = vectors / np.sqrt(sizes)[:, None] @ vectors.swapaxes(1, 2)
            whitened = spread @ (above - below)[:size].T[:, :, None] / 2
            values = here + ((whitened**2).sum(axis=(1, 2)) - np.log(sizes).sum(axis=1)) / 2
            # The logs' rounding error enters directly, and again through the precision, times the rise to the mode.
            magnitudes = np.abs(logs).max(axis=0) * np.maximum(1, (values - here) / sizes[:, 0])
        if not magnitudes.sum() < _MOST_CANCELLATION * (np.abs(values) + 1).sum() < math.inf:
            return super()._posterior(coefficients)
        shares = np.exp(log_weights - (points**2).sum(axis=1) / 2)
        return values, around((spread @ whitened)[:, :, 0], spread, points), np.repeat(shares[:, None], groups, axis=1)


def _clenshaw_curtis(intervals: int) -> tuple[Floats, Floats]:
    """Return the Clenshaw–Curtis nodes and weights on [0, 1]. The ends are nodes, so no jump beside one is missed."""
    nodes = -np.cos(np.pi * np.arange(intervals + 1) / intervals)
    integrals = np.eye(intervals + 1)[0]
    return (nodes + 1) / 2, np.linalg.solve(np.polynomial.legendre.legvander(nodes, intervals).T, integrals)


_NODES, _WEIGHTS = _clenshaw_curtis(16)
"""The rule in each panel. Every second node belongs to the rule with 8 intervals, so the check below costs nothing."""
_CHECK = _WEIGHTS - np.insert(_clenshaw_curtis(8)[1], range(1, 9), 0)
"""The weights that give the difference from the rule on every second node, which estimates a panel's error."""


class PanelLikelihood(GroupedLikelihood):
    """The likelihood over one effect, by Clenshaw–Curtis quadrature on adaptively halved panels.

    The posterior has near-jumps when the sd is huge and a group's rows all agree, and Gauss–Hermite nodes cannot follow
    those. Here each group's range is cut into panels, and the one with the largest error is halved in turn.
    """

    def terms(self, coefficients: Floats) -> tuple[Floats, Floats]:
        modes, spreads, _ = (values.reshape(len(values), -1) for values in self.modes(coefficients))
        every, reach = np.arange(modes.shape[1]), 9 + np.abs(modes).max(axis=0)
        inner = (modes + spreads * np.array([-9, -3, 0, 3, 9])[:, None, None]).reshape(-1, len(every))
        inner = np.sort(np.clip(inner, 1e-3 - reach, reach - 1e-3), axis=0)
        edges = np.vstack([-reach, inner, reach])
        starts, widths = edges[:-1], np.diff(edges, axis=0)

        def nodes_of(starts: Floats, widths: Floats) -> Floats:
            return np.asarray((starts[:, None] + widths[:, None] * _NODES[:, None]).reshape(-1, len(every), 1))

        def logs_in(starts: Floats, widths: Floats) -> Floats:
            logs = self.log_joint(coefficients, nodes_of(starts, widths)).reshape(len(starts), len(_NODES), -1)
            return np.asarray(logs + np.log(widths)[:, None])

        logs = logs_in(starts, widths)
        for _ in range(_MOST_HALVINGS):
            heights = np.exp(logs - logs.max(axis=(0, 1)))
            roughness = np.abs(_CHECK @ heights) / (_WEIGHTS @ heights).sum(axis=0)
            if not (roughness > _ROUGHNESS).any():
                break
            worst = np.nan_to_num(roughness).argmax(axis=0)
            start, half = starts[worst, every], widths[worst, every] / 2
            first, second = logs_in(np.stack([start, start + half]), np.stack([half, half]))
            widths[worst, every], logs[worst, :, every] = half, first.T
            starts, widths = np.vstack([starts, start + half]), np.vstack([widths, half])
            logs = np.concatenate([logs, second[None]])
        logs += np.log(_WEIGHTS / math.sqrt(2 * math.pi))[:, None]
        return nodes_of(starts, widths), logs.reshape(-1, len(every))


# Adaptive Gauss–Hermite quadrature over the effects of one grouping: how many nodes it has, and when it gets more.

_NODES_TO_TRY = {1: (15, 31, 63, 127), 2: (7, 11, 17, 25, 37), 3: (5, 7, 10, 15)}
"""By the number of effects, the nodes in each dimension that are tried in turn. Each step about doubles the work."""
_NODES_FOR_A_POSTERIOR = {1: 41, 2: 15, 3: 9}
"""Moments and averages weigh the posterior's tails more than its integral does, and so begin with more nodes."""
_NODES_FOR_ANY_DATA = {1: 63, 2: 17, 3: 9}
"""An exported module cannot add nodes as a fit does, so it has as many as nearly any data need."""
_NEGLIGIBLE_ERROR = {1: 1e-6, 2: 1e-5, 3: 1e-4}
"""The tolerated error in the log-likelihood, per square root of the groups. With more effects, a digit costs more."""
_MOST_CELLS = 100_000_000
"""The most rows × nodes. One Hessian then takes about a minute, and no more nodes are added."""
_MOST_GROUP_NODES = 40_000_000
"""The most groups × nodes × effects. All are held in memory, where a few arrays of this size take a gigabyte."""
_MOST_MODES_IN_JAX = 4
"""The JAX form's arrays have a fixed size, so it takes the largest few modes. The fast form takes all that it finds."""
_NEGLIGIBLE_MODES = 1e-8
"""What further modes may add to the log-likelihood and be ignored. No fit states a smaller error."""
_USUAL_NODES_IN_PANELS = 400
"""Panels are halved as each group needs, so this is only a guide to their cost."""


@dataclass(frozen=True)
class Quadrature(EffectsRule):
    """The adaptive Gauss–Hermite rule. Its error is estimated as the difference from the next finer rule.

    That rule also covers any further modes of the groups' posteriors. If they matter, so does the refined rule.
    """

    dimensions: int
    nodes: int
    is_fixed: bool = False
    """Whether the user has chosen the number of nodes."""
    modes: int = 1
    is_coarse: bool = False
    """Whether the user's nodes have proved too few for derivatives that hold them fixed."""

    @staticmethod
    def first(dimensions: int, asked: int | None) -> Quadrature:
        """Return the rule that a fit begins with. `asked` is the user's intpoints()."""
        return Quadrature(dimensions, asked or _NODES_TO_TRY[dimensions][0], is_fixed=bool(asked))

    def likelihood(
        self, by_row: RowLikelihood, grouping: Grouping, weights: Floats, repeats: Floats | None
    ) -> GroupedLikelihood:
        kind = CoarseLikelihood if self.is_coarse and self.modes == 1 else GroupedLikelihood
        return kind(by_row, grouping, weights, self.nodes, repeats, self.modes > 1)

    @property
    def points(self) -> int:
        return int(self.nodes**self.dimensions)

    @property
    def is_costly(self) -> bool:
        return self.dimensions > 1

    def for_any_data(self, is_concave: bool) -> EffectsRule:
        nodes = self.nodes if self.is_fixed else _NODES_FOR_ANY_DATA[self.dimensions]
        return replace(self, nodes=nodes, modes=1 if is_concave else _MOST_MODES_IN_JAX)

    def for_any_coefficients(self) -> EffectsRule:
        return self if self.is_fixed else replace(self, nodes=max(self.nodes, _NODES_FOR_ANY_DATA[self.dimensions]))

    def fits_in_memory(self, units: int) -> bool:
        return self.points * self.dimensions * units <= _MOST_GROUP_NODES

    def _finer(self) -> Quadrature:
        counts = _NODES_TO_TRY[self.dimensions]
        if self.dimensions > 1:
            return replace(self, nodes=next((count for count in counts if count > self.nodes), self.nodes + 5))
        if self.nodes < counts[-1]:
            return replace(self, nodes=2 * self.nodes + 1)
        return Panels(1, self.nodes, self.is_fixed, self.modes)

    def error(self, likelihood: IntegratedLikelihood, scaled: Floats) -> RuleError:
        assert isinstance(likelihood, GroupedLikelihood)
        missed = likelihood.of_further_modes(scaled)
        rule = replace(self._finer(), modes=_MOST_MODES_IN_JAX) if missed > _NEGLIGIBLE_MODES else self._finer()
        finer = rule.likelihood(likelihood.by_row, likelihood.grouping, likelihood.weights, likelihood.row_repeats)
        with np.errstate(all="ignore"):
            change = float(likelihood.weights @ (finer.values(scaled) - likelihood.values(scaled)))
        return RuleError(change, of_further_modes=missed)

    def refined(self, error_of: Callable[[EffectsRule], RuleError], size: DataSize) -> EffectsRule:
        finer, error, allowed = self._finer(), error_of(self), _NEGLIGIBLE_ERROR[self.dimensions] * size.weight**0.5
        if error.of_further_modes > allowed / 2:
            return replace(self, modes=_MOST_MODES_IN_JAX).refined(error_of, size)
        is_affordable = finer.points * size.rows < _MOST_CELLS and finer.fits_in_memory(size.units)
        if self.is_fixed or finer == self or not is_affordable or finer.nodes > _NODES_TO_TRY[self.dimensions][-1]:
            is_coarse = self.is_coarse or (self.is_fixed and self.modes == 1 and abs(error.loglik) > HARMFUL_ERROR)
            return replace(self, is_coarse=is_coarse)
        return finer.refined(error_of, size) if abs(error.loglik) > allowed else self

    def cheaper(self) -> EffectsRule | None:
        return Laplace(is_by_choice=True) if self.modes == 1 else None

    def for_the_posterior(self, size: DataSize) -> EffectsRule:
        rule = replace(
            self, nodes=max(self.nodes, _NODES_FOR_A_POSTERIOR[self.dimensions]), is_fixed=False, is_coarse=False
        )
        return rule if rule.fits_in_memory(size.units) else self

    @property
    def _name(self) -> str:
        return f"{' × '.join([str(self.nodes)] * self.dimensions)} nodes"

    def statement(self, error: RuleError) -> str:
        name = self._name + (" around each of a group's modes" if self.modes > 1 else "")
        return f"By quadrature with {name}, the log-likelihood is good to about {max(abs(error.loglik), 1e-8):.1g}."

    def advice(self, error: float) -> str:
        return f"The log-likelihood moves by {error:.2g} with more than the {self._name}. Raise intpoints()."


@dataclass(frozen=True)
class Panels(Quadrature):
    """The rule of adaptive panels, the last resort for one effect. It controls its own error around the modes."""

    holds_for_any_sd = True

    def likelihood(
        self, by_row: RowLikelihood, grouping: Grouping, weights: Floats, repeats: Floats | None
    ) -> GroupedLikelihood:
        return PanelLikelihood(by_row, grouping, weights, self.nodes, repeats, self.modes > 1)

    @property
    def points(self) -> int:
        return _USUAL_NODES_IN_PANELS

    @property
    def _name(self) -> str:
        return "adaptive panels"


@dataclass(frozen=True)
class NormalQuadrature(Quadrature):
    """The rule for effects whose posterior is known to be normal. Its check does not assume that."""

    nodes: int = 3
    """The Hessian needs the posterior's moments up to the fourth, and three nodes give those exactly."""

    def likelihood(
        self, by_row: RowLikelihood, grouping: Grouping, weights: Floats, repeats: Floats | None
    ) -> GroupedLikelihood:
        return NormalLikelihood(by_row, grouping, weights, self.nodes, repeats)

    def _finer(self) -> Quadrature:
        return Quadrature.first(self.dimensions, None)

    def cheaper(self) -> None:
        """So few nodes give an exact Hessian for less than Laplace's approximation gives a gradient."""

    def for_any_coefficients(self) -> EffectsRule:
        return self

    def for_any_rows(self) -> EffectsRule:
        return Quadrature(self.dimensions, self.nodes)
