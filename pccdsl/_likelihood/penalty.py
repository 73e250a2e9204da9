"""The roughness penalty of a model's smooths, and any likelihood less that penalty."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from pccdsl._arrays import Floats, Indices
from pccdsl._likelihood.coordinates.constraints import Transform
from pccdsl._likelihood.coordinates.scaling import Scaling
from pccdsl._likelihood.engine import Likelihood, RowLikelihood
from pccdsl._likelihood.formulas.assembly import Totals
from pccdsl._likelihood.priors import LogPrior
from pccdsl._likelihood.smooths import Smooth, smooth_vector, vector_names


@dataclass(frozen=True, eq=False)
class Penalty:
    """The quadratic penalty Σ weight × roughness/2 − `tilt` @ the scaled coefficients, with a weight for each smooth.

    The tilt is the gradient of Laplace's log-determinant in the coefficients that are not penalised. With it, these
    maximise the marginal likelihood: a residual sd then allows for the degrees of freedom that the smooths use.
    """

    smooths: Sequence[Smooth]
    weights: Floats
    tilt: Floats

    @cached_property
    def penalised_basis(self) -> Floats:
        """The orthonormal basis of all smooths' penalised directions, as coefficients × directions."""
        parts = [np.zeros((len(self.tilt), len(smooth.eigenvalues))) for smooth in self.smooths]
        for part, smooth in zip(parts, self.smooths, strict=True):
            part[smooth.positions] = smooth.penalised_basis
        return np.hstack(parts)

    @cached_property
    def owners(self) -> Indices:
        """For each penalised direction, the number of its smooth."""
        return np.repeat(np.arange(len(self.smooths)), [len(smooth.eigenvalues) for smooth in self.smooths])

    @cached_property
    def eigenvalues(self) -> Floats:
        return np.concatenate([smooth.eigenvalues for smooth in self.smooths])

    @property
    def precisions(self) -> Floats:
        """The prior precision of each penalised direction: its smooth's weight times its eigenvalue."""
        return self.weights[self.owners] * self.eigenvalues

    def totals(self, coefficients: Floats, derivatives: bool) -> Totals:
        """Compute the negative of the penalty, with its derivatives."""
        basis = self.penalised_basis
        components = coefficients @ basis
        value = float(self.tilt @ coefficients - self.precisions @ components**2 / 2)
        half_hessian = -(basis * self.precisions) @ basis.T / 2 if derivatives else np.zeros((0, 0))
        return Totals(value, abs(value), self.tilt - basis @ (self.precisions * components), half_hessian)


@dataclass(frozen=True, eq=False)
class Penalised:
    """A likelihood less a penalty or plus a log-prior, of which each unit has a share by its weight.

    `total` is the sum of those weights.
    """

    inner: Likelihood
    penalty: Penalty | LogPrior
    total: float

    @property
    def weights(self) -> Floats:
        return self.inner.weights

    def totals(self, coefficients: Floats, derivatives: bool = True, weights: Floats | None = None) -> Totals:
        totals = self.inner.totals(coefficients, derivatives, weights)
        own = self.penalty.totals(coefficients, derivatives)
        share = float((self.weights if weights is None else weights).sum()) / self.total
        if derivatives:
            return totals.add(own, share)
        return replace(totals, value=totals.value + share * own.value, magnitude=totals.magnitude + own.magnitude)

    def values(self, coefficients: Floats) -> Floats:
        return self.inner.values(coefficients) + self.penalty.totals(coefficients, False).value / self.total

    def scores(self, coefficients: Floats) -> Floats:
        return self.values_and_scores(coefficients)[1]

    def values_and_scores(self, coefficients: Floats) -> tuple[Floats, Floats]:
        values, scores = self.inner.values_and_scores(coefficients)
        own = self.penalty.totals(coefficients, False)
        return values + own.value / self.total, scores + own.gradient[:, None] / self.total

    def subset(self, units: Indices) -> Penalised:
        return replace(self, inner=self.inner.subset(units))


def with_penalty(likelihood: Likelihood, penalty: Penalty | LogPrior | None) -> Likelihood:
    return likelihood if penalty is None else Penalised(likelihood, penalty, float(likelihood.weights.sum()))


def first_penalty(by_row: RowLikelihood, scaling: Scaling, transform: Transform) -> tuple[Penalty | None, Transform]:
    """Build the penalty with starting weights, and add to the transform the rotations that smooth vectors need."""
    smooths, rotations = list(scaling.splines), []
    for block in by_row.model.coefficients.blocks:
        for name, positions in zip(vector_names(block), block.positions.T, strict=True):
            if block.parameter.smooth and positions[0] not in scaling.omitted:
                has_a_level = _level_matters(by_row, transform, positions)
                smooth, rotation = smooth_vector(name, positions, block.parameter.indices or (), has_a_level)
                smooths.append(smooth)
                rotations.append(rotation)
    if not smooths:
        return None, transform
    # The information in a coefficient falls with the square of its unit, and so must the weight.
    units = np.array([transform.units.sizes[smooth.positions[0]] for smooth in smooths])
    weights = 0.1 * by_row.weights.sum() / np.array([len(smooth.eigenvalues) for smooth in smooths]) / units**2
    transform = transform.with_constraints([*transform.constraints, *rotations]) if rotations else transform
    return Penalty(smooths, weights, np.zeros(transform.count)), transform


def _level_matters(by_row: RowLikelihood, transform: Transform, positions: Indices) -> bool:
    """Test whether adding a constant to these coefficients changes the likelihood.

    It does not in expr(exp({a[{k}]})), which is divided by its sum.
    """
    scaled = transform.constrain(np.random.default_rng(0).uniform(0, 0.1, transform.size))
    with np.errstate(all="ignore"):
        before, after = (by_row.values(scaled + shift * np.isin(range(len(scaled)), positions)) for shift in (0, 0.7))
    is_valid = np.isfinite(before)
    return not (is_valid.any() and np.allclose(before[is_valid], after[is_valid], rtol=1e-11, atol=1e-11))
