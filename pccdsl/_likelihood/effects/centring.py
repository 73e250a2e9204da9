"""Coordinates in which correlated slopes are those of centred columns.

With v(year) in calendar years, u is the effect in the year 0: its sd is huge, and its correlation with v all but −1.
The optimiser sees instead the effects of columns that are orthogonal in the data, which describe the same model.
The rows' scores in the effects show those columns, also where a slope is written by hand.
"""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np

from pccdsl._arrays import Floats, Indices
from pccdsl._errors import DataError
from pccdsl._likelihood.coordinates.coefficients import Coefficients
from pccdsl._likelihood.coordinates.constraints import Constraint, Transform
from pccdsl._likelihood.effects.layout import EffectLayout
from pccdsl._syntax.arguments import RandomEffect

_TOO_FAR = 3e4
"""The largest ratio of a column's size to its size after centring. The sds and correlations lose its square."""
_CONSTANT = 1e11
"""Beyond this ratio, what is left after centring is rounding error, and the column is left as it is."""
_TOO_FAR_IN_DIFFERENCES = 50
"""The largest ratio for a slope written by hand, whose curvature Laplace's approximation takes by differences."""


def orthogonalising(scores: Floats) -> tuple[Floats, Floats]:
    """Find by Gram–Schmidt the unit upper triangular T that makes T′ @ `scores` orthogonal. They are effects × rows.

    Also return the ratio of each effect's size to that of its residual. An effect with no residual is left as it is.
    """
    directions = _directions(scores)
    mixing, left, ratios = np.eye(len(scores)), directions.copy(), np.ones(len(scores))
    for later, own in enumerate(directions):
        for earlier in np.flatnonzero(left[:later].any(axis=1)):
            share = left[later] @ left[earlier] / (left[earlier] @ left[earlier])
            left[later] -= share * left[earlier]
            mixing[:, later] -= share * mixing[:, earlier]
        if np.linalg.norm(own) < _CONSTANT * np.linalg.norm(left[later]):
            ratios[later] = np.linalg.norm(own) / np.linalg.norm(left[later])
        else:
            left[later], mixing[:, later] = 0, np.eye(len(mixing))[later]
    return mixing, ratios


@dataclass(frozen=True, eq=False)
class Centring:
    """The map between the centred effects of one part of random() and the user's, which are `mixing` @ those.

    `positions` has the part's sds and then its correlations, and `pairs` the two effects of each. `cancellation` is the
    factor by which the map magnifies rounding error.
    """

    span: slice
    positions: Indices
    pairs: tuple[Indices, Indices]
    mixing: Floats
    cancellation: float

    def _covariances(self, values: Floats) -> Floats:
        (one, other), size = self.pairs, len(self.mixing)
        return np.asarray(values[one] * values[other] * np.append(np.ones(size), values[size:]))

    def _on_covariances(self, mixing: Floats) -> Floats:
        """Return the matrix that maps the list of the effects' covariances to that of the mixed effects."""
        one, other = self.pairs
        straight, crossed = (mixing[one][:, a] * mixing[other][:, b] for a, b in ((one, other), (other, one)))
        return np.asarray(straight + crossed * (one != other))

    @cached_property
    def _forward(self) -> Floats:
        return self._on_covariances(self.mixing)

    def mixed(self, values: Floats, backward: bool = False) -> Floats:
        """Map the centred effects' sds and correlations to the user's, or `backward`."""
        (one, other), size = self.pairs, len(self.mixing)
        linear = self._on_covariances(np.asarray(np.linalg.inv(self.mixing), float)) if backward else self._forward
        covariances = linear @ self._covariances(values)
        sds = np.sqrt(covariances[:size])
        return np.append(sds, (covariances / (sds[one] * sds[other]))[size:])

    def derivatives(self, values: Floats, gradient: Floats) -> tuple[Floats, Floats]:
        """Differentiate `mixed`, in the form of `Constraint.derivatives`.

        On each side the covariances are products of sds and correlations, and the map between the sides is linear.
        """
        size, linear = len(self.mixing), self._forward
        one, other, own = (np.eye(len(values))[index] for index in (*self.pairs, slice(None)))
        own = own * (np.arange(len(values)) >= size)

        def of_covariances(at: Floats) -> tuple[Floats, Floats]:
            a, b, rho = (one @ at)[:, None], (other @ at)[:, None], np.append(np.ones(size), at[size:])[:, None]
            half = (rho * one)[:, :, None] * other[:, None] + (b * one + a * other)[:, :, None] * own[:, None]
            return rho * (b * one + a * other) + a * b * own, half + half.swapaxes(1, 2)

        (first, second), (user_first, user_second) = of_covariances(values), of_covariances(self.mixed(values))
        if not user_first.diagonal().all():
            return np.nan * first, np.nan * first
        inverse = np.linalg.inv(user_first.T).T  # With the triangle above the diagonal, nothing is pivoted.
        jacobian, in_covariances = inverse @ linear @ first, gradient @ inverse
        user_curvature = jacobian.T @ np.tensordot(in_covariances, user_second, 1) @ jacobian
        return jacobian, np.tensordot(in_covariances @ linear, second, 1) - user_curvature


def _directions(scores: Floats) -> Floats:
    """Normalise the scores of each row, so that all rows count alike."""
    scores = np.nan_to_num(scores, posinf=0, neginf=0)
    with np.errstate(all="ignore"):
        lengths = np.linalg.norm(np.nan_to_num(scores / np.abs(scores).max(axis=1, keepdims=True)), axis=0)
    return np.asarray(scores / np.where(lengths > 0, lengths, 1))


def centrings_of(
    layout: EffectLayout, coefficients: Coefficients, scores: Floats, by_differences: bool
) -> Iterator[Centring]:
    """Yield a centring for each part whose sds and correlations are all free. `scores` are effects × rows."""
    declared = {block.offset: block.parameter for block in coefficients.blocks}
    for part, span in zip(layout.parts, layout.spans, strict=True):
        is_own = (span.start <= layout.entries[0]) & (layout.entries[0] < span.stop)
        positions, size = layout.positions[is_own], len(part.effects)
        limits = [(declared[place].lower, declared[place].upper, declared[place].fixed) for place in positions.tolist()]
        if size < 2 or limits != [(0, np.inf, None)] * size + [(-1, 1, None)] * (size * (size - 1) // 2):
            continue
        mixing, ratios = orthogonalising(scores[span])
        _require_digits(part.effects, ratios, _TOO_FAR, "")
        if by_differences and (carriers := [number for number in layout.carriers if span.start <= number < span.stop]):
            effects, remedy = [layout.effects[number] for number in carriers], ", or write it as in random(u v(x): g)"
            _require_digits(effects, orthogonalising(scores[carriers])[1], _TOO_FAR_IN_DIFFERENCES, remedy)
        if (mixing != np.eye(size)).any():
            pairs = layout.entries[0][is_own] - span.start, layout.entries[1][is_own] - span.start
            yield Centring(span, positions, pairs, mixing, float(ratios.max() ** 2))


def _require_digits(effects: Sequence[RandomEffect], ratios: Floats, limit: float, other_remedy: str) -> None:
    """Refuse an effect that is so nearly collinear with earlier ones that centring would lose too many digits."""
    if ratios.max() > limit:
        effect = effects[int(ratios.argmax())]
        message = (
            f"'{effect.name}' acts almost as an earlier effect does, so that too few digits would be left. If a "
            f"slope's column is far from 0, subtract a typical value from it{other_remedy}"
        )
        raise DataError(str(effect.span.error(message)))


class Centred(Transform):
    """A transform whose constraints act on the centred effects' sds and correlations. It works in NumPy only."""

    def __init__(self, plain: Transform, centrings: Sequence[Centring]) -> None:
        super().__init__(plain.count, plain.constraints, plain.held, plain.units)
        self.plain, self.centrings = plain, centrings

    def with_constraints(self, constraints: Sequence[Constraint]) -> Centred:
        return Centred(self.plain.with_constraints(constraints), self.centrings)

    def constrain(self, u: Floats, xp: Any = np) -> Floats:
        return mixed(self.plain.constrain(u), self.centrings)

    def unconstrain(self, theta: Floats, xp: Any = np) -> Floats:
        return np.asarray(self.plain.unconstrain(mixed(theta, self.centrings, backward=True)))

    def rounding_error(self, u: Floats) -> float:
        cancellation = max((centring.cancellation for centring in self.centrings), default=0)
        return self.plain.rounding_error(u) + float(np.finfo(float).eps * cancellation)

    def derivatives(self, u: Floats, gradient: Floats) -> tuple[Floats, Floats]:
        centred = self.plain.constrain(u)
        outer = np.eye(self.count)
        second_derivatives = np.zeros((self.count, self.count))
        for centring in self.centrings:
            own, square = centring.positions, np.ix_(centring.positions, centring.positions)
            outer[square], second_derivatives[square] = centring.derivatives(centred[own], gradient[own])
        jacobian, curvature = self.plain.derivatives(u, gradient @ outer)
        return outer @ jacobian, curvature + jacobian.T @ second_derivatives @ jacobian


def mixed(coefficients: Floats, centrings: Sequence[Centring], backward: bool = False) -> Floats:
    """Copy the coefficients, with the centred sds and correlations replaced by the user's, or `backward`."""
    coefficients = np.array(coefficients, float)
    for centring in centrings:
        coefficients[centring.positions] = centring.mixed(coefficients[centring.positions], backward)
    return coefficients
