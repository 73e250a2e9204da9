"""Prior and posterior distributions of age on a grid, refined case by case until the answers no longer move."""

from __future__ import annotations

import re
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from functools import cached_property, lru_cache
from typing import Any

import numpy as np
from scipy import optimize, special, stats

from pccdsl import Fit, load
from pccdsl._arguments import age_classes, numbers_in, plain_numbers_in
from pccdsl._arrays import Floats, Indices
from pccdsl._data.files import is_saved_fit, read_table
from pccdsl._errors import DataError, ModelError, caution, listing
from pccdsl._paths import exists

LONGEST_LIFE = 120.0
"""In years. Only one person is known to have lived longer."""
OFFSET = 0.002
"""Added to each age, since a Weibull density is 0 or infinite at age 0."""
_EVEN_SHARE = 0.02
"""Is spread over all the reference's ages, so that a gap among them rules no age out."""
_SD_OF_LOG_SHAPE = 1.5
"""A weak pull toward 1, so that no component becomes a spike on the few bins of a small reference."""
_OUTSIDE, _STEPS_OF_A_FIT = 1e-6, 120
"""The share of a fitted distribution that is cut off at each end, and its steps between: about one for each year."""
_STARTS = ((0.1, 0.5, 0.9), (0.05, 0.3, 0.7), (0.3, 0.7, 0.95), (0.02, 0.2, 0.8), (0.2, 0.4, 0.8), (0.15, 0.8, 0.97))


@dataclass(frozen=True)
class AgePrior:
    """`density` need not be normalised. It is 0 outside `low` to `high`.

    Beyond the ages in `told`, the traits are taken to tell no more than at the nearer of the two.
    """

    name: str
    density: Callable[[Floats], Floats]
    low: float
    high: float
    told: tuple[float, float] = (-np.inf, np.inf)
    is_in_years: bool = False


@lru_cache(maxsize=16)
def _fitted_mixture(bin_edges: tuple[float, ...], bin_counts: tuple[float, ...]) -> Floats:
    edges, counts = np.array(bin_edges, float), np.array(bin_counts, float)
    if edges[0] < 0:
        raise ModelError("a Weibull prior needs ages of 0 or more; choose another prior, such as uniform(a b)")
    limits = np.where(edges > 0, edges + OFFSET, 0)

    def components(u: Floats) -> Floats:
        return np.array([special.softmax(u[:3]), np.exp(u[3:6]), limits[-1] * np.exp(u[6:])])

    def loss(u: Floats) -> float:
        shares, shapes, scales = components(u)[:, :, None]
        hazards = (limits / scales) ** shapes
        in_bins = np.exp(hazards[:, :1] - hazards[:, :-1]) * np.expm1(-np.diff(hazards))
        chances = (shares * in_bins / np.expm1(hazards[:, :1] - hazards[:, -1:])).sum(axis=0)
        chances = (1 - _EVEN_SHARE) * chances + _EVEN_SHARE * np.diff(edges) / (edges[-1] - edges[0])
        return float(u[3:6] @ u[3:6] / (2 * _SD_OF_LOG_SHAPE**2) - counts @ np.log(chances))

    # A scale below the youngest age would make a spike there, as it would for ages that are whole years.
    least = max(limits[0] / limits[-1], 1e-4)
    bounds, fits = [*[(-8, 8)] * 3, *[(-1.6, 3.4)] * 3, *[(np.log(least), 1)] * 3], []
    for levels in _STARTS:
        scales = np.interp(levels, np.cumsum(counts) / counts.sum(), limits[1:]) / limits[-1]
        fits.append(optimize.minimize(loss, np.log([1, 1, 1, 1, 2, 5, *scales.clip(least)]), bounds=bounds))
    best = components(min(fits, key=lambda fit: fit.fun).x)
    return np.asarray(best[:, np.argsort(best[2])])


def weibull_mixture(summary: Mapping[str, Any]) -> Floats:
    """Shares, shapes and scales of three Weibulls, each cut to the reference's ages and fitted to those in bins."""
    return _fitted_mixture(tuple(summary["edges"]), tuple(summary["counts"]))


def read_prior(prior: Any, summary: Mapping[str, Any]) -> AgePrior:
    """From "weibull", "uniform(a b)", a table of `age` and `density`, a frozen SciPy distribution, or a fit."""
    youngest, oldest = summary["edges"][0], summary["edges"][-1]
    if isinstance(prior, Fit) or is_saved_fit(prior):
        return _fitted_prior(prior if isinstance(prior, Fit) else load(prior), (youngest, oldest))
    if hasattr(prior, "pdf") and hasattr(prior, "ppf"):
        low, high = (float(prior.ppf(level)) for level in (1e-9, 1 - 1e-9))
        return AgePrior("the given distribution", prior.pdf, max(low, 0.0), high)
    if isinstance(prior, str) and prior.strip() == "weibull":
        shares, shapes, scales = (array[:, None] for array in weibull_mixture(summary))
        first, last = (((age + OFFSET) / scales) ** shapes for age in (youngest, oldest))

        def density(ages: Floats) -> Floats:
            ratios = (ages + OFFSET) / scales
            within = shapes / scales * ratios ** (shapes - 1) * np.exp(first - ratios**shapes) / -np.expm1(first - last)
            return np.asarray((1 - _EVEN_SHARE) * (shares * within).sum(axis=0) + _EVEN_SHARE / (oldest - youngest))

        return AgePrior(
            "a mixture of three Weibulls, fitted to the reference's ages and cut to them", density, youngest, oldest
        )
    if isinstance(prior, str) and (match := re.fullmatch(r"\s*uniform(?:\((.*)\))?\s*", prior)):
        ends = plain_numbers_in(match.group(1), "prior") if match.group(1) else [youngest, oldest]
        if len(ends) != 2 or ends[0] >= ends[1]:
            raise ModelError("a uniform prior takes the lowest and the highest age, as in uniform(0 23)")
        return AgePrior(f"uniform from {ends[0]:g} to {ends[1]:g}", np.ones_like, *ends)
    if isinstance(prior, str) and not exists(prior):
        raise ModelError(
            f"the prior is weibull, uniform(a b), a saved fit, or a file with the columns age and density; '{prior}' "
            "is none of them"
        )
    table = read_table(prior)
    ages, heights = table.numbers("age"), table.numbers("density")
    if (bad := ~(np.isfinite(ages + heights) & (heights >= 0) & (np.diff(ages, prepend=-np.inf) > 0))).any():
        raise table.refuse(bad, ["age", "density"], "ages must increase, and densities be 0 or more")
    if len(ages) < 2 or not heights.any():
        raise DataError(f"{table.name}: a prior needs two or more ages, and a density above 0")
    name = f"the densities in {table.name}"
    return AgePrior(name, lambda at: np.asarray(np.interp(at, ages, heights)), float(ages[0]), float(ages[-1]))


def _fitted_prior(fit: Fit, told: tuple[float, float]) -> AgePrior:
    """Take the distribution of ages at death from a fit, averaged over its covariates."""
    for doubt in fit.diagnostics:
        caution(f"the fit that is the prior: {doubt}")
    limits, shares = _shares_of_deaths(fit)
    middles, heights = (limits[:-1] + limits[1:]) / 2, np.maximum(shares, 0) / np.diff(limits)
    name = f"that of a fit to the ages at death of {fit.sum_of_weights:,.0f} people"
    is_in_years = "deaths" in fit.attachments.get("demography", {})
    return AgePrior(
        name, lambda at: np.asarray(np.interp(at, middles, heights)), limits[0], limits[-1], told, is_in_years
    )


def _shares_of_deaths(fit: Fit) -> tuple[Floats, Floats]:
    """Give limits of age, and the fitted shares of the deaths between them."""
    known = fit.attachments.get("demography", {})
    if "deaths" in known:
        limits, shares = (np.array(known["deaths"][name], float) for name in ("limits", "shares"))
        return _with_a_tail(limits, shares, known["is_open"])
    try:
        return _predicted_shares(fit, known)
    except DataError:
        if not fit.covariates:
            raise
        raise ModelError(
            f"the fit that is the prior has the covariates {listing(fit.covariates)}, and a saved fit holds no rows to "
            "average those over. Fit it without them or by demography cemetery, or open it with load(path, data=…)"
        ) from None


def _with_a_tail(limits: Floats, shares: Floats, is_open: bool) -> tuple[Floats, Floats]:
    """Spread the last year of a cemetery's curve, which holds all who reach it, and would be a spike in a prior.

    If the table is open, they go on dying at the rate of the year before. Otherwise that year gets the same density.
    """
    widths = np.diff(limits)
    if len(shares) < 2 or not shares[-1] / widths[-1] > shares[-2] / widths[-2] > 0:
        return limits, shares
    if not is_open or limits[-2] + 1 >= LONGEST_LIFE:
        return limits, np.append(shares[:-1], shares[-2] * widths[-1] / widths[-2])
    later, rate = np.arange(limits[-2], LONGEST_LIFE + 1e-6), np.log1p(shares[-2] / shares[-1]) / widths[-2]
    return np.append(limits[:-2], later), np.append(
        shares[:-1], -shares[-1] * np.diff(np.exp(-rate * (later - later[0])))
    )


def _predicted_shares(fit: Fit, known: Mapping[str, Any]) -> tuple[Floats, Floats]:
    if fit.responses == {"": None}:
        ends = fit.nlcom(f"{{quantile({_OUTSIDE})}}", f"{{quantile({1 - _OUTSIDE})}}").est.clip(lower=0)
        limits = np.linspace(ends.min(), ends.max(), _STEPS_OF_A_FIT + 1)
        return limits, np.diff(fit.nlcom([f"{{cdf({float(age)!r})}}" for age in limits]).est)
    if not known.get("ages"):
        raise ModelError(
            "a fit that is the prior must be of ages at death: from demography cemetery, from demography estimate with "
            "ages, or of an outcome that is a number"
        )
    shares = fit.prob().est.to_numpy()
    return age_classes(numbers_in(known["ages"], "ages"), len(shares)).limits, shares


# Posteriors on a grid.

_COARSEST, _FINEST = 32, 4096
_NEGLIGIBLE, _FLOOR = 16.0, 300.0
_NEAR_BIRTH = 0.25
_STILL = 2e-3
"""How little the mean and the limits may move, as a share of the interval's width."""
LogLikelihood = Callable[[Indices, Floats], Floats]
"""Of cases at ages, pair by pair."""


@dataclass(frozen=True)
class AgeGrid:
    """From birth the nodes are dense at first, where traits change within weeks."""

    prior: AgePrior
    steps: int = _FINEST

    @cached_property
    def _power(self) -> int:
        return 3 if self.prior.low < 0.01 * self.prior.high else 1

    @cached_property
    def ages(self) -> Floats:
        return self.prior.low + (self.prior.high - self.prior.low) * np.linspace(0, 1, self.steps + 1) ** self._power

    def told(self, ages: Floats) -> Floats:
        """Clip ages to the prior's `told`, so that the likelihood of the traits is constant beyond those ages."""
        return np.asarray(np.clip(ages, *self.prior.told))

    @cached_property
    def weights(self) -> Floats:
        """Of the trapezoidal rule."""
        return np.convolve(np.diff(self.ages), [0.5, 0.5])

    @cached_property
    def prior_total(self) -> float:
        return float(self._heights @ self.weights)

    @cached_property
    def _heights(self) -> Floats:
        with np.errstate(all="ignore"):
            return np.nan_to_num(self.prior.density(self.ages), posinf=0)

    @cached_property
    def density(self) -> Floats:
        return self._heights / self.prior_total

    def density_at(self, ages: Floats) -> Floats:
        is_allowed = (ages >= self.prior.low) & (ages <= self.prior.high)
        return np.where(is_allowed, self.prior.density(ages) / self.prior_total, 0)


class Posteriors:
    """`logs` is cases × the grid's ages of log-likelihoods. A case that is impossible at every age gets NaN."""

    def __init__(self, grid: AgeGrid, logs: Floats) -> None:
        self.grid, self.logs = grid, logs
        with np.errstate(all="ignore"):
            joint = np.where(np.isnan(logs), -np.inf, logs) + np.log(grid.density)
            top = joint.max(axis=1, keepdims=True)
            self.densities = np.exp(joint - top)
            totals = self.densities @ grid.weights
            self.densities /= totals[:, None]
            self.log_evidence = top[:, 0] + np.log(totals)

    @property
    def mean(self) -> Floats:
        return np.asarray(self.densities @ (self.grid.weights * self.grid.ages))

    @property
    def mode(self) -> Floats:
        return np.where(np.isnan(self.log_evidence), np.nan, self.grid.ages[self.densities.argmax(axis=1)])

    @property
    def kl(self) -> Floats:
        """The divergence from the prior, in bits."""
        with np.errstate(all="ignore"):
            terms = np.where(self.densities == 0, 0, self.densities * (self.logs - self.log_evidence[:, None]))
        return np.asarray(np.maximum(terms @ self.grid.weights, 0).round(12) / np.log(2))

    @cached_property
    def _cumulative(self) -> Floats:
        """Up to each age but the first."""
        return np.cumsum((self.densities[:, 1:] + self.densities[:, :-1]) / 2 * np.diff(self.grid.ages), axis=1)

    def above(self, age: float) -> Floats:
        below = np.array([np.interp(age, self.grid.ages, np.append(0, row)) for row in self._cumulative])
        return np.asarray((1 - below).round(12).clip(0, 1))

    def within(self, limits: Floats) -> Floats:
        """Give cases × the probabilities of the classes between these limits."""
        return np.diff([np.interp(limits, self.grid.ages, np.append(0, row)) for row in self._cumulative], axis=1)

    def quantiles(self, *levels: float) -> Floats:
        """Levels × cases."""
        return np.array(
            [
                np.interp(levels, np.append(0, row), self.grid.ages) if row[-1] > 0 else np.full(len(levels), np.nan)
                for row in self._cumulative
            ]
        ).T

    def interval(self, share: float, kind: str) -> Floats:
        """Equal tails could never hold the age 0. So where the traits do not exclude that, all is in the upper tail.

        A highest-density region can have gaps; its interval runs from its first age to its last.
        """
        if kind == "equal":
            lower, upper, one_sided = self.quantiles((1 - share) / 2, (1 + share) / 2, share)
            is_open = self.logs[:, 0] > np.fmax.reduce(self.logs, axis=1) - stats.chi2.ppf(share, 1) / 2
            # A trait that only rules out old ages says nothing for birth; the posterior must come near it too.
            is_open &= (self.grid.ages[0] == 0) & (lower < _NEAR_BIRTH * upper)
            return np.where(is_open, [0 * lower, one_sided], [lower, upper])
        limits = np.full((2, len(self.densities)), np.nan)
        for case in np.flatnonzero(np.isfinite(self.log_evidence)):
            density = self.densities[case]
            # Under a flat density the middle ages are taken first.
            order = np.lexsort((np.abs(self.grid.ages - density @ (self.grid.weights * self.grid.ages)), -density))
            inside = self.grid.ages[
                order[: np.searchsorted(np.cumsum((density * self.grid.weights)[order]), share) + 1]
            ]
            limits[:, case] = inside.min(), inside.max()
        return limits


def _halved(logs: Floats) -> Floats:
    """Values at twice as many nodes, by cubic interpolation, or linear where the log-likelihood has dropped away."""
    floor = logs.max(axis=1, keepdims=True) - _FLOOR
    logs = np.maximum(logs, floor)
    before = 3 * logs[:, :1] - 3 * logs[:, 1:2] + logs[:, 2:3]
    after = 3 * logs[:, -1:] - 3 * logs[:, -2:-1] + logs[:, -3:-2]
    padded = np.hstack([before, logs, after])
    inner, outer = (padded[:, 1:-2] + padded[:, 2:-1]) / 2, (padded[:, :-3] + padded[:, 3:]) / 2
    is_low = np.pad(logs <= floor, ((0, 0), (2, 2)))
    near_floor = np.any([is_low[:, shift : shift + inner.shape[1]] for shift in range(6)], axis=0)
    result = np.empty((len(logs), 2 * logs.shape[1] - 1))
    result[:, ::2], result[:, 1::2] = logs, inner + np.where(near_floor, 0, np.minimum((inner - outer) / 8, 3))
    return result


def _on_finest(logs: Floats) -> Floats:
    while logs.shape[1] <= _FINEST:
        logs = _halved(logs)
    return logs


def refined(grid: AgeGrid, log_likelihood: LogLikelihood, cases: int) -> Posteriors:
    """The costly log-likelihood is computed at few nodes, and only where a case's posterior has any mass."""

    def evaluate(case: Indices, node: Indices) -> Floats:
        return np.nan_to_num(log_likelihood(case, grid.told(grid.ages[node])), nan=-1e300, neginf=-1e300)

    stride = _FINEST // _COARSEST
    case, node = np.divmod(np.arange(cases * (_COARSEST + 1)), _COARSEST + 1)
    logs = evaluate(case, node * stride).reshape(cases, -1)
    is_possible = logs.max(axis=1) > -1e299
    logs[~is_possible] = 0
    finest, answers, moving = np.zeros((cases, _FINEST + 1)), np.full((3, cases), np.inf), np.arange(cases)
    while len(moving):
        finest[moving] = _on_finest(logs)
        posteriors = Posteriors(grid, finest[moving])
        new = np.vstack([posteriors.mean, posteriors.quantiles(0.025, 0.975)])
        has_moved = np.abs(new - answers[:, moving]).max(axis=0) > _STILL * (new[2] - new[1])
        answers[:, moving] = new
        if stride == 1 or not has_moved.any():
            break
        densities = posteriors.densities[has_moved, :-1].reshape(has_moved.sum(), -1, stride).max(axis=2)
        has_mass = densities > np.exp(-_NEGLIGIBLE) * densities.max(axis=1, keepdims=True)
        has_mass[:, 1:] |= has_mass[:, :-1].copy()
        has_mass[:, :-1] |= has_mass[:, 1:].copy()
        moving, logs, stride = moving[has_moved], _halved(logs[has_moved]), stride // 2
        case, gap = np.nonzero(has_mass)
        logs[case, 2 * gap + 1] = evaluate(moving[case], (2 * gap + 1) * stride)
    finest[~is_possible] = -np.inf
    return Posteriors(grid, finest)
