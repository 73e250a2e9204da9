"""The Schur complement S = I + C − B′ D⁻¹ B of the effects' precision matrix, in the terms of `precision.py`.

It is either factorised, which takes the cube of its size, or only multiplied with vectors. In the second case, systems
are solved by conjugate gradients, and the determinant is estimated by stochastic Lanczos quadrature (Ubaru, Chen and
Saad 2017; for crossed effects, Kündig and Sigrist 2025).
"""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Callable
from functools import cached_property, lru_cache

import numpy as np
import scipy

from pccdsl._arrays import Floats, Indices
from pccdsl._likelihood.integrators.pattern import Pattern

_DENSE_NUMBERS = 250_000
"""The most numbers in one dense product while entries of the inverse are computed, which keeps it in the cache."""
PROBES_AT_ONCE = 8
"""The probe vectors that are multiplied together. More save no time, and each keeps all its Lanczos vectors."""
_SMALL_RESIDUAL = 1e-7
"""Lanczos steps end at this relative residual. The determinant then errs by its square, which is rounding error."""
_RESIDUAL_OF_A_CHECK = 1e-4
"""A random vector has more than this along any one direction, so no step gets below it if the matrix is indefinite."""
_MOST_STEPS = 1000
"""The steps needed grow as the root of the condition number, and these serve up to about 15,000."""


class Schur(ABC):
    """The Schur complement S, with its solves, its determinant and some entries of its inverse.

    `own` has the entries of C. `links` and `regressions` have those of B and D⁻¹ B, as main effects × entries.
    The constructor raises a LinAlgError if the matrix is not positive definite.
    """

    half_log_determinant: Floats
    """ln |S|/2, split into one term for each effect so that it can be summed by unit."""
    variances: Floats
    """The same split of the variance with which that is estimated."""
    steps: int = 0
    """How many iterations a rough solve takes, which shows how well the matrix is conditioned."""

    def __init__(self, pattern: Pattern, own: Floats, links: Floats, regressions: Floats) -> None:
        self.pattern, self.own, self.links, self.regressions = pattern, own, links, regressions
        self.size = pattern.size - pattern.split
        self.matrices = list(map(pattern.links.matrix, regressions))
        self._transposed_links = [pattern.links.matrix(each).T for each in links]
        self._own = pattern.among_the_rest.matrix(own)

    @abstractmethod
    def solve(self, vector: Floats) -> Floats:
        """Return S⁻¹ @ `vector`."""

    @abstractmethod
    def correlated(self, normals: Floats) -> Floats:
        """Turn independent standard normals into a draw with the precision S."""

    @abstractmethod
    def inverse_entries(self) -> tuple[Floats, Floats]:
        """Compute −D⁻¹ B S⁻¹ where B has entries, and S⁻¹ where C has."""


class FactorisedSchur(Schur):
    """A dense Cholesky factor of each of the pattern's blocks."""

    def __init__(self, pattern: Pattern, own: Floats, links: Floats, regressions: Floats) -> None:
        super().__init__(pattern, own, links, regressions)
        matrix = self._own + scipy.sparse.eye_array(self.size, format="csr")
        for transposed, regression in zip(self._transposed_links, self.matrices, strict=True):
            matrix = matrix - transposed.tocsr() @ regression
        self._factors = [np.linalg.cholesky(matrix[rest, rest].toarray()) for _, rest in pattern.blocks]
        self.half_log_determinant = np.log(np.concatenate([np.ones(0), *(each.diagonal() for each in self._factors)]))
        self.variances = np.zeros(self.size)

    def solve(self, vector: Floats) -> Floats:
        solved = np.empty(self.size)
        for (_, block), factor in zip(self.pattern.blocks, self._factors, strict=True):
            solved[block] = scipy.linalg.cho_solve((factor.T, False), vector[block], check_finite=False)
        return solved

    def correlated(self, normals: Floats) -> Floats:
        drawn = np.empty(self.size)
        for (_, block), factor in zip(self.pattern.blocks, self._factors, strict=True):
            drawn[block] = scipy.linalg.solve_triangular(factor.T, normals[block], check_finite=False)
        return drawn

    def inverse_entries(self) -> tuple[Floats, Floats]:
        links, own = self.pattern.links, self.pattern.among_the_rest
        between, among = np.zeros_like(self.regressions), np.zeros(len(own.rows))
        for (groups, rest), factor in zip(self.pattern.blocks, self._factors, strict=True):
            if not len(factor):
                continue
            half = scipy.linalg.lapack.dpotri(factor.T)[0]
            inverse = np.ascontiguousarray(half + np.triu(half, 1).T)
            span = slice(own.starts[rest.start], own.starts[rest.stop])
            among[span] = inverse[own.rows[span] - rest.start, own.columns[span] - rest.start]
            for start in range(groups.start, groups.stop, step := max(1, 8 * _DENSE_NUMBERS // len(factor))):
                stop = min(start + step, groups.stop)
                span = slice(links.starts[start], links.starts[stop])
                for effect, regression in enumerate(self.matrices):
                    product = regression[start:stop, rest] @ inverse
                    between[effect, span] = -product[links.rows[span] - start, links.columns[span] - rest.start]
        return between, among


class Lanczos:
    """The Lanczos process on a symmetric matrix A, for each column of `starts` by itself.

    `times` multiplies A with columns. The steps go on until conjugate gradients would have solved A x = start. For each
    column, `values` has the Ritz values, and `weights` has the start's coordinates along the Ritz vectors.
    """

    def __init__(self, times: Callable[[Floats], Floats], starts: Floats, residual: float = _SMALL_RESIDUAL) -> None:
        lengths = np.linalg.norm(starts, axis=0)
        vector, before, beside = starts, 0 * starts, lengths
        basis, diagonals, besides = [], [], []
        pivot, left = np.full(len(lengths), np.inf), np.ones(len(lengths))
        while left.max() > residual:
            basis.append(unit := vector / np.where(beside > 0, beside, 1))
            vector = times(unit) - beside * before
            # A column that has come to an exact end gets a row of the identity.
            diagonals.append(np.einsum("np,np->p", vector, unit) + (beside == 0))
            pivot = diagonals[-1] - beside**2 / pivot
            if not (pivot > 0).all() or len(basis) > _MOST_STEPS:
                raise np.linalg.LinAlgError
            vector -= diagonals[-1] * unit
            besides.append(beside := np.sqrt(np.einsum("np,np->p", vector, vector)))
            before, left = unit, left * beside / pivot
        self._basis = np.stack([each.T for each in basis], axis=1)
        pairs = zip(np.transpose(diagonals), np.transpose(besides)[:, :-1], strict=True)
        self.values, self._axes = map(
            np.array, zip(*(scipy.linalg.eigh_tridiagonal(*each) for each in pairs), strict=True)
        )
        self.weights = self._axes[:, 0] * lengths[:, None]

    def vectors(self, coordinates: Floats) -> Floats:
        """Combine each column's Ritz vectors, from columns × combinations × steps to columns × combinations × size."""
        return np.asarray(coordinates @ self._axes.mT @ self._basis)

    def applied(self, of_values: Floats) -> Floats:
        """Return f(A) @ starts, transposed, from the function f of the Ritz values."""
        return self.vectors((of_values * self.weights)[:, None])[:, 0]


@lru_cache(maxsize=32)
def _probes(size: int, batch: int) -> Floats:
    """Random signs. They are the same at all coefficients, so that the estimate is a smooth function of those."""
    return np.asarray(np.random.default_rng([2017, batch]).choice([-1.0, 1.0], (size, PROBES_AT_ONCE)))


class IterativeSchur(Schur):
    """The Schur complement by conjugate gradients, with its determinant by stochastic Lanczos quadrature.

    With P the diagonal of S and A = P^-½ S P^-½, ln |S| is ln |P| + tr f(A), where f(x) = ln x − (x − 1).

    The trace is the mean of z′ f(A) z over the `probes` z. The term x − 1 has the trace 0, and takes out most of the
    variance. The entries of the inverse are the exact derivatives of this estimate in S. They are unbiased, and with
    them the gradient of the log-likelihood is that of its value.
    """

    def __init__(self, pattern: Pattern, own: Floats, links: Floats, regressions: Floats, probes: int) -> None:
        super().__init__(pattern, own, links, regressions)
        self.probes = probes
        self._diagonal = 1 + self._own.diagonal() - self._by_column((links * regressions).sum(axis=0))
        if not (self._diagonal > 0).all():
            raise np.linalg.LinAlgError
        self._scales = self._diagonal[:, None] ** -0.5
        self.steps = Lanczos(self._scaled_times, _probes(self.size, 0)[:, :1], _RESIDUAL_OF_A_CHECK).values.size

    def _by_column(self, of_links: Floats) -> Floats:
        return np.asarray(np.bincount(self.pattern.links.columns, of_links, self.size), float)

    def _scaled_times(self, columns: Floats) -> Floats:
        """Return A @ `columns`."""
        columns = self._scales * columns
        product = columns + self._own @ columns
        for transposed, regression in zip(self._transposed_links, self.matrices, strict=True):
            product -= transposed @ (regression @ columns)
        return np.asarray(self._scales * product)

    def solve(self, vector: Floats) -> Floats:
        steps = Lanczos(self._scaled_times, self._scales * vector[:, None])
        return np.asarray(self._scales[:, 0] * steps.applied(1 / steps.values)[0])

    def correlated(self, normals: Floats) -> Floats:
        steps = Lanczos(self._scaled_times, normals[:, None])
        return np.asarray(self._scales[:, 0] * steps.applied(steps.values**-0.5)[0])

    @cached_property
    def _estimates(self) -> tuple[Floats, Floats, Floats, Floats]:
        """The terms of the trace and of its variance, and the two results of `inverse_entries` without P's part."""
        terms, variances = np.zeros(self.size), np.zeros(self.size)
        between, among = np.zeros_like(self.regressions), np.zeros_like(self.own)
        links, own = self.pattern.links, self.pattern.among_the_rest
        for batch in range(self.probes // PROBES_AT_ONCE):
            steps = Lanczos(self._scaled_times, signs := _probes(self.size, batch))
            products = steps.applied(of_values := np.log(steps.values) - (steps.values - 1))
            by_effect = (signs.T * products).sum(axis=0)
            # Gauss quadrature gives the total to twice as many digits as its terms have.
            terms += (by_effect + ((of_values * steps.weights**2).sum() - by_effect.sum()) / self.size) / self.probes
            # With signs, z′ F z has twice the sum of F's squares off the diagonal as its variance (Hutchinson 1990).
            variances += 2 * PROBES_AT_ONCE * (signs.T * products).var(axis=0, ddof=1) / self.probes**2
            left, right = (np.ascontiguousarray(self._scales * each) for each in _derivative_of_the_sum(steps))
            among += _entries_of_product(left, right, own.rows, own.columns) / self.probes
            for entries, regression in zip(between, self.matrices, strict=True):
                entries -= _entries_of_product(regression @ left, right, links.rows, links.columns) / self.probes
        return terms, variances, between, among

    @property
    def half_log_determinant(self) -> Floats:  # type: ignore[override]
        return np.asarray((np.log(self._diagonal) + self._estimates[0]) / 2)

    @property
    def variances(self) -> Floats:  # type: ignore[override]
        return np.asarray(self._estimates[1] / 4)

    def inverse_entries(self) -> tuple[Floats, Floats]:
        """Add the derivative through P. It is the diagonal with which the estimate times S has 1 on its own."""
        own, (*_, between, among) = self.pattern.among_the_rest, self._estimates
        is_diagonal = own.rows == own.columns
        products = np.bincount(own.rows, among * (self.own + is_diagonal), self.size)
        added = (1 - products - self._by_column((self.links * between).sum(axis=0))) / self._diagonal
        return between - self.regressions * added[self.pattern.links.columns], among + is_diagonal * added[own.rows]


def _derivative_of_the_sum(steps: Lanczos) -> tuple[Floats, Floats]:
    """Give L and R, such that L R′ is the derivative in A of Σ z′ f(A) z.

    Along the Ritz vectors it has the divided differences of f (Daleckii and Krein), whose matrix has a low rank.
    """
    one, other = steps.values[:, :, None], steps.values[:, None]
    ratios = np.where(one == other, 1e-300, (one - other) / other)
    differences = np.log1p(ratios) / ratios / other - 1
    sizes, axes = np.linalg.eigh(differences * steps.weights[:, :, None] * steps.weights[:, None])
    is_kept = np.abs(sizes) > _SMALL_RESIDUAL * (steps.weights**2).sum(axis=1, keepdims=True)
    order = np.argsort(~is_kept, axis=1, kind="stable")[:, : is_kept.sum(axis=1).max()]
    vectors = steps.vectors(np.take_along_axis(axes.mT, order[:, :, None], axis=1))
    right = vectors.reshape(-1, vectors.shape[2]).T
    return right * np.take_along_axis(sizes, order, axis=1).ravel(), right


def _entries_of_product(left: Floats, right: Floats, rows: Indices, columns: Indices) -> Floats:
    """Compute some entries of left @ right.T."""
    entries, step = np.empty(len(rows)), _DENSE_NUMBERS // (4 * left.shape[1] + 1)
    for start in range(0, len(rows), step):
        span = slice(start, start + step)
        entries[span] = np.einsum("nr,nr->n", left.take(rows[span], axis=0), right.take(columns[span], axis=0))
    return entries
