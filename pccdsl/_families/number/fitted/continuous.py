"""The distribution of a continuous outcome, computed from F alone, with its quantiles by root finding.

Quantiles are roots of the log-odds of F. The mean is the median, plus the area under the upper tail, less that under
the lower one. `areas_under` finds these areas by adaptive Gauss–Lobatto quadrature.
"""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
import scipy

from pccdsl._arrays import Flags, Floats, Indices
from pccdsl._expand.algebra import name_of
from pccdsl._expand.integrals import has_moving_break
from pccdsl._expand.substitution import Dependence
from pccdsl._expand.symbols import distinct_parts
from pccdsl._families.number.fitted.arguments import Law, Settings, add_terms, pieces_of_a_sum, zero_partials
from pccdsl._families.number.fitted.distribution import Distribution, LogOdds, Mixture, log_between
from pccdsl._likelihood.formulas.formula import Formula
from pccdsl._lower.numerics.quadrature import PANEL_CHECK, PANEL_NODES, PANEL_WEIGHTS
from pccdsl._results.derivatives import Partials, products_in_pairs
from pccdsl._roots import solve_rising

_DISTANCES_TRIED = [
    sign * 2.0 ** (power * direction) for power in range(60) for direction in (1, -1) for sign in (1, -1)
]
"""The offsets, in units of the data's spread, at which a valid F is sought: ±1, ±2, ±1/2, ±4, ±1/4, and so on."""
_BISECTIONS = 48
"""This many halvings place an end of the support within 4e-15 of the distance searched."""
_END_SOUGHT_WITHIN = 100
"""An end of the support is sought within this many times the distance from the median to a quartile."""
_STEP_OF_A_CORNER = 1e-3
"""The share of its interquartile range by which a distribution is moved, to see what a corner of F adds to a second
derivative of the mean. The error is near its square, and a smaller step would magnify that of the quadrature.
"""
OfMovedRows = Callable[["ContinuousDistribution", Indices], Partials]
"""A mean with its first derivatives, from the distribution of some rows with moved arguments, and their numbers."""


class ContinuousDistribution(Distribution):
    """The distribution of a continuous outcome in each row.

    The support is found from the formula. It runs outward from an anchor, a value of y at which F is valid, for as long
    as F stays valid and rises. `typical` has a central value of the outcome, and then a lower and a higher one.

    The law's formulas are the log-odds where F rises, the log-odds anywhere, the log-density, and the last two again
    with y as an argument.
    """

    step, most_rows = 0.0, 8192

    def __init__(self, law: Law, settings: Settings) -> None:
        super().__init__(law, settings)
        self._if_rising, self._plain, self._log_density, self._plain_with_y, self._log_density_with_y = law.formulas
        self.typical = law.expansion.typical or (1.0, 0.5, 1.5)
        self.spread = (self.typical[2] - self.typical[1]) or abs(self.typical[0]) or 1.0

    def as_written(self, row: Indices, y: Floats) -> Floats:
        """Evaluate the log-odds without regard to the support. They are NaN where F is outside [0, 1], or falls."""
        return self.settings.partials(self._if_rising, row, y).value

    @cached_property
    def _anchors(self) -> tuple[Floats, Floats]:
        """For each row, a value of y at which F is valid, and the log-odds there: NaN if none is found."""
        anchors, log_odds = np.full((2, self.settings.count), np.nan)
        others = [origin + self.spread * distance for distance in _DISTANCES_TRIED for origin in (self.typical[0], 0)]
        for y in (*self.typical, *others):
            if not len(row := np.flatnonzero(np.isnan(log_odds))):
                break
            if self.support[0] <= y <= self.support[1]:
                anchors[row], log_odds[row] = y, self.as_written(row, np.full(len(row), y))
        return anchors, log_odds

    @property
    def is_valid(self) -> Flags:
        return ~np.isnan(self._anchors[1])

    def log_odds(self, row: Indices, y: Floats) -> Floats:
        """Evaluate the log-odds, with −∞ below the support and +∞ above it. They are NaN in a row without an anchor."""
        anchors, at_anchors = (values[row] for values in self._anchors)
        is_inside = np.isfinite(y) & (y >= self.support[0]) & (y <= self.support[1])
        if is_inside.all():
            values = self.as_written(row, y).copy()
        else:
            values = np.full(len(row), np.nan)
            values[is_inside] = self.as_written(row[is_inside], y[is_inside])
        # At an end of the support the density may be 0/0, though F is clear and has a mass. It then rises just inside.
        if len(lacking := np.flatnonzero(np.isnan(values) & is_inside & ~np.isnan(at_anchors))):
            beside = self.as_written(row[lacking], _beside(y[lacking], np.sign(anchors - y)[lacking]))
            ends = lacking[np.isfinite(beside) | np.isin(y[lacking], self.support)]
            values[ends] = self.settings.partials(self._plain, row[ends], y[ends]).value
        is_beyond = np.isnan(values) | (np.isinf(values) & np.isfinite(at_anchors))
        return np.where(np.isnan(at_anchors) | np.isnan(y), np.nan, np.where(is_beyond, (y - anchors) * np.inf, values))

    def tails(self, row: Indices, y: Floats) -> Floats:
        log_odds = self.log_odds(row, y)
        return np.asarray(1 / (1 + np.exp([-log_odds, log_odds])))

    def _add_cdf(
        self, sums: Partials, formula: Formula, owner: Indices, row: Indices, y: Floats, weights: Floats
    ) -> None:
        """Add the derivatives of F at pairs of a row and a value, times their weights, to those of their owners."""
        for piece in pieces_of_a_sum(formula, len(row)):
            odds = self.settings.partials(formula, row[piece], y[piece], 1 if sums.second is None else 2)
            below, above = scipy.special.expit([odds.value, -odds.value])
            if sums.second is not None:
                second = (above - below) * products_in_pairs(odds.first, odds.first)
                odds = odds._replace(second=second if odds.second is None else second + odds.second)
            add_terms(sums, owner[piece], weights[piece] * below * above, odds)

    def cdf(self, row: Indices, y: Floats, order: int, in_y: bool) -> Partials:
        formula = self._plain_with_y if in_y else self._plain
        log_odds = np.where(self.log_odds(row, _beside(y, 1)) == np.inf, np.inf, self.log_odds(row, y))
        sums, inside = zero_partials(formula, len(y), order), np.flatnonzero(np.isfinite(log_odds))
        self._add_cdf(sums, formula, inside, row[inside], y[inside], np.ones(len(inside)))
        return sums._replace(value=scipy.special.expit(log_odds))

    def density(self, row: Indices, y: Floats, order: int, in_y: bool) -> Partials:
        formula, log_odds = self._log_density_with_y if in_y else self._log_density, self.log_odds(row, y)
        # At an end of the support the log-odds are infinite, and yet there may be a density.
        at_an_end = np.isinf(self.as_written(row, np.where(np.isfinite(y), y, 0))) & np.isfinite(y)
        inside = np.flatnonzero(np.isfinite(log_odds) | (at_an_end & (y >= self.support[0]) & (y <= self.support[1])))
        sums, logs = (
            zero_partials(formula, len(y), order),
            self.settings.partials(formula, row[inside], y[inside], order),
        )
        if order == 2:
            second = products_in_pairs(logs.first, logs.first)
            logs = logs._replace(second=second if logs.second is None else second + logs.second)
        sums.value[inside] = np.exp(logs.value)
        if order:
            add_terms(sums, inside, sums.value[inside], logs)
        sums.value[np.isnan(log_odds)] = np.nan
        return sums

    def has_density(self, row: Indices, y: Floats) -> Flags:
        logs = self.settings.partials(self._log_density, row, y).value
        return np.asarray(np.isfinite(self.log_odds(row, y)) & (np.exp(logs) > 0))

    def solve(self, log_odds: LogOdds, unit: Indices, targets: Floats, tolerance: float, row: Indices) -> Floats:
        roots = solve_rising(log_odds, unit, targets, self._anchors[0][row], self.spread, tolerance)
        # A mass at the top is found one bit above its place. Without a stated end, that place is the rounder number.
        if len(top := np.flatnonzero(np.isfinite(roots) & (log_odds(unit, roots) == np.inf))):
            before, kind = np.unique(np.nextafter(roots[top], -np.inf), return_inverse=True)
            is_round = np.array([float(f"{value:.14g}") == value for value in before])
            roots[top] = np.where(is_round[kind], before[kind], roots[top])
        return np.clip(roots, *self.support)

    def means(self, lower: Floats, upper: Floats) -> Floats:
        return self._integrated(lower, upper)[0]

    def means_with_derivatives(self, order: int) -> Partials:
        count = self.settings.count
        means, quartiles, areas = self._integrated(np.full(count, -np.inf), np.full(count, np.inf))
        row, side = areas.owner % count, np.where(areas.owner < count, -1, 1)
        sums = zero_partials(self._plain, count, order)._replace(value=means)
        self._add_cdf(sums, self._plain, row, row, quartiles[1, row] + side * areas.distances, -areas.weights)
        self._allow_for_corners(sums, quartiles, lambda moved, _: moved.means_with_derivatives(1))
        return sums

    def partial_means(self, lower: Floats, upper: Floats, order: int) -> tuple[Partials, Partials]:
        """Differentiate c P + ∫ [F(upper) − F] above c − ∫ [F − F(lower)] below c, with the median c held fixed."""
        count, every = self.settings.count, self.all_rows
        # A mass at the top of the support lies just above it, so an end there is moved beyond.
        lower, upper = (np.where(self.log_odds(every, _beside(y, 1)) == np.inf, np.inf, y) for y in (lower, upper))
        means, quartiles, areas = self._integrated(lower, upper)
        at_ends = self.ends(every, lower, upper)
        shares = np.exp(log_between(*at_ends))
        sums = zero_partials(self._plain, count, order)._replace(value=np.where(shares == 0, 0, shares * means))
        totals = zero_partials(self._plain, count, order)._replace(value=shares)
        row, side = areas.owner % count, np.where(areas.owner < count, -1, 1)
        self._add_cdf(sums, self._plain, row, row, quartiles[1, row] + side * areas.distances, -areas.weights)
        lengths = np.bincount(areas.owner, areas.weights, 2 * count).reshape(2, count)
        for sign, end, log_odds, length in zip((-1.0, 1.0), (lower, upper), at_ends, lengths, strict=True):
            row = np.flatnonzero(np.isfinite(log_odds) & (shares > 0))
            self._add_cdf(sums, self._plain, row, row, end[row], (length + sign * quartiles[1])[row])
            self._add_cdf(totals, self._plain, row, row, end[row], np.full(len(row), sign))
        self._allow_for_corners(sums, quartiles, lambda moved, row: moved.partial_means(lower[row], upper[row], 1)[0])
        return sums, totals

    def _allow_for_corners(self, sums: Partials, quartiles: Floats, compute: OfMovedRows) -> None:
        """Replace the second derivatives of a mean by differences, in the rows where the exact ones would be wrong."""
        if sums.second is None:
            return
        if len(row := np.flatnonzero(self._may_have_a_moving_corner(quartiles) & np.isfinite(quartiles[1]))):
            sums.second[:, row] = self._second_by_differences(row, quartiles[:, row], sums.first[:, row], compute)

    def _may_have_a_moving_corner(self, quartiles: Floats) -> Flags:
        """Flag the rows in which F may have a corner whose place depends on the arguments.

        The area under the second derivatives of F lacks what such a corner adds to those of the mean.
        """
        expansion = self.law.expansion
        holds_y = Dependence(expansion.y)
        if expansion.integrated and any(
            has_moving_break(part) for part in distinct_parts([expansion.integrated.above])
        ):
            return np.ones(self.settings.count, bool)
        for part in filter(holds_y, distinct_parts([expansion.written])):
            deciding = {"cond": part.args[:1], "min": part.args, "max": part.args, "abs": part.args}.get(
                name_of(part), ()
            )
            symbols = {symbol for each in deciding for symbol in expansion.symbols.symbols_in(each)}
            if expansion.y in symbols and len(symbols) > 1:
                return np.ones(self.settings.count, bool)
        has_end = np.zeros(self.settings.count, bool)
        for side, stated in zip((-1, 1), self.support, strict=True):
            step = side * (quartiles[2] - quartiles[0])
            end = quartiles[1] + side * self._reach(self.all_rows, quartiles[1], step)
            # A tail that only underflows ends too, but its log-odds are then far out.
            is_abrupt = np.abs(self.log_odds(self.all_rows, end - 1e-3 * step)) < 30
            has_end |= is_abrupt & np.isfinite(end) & (np.minimum(abs(end), abs(end - stated)) > 1e-9 * abs(step))
        return has_end

    def _second_by_differences(self, row: Indices, quartiles: Floats, first: Floats, compute: OfMovedRows) -> Floats:
        """Difference the exact first derivatives of the mean in each argument, in steps that move F a little."""
        at = self.cdf(np.tile(row, 3), quartiles.ravel(), 1, in_y=False)
        width = np.where(quartiles[2] > quartiles[0], quartiles[2] - quartiles[0], self.spread)
        rates = np.fmax(np.abs(at.first).reshape(len(first), 3, -1).max(axis=1), np.abs(first) / width)
        settings, second = self.settings.take(row), []
        for number, steps in zip(at.of, _STEP_OF_A_CORNER / np.where(rates > 0, rates, 1), strict=True):
            steps = np.minimum(steps, _STEP_OF_A_CORNER * np.maximum(np.abs(settings.values[number]), width + 1))
            moves = np.outer(np.arange(len(settings.values)) == number, steps)
            sides = (replace(settings, values=settings.values + sign * moves) for sign in (1, -1))
            above, below = (compute(ContinuousDistribution(self.law, side), row).first for side in sides)
            second.append((above - below) / (2 * steps))
        return np.array(second)[np.triu_indices(len(second))]

    def _integrated(self, lower: Floats, upper: Floats) -> tuple[Floats, Floats, Areas]:
        """Compute each row's mean and quartiles between these ends, and the areas: all lower tails, then upper."""
        each_row = Mixture(self, np.ones((1, self.settings.count)))
        low, median, high = (each_row.quantiles_between(lower, upper, level) for level in (0.25, 0.5, 0.75))
        row, side = np.tile(self.all_rows, 2), np.repeat([-1.0, 1.0], self.settings.count)
        at_lower, at_upper = self.ends(self.all_rows, lower, upper)
        log_total = log_between(at_lower, at_upper)

        def tail(owner: Indices, distances: Floats) -> Floats:
            own, is_upper = row[owner], side[owner] > 0
            here = self.log_odds(own, median[own] + side[owner] * distances)
            logs = log_between(np.where(is_upper, here, at_lower[own]), np.where(is_upper, at_upper[own], here))
            return np.exp(logs - log_total[own])

        # Where a quarter of the probability lies on one point, the data's spread must serve.
        scale = np.concatenate([median - low, high - median])
        scale = np.where(
            np.isfinite(high - low)[row] & (lower < upper)[row], np.where(scale > 0, scale, self.spread), 0
        )
        limits = np.concatenate([np.maximum(lower, self.support[0]), np.minimum(upper, self.support[1])])
        reach = np.minimum(side * (limits - median[row]), self._reach(row, median[row], side * scale))
        areas = areas_under(tail, scale, reach)
        below, above = areas.values.reshape(2, -1)
        return (
            np.where(np.isfinite(high - low), median - below + above, high + low),
            np.array([low, median, high]),
            areas,
        )

    def _reach(self, row: Indices, origin: Floats, step: Floats) -> Floats:
        """Find how far the support extends from `origin` in the direction of `step`. It is infinite unless nearby."""
        reach, far = np.full(len(row), np.inf), origin + _END_SOUGHT_WITHIN * step
        ends = np.flatnonzero(np.isinf(self.log_odds(row, far)) & (step != 0))
        # Most supports that end do so at 0, which saves the search.
        is_zero = (origin * far < 0)[ends] & np.isinf(self.log_odds(row[ends], 0.0 * origin[ends]))
        is_zero &= np.isfinite(self.log_odds(row[ends], 1e-12 * origin[ends]))
        reach[ends[is_zero]], ends = np.abs(origin[ends[is_zero]]), ends[~is_zero]
        inside, outside = origin[ends], far[ends]
        for _ in range(_BISECTIONS if len(ends) else 0):
            middle = (inside + outside) / 2
            is_inside = np.isfinite(self.log_odds(row[ends], middle))
            inside, outside = np.where(is_inside, middle, inside), np.where(is_inside, outside, middle)
        reach[ends] = np.abs(inside - origin[ends])
        return reach


def _beside(y: Floats, side: Floats | float) -> Floats:
    """Return the next number on one side of y. XLA takes the very smallest numbers for 0, so those are skipped."""
    return np.asarray(y + side * np.fmax(np.spacing(np.abs(y)), 1e-300))


_EDGES = np.array([0.0, 1.2, 2.6, 5.0, 10.0, 18.0, 30.0, 50.0, 90.0, 160.0, 280.0, 450.0])
"""The edges of the panels before any halving, in the variable of integration. They widen as the integrand decays."""
_DIVERGENCE_TEST_FROM = 160.0
"""An integral is taken to diverge if its integrand does not fall across a panel that ends here or later."""
_PANEL_TOLERANCE = 2e-9
"""A panel is halved if its last two Legendre coefficients exceed this share of the area.

For a smooth integrand, the error is near the square of this.
"""
_MOST_PANELS = 400
"""An area that needs more panels is given up as NaN, which bounds the work on an irregular tail."""
_NEGLIGIBLE_HEIGHT = 1e-14
"""No further panel is added once the integrand is below this share of the area, which is near rounding error."""
_LARGE_HEIGHT = 1e-9
"""An integrand that is still above this share of the area at the last edge leaves the area unknown."""
_NOT_FALLING = 0.999
"""An integrand that keeps this share of its height across a panel is not falling. It is below 1 for rounding error."""
_LOST_FROM, _LOST_HEIGHT = _EDGES[5], 1e-8
"""In a panel from this edge on, an endless tail that drops to 0 from this share of the area has run out of digits.

The edge is some 7e7 scales out. Nearer in, such a drop is taken for a light tail.
"""


@dataclass(frozen=True)
class Areas:
    """The areas under some tails, with the quadrature nodes from which their gradients are computed.

    `values[i]` is Σ `weights` × tail(`distances`) over the nodes whose `owner` is i. It is infinite if the integral
    diverges, and NaN if it may.
    """

    values: Floats
    owner: Indices
    distances: Floats
    weights: Floats


def areas_under(tail: Callable[[Indices, Floats], Floats], scale: Floats, reach: Floats) -> Areas:
    """Integrate falling tails, ∫ P(beyond d) dd, by adaptive quadrature. `tail` takes the tails' numbers and distances.

    Each tail falls to about a half within its `scale`, and is 0 beyond its `reach`, which may be infinite.

    The variable of integration grows like ln d, and like −ln(reach − d) toward an end of the support. So a power of d
    there, or a heavy tail, becomes an exponential. Panels are added until the integrand is negligible, and are halved
    where the rule is not accurate.
    """
    totals = np.zeros(len(scale))
    used = np.zeros(len(scale))
    ratio = scale / reach
    # `owner`, `start` and `end` have an entry for each open panel: the number of its tail, and its edges.
    owner = np.flatnonzero((reach > 0) & (scale > 0))
    start, end = np.zeros(len(owner)), np.full(len(owner), _EDGES[1])
    is_outermost = np.ones(len(owner), bool)
    nodes = [(owner[:0], start[:0], start[:0])]
    while len(owner):
        # Integrate each open panel, and keep those on which the rule is accurate.
        half = (end - start)[:, None] / 2
        growth = np.exp(start[:, None] + half * (1 + PANEL_NODES))
        damping = 1 + ratio[owner, None] * growth
        distances = scale[owner, None] * (growth - 1) / damping
        slopes = (scale * (1 + ratio))[owner, None] * growth / damping**2
        cells = np.repeat(owner, len(PANEL_NODES))
        heights = tail(cells, distances.ravel()).reshape(growth.shape) * slopes
        sums = half[:, 0] * (heights @ PANEL_WEIGHTS)
        size = np.maximum(np.maximum(scale, totals)[owner], sums)
        is_rough = half[:, 0] * np.abs(heights @ PANEL_CHECK).sum(axis=1) > _PANEL_TOLERANCE * size
        kept = np.repeat(~is_rough, len(PANEL_NODES))
        nodes.append((cells[kept], distances.ravel()[kept], (half * slopes * PANEL_WEIGHTS).ravel()[kept]))
        totals += np.bincount(owner[~is_rough], sums[~is_rough], len(totals))
        used += np.bincount(owner, minlength=len(totals))
        # Decide which tails need a further panel, and which diverge or cannot be computed.
        goes_on = is_outermost & (heights[:, -1] > _NEGLIGIBLE_HEIGHT * size)
        is_large = goes_on & (heights[:, -1] > _LARGE_HEIGHT * size)
        totals[owner[is_large & (end == _EDGES[-1])]] = np.nan
        is_level = heights[:, -1] > _NOT_FALLING * heights[:, 0]
        totals[owner[is_large & is_level & (end >= _DIVERGENCE_TEST_FROM)]] = np.inf
        drops_to_zero = (heights[:, -1] == 0) & (heights[:, 0] > _LOST_HEIGHT * size)
        is_lost = (start >= _LOST_FROM) & drops_to_zero & np.isinf(reach[owner])
        totals[owner[is_lost | (used[owner] > _MOST_PANELS)]] = np.nan
        # The next round has both halves of each rough panel, and the further panels.
        is_rough, goes_on = (flags & np.isfinite(totals[owner]) for flags in (is_rough, goes_on & (end < _EDGES[-1])))
        middle, further = ((start + end) / 2)[is_rough], _EDGES[np.searchsorted(_EDGES, end[goes_on]) + 1]
        owner = np.concatenate([owner[is_rough], owner[is_rough], owner[goes_on]])
        start = np.concatenate([start[is_rough], middle, end[goes_on]])
        end = np.concatenate([middle, end[is_rough], further])
        is_outermost = np.arange(len(owner)) >= 2 * len(middle)
    return Areas(totals, *map(np.concatenate, zip(*nodes, strict=True)))
