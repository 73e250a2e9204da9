"""Genz's separation of variables with its first and second derivatives, and closed forms for a row without stages.

`exported/rectangle.py` is the same estimate in JAX, for `bind`, and the tests hold the two together. JAX's Hessian of
it takes half a minute to compile for a fit's several shapes, and runs some thirty times slower than these products.

With L the Cholesky factor, step j has the limits α, β = (low_j, high_j − Σ_l L_jl y_l) / L_jj. It adds φ(α, β) to the
log-weight and draws y_j(α, β). For a continuous response y_j = α and φ = −α²/2 − ln L_jj. Arrays are steps × jobs ×
points.
"""

from __future__ import annotations

import numpy as np
from scipy import special

from pccdsl._arrays import Floats, Indices
from pccdsl._families.probit.over_stages.plan import Scales
from pccdsl._families.probit.points import Points, chosen_by_share, in_panels, log_total_and_shares
from pccdsl._lower.numerics.gaussian import LOG_ROOT_TWO_PI
from pccdsl._normal import interval_moments

_UNDERFLOW = -30.0
"""Below this limit Φ is under 1e-197 and nears underflow, so it is computed through its logarithm."""
_STEEP = 1.5
"""The ratio |ρ|/√(1 − ρ²) of two stages above which their rule is split into panels. It is reached at |ρ| = 0.83."""


def truncated_normal(a: Floats, b: Floats, u: Floats | None, rest: Floats | None) -> tuple[Floats, Floats]:
    """Compute ln(Φ(b) − Φ(a)), and the quantile u of the normal distribution truncated to (a, b).

    Both are computed in the nearer tail. `rest` is 1 − u. If `u` is None, the quantiles are left as zeros.
    """
    side = np.where(a + b > 0, -1.0, 1.0)
    low, high = np.minimum(a * side, b * side), np.maximum(a * side, b * side)
    below = special.ndtr(low)
    mass = special.ndtr(high) - below
    log, y = np.log(mass), np.zeros(a.shape)
    share = None if u is None or rest is None else np.where(side > 0, u, rest)
    if share is not None:
        y = special.ndtri(np.minimum(below + share * mass, 1 - 1e-16))
    if (far := high < _UNDERFLOW).any():
        log_below, log_above = special.log_ndtr(low[far]), special.log_ndtr(high[far])
        log[far] = log_above + np.log(-np.expm1(log_below - log_above))
        if share is not None:
            y[far] = special.ndtri_exp(np.logaddexp(log_below, np.log(share[far]) + log[far]))
    return log, y if share is None else side * np.clip(y, low, high)


class Sweep:
    """One pass of the separation of variables over some jobs. `value` has their logs, and `shares` each point's part.

    `arguments` is jobs × (z, low, high, pairs), as for `log_density_and_rectangle`, and `known` is the number of
    measurements z. `tilt` and `added_variance` are as in `Jobs`. With `scales`, the limits are multiplied by those, and
    the derivatives end with that in ν. Call `gradient` before `hessian`, which uses the arrays that it stores.
    """

    def __init__(
        self,
        arguments: Floats,
        known: int,
        tilt: Floats,
        added_variance: Floats,
        points: Points,
        scales: Scales | None = None,
    ) -> None:
        self.arguments, self.scales = arguments, scales
        self.s = scales.s[0] if scales else np.ones((1, 1))
        jobs, stages = tilt.shape
        self.known, self.size = known, known + stages
        size = self.size
        self.pairs = np.triu_indices(size, 1)
        matrix = np.tile(np.eye(size), (jobs, 1, 1))
        matrix[:, self.pairs[1], self.pairs[0]] = arguments[:, size + stages :]
        matrix[:, range(known, size), range(known, size)] += added_variance
        try:
            self.factor = np.linalg.cholesky(matrix)
        except np.linalg.LinAlgError:
            self.factor = matrix * np.nan
        self.inverse = 1 / self.factor.diagonal(axis1=1, axis2=2).T[:, :, None]
        self.tilt = np.vstack([np.zeros((known, jobs)), tilt.T])[:, :, None] * (scales.tilt_factor if scales else 1)
        self.points = points = self._split_at_steps(arguments, points) if stages == 2 and not scales else points
        self.alpha, self.beta, self.y, self.logs = np.zeros((4, size, jobs, points.log_weights.shape[-1]))
        for j in range(size):
            shift = (self.factor[:, j, None, :j] @ self.y[:j].transpose(1, 0, 2))[:, 0] if j else 0.0
            self.alpha[j] = (arguments[:, j, None] * self.s - shift) * self.inverse[j]
            if j < known:
                self.y[j], self.logs[j] = self.alpha[j], np.log(self.inverse[j]) - 0.5 * self.alpha[j] ** 2
                continue
            self.beta[j] = (arguments[:, stages + j, None] * self.s - shift) * self.inverse[j]
            at = (points.u[j - known], points.rest[j - known]) if j < size - 1 else (None, None)
            self.logs[j], y = truncated_normal(self.alpha[j] - self.tilt[j], self.beta[j] - self.tilt[j], *at)
            self.y[j] = y + self.tilt[j]
        weights = (self.logs - self.tilt * (self.y - 0.5 * self.tilt)).sum(axis=0) + points.log_weights
        weights += scales.log_weight[0] if scales else 0
        self.value, self.shares = log_total_and_shares(weights)

    def _split_at_steps(self, arguments: Floats, points: Points) -> Points:
        """Split the rule for two highly correlated stages where the second's probability is a step in the first's draw.

        The points move with the arguments. The derivatives can ignore that, since the rule is as good as exact.
        """
        known, factor = self.known, self.factor
        slope = factor[:, -1, -2]
        if not (np.abs(slope) > _STEEP * factor[:, -1, -1]).any():
            return points
        y = np.linalg.solve(factor[:, :known, :known], arguments[:, :known, None])
        shifts = (factor[:, known:, :known] @ y)[:, :, 0]
        ends = arguments[:, known : known + 4].reshape(-1, 2, 2).transpose(1, 0, 2) - shifts
        tilt = self.tilt[known, :, 0]
        low, high = ends[:, :, 0] / factor[:, known, known] - tilt
        return in_panels(points, low, high, ends[:, :, 1] / np.where(slope == 0, 1e-9, slope) - tilt)

    def means(self) -> Floats:
        """Compute the expected latent values, as jobs × responses."""
        y = self.y.copy()
        y[-1] = interval_moments(self.alpha[-1], self.beta[-1])[1]
        return np.asarray(np.einsum("jrs,sjp,jp->jr", self.factor, y, self.shares / self.s))

    def drawn(self, random: np.random.Generator) -> tuple[Floats, Floats]:
        """Draw latent values, as jobs × responses, and each job's scale, by choosing one point by its weight.

        The last step has no draw among the points, so it gets a new one.
        """
        jobs, point = np.arange(len(self.shares)), chosen_by_share(self.shares, random)
        y = self.y[:, jobs, point]
        if self.size > self.known:
            u = random.uniform(1e-12, 1, len(jobs))
            y[-1] = truncated_normal(self.alpha[-1, jobs, point], self.beta[-1, jobs, point], u, 1 - u)[1]
        s = np.broadcast_to(self.s, self.shares.shape)[jobs, point]
        return np.asarray(np.einsum("jrs,sj->jr", self.factor, y / s)), s

    def gradient(self) -> Floats:
        """Differentiate in the arguments by one backward pass (reverse mode), as jobs × arguments.

        `by_alpha`, `by_beta`, `by_y` and `by_shift` are the log-weight's total derivatives in each step's limits, draw
        and conditional mean. `at_a` and `at_b` are the truncated normal's density at its two limits, and `y_a` and
        `y_b` the draw's derivatives in them.
        """
        known, size = self.known, self.size
        self.at_a, self.at_b, self.y_a, self.y_b, self.by_alpha, self.by_beta, self.by_y, self.by_shift = np.zeros(
            (8, *self.y.shape)
        )
        for j in reversed(range(size)):
            later = (
                (self.factor[:, None, j + 1 :, j] @ self.by_shift[j + 1 :].transpose(1, 0, 2))[:, 0]
                if j < size - 1
                else 0.0
            )
            self.by_y[j] = later - self.tilt[j]
            if j < known:
                self.y_a[j], self.by_alpha[j] = 1, self.by_y[j] - self.alpha[j]
            else:
                a, b, y = (0.5 * (end[j] - self.tilt[j]) ** 2 for end in (self.alpha, self.beta, self.y))
                self.at_a[j], self.at_b[j] = (exp_or_zero(-end - LOG_ROOT_TWO_PI - self.logs[j]) for end in (a, b))
                if j < size - 1:
                    self.y_a[j] = self.points.rest[j - known] * exp_or_zero(y - a)
                    self.y_b[j] = self.points.u[j - known] * exp_or_zero(y - b)
                self.by_alpha[j] = self.by_y[j] * self.y_a[j] - self.at_a[j]
                self.by_beta[j] = self.by_y[j] * self.y_b[j] + self.at_b[j]
            self.by_shift[j] = -(self.by_alpha[j] + self.by_beta[j]) * self.inverse[j]

        by_factor = np.tril((self.by_shift * self.shares).transpose(1, 0, 2) @ self.y.transpose(1, 2, 0), -1)
        steps = np.arange(size)
        by_factor[:, steps, steps] = (
            -self._mean(self.by_alpha * self.alpha + self.by_beta * self.beta, self.shares)
            - (steps < known) * self.inverse[:, :, 0].T
        )
        # Back through the Cholesky factorisation (Murray 2016, "Differentiation of the Cholesky decomposition").
        self.solved = np.linalg.inv(self.factor) if size > 1 else self.factor
        inner = self.solved.mT @ _lower_half(self.factor.mT @ by_factor) @ self.solved
        self.by_matrix = (inner + inner.mT) / 2
        gradient = np.hstack([self._in_limits(self.s), 2 * self.by_matrix[:, *self.pairs]])
        if self.scales is None:
            return gradient
        return np.column_stack([gradient, self._through_scales(1)])

    def _mean(self, values: Floats, shares: Floats) -> Floats:
        """Average `values` over the points and divide by L_jj, as jobs × steps."""
        return np.asarray(np.einsum("sjp,jp->js", values, shares) * self.inverse[:, :, 0].T)

    def _in_limits(self, factors: Floats) -> Floats:
        """Differentiate in the limits, as jobs × (z, low, high), where each point multiplies those by its factor."""
        shares = self.shares * factors
        return np.hstack([self._mean(self.by_alpha, shares), self._mean(self.by_beta, shares)[:, self.known :]])

    def _through_scales(self, order: int) -> Floats:
        """Compute the part of a derivative in ν that comes from that of the scales and of their weights."""
        assert self.scales is not None
        in_limits, of_weights = self._in_limits(self.scales.s[order]), self.shares * self.scales.log_weight[order]
        return np.asarray((in_limits * self.arguments[:, : in_limits.shape[1]]).sum(axis=1) + of_weights.sum(axis=1))

    def hessian(self, gradient: Floats) -> Floats:
        """Compute the Hessian, as jobs × arguments × arguments, by one forward pass with a tangent for every argument.

        The tangents, whose names begin with `d_`, are weighted by the arrays that `gradient` stored. The arguments are
        sorted by the first step that they affect, so that step j carries only the first `reach[j]` of them.
        """
        if self.known == self.size:
            w = (self.solved.mT @ self.y.transpose(1, 0, 2))[:, :, 0]
            return hessian_of_a_density(self.solved.mT @ self.solved, w, self.pairs)
        known, size = self.known, self.size
        jobs, count = gradient.shape
        points = self.y.shape[2]
        first_step = np.concatenate(
            [np.arange(size), np.arange(known, size), self.pairs[1], np.zeros(int(bool(self.scales)), int)]
        )
        order = np.argsort(first_step, kind="stable")
        place, reach = np.argsort(order), np.cumsum(np.bincount(first_step))
        # dL for the pair (p, q) is L Φ(v_p v_q′ + v_q v_p′), with v the columns of L⁻¹ and Φ the lower half.
        columns, (p, q) = self.solved.mT, self.pairs
        partial = (self.factor[:, :, None] * columns[:, None]).reshape(jobs, -1, size) @ _lower_half(
            np.ones((size, size))
        )
        partial = partial.reshape(jobs, size, size, size)
        d_factor = np.zeros((jobs, size, count, size))
        d_factor[:, :, place[2 * size - known :][: len(p)]] = (
            partial[:, :, p] * columns[:, None, q] + partial[:, :, q] * columns[:, None, p]
        )
        d_y, d_weight = np.zeros((jobs, size, count, points)), np.zeros((jobs, count, points))
        bilinear, total = np.zeros_like(d_factor), np.zeros((jobs, count, count))
        # The tangents of α and β are both `moved`, plus a few `directions` that each has in its own amounts. So only
        # one array of arguments × points is made in a step, and the rest are thin products.
        of_alpha, of_beta = self._direct_derivatives()
        directions, steps = np.zeros((jobs, size, of_alpha.shape[2], count)), np.arange(size)
        directions[:, :, 0] = d_factor[:, steps, :, steps].transpose(1, 0, 2)
        directions[:, steps, 1, place[steps]] = directions[:, steps[known:], 2, place[size : 2 * size - known]] = 1
        directions[:, :, 3:, place[-1]] = 1

        def own(in_alpha: Floats, in_beta: Floats) -> Floats:
            return np.asarray(of_alpha * in_alpha[:, :, None] + of_beta * in_beta[:, :, None])

        aa, ab, bb = (second.transpose(1, 0, 2) * self.shares[:, None] for second in self._second_derivatives())
        y, y_a, y_b, at_a, at_b = (
            each.transpose(1, 0, 2) for each in (self.y, self.y_a, self.y_b, self.at_a, self.at_b)
        )
        tilt = self.tilt.transpose(1, 0, 2)
        weight_a, weight_b = -at_a - tilt * y_a, at_b - tilt * y_b
        weight_a[:, :known] = -y[:, :known]
        weighted_by_shift = self.by_shift.transpose(1, 0, 2) * self.shares[:, None]
        against, of_y = np.concatenate([own(aa + ab, ab + bb), weighted_by_shift[:, :, None]], axis=2), own(y_a, y_b)
        of_moved = np.stack([aa + 2 * ab + bb, weight_a + weight_b, y_a + y_b], axis=2)
        projected, scaled = np.zeros((jobs, size, count, against.shape[2])), -self.inverse.transpose(1, 0, 2)
        for j, width in enumerate(reach):
            moved = (d_factor[:, j, :width, :j] * scaled[:, j, None]) @ y[:, :j]
            if j:
                earlier = d_y[:, :j, : reach[j - 1]].reshape(jobs, j, -1)
                row = self.factor[:, j, None, :j] * scaled[:, j, None]
                moved[:, : reach[j - 1]] += (row @ earlier).reshape(jobs, -1, points)
            projected[:, j, :width] = moved @ against[:, j].mT
            total[:, :width, :width] += (moved * of_moved[:, j, 0, None]) @ moved.mT
            d_weight[:, :width] += moved * of_moved[:, j, 1, None]
            if j < size - 1:
                moved *= of_moved[:, j, 2, None]
                np.add(moved, directions[:, j, :, :width].mT @ of_y[:, j], out=d_y[:, j, :width])
                bilinear[:, j + 1 :, :width, j] = weighted_by_shift[:, j + 1 :] @ d_y[:, j, :width].mT
        stacked = directions.reshape(jobs, -1, count).mT
        among = own(aa, ab) @ of_alpha.mT + own(ab, bb) @ of_beta.mT
        total += stacked @ (2 * projected[..., :-1].mT + among @ directions).reshape(jobs, -1, count)
        d_weight += stacked @ own(weight_a, weight_b).reshape(jobs, -1, points)
        in_own = own(self.by_alpha.transpose(1, 0, 2), self.by_beta.transpose(1, 0, 2)) @ self.shares[:, None, :, None]
        diagonal = projected[..., -1] + scaled * (in_own.mT @ directions)[:, :, 0]
        diagonal[:, :known] += 0.5 * scaled[:, :known] ** 2 * directions[:, :known, 0]
        bilinear[:, steps, :, steps] = diagonal.transpose(1, 0, 2)
        # L is not linear in the correlations: LL′ is, so ⟨∂f/∂L, d²L⟩ = −2 tr(dL′ (∂f/∂R) dL).
        bilinear -= (self.by_matrix @ d_factor.reshape(jobs, size, -1)).reshape(d_factor.shape)
        if self.scales:
            d_weight[:, place[-1]] += self.scales.log_weight[1]
            total[:, place[-1], place[: 2 * size - known]] += 2 * self._in_limits(self.scales.s[1])
            total[:, place[-1], place[-1]] += self._through_scales(2)
        # The Hessian of the log of a sum adds the covariance of the log-weights' tangents over the points.
        d_weight -= d_weight @ self.shares[:, :, None]
        d_weight *= np.sqrt(self.shares[:, None])
        line, column = np.tril_indices(size)
        left, right = (array[:, line, :, column].transpose(1, 2, 0) for array in (d_factor, bilinear))
        total += 2 * (left @ right.mT) + d_weight @ d_weight.mT
        return np.asarray((total + total.mT)[:, place][:, :, place] / 2)

    def _direct_derivatives(self) -> tuple[Floats, Floats]:
        """Differentiate α and β in L_jj, low_j, high_j and any ν, as jobs × steps × directions × points."""
        size, known, inverse = self.size, self.known, self.inverse.transpose(1, 0, 2)
        of_alpha, of_beta = np.zeros((2, len(inverse), size, 3 + bool(self.scales), self.y.shape[2]))
        of_alpha[:, :, 0], of_beta[:, :, 0] = (-inverse * end.transpose(1, 0, 2) for end in (self.alpha, self.beta))
        of_alpha[:, :, 1] = of_beta[:, :, 2] = inverse * self.s[:, None]
        if self.scales:
            in_df = inverse * self.scales.s[1][:, None]
            of_alpha[:, :, 3] = in_df * self.arguments[:, :size, None]
            of_beta[:, known:, 3] = in_df[:, known:] * self.arguments[:, size : 2 * size - known, None]
        return of_alpha, of_beta

    def _second_derivatives(self) -> tuple[Floats, Floats, Floats]:
        """Differentiate each step's φ + (∂f/∂y) y, with f the log-weight: in α twice, in both, and in β twice."""
        a, b, y = (end - self.tilt for end in (self.alpha, self.beta, self.y))
        at_a, at_b, y_a, y_b, by_y = self.at_a, self.at_b, self.y_a, self.y_b, self.by_y
        aa = at_a * (a - at_a) + by_y * y_a * (y * y_a - a)
        aa[: self.known] = -1
        return aa, at_a * at_b + by_y * y * y_a * y_b, by_y * y_b * (y * y_b - b) - at_b * (b + at_b)


def exp_or_zero(x: Floats) -> Floats:
    """Compute exp(x), with 0 for what is negligible, since numbers near underflow are slow to compute with."""
    return np.asarray(np.exp(np.maximum(x, -200)) * (x > -200))


def _lower_half(matrices: Floats) -> Floats:
    """Take each matrix's lower triangle, with its diagonal halved."""
    return np.asarray(matrices * (np.tri(matrices.shape[-1]) - 0.5 * np.eye(matrices.shape[-1])))


def hessian_of_a_density(precision: Floats, w: Floats, pairs: tuple[Indices, ...]) -> Floats:
    """Compute the normal log-density's Hessian in z and the correlations, from the precision P and w = Pz."""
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
    """The multivariate t log-density of rows without stages, with the `value`, `gradient` and `hessian` of a `Sweep`.

    `arguments` is jobs × (z, pairs, ν), and a missing response has z = 0. `measured` counts those that are not missing.
    """

    def __init__(self, arguments: Floats, known: int, measured: Floats) -> None:
        self.pairs = np.triu_indices(known, 1)
        self.z, self.df = arguments[:, :known], arguments[:, -1]
        self.measured = measured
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
        """The gradient of half the squared Mahalanobis distance, as jobs × (z, pairs)."""
        return np.hstack([self.w, -self.w[:, self.pairs[0]] * self.w[:, self.pairs[1]]])

    def gradient(self) -> Floats:
        in_rest = -(self.shape / self.rate)[:, None] * self._of_half_distance
        in_rest[:, self.z.shape[1] :] -= self.precision[:, *self.pairs]
        in_df = special.digamma(self.shape / 2) - special.digamma(self.df / 2) - np.log1p(self.distance / self.df)
        return np.column_stack([in_rest, (in_df + 1 - self.shape / self.rate) / 2])

    def hessian(self, gradient: Floats) -> Floats:
        """Add the variance of s², along the distance's gradient, to the normal Hessian at the mean of s²."""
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
