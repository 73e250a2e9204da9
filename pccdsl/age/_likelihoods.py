"""Each case's likelihood of age, widened for what the reference leaves uncertain."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace

import numpy as np

from pccdsl._arrays import Floats
from pccdsl.age._cases import Cases
from pccdsl.age._posterior import AgeGrid, refined
from pccdsl.age._reference import Reference

_BATCH = 400
_ROOTS_OF_DEVIANCE = (1.2, 2.8)
"""On each side of the likeliest age, where the effect of the coefficients' errors is measured."""


@dataclass(frozen=True)
class Likelihoods:
    """`deviances` is cases × the grid's ages: twice the fall in log-likelihood from the likeliest age.

    It is NaN for a case that is impossible at every age. `at_true_ages` is the same at each one's own age, if known.
    """

    grid: AgeGrid
    deviances: Floats
    at_true_ages: Floats

    @property
    def likeliest(self) -> Floats:
        return np.asarray(self.grid.ages[np.nan_to_num(self.deviances, nan=0).argmin(axis=1)])

    def thinned(self, stride: int) -> Likelihoods:
        return replace(
            self, grid=replace(self.grid, steps=self.grid.steps // stride), deviances=self.deviances[:, ::stride].copy()
        )

    def within(self, deviance: float) -> Floats:
        """2 × cases: the youngest and the oldest age at which the deviance is no more than this."""
        ages, limits = self.grid.ages, np.full((2, len(self.deviances)), np.nan)
        for case, own in enumerate(self.deviances):
            if len(inside := np.flatnonzero(own <= deviance)):
                for end, (last, beyond) in enumerate([(inside[0], inside[0] - 1), (inside[-1], inside[-1] + 1)]):
                    pair = [last, np.clip(beyond, 0, len(ages) - 1)]
                    limits[end, case] = np.interp(deviance, own[pair], ages[pair])
        return limits


def joined(parts: Sequence[Likelihoods]) -> Likelihoods:
    return Likelihoods(
        parts[0].grid, np.vstack([part.deviances for part in parts]), np.hstack([part.at_true_ages for part in parts])
    )


def batches(count: int) -> Iterator[slice]:
    return (slice(start, start + _BATCH) for start in range(0, count, _BATCH))


def likelihoods_of(
    reference: Reference, grid: AgeGrid, cases: Cases, plain: bool, true_ages: Floats | None = None
) -> Likelihoods:
    """If `plain`, the coefficients are taken as known."""
    logs = refined(grid, lambda case, ages: reference.log_likelihood(cases.take(case), ages), len(cases)).logs
    at_true_ages = np.full(len(cases), np.nan) if true_ages is None else reference.log_likelihood(cases, true_ages)
    with np.errstate(invalid="ignore"):
        top = logs.max(axis=1)
        likelihoods = Likelihoods(grid, 2 * (top[:, None] - logs), np.maximum(2 * (top - at_true_ages), 0))
    if plain:
        return likelihoods
    nodes, variances = _variances_of_root(reference, cases, likelihoods)
    ages = np.zeros(len(cases)) if true_ages is None else true_ages
    along = np.array(
        [np.interp(np.append(grid.ages, age), *own) for age, *own in zip(ages, nodes, variances, strict=True)]
    )
    # This is exact for a normal mean to first order, and makes a normal with an estimated sd into Student's t.
    factors = np.log1p(2 * along + 1e-12) / (2 * along + 1e-12)
    return Likelihoods(grid, likelihoods.deviances * factors[:, :-1], likelihoods.at_true_ages * factors[:, -1])


def _variances_of_root(reference: Reference, cases: Cases, likelihoods: Likelihoods) -> tuple[Floats, Floats]:
    """Cases × a few ages, and there by the delta method the variance of the deviance's square root."""
    inner, outer = (likelihoods.within(root**2) for root in _ROOTS_OF_DEVIANCE)
    nodes = np.nan_to_num(
        [outer[0], inner[0], inner[1], outer[1], likelihoods.likeliest], nan=likelihoods.grid.ages[-1]
    ).T
    scores = reference.scores(cases.take(np.repeat(np.arange(len(cases)), nodes.shape[1])), nodes.ravel())
    scores = scores.reshape(*nodes.shape, -1)
    nodes, of_fall = nodes[:, :-1], ((scores[:, :-1] - scores[:, -1:]) ** 2).sum(axis=2)
    deviances = np.array(
        [np.interp(own, likelihoods.grid.ages, row) for own, row in zip(nodes, likelihoods.deviances, strict=True)]
    )
    # A side on which the ages end before the likelihood has fallen says nothing, and takes the other's value.
    is_telling = deviances > 0.5
    variances = np.nan_to_num(of_fall / np.maximum(deviances, 0.5), posinf=0) * is_telling
    others = variances.sum(axis=1, keepdims=True) / np.maximum(is_telling.sum(axis=1, keepdims=True), 1)
    return nodes, np.where(is_telling, variances, others)
