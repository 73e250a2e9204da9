"""The precision matrix H of all the standardised effects given the data: I plus a small block from each row.

The effects of the largest part, the main ones, make a block-diagonal matrix D. With B their links to the rest, and C
the rest's own block, only the Schur complement S = C − B′ D⁻¹ B is hard to invert. S is itself block-diagonal, with a
block for each connected component of the groups, as under nested groups.
"""

from __future__ import annotations

import itertools

import numpy as np

from pccdsl._arrays import Floats
from pccdsl._likelihood.integrators.pattern import Pattern
from pccdsl._likelihood.integrators.schur import PROBES_AT_ONCE, FactorisedSchur, IterativeSchur

MOST_FACTORISED = 4_000
"""Up to so many linked effects, the log-likelihood has the exact determinant. Its factor then takes about a second."""
_MOST_FACTORISED_AT_EVERY_STEP = 500
"""With more linked effects, iterating is as a rule faster than a factor, and serves wherever four digits are enough."""
_EFFECTS_WORTH_A_STEP = 120
"""A factor of n linked effects takes about as long as iterating does if a rough solve needs (n / this)² steps."""


def quickest_probes(pattern: Pattern, steps: int = 0) -> int:
    """Give the `probes` with which a `Precision` takes the least time, if it is known to need so many `steps`."""
    is_ill_conditioned = steps > (pattern.linked / _EFFECTS_WORTH_A_STEP) ** 2 and pattern.linked <= MOST_FACTORISED
    return PROBES_AT_ONCE if pattern.linked > _MOST_FACTORISED_AT_EVERY_STEP and not is_ill_conditioned else 0


class Precision:
    """The precision matrix, from the rows' blocks as effects × effects × rows.

    With `probes`, its determinant and its inverse are estimated from so many random vectors, and else they are exact.
    It raises a LinAlgError if the matrix is not positive definite.
    """

    def __init__(self, pattern: Pattern, by_row: Floats, probes: int = 0) -> None:
        self.pattern = pattern
        count, size = pattern.shape
        sums = [np.bincount(pattern.groups, by_row[i, j], count) for i in pattern.main for j in pattern.main]
        diagonal = np.stack(sums, axis=1).reshape(count, size, size) + np.eye(size)
        if not np.isfinite(diagonal).all():
            raise np.linalg.LinAlgError
        self._roots = np.linalg.cholesky(diagonal)
        self._inverses = np.linalg.inv(diagonal)
        links = np.array([pattern.links.summed(by_row[effect, pattern.rest]) for effect in pattern.main])
        # D⁻¹ B has the same pattern as B. Both are held as main effects × the entries of that pattern.
        regressions = np.einsum("pij,jp->ip", self._inverses[pattern.links.rows], links)
        parts = pattern, pattern.among_the_rest.summed(by_row[np.ix_(pattern.rest, pattern.rest)]), links, regressions
        self._schur = IterativeSchur(*parts, probes) if probes else FactorisedSchur(*parts)
        self.steps = self._schur.steps

    @property
    def half_log_determinant(self) -> Floats:
        """ln |H|/2, split into one term for each effect so that it can be summed by unit."""
        main = np.log(self._roots.diagonal(axis1=1, axis2=2).ravel())
        return np.concatenate([main, self._schur.half_log_determinant])

    def error_of_determinant(self, weights: Floats) -> float:
        """Give the standard error of those terms' sum, with these `weights` of the units."""
        return float(np.sqrt(self._schur.variances @ weights[self.pattern.units[self.pattern.split :]] ** 2))

    def solve(self, vector: Floats) -> Floats:
        """Return H⁻¹ @ `vector`, by block elimination."""
        main, rest = vector[: self.pattern.split].reshape(self.pattern.shape), vector[self.pattern.split :].copy()
        for column, regression in zip(main.T, self._schur.matrices, strict=True):
            rest -= column @ regression
        return self._given_the_rest(np.einsum("gij,gj->gi", self._inverses, main), self._schur.solve(rest))

    def draw(self, random: np.random.Generator) -> Floats:
        """Draw from the normal distribution with mean 0 and this precision."""
        main, rest = random.normal(size=self.pattern.shape), random.normal(size=self._schur.size)
        main = np.linalg.solve(self._roots.swapaxes(1, 2), main[:, :, None])[:, :, 0]
        return self._given_the_rest(main, self._schur.correlated(rest))

    def _given_the_rest(self, main: Floats, rest: Floats) -> Floats:
        """Back-substitute: subtract D⁻¹ B @ `rest` from the main effects, and join both into one vector."""
        moves = np.stack([regression @ rest for regression in self._schur.matrices], axis=1)
        return np.concatenate([(main - moves).ravel(), rest])

    def covariances(self) -> Floats:
        """Compute the entries of the inverse that belong to some row, as effects × effects × rows."""
        pattern, links, own = self.pattern, self.pattern.links, self.pattern.among_the_rest
        between, among = self._schur.inverse_entries()
        covariances = np.empty((len(pattern.index), *pattern.index.shape))
        for (i, one), (j, other) in itertools.product(enumerate(pattern.main), repeat=2):
            through_the_rest = np.bincount(links.rows, between[i] * self._schur.regressions[j], pattern.shape[0])
            covariances[one, other] = (self._inverses[:, i, j] - through_the_rest)[pattern.groups]
        for effect, values in zip(pattern.main, between, strict=True):
            covariances[effect, pattern.rest] = covariances[pattern.rest, effect] = values[links.slots]
        covariances[np.ix_(pattern.rest, pattern.rest)] = among[own.slots]
        return covariances
