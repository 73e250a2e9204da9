"""Coordinates in which a response's thresholds, or the linear coefficients of its mean, follow its other parameters.

With the mean x^b, every change of b must be matched by the thresholds, to within the sd. As b falls toward 0 that is a
curved valley which narrows without end, and a search is slow in it. So the optimiser is not given such a coefficient
itself, but the standardised limit (τ − mean)/sd at a typical row, its anchor. In that coordinate the valley is
straight, as with Ross's (1990) stable parameters.
"""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy.linalg import qr

from pccdsl._arrays import Floats, Indices
from pccdsl._data.design import as_array
from pccdsl._expand.structure import degree
from pccdsl._families.probit.likelihood import ProbitLikelihood
from pccdsl._families.probit.structure import ProbitStructure
from pccdsl._likelihood.coordinates.constraints import Transform
from pccdsl._lower import kernel
from pccdsl._lower.program import Program

_MOST_ANCHORS = 12
"""A response that needs more keeps its plain coordinates, since each anchor adds to the cost of every step."""
LARGEST = 1e120
"""Beyond this, a coefficient's variance would overflow."""
_CANDIDATE_ROWS = 2000
"""Anchors are chosen from an even sample of at least so many rows, which bounds the cost of the choice."""


@dataclass(frozen=True)
class Anchors:
    """One response's standardised limit at a few rows."""

    program: Program
    predictors: Floats
    """Slots × anchors × coefficients: each argument of the limit as a linear function of the scaled coefficients."""
    other_arguments: Floats
    """The limit's constants and inputs, as arguments × anchors."""
    moves: Floats
    """Anchors × coefficients: directions in which the limit is linear."""
    coordinates: Indices
    """The unconstrained numbers that the limits stand in for."""

    def jets(self, scaled: Floats) -> kernel.Jets:
        return kernel.evaluate(self.program, np.vstack([self.predictors @ scaled, self.other_arguments]), 2)

    def gradients(self, jets: kernel.Jets) -> Floats:
        """Differentiate the limits in the scaled coefficients, as anchors × coefficients."""
        return np.asarray(np.einsum("sa,sac->ac", jets.first, self.predictors))

    def curvature(self, jets: kernel.Jets, weights: Floats) -> Floats:
        """Sum the limits' Hessians with these weights, as coefficients × coefficients."""
        slots, count = len(self.predictors), self.predictors.shape[2]
        second = np.zeros((slots, slots, len(weights)))
        for number, (s, t) in enumerate(kernel.slot_pairs(slots) if jets.second is not None else ()):
            second[s, t] = second[t, s] = jets.second[number] * weights  # type: ignore[index]
        through = np.einsum("sta,tac->sac", second, self.predictors)
        return np.asarray(self.predictors.reshape(-1, count).T @ through.reshape(-1, count))


class Anchored(Transform):
    """A transform in which the limits at the anchors replace some coordinates of the `plain` one.

    It is for the optimiser alone: it works in NumPy, and has no `log_jacobian` of its own.
    """

    def __init__(self, plain: Transform, anchors: Sequence[Anchors]) -> None:
        super().__init__(plain.count, plain.constraints, plain.held, plain.units)
        self.plain, self.anchors = plain, list(anchors)
        self.coordinates = np.concatenate([response.coordinates for response in anchors])
        self._last: tuple[bytes, Floats] = b"", np.zeros(0)
        self._last_jets: tuple[bytes, list[tuple[Anchors, kernel.Jets]]] = b"", []

    def with_constraints(self, constraints: Sequence[Any]) -> Anchored:
        return Anchored(self.plain.with_constraints(constraints), self.anchors)

    def constrain(self, u: Floats, xp: Any = np) -> Floats:
        """Map the plain coordinates, and then solve for the linear moves that give the limits their values in `u`."""
        key, scaled = self._last
        if key != u.tobytes():
            at_origin = u.copy()
            at_origin[self.coordinates] = 0
            scaled = self.plain.constrain(at_origin)
            for response in self.anchors:
                jets = response.jets(scaled)
                slopes = response.gradients(jets) @ response.moves.T
                scaled = scaled + _solved(slopes, u[response.coordinates] - jets.value) @ response.moves
            if np.abs(scaled).max() > LARGEST:
                scaled = scaled * np.nan
            self._last = u.tobytes(), scaled
        return scaled.copy()

    def unconstrain(self, theta: Floats, xp: Any = np) -> Floats:
        u: Floats = self.plain.unconstrain(theta)
        u[self.coordinates] = self.limits(theta)
        return u

    def limits(self, scaled: Floats) -> Floats:
        return np.concatenate([response.jets(scaled).value for response in self.anchors])

    def _jets(self, u: Floats) -> list[tuple[Anchors, kernel.Jets]]:
        key, jets = self._last_jets
        if key != u.tobytes():
            scaled = self.constrain(u)
            jets = [(response, response.jets(scaled)) for response in self.anchors]
            self._last_jets = u.tobytes(), jets
        return jets

    def rounding_error(self, u: Floats) -> float:
        """Estimate the greatest rounding error of a limit.

        As b falls to 0, τ and x^b agree in ever more digits, and the sd that divides their difference vanishes.
        """
        sizes = np.abs(self.constrain(u))
        terms = [np.abs(response.gradients(jets)) @ sizes for response, jets in self._jets(u)]
        return float(np.finfo(float).eps * np.concatenate(terms).max())

    def derivatives(self, u: Floats, gradient: Floats) -> tuple[Floats, Floats]:
        """Differentiate by the implicit function theorem, from the map that takes the plain coordinates to these."""
        evaluated, at_origin = self._jets(u), u.copy()
        at_origin[self.coordinates] = 0
        of_limits = np.vstack([response.gradients(jets) for response, jets in evaluated])
        moves = np.vstack([response.moves for response in self.anchors])
        by_limit = moves.T @ _solved(of_limits @ moves.T, np.eye(len(moves)))
        in_limits = gradient @ by_limit
        jacobian, curvature = self.plain.derivatives(at_origin, gradient - in_limits @ of_limits)
        jacobian = jacobian - by_limit @ (of_limits @ jacobian)
        jacobian[:, self.coordinates] = by_limit
        curvature[self.coordinates] = curvature[:, self.coordinates] = 0
        if in_limits.any():
            ends = np.cumsum([len(response.moves) for response in self.anchors[:-1]], dtype=int)
            of_anchors = np.zeros((self.count, self.count))
            for (response, jets), weights in zip(evaluated, np.split(in_limits, ends), strict=True):
                of_anchors += response.curvature(jets, weights)
            curvature -= jacobian.T @ of_anchors @ jacobian
        return jacobian, curvature


def _solved(matrix: Floats, right: Floats) -> Floats:
    """Solve a linear system, with NaN if it is singular."""
    try:
        return np.asarray(np.linalg.solve(matrix, right), dtype=float)
    except np.linalg.LinAlgError:
        return right * np.nan


def anchored(transform: Transform, likelihood: ProbitLikelihood, scaled: Floats) -> Transform:
    """Choose anchors at these coefficients, for each response whose mean is not linear in its parameters."""
    plain = transform.plain if isinstance(transform, Anchored) else transform
    with np.errstate(all="ignore"):
        by_response = [_anchors_of(number, plain, likelihood, scaled) for number in range(len(likelihood.responses))]
    anchors = [anchor for anchor in by_response if anchor is not None]
    return Anchored(plain, anchors) if anchors else plain


def _linear_moves(model: ProbitStructure, number: int, plain: Transform) -> Iterator[tuple[Floats, int]]:
    """Yield the directions in which a response's limit is linear, with their coordinates; none if its whole mean is."""
    response, symbols = model.expansion.responses[number], model.expansion.symbols
    in_mean = symbols.symbols_in(response.mean) & symbols.equations.keys()
    if degree(response.mean, in_mean, symbols) < 2:
        return
    identity = np.eye(plain.count)
    linear: set[Any] = set()
    for constraint, part in plain.parts:
        blocks = (candidate for candidate in model.coefficients.blocks if candidate.offset == constraint.positions[0])
        if any(block.parameter.is_thresholds and block.parameter.owner == response.name for block in blocks):
            yield identity[constraint.positions].sum(axis=0), part.start
    for symbol in sorted(in_mean - symbols.symbols_in(response.sd), key=symbols.equations.__getitem__):
        parameter, element = symbols.equations[symbol]
        block = model.coefficients.blocks[parameter]
        positions = [position for position in block.positions[element] if position in plain.free]
        if block.parameter.owner and positions and degree(response.mean, linear | {symbol}, symbols) == 1:
            linear.add(symbol)
            yield from ((identity[position], int(np.searchsorted(plain.free, position))) for position in positions)


def _anchors_of(number: int, plain: Transform, likelihood: ProbitLikelihood, scaled: Floats) -> Anchors | None:
    """Choose a response's anchors, one row for each linear move, by a pivoted QR decomposition of the rows' slopes.

    The result is None if the response needs none or too many, or if no rows determine the moves.
    """
    model, (lowest, highest) = likelihood.model, likelihood.responses[number]
    linear = list(_linear_moves(model, number, plain))
    if not 0 < len(linear) <= _MOST_ANCHORS:
        return None
    formula, seen = model.formulas[number].limit, np.flatnonzero(~np.isnan(lowest))
    template, seen = formula.template, seen[:: max(1, len(seen) // _CANDIDATE_ROWS)]
    # The first threshold with people on both sides; the others are measured from it.
    member = min(int(highest[seen].min()), len(template.members) - 1) if model.is_ordinal[number] else 0
    rows = likelihood.rows.take(seen)
    predictors = np.zeros((len(template.parameters), rows.count, plain.count))
    for slot, (parameter, elements) in enumerate(zip(template.parameters, template.elements, strict=True)):
        design = rows.designs[parameter]
        positions = model.coefficients.blocks[parameter].positions[elements[member]]
        predictors[slot][:, positions] = 1 if design is None else as_array(design).T
    other_arguments = np.array(
        [np.full(rows.count, values[member]) for values in template.constants]
        + [lowest[seen] if key.reading == "response" else rows.inputs[key] for key in template.inputs]
    ).reshape(-1, rows.count)
    moves, coordinates = (np.array(column) for column in zip(*linear, strict=True))
    everywhere = Anchors(formula.program, predictors, other_arguments, moves, coordinates)
    jets = everywhere.jets(scaled)
    # A row near the limit, and none at which a parameter has no effect, as a power has none at age 0.
    effects = np.count_nonzero(jets.first, axis=0)
    is_usable = np.isfinite(jets.value + jets.first.sum(axis=0))
    is_usable &= effects >= np.median(effects[is_usable]) if is_usable.any() else False
    slopes = (everywhere.gradients(jets) @ moves.T)[is_usable]
    slopes /= np.linalg.norm(slopes, axis=0)
    if len(slopes) < len(moves) or not np.isfinite(slopes).all():
        return None
    nearness = 1 / (1 + jets.value[is_usable] ** 2) / np.maximum(np.linalg.norm(slopes, axis=1), 1e-300)
    triangle, order = qr((slopes * nearness[:, None]).T, mode="r", pivoting=True)
    if not abs(triangle[-1, len(moves) - 1]) > 1e-9 * abs(triangle[0, 0]):
        return None
    chosen = np.flatnonzero(is_usable)[order[: len(moves)]]
    return Anchors(formula.program, predictors[:, chosen], other_arguments[:, chosen], moves, coordinates)
