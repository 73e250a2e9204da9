"""A model's smooths, which are penalised cubic splines or vectors: their coefficients and roughness penalties."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from pccdsl._arrays import Floats, Indices
from pccdsl._data.design import Regressor
from pccdsl._expand import build
from pccdsl._expand.computed import basis_means
from pccdsl._likelihood.coordinates.coefficients import Block, Coefficients

STIFFEST = 1e22
"""The largest ratio of eigenvalues in a spline's penalty. Beyond it, the data show a direction only as rounding."""


@dataclass(frozen=True, eq=False)
class Spline:
    """An s() among a parameter's regressors, perhaps times others. Each of its equations has a curve of its own.

    `columns` are the regressors of its basis. The first is the straight line, which is not penalised. `level` is the
    regressor that shifts the curve, if that is not the constant.
    """

    block: Block
    name: str
    argument: str
    knots: tuple[float, ...]
    columns: list[int]
    level: list[int]

    def basis_at(self, values: Floats) -> Floats:
        """Evaluate the centred basis, as values × columns."""
        bases = np.array([build.spline_basis(self.knots, build.number(value)) for value in values], float)
        return np.asarray(bases - basis_means(self.knots))

    @property
    def root_of_penalty(self) -> Floats:
        """R, with |R c|² = ∫ f″² for the coefficients c of all columns but the first. f″ is linear between knots."""
        knots = np.array(self.knots)
        inner, gaps = knots[1:-1], np.diff(knots)
        second_derivatives = 6 * np.maximum(inner[:, None] - knots[:-2], 0) / (knots[-1] - knots[0]) ** 2
        overlaps = np.diag((gaps[:-1] + gaps[1:]) / 3) + np.diag(gaps[1:-1] / 6, -1)
        return np.asarray(np.linalg.cholesky(overlaps).T @ second_derivatives)


def splines_in(block: Block, coefficients: Coefficients) -> list[Spline]:
    """Find the smooths s() among a parameter's regressors, with one for each level or column that multiplies them."""
    computed, found = coefficients.design.computed, []
    places = {regressor: place for place, regressor in enumerate(block.regressors)}
    penalised = {name for call in computed.smooths for name in computed.columns[call][1:]}
    for call, knots in computed.smooths.items():
        names = computed.columns[call]
        for regressor in block.regressors:
            if (names[1], None) not in regressor.factors:
                continue
            at = regressor.factors.index((names[1], None))
            before, after = regressor.factors[:at], regressor.factors[at + 1 :]
            if any(column in penalised for column, _ in (*before, *after)):
                raise block.parameter.span.error("a product of two smooths is not supported")
            columns = [places[Regressor((*before, (name, None), *after))] for name in names]
            level = [places[others]] if (others := Regressor((*before, *after))) in places and others.factors else []
            term = Regressor((*before, (call, None), *after))
            found.append(Spline(block, term.name, computed.arguments[call], knots, columns, level))
    return found


@dataclass(frozen=True, eq=False)
class Smooth:
    """One smooth's penalty in its eigenbasis: the roughness is Σ `eigenvalues` × (scaled @ `penalised_basis`)².

    `penalised_basis` has the orthonormal eigenvectors, as `positions` × penalised directions.
    `straight` counts the free directions that are not penalised.
    """

    name: str
    positions: Indices
    penalised_basis: Floats
    eigenvalues: Floats
    straight: int


@dataclass(frozen=True, eq=False)
class Rotated:
    """Maps a smooth vector's components along an orthonormal `basis` to its elements, as a `Constraint`.

    A heavy penalty then makes some coordinates stiff and leaves the others alone, which the optimiser can scale away.
    """

    positions: Indices
    basis: Floats

    @property
    def size(self) -> int:
        return int(self.basis.shape[1])

    def constrain(self, u: Any, xp: Any) -> Any:
        return xp.asarray(self.basis, dtype=u.dtype) @ u

    def unconstrain(self, theta: Any, xp: Any) -> Any:
        return theta @ self.basis

    def log_jacobian(self, u: Any, xp: Any) -> Any:
        return 0 * xp.sum(u)

    def derivatives(self, u: Floats, gradient: Floats) -> tuple[Floats, Floats]:
        return self.basis, np.zeros((self.size, self.size))


def smooth_vector(name: str, positions: Indices, indices: Sequence[int], has_a_level: bool) -> tuple[Smooth, Rotated]:
    """Build a vector's second-difference penalty and its rotation. Unless it `has_a_level`, its elements sum to 0."""
    steps, at = np.diff(indices), np.array(indices, float)
    differences = np.diff(np.diff(np.eye(len(at)), axis=0) / steps[:, None], axis=0)
    weighted = differences / np.sqrt((steps[1:] + steps[:-1]) / 2)[:, None]
    _, sizes, axes = np.linalg.svd(weighted, full_matrices=False)
    straight = np.column_stack([at - at.mean(), *([np.ones(len(at))] if has_a_level else [])])
    basis = np.hstack([straight / np.linalg.norm(straight, axis=0), axes.T])
    return Smooth(name, positions, axes.T, (sizes / sizes[-1]) ** 2, straight.shape[1]), Rotated(positions, basis)


def vector_names(block: Block) -> list[str]:
    """Name the smooths of a smooth vector, which has one for each regressor."""
    stem = block.parameter.full_name
    return [f"{stem}:{regressor.name}" if regressor.factors else stem for regressor in block.regressors]
