"""Each case's likelihood of age, its calibration on people whom the model has not seen, and their error rates."""

from __future__ import annotations

import itertools
from collections.abc import Iterator, Sequence
from dataclasses import asdict, dataclass, field, replace
from typing import Any

import numpy as np
import pandas as pd
from scipy import optimize, stats

from pccdsl import Fit
from pccdsl._arrays import Flags, Floats
from pccdsl._errors import DataError
from pccdsl.age._cases import Cases
from pccdsl.age._posterior import AgeGrid, Posteriors, refined
from pccdsl.age._reference import Reference

_BATCH = 400
_ROOTS_OF_DEVIANCE = (1.2, 2.8)
"""On each side of the likeliest age, where the effect of the coefficients' errors is measured."""


@dataclass(frozen=True)
class Likelihoods:
    """`deviances` is cases × the grid's ages: twice the fall in log-likelihood from the likeliest age.

    It is NaN for a case that is impossible at every age. `at_true_ages` is the same at each one's own age, if known.
    Where these allow for the errors of the coefficients, `without_errors` are those that do not.
    """

    grid: AgeGrid
    deviances: Floats
    at_true_ages: Floats
    without_errors: Likelihoods | None = None

    @property
    def plain(self) -> Likelihoods:
        return self.without_errors or self

    @property
    def likeliest(self) -> Floats:
        return np.asarray(self.grid.ages[np.nan_to_num(self.deviances, nan=0).argmin(axis=1)])

    def thinned(self, stride: int) -> Likelihoods:
        grid = replace(self.grid, steps=self.grid.steps // stride)
        return Likelihoods(grid, self.deviances[:, ::stride].copy(), self.at_true_ages)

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
    at_true_ages = (
        np.full(len(cases), np.nan) if true_ages is None else reference.log_likelihood(cases, grid.told(true_ages))
    )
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
    deviances, at_true_ages = likelihoods.deviances * factors[:, :-1], likelihoods.at_true_ages * factors[:, -1]
    return Likelihoods(grid, deviances, at_true_ages, likelihoods)


def _variances_of_root(reference: Reference, cases: Cases, likelihoods: Likelihoods) -> tuple[Floats, Floats]:
    """Cases × a few ages, and there by the delta method the variance of the deviance's square root."""
    inner, outer = (likelihoods.within(root**2) for root in _ROOTS_OF_DEVIANCE)
    nodes = np.nan_to_num(
        [outer[0], inner[0], inner[1], outer[1], likelihoods.likeliest], nan=likelihoods.grid.ages[-1]
    ).T
    scores = reference.scores(
        cases.take(np.repeat(np.arange(len(cases)), nodes.shape[1])), likelihoods.grid.told(nodes.ravel())
    )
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


# How far a model's likelihoods must be widened, or narrowed, to suit people whom it has not seen.

INTERVALS = ("equal", "hdi", "likelihood")
_PEOPLE_FOR_A_KNOT, _MOST_KNOTS = 100, 6
_SD_BETWEEN_KNOTS = 0.2
"""Of the logarithm of the widening, so that a few people cannot bend it."""
_WEIGHT_OF_THE_FIT = 150
"""In people. With as many, the count of covered ages has as much say in the widening as their densities have."""
_FEW_PEOPLE = 300
"""With fewer, a coverage is uncertain by more than a point, and alone widens nothing. With twice as many a reference
counts as large."""
_NOTABLE_WIDENING = 1.1
"""A smaller factor is what the count of covered ages can give by chance, and says nothing against the model."""
_BY_CHANCE = 0.01
"""How often a reference whose model is right may get some calibration all the same."""


@dataclass(frozen=True)
class Calibration:
    """A case's deviance is divided by the square of its widening, which runs through `widenings` at the `ages`.

    With `tails` above 0, it then grows in the end only as its root does. `of_likelihood` widens a likelihood interval
    further.
    """

    ages: list[float] = field(default_factory=lambda: [0.0])
    widenings: list[float] = field(default_factory=lambda: [1.0])
    tails: float = 0.0
    of_likelihood: float = 1.0

    @property
    def changes_estimates(self) -> bool:
        return self.tails > 0 or self.of_likelihood != 1 or any(widening != 1 for widening in self.widenings)

    @property
    def shows_misfit(self) -> bool:
        is_one_small_factor = len(set(self.widenings)) == 1 and 1 <= self.widenings[0] < _NOTABLE_WIDENING
        return self.tails > 0 or self.of_likelihood != 1 or not is_one_small_factor

    def applied(self, likelihoods: Likelihoods) -> Likelihoods:
        squares = np.interp(likelihoods.likeliest, self.ages, self.widenings) ** 2

        def tempered(deviances: Floats) -> Floats:
            with np.errstate(invalid="ignore"):
                finite = 2 * deviances / (1 + np.sqrt(1 + self.tails * deviances))
            return np.where(np.isinf(deviances), np.inf, finite)

        return Likelihoods(
            likelihoods.grid,
            tempered(likelihoods.deviances / squares[:, None]),
            tempered(likelihoods.at_true_ages / squares),
        )


class AgeEstimates:
    """What follows from the cases' likelihoods, their grid's prior, and a calibration."""

    def __init__(self, likelihoods: Likelihoods, calibration: Calibration) -> None:
        self.calibration, self.uncalibrated, self.likelihoods = (
            calibration,
            likelihoods,
            calibration.applied(likelihoods),
        )
        self.posteriors = Posteriors(likelihoods.grid, -self.likelihoods.deviances / 2)

    def interval(self, share: float, kind: str) -> Floats:
        """2 × cases."""
        if kind == "likelihood":
            return self.likelihoods.within(stats.chi2.ppf(share, 1) * self.calibration.of_likelihood**2)
        return self.posteriors.interval(share, kind)

    def losses(self, true_ages: Floats) -> Floats:
        """−ln of the density at each one's own age."""
        with np.errstate(all="ignore"):
            prior = np.log(self.likelihoods.grid.density_at(true_ages))
        return np.asarray(self.likelihoods.at_true_ages / 2 - prior + self.posteriors.log_evidence)


def calibrated(likelihoods: Likelihoods, true_ages: Floats) -> Calibration:
    """Fit a calibration to people who were scored out of fold, and shrink it toward none."""
    knots = int(np.clip(len(true_ages) // _PEOPLE_FOR_A_KNOT, 1, _MOST_KNOTS))
    ages = sorted({float(f"{age:.2g}") for age in np.quantile(likelihoods.likeliest, (np.arange(knots) + 0.5) / knots)})
    is_usable = np.isfinite(AgeEstimates(likelihoods, Calibration()).losses(true_ages))

    def at(values: Floats) -> Calibration:
        return Calibration(ages, np.exp(values[1:]).tolist(), float(values[0]))

    def losses(values: Floats) -> Floats:
        return AgeEstimates(likelihoods, at(values)).losses(true_ages)[is_usable]

    def loss(values: Floats) -> float:
        bending = (np.diff(values[1:]) ** 2).sum() / (2 * _SD_BETWEEN_KNOTS**2)
        return float(losses(values).sum() + bending)

    bounds = [(0, 1), *[(-0.7, 1.5)] * len(ages)]
    best = optimize.minimize(loss, np.zeros(len(bounds)), bounds=bounds, options={"eps": 1e-5, "ftol": 1e-5}).x

    def widened(values: Floats, log: float) -> Floats:
        return np.append(values[0], values[1:] + log)

    def needed(values: Floats) -> float:
        """Find the logarithm of the further widening with which 95% of these people are covered."""
        logs, coverages = np.linspace(-0.3, 0.5, 17), []
        for log in logs:
            lower, upper = AgeEstimates(likelihoods, at(widened(values, log))).interval(0.95, "equal")
            coverages.append(((lower <= true_ages) & (true_ages <= upper)).mean())
        # The slight rise makes the coverages increase strictly, and breaks a tie toward no change.
        return float(np.interp(0.95, np.maximum.accumulate(coverages) + 1e-6 * logs, logs))

    people, none = len(true_ages), 0 * best
    best = widened(best, needed(best) * people / (people + _WEIGHT_OF_THE_FIT))
    largeness = float(np.clip(people / _FEW_PEOPLE - 1, 0, 1))
    # In a small reference, how odd one person seems depends on the split. So the one who gains most is no evidence.
    of_one_person = (1 - largeness) * (losses(none) - losses(best)).max(initial=0)
    kept = best * _share_to_keep(2 * (loss(none) - loss(best) - of_one_person), len(best))
    if largeness and (log := largeness * needed(kept)) > 0:
        # What coverage still lacks is made up by one factor for all ages, as far as that is no worse than none.
        logs = np.linspace(log, 0, 5)
        kept = widened(kept, next((each for each in logs if loss(widened(kept, each)) <= loss(none)), 0.0))
    estimates = AgeEstimates(likelihoods, at(kept))
    return replace(estimates.calibration, of_likelihood=_further_widening(estimates.likelihoods))


def _share_to_keep(statistic: float, parameters: int) -> float:
    """Give the share of a calibration that is kept, from the likelihood-ratio statistic against none.

    Like the positive-part James-Stein factor it is 0 up to a limit and rises from there without a step, so that
    another split into folds changes little. The square keeps nearly all of a calibration that is clearly needed.
    """
    critical = float(stats.chi2.isf(_BY_CHANCE, parameters))
    return 1 - (critical / max(statistic, critical)) ** 2


def _further_widening(likelihoods: Likelihoods) -> float:
    """Judged on those whose interval has two ends. A mature skeleton is covered too easily, and would hide the rest."""
    critical = stats.chi2.ppf(0.95, 1)
    deviances = likelihoods.at_true_ages[(likelihoods.deviances[:, [0, -1]] > critical).all(axis=1)]
    # No more people may be missed than a right interval would miss by chance.
    if stats.binom.sf((deviances > critical).sum() - 1, len(deviances), 0.05) > _BY_CHANCE:
        return 1.0
    needed = np.quantile(np.minimum(deviances, 1e3), 0.95) / critical
    return round(float(max(needed, 1) ** (0.5 * len(deviances) / (len(deviances) + _WEIGHT_OF_THE_FIT))), 2)


# Error rates on people of known age, and the record of them that `build` keeps in a fit.

_ATTACHMENT = "age"


@dataclass(frozen=True)
class Validation:
    """`rates` has the rows of `error_rates`, each with its `interval` and with `by`: "estimated" or "true".

    `unknown_codes` are each covariate's codes for a missing value.
    """

    reference: str
    date: str
    version: str
    folds: int
    calibration: Calibration
    rates: list[dict[str, Any]]
    unknown_codes: dict[str, list[str]]

    def stored_in(self, fit: Fit) -> Fit:
        return fit.attach(_ATTACHMENT, asdict(self))

    @property
    def shortfall(self) -> str | None:
        """A sentence that says so if the intervals covered clearly fewer of the reference's people than they should."""
        everybody = self.table("equal", "true").iloc[0]
        if stats.binom.cdf(round(everybody.coverage * everybody.n), everybody.n, 0.95) > _BY_CHANCE:
            return None
        return f"Out of fold, the 95% intervals covered only {everybody.coverage:.0%} of the reference's people."

    def table(self, interval: str, by: str) -> pd.DataFrame:
        rates = pd.DataFrame(self.rates)
        chosen = rates[(rates.interval == interval) & (rates.by == by)]
        return chosen.drop(columns=["interval", "by"]).reset_index(drop=True)


def validation_of(fit: Fit) -> Validation | None:
    if (stored := fit.attachments.get(_ATTACHMENT)) is None:
        return None
    try:
        # A fit may also hold a `surprise`, which would lower the limit for a contradictory case and so remove flags.
        kept = {name: value for name, value in stored["calibration"].items() if name != "surprise"}
        return Validation(**{**stored, "calibration": Calibration(**kept)})
    except (AttributeError, KeyError, TypeError):
        raise DataError(f"the fit's attachment '{_ATTACHMENT}' was not made by age build") from None


def unknown_codes(fit: Fit) -> dict[str, list[str]]:
    return stored.unknown_codes if (stored := validation_of(fit)) else {}


def scored(estimates: AgeEstimates, true_ages: Floats, limits: Floats, is_contradictory: Flags) -> pd.DataFrame:
    """A row for each person."""
    columns = {"true": true_ages, "estimated": estimates.posteriors.mean, "lb": limits[0], "ub": limits[1]}
    is_beyond_prior = estimates.likelihoods.grid.density_at(true_ages) == 0
    return pd.DataFrame(columns).assign(
        loss=estimates.losses(true_ages), contradictory=is_contradictory, is_beyond_prior=is_beyond_prior
    )


def error_rates(people: pd.DataFrame, by: str, bands: Sequence[float]) -> pd.DataFrame:
    """For all, and from each of the lower limits in `bands` to the next."""
    groups = {"all": people} | {
        f"{low:g}+" if high == np.inf else f"{low:g} to <{high:g}": people[(people[by] >= low) & (people[by] < high)]
        for low, high in itertools.pairwise([*bands, np.inf])
    }
    return pd.DataFrame(
        {
            "band": name,
            "n": len(part),
            "coverage": ((part.lb <= part.true) & (part.true <= part.ub)).mean(),
            "rmse": ((part.estimated - part.true) ** 2).mean() ** 0.5,
            "bias": (part.estimated - part.true).mean(),
            "tmnlp": part.loss[~part.is_beyond_prior].mean(skipna=False),
            "width": (part.ub - part.lb).mean(),
            "contradictory": part.contradictory.mean(),
        }
        for name, part in groups.items()
    )


def round_bands(ages: Floats, lowest: float) -> list[float]:
    """Lower limits of up to eight bands, about as wide as each other where there are people enough for that."""
    fewest, span = max(20, len(ages) // 20), float(ages.max() - lowest)
    unit = 10.0 ** np.floor(np.log10(span / 8))
    limits = [float(np.floor(lowest / unit) * unit)]
    for edge in np.round(limits[0] + unit * np.arange(1, span / unit + 1), 10).tolist():
        people = int(((ages >= limits[-1]) & (ages < edge)).sum())
        is_wide = edge - limits[-1] >= span / 8 or people > len(ages) / 6
        if is_wide and min(people, int((ages >= edge).sum())) >= fewest:
            limits.append(edge)
    return limits
