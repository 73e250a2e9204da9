"""Closed forms for a row without stages."""

from __future__ import annotations

import numpy as np
from scipy import special

from pccdsl._arrays import Floats, Indices


def hessian_of_a_density(precision: Floats, w: Floats, pairs: tuple[Indices, ...]) -> Floats:
    """Of the normal log-density in z and the correlations, from the precision matrix P and w = Pz."""
    (p, q), size = pairs, w.shape[1]
    rest, products = precision - w[:, :, None] * w[:, None], w[:, p] * w[:, q]
    of_p, of_q = rest[:, p], rest[:, q]
    hessian = np.empty((len(w), size + len(p), size + len(p)))
    hessian[:, :size, :size] = -precision
    hessian[:, :size, size:] = precision[:, :, p] * w[:, None, q] + precision[:, :, q] * w[:, None, p]
    hessian[:, size:, :size] = hessian[:, :size, size:].mT
    hessian[:, size:, size:] = (
        of_p.take(p, 2) * of_q.take(q, 2)
        + of_p.take(q, 2) * of_q.take(p, 2)
        - 2 * products[:, :, None] * products[:, None]
    )
    return hessian


class StudentDensity:
    """As a `Sweep` without stages. `arguments` is jobs × (z, pairs, ν), and a missing response has z = 0."""

    def __init__(self, arguments: Floats, known: int, measured: Floats) -> None:
        self.pairs, self.z, self.df, self.measured = (
            np.triu_indices(known, 1),
            arguments[:, :known],
            arguments[:, -1],
            measured,
        )
        matrix = np.tile(np.eye(known), (len(arguments), 1, 1))
        matrix[:, self.pairs[0], self.pairs[1]] = matrix[:, self.pairs[1], self.pairs[0]] = arguments[:, known:-1]
        try:
            self.solved = np.linalg.inv(np.linalg.cholesky(matrix))
        except np.linalg.LinAlgError:
            self.solved = matrix * np.nan
        self.precision = self.solved.mT @ self.solved
        self.w = (self.precision @ self.z[:, :, None])[:, :, 0]
        self.distance = (self.w * self.z).sum(axis=1)
        self.shape, self.rate = self.df + measured, self.df + self.distance
        self.value: Floats = (
            special.gammaln(self.shape / 2)
            - special.gammaln(self.df / 2)
            - measured * np.log(self.df / 2) / 2
            - self.shape * np.log1p(self.distance / self.df) / 2
            + np.log(self.solved.diagonal(axis1=1, axis2=2)).sum(axis=1)
        )

    @property
    def _of_half_distance(self) -> Floats:
        return np.hstack([self.w, -self.w[:, self.pairs[0]] * self.w[:, self.pairs[1]]])

    def gradient(self) -> Floats:
        in_rest = -(self.shape / self.rate)[:, None] * self._of_half_distance
        in_rest[:, self.z.shape[1] :] -= self.precision[:, *self.pairs]
        in_df = special.digamma(self.shape / 2) - special.digamma(self.df / 2) - np.log1p(self.distance / self.df)
        return np.column_stack([in_rest, (in_df + 1 - self.shape / self.rate) / 2])

    def hessian(self, gradient: Floats) -> Floats:
        """The normal one at the mean of s², and the variance of s² along the slope of the distance."""
        mean, slope, known = self.shape / self.rate, self._of_half_distance, self.z.shape[1]
        root = np.ones(slope.shape)
        root[:, :known] = np.sqrt(mean)[:, None]
        normal = hessian_of_a_density(self.precision, self.w * root[:, :1], self.pairs)
        hessian = np.empty((*gradient.shape, gradient.shape[1]))
        hessian[:, :-1, :-1] = normal * root[:, :, None] * root[:, None]
        hessian[:, :-1, :-1] += (2 * mean / self.rate)[:, None, None] * slope[:, :, None] * slope[:, None]
        hessian[:, :-1, -1] = hessian[:, -1, :-1] = ((mean - 1) / self.rate)[:, None] * slope
        of_gamma = (special.polygamma(1, self.shape / 2) - special.polygamma(1, self.df / 2)) / 4
        hessian[:, -1, -1] = of_gamma + (1 / self.df + (mean - 2) / self.rate) / 2
        return hessian
