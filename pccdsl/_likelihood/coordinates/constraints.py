"""Maps from unconstrained numbers to coefficients that keep their declared constraints.

`xp` is NumPy or jax.numpy: the optimiser uses the first, and `bind` the second.
"""

from __future__ import annotations

import itertools
import math
from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass, replace
from functools import cache, partial
from typing import Any, Protocol

import jax
import jax.numpy as jnp
import numpy as np

from pccdsl._arrays import Array, Floats, Indices, Unconstrained
from pccdsl._errors import counted
from pccdsl._likelihood.coordinates.coefficients import Block
from pccdsl._lower.xla import compile_for, own_settings

_LARGEST_LOGARITHM = 340
"""The square of exp(355) overflows, and a Hessian holds such squares."""
_MOST_ERROR_OF_CORRELATIONS = 2e-8
"""With a larger rounding error, the search would take points beyond the end of a climb as invalid."""


class Constraint(Protocol):
    """A smooth map from `size` unconstrained numbers u to the coefficients theta at `positions`."""

    @property
    def positions(self) -> Indices: ...

    @property
    def size(self) -> int:
        """The number of unconstrained coordinates."""

    def constrain(self, u: Array, xp: Any) -> Array: ...

    def unconstrain(self, theta: Array, xp: Any) -> Array: ...

    def log_jacobian(self, u: Array, xp: Any) -> Array: ...

    def derivatives(self, u: Floats, gradient: Floats) -> tuple[Floats, Floats]:
        """Return the Jacobian (coefficients × size), and Σ gradient[i] × the Hessian of coefficient i (size × size)."""


def _sigmoid(u: Array, xp: Any) -> Array:
    return xp.exp(-xp.logaddexp(0, -u))


@dataclass(frozen=True)
class _OneForEach:
    """The base of the constraints that have one unconstrained number for each coefficient."""

    positions: Indices

    @property
    def size(self) -> int:
        return len(self.positions)


@dataclass(frozen=True)
class Bounded(_OneForEach):
    """Keeps each coefficient above `lower` by exp(u), or between `lower` and a finite `upper` by a logistic map."""

    lower: float
    upper: float

    def constrain(self, u: Array, xp: Any) -> Array:
        return self.lower + (xp.exp(u) if self.upper == math.inf else (self.upper - self.lower) * _sigmoid(u, xp))

    def unconstrain(self, theta: Array, xp: Any) -> Array:
        return xp.log(theta - self.lower) - (0 if self.upper == math.inf else xp.log(self.upper - theta))

    def log_jacobian(self, u: Array, xp: Any) -> Array:
        if self.upper == math.inf:
            return xp.sum(u)
        return xp.sum(math.log(self.upper - self.lower) - xp.logaddexp(0, u) - xp.logaddexp(0, -u))

    def derivatives(self, u: Floats, gradient: Floats) -> tuple[Floats, Floats]:
        if self.upper == math.inf:
            return np.diag(np.exp(u)), np.diag(gradient * np.exp(u))
        slope = (self.upper - self.lower) * _sigmoid(u, np) * _sigmoid(-u, np)
        return np.diag(slope), np.diag(-gradient * slope * np.tanh(u / 2))


@dataclass(frozen=True)
class Ordered(_OneForEach):
    """Keeps the coefficients increasing, as cumulative sums of positive gaps. The first may have to be `positive`.

    A gap is softplus(u), not exp(u): when an end runs to infinity the path is then straight, and Newton follows it.
    """

    positive: bool

    def _is_gap(self) -> Array:
        return np.arange(self.size) >= (0 if self.positive else 1)

    def constrain(self, u: Array, xp: Any) -> Array:
        return xp.cumsum(xp.where(self._is_gap(), xp.logaddexp(0, u), u))

    def unconstrain(self, theta: Array, xp: Any) -> Array:
        steps = xp.concatenate([theta[:1], xp.diff(theta)])
        gaps = xp.where(self._is_gap(), steps, 1)
        return xp.where(self._is_gap(), gaps + xp.log(-xp.expm1(-gaps)), steps)

    def log_jacobian(self, u: Array, xp: Any) -> Array:
        return -xp.sum(xp.where(self._is_gap(), xp.logaddexp(0, -u), 0))

    def derivatives(self, u: Floats, gradient: Floats) -> tuple[Floats, Floats]:
        slope = np.where(self._is_gap(), _sigmoid(u, np), 1)
        second = np.where(self._is_gap(), slope * _sigmoid(-u, np), 0)
        return np.tri(self.size) * slope, np.diag(np.cumsum(gradient[::-1])[::-1] * second)


class Geometric(_OneForEach):
    """Keeps the coefficients increasing: the first is sinh(u), and each gap is exp(u).

    A mixed probit's thresholds grow as a power of age. Where the power is uncertain they move together along a ridge of
    the likelihood, which on this logarithmic scale is nearly straight.
    """

    def constrain(self, u: Array, xp: Any) -> Array:
        return xp.cumsum(xp.concatenate([xp.sinh(u[:1]), xp.exp(u[1:])]))

    def unconstrain(self, theta: Array, xp: Any) -> Array:
        return xp.concatenate([xp.arcsinh(theta[:1]), xp.log(xp.diff(theta))])

    def log_jacobian(self, u: Array, xp: Any) -> Array:
        return xp.log(xp.cosh(u[0])) + xp.sum(u[1:])

    def derivatives(self, u: Floats, gradient: Floats) -> tuple[Floats, Floats]:
        slope = np.append(np.cosh(u[0]), np.exp(u[1:]))
        second = np.append(np.sinh(u[0]), np.exp(u[1:]))
        return np.tri(self.size) * slope, np.diag(np.cumsum(gradient[::-1])[::-1] * second)


@dataclass(frozen=True)
class Shares:
    """Maps to a simplex by softmax. With `limits`, it maps to the increasing values that cut that range into shares."""

    positions: Indices
    limits: tuple[float, float] | None = None

    @property
    def size(self) -> int:
        return len(self.positions) - (self.limits is None)

    def _log_shares(self, u: Array, xp: Any) -> Array:
        logs = xp.concatenate([u, xp.zeros(1, u.dtype)])
        logs = logs - xp.max(logs)
        return logs - xp.log(xp.sum(xp.exp(logs)))

    def constrain(self, u: Array, xp: Any) -> Array:
        shares = xp.exp(self._log_shares(u, xp))
        return (
            shares
            if self.limits is None
            else self.limits[0] + (self.limits[1] - self.limits[0]) * xp.cumsum(shares)[:-1]
        )

    def unconstrain(self, theta: Array, xp: Any) -> Array:
        if self.limits is not None:
            theta = xp.concatenate([theta[:1] - self.limits[0], xp.diff(theta), self.limits[1] - theta[-1:]])
        return xp.log(theta[:-1]) - xp.log(theta[-1])

    def log_jacobian(self, u: Array, xp: Any) -> Array:
        return xp.sum(self._log_shares(u, xp)) + (
            self.size * math.log(self.limits[1] - self.limits[0]) if self.limits else 0
        )

    def derivatives(self, u: Floats, gradient: Floats) -> tuple[Floats, Floats]:
        shares = np.exp(self._log_shares(u, np))
        mixing = (
            np.eye(len(shares))
            if self.limits is None
            else (self.limits[1] - self.limits[0]) * np.tri(self.size, len(shares))
        )
        on_shares = gradient @ mixing
        weighted_deviations = shares * (on_shares - on_shares @ shares)
        curvature = (
            np.diag(weighted_deviations) - np.outer(weighted_deviations, shares) - np.outer(shares, weighted_deviations)
        )
        return mixing @ (np.diag(shares) - np.outer(shares, shares))[:, :-1], curvature[:-1, :-1]


class CorrelationMatrix(_OneForEach):
    """Maps the logits of partial correlations to correlations (Lewandowski, Kurowicka and Joe 2009).

    Both are listed row by row, above the diagonal.
    """

    def constrain(self, u: Array, xp: Any) -> Array:
        return _correlations(u, xp)

    def unconstrain(self, theta: Array, xp: Any) -> Array:
        pairs = _pairs(self.size)
        partials = dict(zip(pairs, theta, strict=True))
        for given, (one, other) in itertools.product(range(pairs[-1][0]), pairs):
            if given < one:
                a, b = partials[given, one], partials[given, other]
                partials[one, other] = (partials[one, other] - a * b) / xp.sqrt((1 - a * a) * (1 - b * b))
        return 2 * xp.arctanh(xp.stack(list(partials.values())))

    def log_jacobian(self, u: Array, xp: Any) -> Array:
        pairs = _pairs(self.size)
        powers = np.array([pairs[-1][1] + 1 - one for one, _ in pairs]) / 2
        return xp.sum(powers * (math.log(4) - xp.logaddexp(0, u) - xp.logaddexp(0, -u)) - math.log(2))

    def derivatives(self, u: Floats, gradient: Floats) -> tuple[Floats, Floats]:
        with own_settings():
            jacobian, curvature = _differentiated(self.size)(u, gradient)
        return np.asarray(jacobian), np.asarray(curvature)


def _pairs(count: int) -> list[tuple[int, int]]:
    """List the (row, column) pairs above the diagonal of the matrix that has `count` of them."""
    return list(itertools.combinations(range(math.isqrt(2 * count) + 1), 2))


def _correlations(u: Array, xp: Any) -> Array:
    pairs = _pairs(len(u))
    partials, rests = (dict(zip(pairs, values, strict=True)) for values in (xp.tanh(u / 2), 1 / xp.cosh(u / 2)))
    correlations = []
    for one, other in pairs:
        value = partials[one, other]
        for given in reversed(range(one)):
            value = value * rests[given, one] * rests[given, other] + partials[given, one] * partials[given, other]
        correlations.append(value)
    return xp.stack(correlations)


@cache
def _differentiated(size: int) -> Callable[..., Any]:
    """Compile the Jacobian and the weighted Hessian of the map to `size` correlations."""

    def both(u: Array, gradient: Array) -> tuple[Array, Array]:
        correlations = partial(_correlations, xp=jnp)
        return jax.jacfwd(correlations)(u), jax.hessian(lambda at: gradient @ correlations(at))(u)

    vector = jax.ShapeDtypeStruct((size,), np.float64)
    return compile_for(both, vector, vector, key="correlations of effects", optimised=False)


@dataclass(frozen=True, eq=False)
class Units:
    """Each coefficient is its origin plus its size times a plain number. `outcome` is the unit of the outcome."""

    sizes: Floats
    origins: Floats
    outcome: float = 1.0


class Transform:
    """The map from `size` unconstrained numbers to all `count` coefficients of a model.

    The `free` coefficients come first in u, unchanged. `parts` pairs each constraint with its slice of u. `held` maps
    positions to the values at which they stay. All but those are then put into their `units`, as `units.py` finds them.
    """

    def __init__(
        self, count: int, constraints: Sequence[Constraint], held: dict[int, float], units: Units | None = None
    ) -> None:
        self.count, self.constraints, self.held = count, list(constraints), held
        constrained = [position for constraint in constraints for position in constraint.positions]
        self.free = np.array(sorted(set(range(count)) - set(constrained) - set(held)), dtype=np.intp)
        ends = np.cumsum([len(self.free), *(constraint.size for constraint in constraints)])
        self.parts = [
            (constraint, slice(start, end)) for constraint, start, end in zip(constraints, ends, ends[1:], strict=False)
        ]
        self.size = int(ends[-1])
        self._order = np.argsort([*self.free, *constrained, *held])
        self._held_values = np.array(list(held.values()), dtype=float)
        self.units = units or Units(np.ones(count), np.zeros(count))
        is_held = np.bincount(np.array(list(held), np.intp), minlength=count) > 0
        self._sizes, self._origins = np.where(is_held, 1, self.units.sizes), np.where(is_held, 0, self.units.origins)
        self.is_identity = self.size == count and not constraints and (self._sizes == 1).all()
        """Whether the Jacobian is the identity, so that derivatives need no chain rule."""

    @property
    def named_positions(self) -> list[int]:
        """The coefficient that each unconstrained number chiefly stands for."""
        constrained = (position for each in self.constraints for position in each.positions[: each.size])
        return list(map(int, (*self.free, *constrained)))

    def with_constraints(self, constraints: Sequence[Constraint]) -> Transform:
        """Return a transform of the same coefficients with other constraints."""
        return Transform(self.count, constraints, self.held, self.units)

    def in_units(self, units: Units | None) -> Transform:
        return self if units is None else Transform(self.count, self.constraints, self.held, units)

    def constrain(self, u: Array, xp: Any = np) -> Array:
        pieces = [u[: len(self.free)], *(constraint.constrain(u[part], xp) for constraint, part in self.parts)]
        plain = xp.concatenate([*pieces, xp.asarray(self._held_values, dtype=u.dtype)])[self._order]
        return xp.asarray(self._origins, u.dtype) + xp.asarray(self._sizes, u.dtype) * plain

    def unconstrain(self, theta: Array, xp: Any = np) -> Array:
        plain = (theta - xp.asarray(self._origins, theta.dtype)) / xp.asarray(self._sizes, theta.dtype)
        parts = [constraint.unconstrain(plain[constraint.positions], xp) for constraint in self.constraints]
        return xp.concatenate([plain[self.free], *parts])

    def log_jacobian(self, u: Array, xp: Any = np) -> Array:
        """Leave out the constant that the units would add. Only the search's own transform has any."""
        return sum((constraint.log_jacobian(u[part], xp) for constraint, part in self.parts), xp.zeros((), u.dtype))

    def derivatives(self, u: Floats, gradient: Floats) -> tuple[Floats, Floats]:
        """Return the Jacobian (count × size) and the weighted second derivatives, as `Constraint.derivatives` does."""
        jacobian, curvature = np.zeros((self.count, self.size)), np.zeros((self.size, self.size))
        jacobian[self.free, np.arange(len(self.free))] = 1
        for constraint, part in self.parts:
            jacobian[constraint.positions, part], curvature[part, part] = constraint.derivatives(
                u[part], (gradient * self._sizes)[constraint.positions]
            )
        return self._sizes[:, None] * jacobian, curvature

    def is_near_overflow(self, u: Floats) -> bool:
        """Say whether a bounded coefficient is so near a limit, or so large, that its square is hardly a number."""
        parts = [part for constraint, part in self.parts if isinstance(constraint, Bounded)]
        return any(np.abs(u[part]).max() > _LARGEST_LOGARITHM for part in parts)

    def rounding_error(self, u: Floats) -> float:
        """Estimate the extra rounding error of each row's log-likelihood where coefficients nearly cancel at `u`.

        Near a singular matrix of correlations, the last effect's variance is a small difference, and the Hessian is
        lost before the value is. With this error, a climb stops while the Hessian is still sound.
        """
        partials = [u[part] for constraint, part in self.parts if isinstance(constraint, CorrelationMatrix)]
        inverse_determinants = [float(np.prod(np.cosh(logits / 2) ** 2)) for logits in partials]
        return min(float(np.finfo(float).eps) * sum(inverse_determinants), _MOST_ERROR_OF_CORRELATIONS)

    def jacobian(self, u: Floats) -> Floats:
        return self.derivatives(u, np.zeros(self.count))[0]


def per_coefficient(block: Block, option: str, values: Sequence[float]) -> Floats:
    """Expand the numbers of init() or fixed() to one for each coefficient, and check them against the constraints."""
    parameter, count = block.parameter, block.positions.size
    if len(values) not in (1, count):
        raise parameter.span.error(
            f"{option}() takes one number or one per coefficient ({count}), not {counted(len(values), 'number')}"
        )
    spread = np.resize(np.array(values, dtype=float), count)
    if problem := violation(block, spread):
        raise parameter.span.error(f"the values in {option}() {problem}")
    return spread


def violation(block: Block, values: Floats) -> str | None:
    """Say which declared constraint the values break, as the end of a message. Return None if they break none."""
    parameter = block.parameter
    if (values < parameter.lower).any() or (values > parameter.upper).any():
        return f"must lie between {parameter.lower:g} and {parameter.upper:g}"
    if parameter.simplex and abs(values.sum() - 1) > 1e-5:
        return "must sum to 1"
    if parameter.ordered and (np.diff(values.reshape(block.shape)[:, -1]) < 0).any():
        return "must increase"
    return None


def declared_transform(
    blocks: Sequence[Block], omitted: Iterable[int] = (), more: Sequence[Constraint] = ()
) -> Transform:
    """Build the transform that the parameters' declarations ask for. The `omitted` coefficients are held at 0."""
    matrices = _correlation_matrices(blocks)
    constraints: list[Constraint] = [*more, *matrices]
    held = dict.fromkeys(omitted, 0.0)
    for block in blocks:
        parameter, constants = block.parameter, block.positions[:, -1]
        if parameter.fixed is not None:
            held |= dict(zip(constants.tolist(), per_coefficient(block, "fixed", parameter.fixed), strict=True))
        elif parameter.simplex:
            constraints.append(Shares(constants))
        elif parameter.ordered and parameter.upper < math.inf:
            constraints.append(Shares(constants, (parameter.lower, parameter.upper)))
        elif parameter.is_thresholds:
            constraints.append(Geometric(constants))
        elif parameter.ordered:
            constraints.append(Ordered(constants, parameter.lower == 0))
        elif parameter.is_bounded and not any(block.offset in matrix.positions for matrix in matrices):
            constraints.append(Bounded(constants, parameter.lower, parameter.upper))
    return Transform(sum(block.positions.size for block in blocks), constraints, held)


def _correlation_matrices(blocks: Sequence[Block]) -> list[CorrelationMatrix]:
    """Build a constraint for each set of three or more effects whose correlations are all unrestricted.

    Where the user restricts a correlation, each is only bounded, and the likelihood refuses an invalid matrix.
    """
    by_part: dict[tuple[str, ...], list[Block]] = {}
    for block in blocks:
        by_part.setdefault(block.parameter.among_effects, []).append(block)
    return [
        CorrelationMatrix(np.array([block.offset for block in members]))
        for effects, members in by_part.items()
        if len(effects) > 2
        and all(each.parameter.fixed is None and each.parameter.upper - each.parameter.lower == 2 for each in members)
    ]


def unordered_transform(blocks: Sequence[Block], omitted: Iterable[int], units: Units) -> Transform:
    """Build the declared transform without `ordered`, so that the elements of an ordered vector may be equal."""
    unordered = [replace(block, parameter=replace(block.parameter, ordered=False)) for block in blocks]
    return declared_transform(unordered, omitted).in_units(units)


def inside(transform: Transform, scaled: Floats) -> Unconstrained:
    """Convert to unconstrained coordinates, first moving any value that is exactly on a limit just inside it."""
    with np.errstate(all="ignore"):
        u = transform.unconstrain(scaled)
        if not np.isfinite(u).all():
            centre = transform.constrain(np.zeros(transform.size))
            u = transform.unconstrain(scaled + 1e-12 * (centre - scaled))
    return Unconstrained(u)
