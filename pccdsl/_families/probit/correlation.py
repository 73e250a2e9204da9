"""Correlation matrices from coefficients, and the map that keeps them positive definite.

`Correlations` gives the matrix and its derivatives, for every structure of corr(). `PositiveDefinite` maps
unconstrained numbers to valid coefficients, through a Cholesky factor or loadings whose rows have unit length.

Under corr(full) each response is a group of its own. An argument `xp` is NumPy or jax.numpy.
"""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import lru_cache
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from pccdsl._arrays import Array, Floats, Indices
from pccdsl._errors import ModelError
from pccdsl._families.probit.expansion import Correlation
from pccdsl._likelihood.coordinates.constraints import Transform
from pccdsl._lower.xla import compile_for, own_settings

LEAST_EIGENVALUE = 1e-6
"""The search shrinks all correlations by this share, so that even a matrix on the boundary can be inverted."""
_FEW_CORRELATIONS = 30
"""Up to so many, the map's derivatives take a negligible part of a fit even without XLA's optimisation."""


def _gather(values: Array, places: Indices, xp: Any) -> Array:
    """Return values[places], with 0 where the place is −1."""
    return xp.concatenate([values, xp.zeros(1, values.dtype)])[places]


def _places(entries: Any, shape: tuple[int, int]) -> Indices:
    """Make a matrix that holds each entry's number at its (row, column), and −1 elsewhere."""
    places = np.full(shape, -1)
    for number, entry in enumerate(entries):
        places[entry] = number
    return places


class Correlations:
    """The correlations above the diagonal, row by row, as functions of the correlation's coefficients.

    `first` and `second` are the responses of each pair. `places` has the number of a coefficient, or −1 for a 0: for
    each pair, or in a factor model as responses × factors.
    """

    def __init__(self, structure: Correlation, count: int) -> None:
        self.structure, self.count = structure, count
        self.first, self.second = np.triu_indices(count, 1)
        if structure.kind == "factor":
            self.places = _places(structure.entries, (count, 1 + structure.entries[-1][1]))
        else:
            by_group = _places(structure.entries, (len(structure.groups) + 1,) * 2)
            group = np.full(count, -1)
            for number, members in enumerate(structure.groups):
                group[list(members)] = number
            self.places = np.maximum(by_group, by_group.T)[group[self.first], group[self.second]]

    def pairs(self, values: Floats) -> Array:
        spread = _gather(values, self.places, np)
        return (spread @ spread.T)[self.first, self.second] if self.structure.kind == "factor" else spread

    def matrix(self, values: Floats) -> Floats:
        matrix = np.eye(self.count)
        matrix[self.first, self.second] = matrix[self.second, self.first] = self.pairs(values)
        return matrix

    def jacobian(self, values: Floats) -> Floats:
        """Differentiate the pairs' correlations in the coefficients, as pairs × coefficients."""
        if self.structure.kind != "factor":
            return np.asarray(self.places[:, None] == np.arange(len(values)), dtype=float)
        loadings, (response, factor) = _gather(values, self.places, np), np.array(self.structure.entries).T
        first, second = self.first[:, None], self.second[:, None]
        return np.asarray(
            (first == response) * loadings[second, factor] + (second == response) * loadings[first, factor]
        )

    def curvature(self, gradient: Floats) -> Floats:
        """Sum the pairs' Hessians in the coefficients, with `gradient` as weights."""
        if self.structure.kind != "factor":
            return np.zeros((len(self.structure.entries),) * 2)
        by_pair, (response, factor) = np.zeros((self.count, self.count)), np.array(self.structure.entries).T
        by_pair[self.first, self.second] = by_pair[self.second, self.first] = gradient
        return np.asarray(by_pair[np.ix_(response, response)] * (factor[:, None] == factor))

    def nearest(self, matrix: Floats) -> Floats:
        """Find valid starting coefficients whose matrix resembles a given correlation matrix.

        They are the groups' mean correlations, or the leading principal components. Both are shrunk, to lie inside the
        boundary.
        """
        if self.structure.kind != "factor":
            chosen = self.jacobian(np.zeros(len(self.structure.entries)))
            return np.asarray(0.9 * matrix[self.first, self.second] @ chosen / chosen.sum(axis=0))
        values, vectors = np.linalg.eigh(matrix)
        return self.rotated(0.8 * vectors[:, -self.rank :] * np.sqrt(np.maximum(values[-self.rank :], 0.01)) + 1e-3)

    @property
    def rank(self) -> int:
        """The number of factors; 0 for another structure."""
        return self.places.shape[1] if self.structure.kind == "factor" else 0

    def loadings(self, values: Floats) -> Floats:
        """Arrange the coefficients as responses × factors."""
        return np.asarray(_gather(values, self.places, np))

    def rotated(self, loadings: Floats) -> Floats:
        """Rotate loadings to the lower triangular form, which has the same correlations, and return its coefficients.

        `loadings` is responses × factors, for all the factors or the first few.
        """
        triangle = np.asarray(np.linalg.qr(loadings.T, mode="r")).T
        triangle *= np.where(triangle.diagonal() < 0, -1, 1)
        whole = np.pad(triangle, ((0, 0), (0, self.rank - triangle.shape[1])))
        return np.asarray(whole[tuple(np.array(self.structure.entries).T)])


@dataclass(frozen=True, eq=False)
class PositiveDefinite:
    """The constraint that keeps the correlation matrix positive definite, by building it from rows of unit length.

    For the optimiser a row is a stereographic projection. A singular matrix then lies at a finite point, where the
    likelihood has an ordinary maximum, and is reached in a few steps. `one_to_one` maps onto the open half sphere
    instead, as a sampler needs.

    With G groups, rows 0 to G − 1 are those of the Cholesky factor or the loadings. Row G + g sets the correlation
    within group g.
    """

    positions: Indices
    structure: Correlation
    one_to_one: bool = False
    pivots: Indices | None = None
    """The order in which the groups enter the Cholesky factor."""
    singular: frozenset[int] = frozenset()
    """The rows that are held at the length 1, and so leave no variance."""
    factors: int | None = None
    """How many of a factor model's factors may have loadings, if not all."""

    @property
    def order(self) -> Indices:
        return np.arange(len(self.structure.groups)) if self.pivots is None else self.pivots

    def pivoted(self, theta: Floats) -> PositiveDefinite:
        """Pivot the Cholesky factor, so that the groups that the others explain best come last.

        Near a singular matrix, any other order leaves directions that the likelihood barely tells apart, and the search
        is slow.
        """
        if self.structure.kind == "factor":
            return self
        rest = self._between(theta, np)[0]
        pivots: list[int] = []
        for _ in range(len(rest)):
            pivots.append(best := int(np.where(np.isin(np.arange(len(rest)), pivots), -1, rest.diagonal()).argmax()))
            rest = rest - np.outer(rest[best], rest[best]) / max(rest[best, best], 1e-12)
        return replace(self, pivots=np.array(pivots))

    def _between(self, theta: Array, xp: Any) -> tuple[Array, Array]:
        """Compute the correlation matrix of the groups' means, and those means' variances."""
        keep = 1 if self.one_to_one else 1 - LEAST_EIGENVALUE
        places, sizes, within = _layout(self.structure)
        shares = (1 + (sizes - 1) * _gather(theta, within, xp) / keep) / sizes
        between = _gather(theta, np.maximum(places, places.T), xp) / keep / xp.sqrt(xp.outer(shares, shares))
        ridge = 0.0 if self.one_to_one else 1e-12
        return between + (1 + ridge) * xp.eye(len(sizes)), shares

    @property
    def size(self) -> int:
        return len(self.positions)

    def variances_left(self, u: Floats) -> dict[int, float]:
        """Find for each row of the map, by its number, the share of variance that it leaves unexplained."""
        places, _, within = _layout(self.structure)
        rows = {number: row[row >= 0] for number, row in enumerate((*places, *within[:, None]))}
        squares = {number: float(u[row] @ u[row]) for number, row in rows.items() if len(row)}
        return {number: ((1 - square) / (1 + square)) ** 2 for number, square in squares.items()}

    @property
    def _is_singular(self) -> Array:
        """Which rows are held singular, as 2 × groups: those between the groups, then those within them."""
        return np.isin(np.arange(2 * len(self.structure.groups)), list(self.singular)).reshape(2, -1)

    @property
    def _is_column_used(self) -> Array:
        """Which columns of the rows are in use. Below a singular row of a Cholesky factor, its column is 0."""
        if self.structure.kind != "factor":
            return ~self._is_singular[0]
        rank = 1 + self.structure.entries[-1][1]
        return np.arange(rank) < (self.factors or rank)

    @property
    def _pattern(self) -> tuple[Array, Array, Array]:
        """The pivots and what is held, as arrays, so that one compiled map serves for all of their values."""
        return np.argsort(self.order), self._is_singular, self._is_column_used

    def constrain(self, u: Array, xp: Any) -> Array:
        return _constrain(self.structure, self.one_to_one, self._pattern, u, xp)

    def unconstrain(self, theta: Array, xp: Any) -> Array:
        kind, entries = self.structure.kind, self.structure.entries
        keep = 1 if self.one_to_one else 1 - LEAST_EIGENVALUE
        places, sizes, _ = _layout(self.structure)
        if kind == "factor":
            rows = _gather(theta, places, xp) / keep**0.5
            ridge = 0.0 if self.one_to_one else 1e-9
            unique_sds = xp.sqrt(xp.maximum(1 - (rows**2).sum(axis=1), -1e-9) + ridge)
            return self._projected(rows, unique_sds)[tuple(np.array(entries).T)]
        between, shares = self._between(theta, xp)
        try:
            factor = xp.linalg.cholesky(between[np.ix_(self.order, self.order)])
        except np.linalg.LinAlgError:
            raise ModelError("these values of the correlations do not make a positive definite matrix") from None
        across = self._projected(xp.tril(factor, -1), xp.diagonal(factor))
        centred_shares = xp.where(sizes > 1, 2 * shares - 1, 0)
        within = self._projected(centred_shares[:, None], xp.sqrt(xp.maximum(1 - centred_shares**2, 0)))[:, 0]
        first, second = np.array(entries).T
        return xp.where(first == second, within[first], across[second, first])

    def _projected(self, rows: Array, last: Array) -> Array:
        """Project rows of unit length, whose last coordinate is `last`, from the sphere to unconstrained numbers."""
        return rows / (last if self.one_to_one else 1 + last)[:, None]

    def log_jacobian(self, u: Array, xp: Any) -> Array:
        return jnp.linalg.slogdet(jax.jacfwd(lambda at: self.constrain(at, jnp))(u))[1]

    def derivatives(self, u: Floats, gradient: Floats) -> tuple[Floats, Floats]:
        arguments = self._pattern, u, gradient
        shapes = jax.tree.map(lambda array: jax.ShapeDtypeStruct(array.shape, array.dtype), arguments)
        with own_settings():
            jacobian, curvature = _differentiated(self.structure, self.one_to_one, shapes)(*arguments)
        return np.asarray(jacobian), np.asarray(curvature)


def _layout(structure: Correlation) -> tuple[Indices, Indices, Indices]:
    """Locate the coefficients in the rows of the map.

    The results are each coefficient's number as groups × columns, each group's size, and the number of its correlation
    within. A −1 marks a place without a coefficient.
    """
    count = len(structure.groups)
    sizes = np.array([len(group) for group in structure.groups])
    if structure.kind == "factor":
        return _places(structure.entries, (count, 1 + structure.entries[-1][1])), sizes, np.full(count, -1)
    places = _places(structure.entries, (count, count))
    return np.where(np.eye(count, dtype=bool), -1, places.T), sizes, places.diagonal()


def _constrain(structure: Correlation, one_to_one: bool, pattern: tuple[Array, ...], u: Array, xp: Any) -> Array:
    """Map unconstrained numbers to the correlation's coefficients."""

    def unit_rows(rows: Array, is_held: Array) -> tuple[Array, Array]:
        """Map each row onto the unit sphere, and return its last coordinate apart. That of a held row is 0."""
        squares = (rows**2).sum(axis=1)
        if one_to_one:
            return rows / xp.sqrt(1 + squares)[:, None], 1 / xp.sqrt(1 + squares)
        stretch = xp.where(is_held, xp.where(is_held, squares, 1) ** -0.5, 2 / (1 + squares))
        return rows * stretch[:, None], xp.where(is_held, 0, (1 - squares) / (1 + squares))

    places, sizes, within = _layout(structure)
    keep = 1 if one_to_one else 1 - LEAST_EIGENVALUE
    first, second = np.array(structure.entries).T
    ranks, is_singular, is_column_used = pattern
    rows, last = unit_rows(_gather(u, places, xp) * is_column_used, is_singular[0])
    if structure.kind == "factor":
        return keep**0.5 * rows[first, second]
    in_groups = unit_rows(_gather(u, within, xp)[:, None], is_singular[1])[0][:, 0]
    # The whole matrix is positive definite exactly if that of the groups' means is. `shares` are their variances.
    shares = xp.where(sizes > 1, (1 + (1 - 1e-9) * in_groups) / 2, 1)
    factor = (rows + xp.diag(last))[ranks] * xp.sqrt(shares)[:, None]
    in_group = (sizes * shares - 1) / np.maximum(sizes - 1, 1)
    return keep * xp.where(first == second, in_group[first], (factor @ factor.T)[first, second])


@lru_cache(maxsize=16)
def _differentiated(structure: Correlation, one_to_one: bool, shapes: tuple[Any, ...]) -> Callable[..., Any]:
    """Compile the Jacobian of `_constrain`, together with its Hessians summed with a gradient as weights."""

    def both(pattern: tuple[Array, ...], u: Array, gradient: Array) -> tuple[Array, Array]:
        def coefficients(at: Array) -> Array:
            return _constrain(structure, one_to_one, pattern, at, jnp)

        return jax.jacfwd(coefficients)(u), jax.hessian(lambda at: gradient @ coefficients(at))(u)

    key = repr(("correlations of responses", structure, one_to_one))
    return compile_for(both, *shapes, key=key, optimised=len(structure.entries) > _FEW_CORRELATIONS)


def correlation_map(transform: Transform) -> PositiveDefinite | None:
    return next((constraint for constraint in transform.constraints if isinstance(constraint, PositiveDefinite)), None)


def correlation_part(transform: Transform) -> slice:
    """Find which of the unconstrained numbers are those of the correlations."""
    return next((part for constraint, part in transform.parts if isinstance(constraint, PositiveDefinite)), slice(0, 0))


def with_correlation_map(transform: Transform, new: PositiveDefinite) -> Transform:
    constraints = [
        new if isinstance(constraint, PositiveDefinite) else constraint for constraint in transform.constraints
    ]
    return transform.with_constraints(constraints)
