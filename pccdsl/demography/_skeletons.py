"""The Rostock method: a curve of mortality fitted to the traits of skeletons, through a reference collection.

A skeleton's likelihood is the sum over ages of the curve's share of deaths times the reference's probability of its
traits (Hoppa and Vaupel 2002). The ages of the reference's own people play no part.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd
from scipy.interpolate import CubicSpline
from scipy.special import chdtrc, stdtr

from pccdsl import Fit
from pccdsl._arrays import Floats, Indices
from pccdsl._data.table import Table
from pccdsl._errors import DataError, counted, listing, recorded
from pccdsl._tables import p_statement
from pccdsl.age._assessment import verdicts_on
from pccdsl.age._calibration import batches, likelihoods_of, unknown_codes, validation_of
from pccdsl.age._cases import Cases
from pccdsl.age._posterior import AgeGrid, AgePrior, Posteriors
from pccdsl.age._reference import FittedTrait, Reference, standardised
from pccdsl.demography._age_entries import HIGHEST_AGE
from pccdsl.demography._curves import Record, averaged_shares, shares_by_pattern
from pccdsl.demography._graves import Deaths, Graves, groups_of_rows, read_counts, read_covariates
from pccdsl.demography._likelihoods import Design
from pccdsl.demography._range_models import (
    LAST_USUAL_CLASS,
    OLDEST_ON_A_CURVE,
    Plan,
    RangeModel,
    class_starts,
    curve_heading,
    curve_lines,
    groups_to_fit,
)

_STEPS_IN_INFANCY = np.array([0.05, 0.1, 0.25, 0.5, 0.75, 1.5])
"""Mortality falls quickly after birth, and the traits of infants tell ages apart that finely."""
_NODES, _OUTSIDE = 9, 1e-4
"""The reference's scores are smooth in age. They are computed at this many ages, which leave out so little of a
skeleton's likelihood on each side."""
_BANDS = 5
"""A measurement is checked in as many bands as a trait usually has stages."""
_FEWEST_EXPECTED = 2
"""A stage that is expected less often counts as expected this often, so that one odd skeleton fails no check."""
_MUCH_BEYOND = 0.1
"""With a greater share of the deaths outside the reference's ages, life expectancy moves by a year or so with them."""
_MUCH_AT_THE_END = 0.03
"""No historical population had so many centenarians."""
_LEFT_OUT = ("no estimate", "no traits")


class Skeletons:
    """The rows of a table as the traits of skeletons, with each one's likelihood in the years of age.

    `ages` and `oldest` are those of `cemetery`. `read` comes first, and then `plan`.
    """

    def __init__(self, fit: Fit, table: Table, ages: Any, oldest: float | None) -> None:
        with recorded() as self.doubts:
            self.reference, self.table = Reference(fit, None), table
        self.reference.require_years("a life table needs")
        first, last = 5 * np.floor(np.array(self.reference.ages) / 5)
        starts = np.arange(first, min(last, LAST_USUAL_CLASS) + 1, 5) if ages is None else class_starts(ages)
        oldest = max(OLDEST_ON_A_CURVE, np.ceil(self.reference.ages[1]), starts[-1] + 5) if oldest is None else oldest
        if not starts[0] + 5 <= oldest <= HIGHEST_AGE + 10:
            raise DataError(f"the oldest age must be at least five years above {starts[0]:g}, and at most 130")
        self.classes = np.append(starts[starts < oldest], oldest)
        years = np.arange(np.ceil(starts[0]), oldest)
        self.cells = np.unique(np.clip([*self.classes, *years, *_STEPS_IN_INFANCY], starts[0], oldest).round(4))
        self.members: dict[str, Indices] = {}
        self.data: dict[str, pd.DataFrame] = {}

    def read(self, count: str | None, by: str | None, covariates: Sequence[str]) -> Graves:
        """Read the traits, and leave out the skeletons to which `age estimate` would give no age."""
        graves, reference, table = Graves(), self.reference, self.table
        counts, values = read_counts(table, count, graves), read_covariates(table, covariates, graves)
        with recorded() as doubts:
            self.cases = reference.read_cases(table, None, unknown_codes(reference.fit), [count, by, *covariates])
        graves.warnings += [*self.doubts, *doubts]
        self.evidence, self.spans = self._evidence()
        is_used = self._judge(graves, counts)
        names, groups = groups_of_rows(table, by, values, counts * is_used, graves)
        for number in np.unique(groups[is_used & (groups >= 0) & (counts > 0)]):
            own = self.members[names[number]] = np.flatnonzero(is_used & (groups == number) & (counts > 0))
            low, high = np.full(len(own), self.cells[0]), np.full(len(own), np.inf)
            graves.groups[names[number]] = Deaths(low, high, counts[own], values.iloc[own].reset_index(drop=True))
        graves.entries = pd.DataFrame(
            {"entry": trait.name, "read_as": _reading(trait, columns), "people": float(counts[is_scored].sum())}
            for trait, columns, is_scored in zip(
                reference.traits, self.cases.columns, self.cases.is_scored, strict=True
            )
        )
        youngest, oldest = reference.ages
        graves.notes.append(
            f"The reference has {reference.fit.nobs:,} people, aged about {youngest:.3g} to {oldest:.3g}. Every "
            f"skeleton is taken to be {self.cells[0]:g} or older; the first of --ages changes that."
        )
        return graves

    def _evidence(self) -> tuple[Floats, Floats]:
        """Give each skeleton's mean likelihood in each cell, scaled to a highest of 1, and the ages that hold it."""
        grid = AgeGrid(AgePrior("uniform", np.ones_like, self.cells[0], self.cells[-1]))
        evidence, spans = np.zeros((len(self.cases), len(self.cells) - 1)), np.zeros((len(self.cases), 2))
        for batch in batches(len(self.cases)):
            cases = self.cases.take(batch)
            posteriors = Posteriors(grid, -likelihoods_of(self.reference, grid, cases, plain=True).deviances / 2)
            evidence[batch], spans[batch] = (
                posteriors.within(self.cells),
                posteriors.quantiles(_OUTSIDE, 1 - _OUTSIDE).T,
            )
        evidence = np.nan_to_num(evidence / np.diff(self.cells))
        return evidence / np.maximum(evidence.max(axis=1, keepdims=True), 1e-300), spans

    def _judge(self, graves: Graves, counts: Floats) -> Any:
        """Name the skeletons that are left out or doubtful, and tell which are used."""
        verdicts = verdicts_on(self.reference, self.cases)
        is_too_young = ~verdicts.status.isin(_LEFT_OUT) & (verdicts.ub < self.cells[0])
        verdicts.loc[is_too_young, ["status", "warning"]] = (
            "too young",
            f"the traits are of somebody under {self.cells[0]:g}",
        )
        verdicts.loc[verdicts.status == "no traits", "warning"] = "no trait is scored"
        is_used = ~(verdicts.status.isin(_LEFT_OUT) | is_too_young).to_numpy() & self.evidence.any(axis=1)
        named = verdicts[~is_used | (verdicts.status == "doubtful")]
        self.named = pd.DataFrame(
            {
                "skeleton": [self._name(row) for row in named.index],
                "status": [
                    f"{status}, {'kept' if is_used[row] else 'left out'}" for row, status in named.status.items()
                ],
                "cause": named.warning.to_numpy(),
            }
        )
        for status, part in self.named.groupby("status"):
            graves.warnings.append(f"{counted(len(part), 'skeleton')} ({status}): {listing(part.skeleton, 6)}")
        graves.without_age = float(counts[~is_used].sum())
        if not counts[is_used].any():
            raise DataError(f"{self.table.name}: no skeleton has traits that give an age; {named.warning.iloc[0]}")
        if (validation := validation_of(self.reference.fit)) and validation.calibration.shows_misfit:
            graves.warnings.append(
                "the reference's model needed calibration for single ages, so it describes the traits imperfectly. The "
                "curve is fitted with the model as it stands, and its intervals may be too narrow"
            )
        return is_used

    def _name(self, row: int) -> str:
        """Name a skeleton by its row, and by the first column if that tells the skeletons apart."""
        first, name = self.table.names[0], f"row {self.table.positions[row] + 1}"
        column = self.table.distinct(first)
        is_id = len(column.texts) == len(self.table) and not any(first in columns for columns in self.cases.columns)
        return f"{name} ({first} {column.texts[column.codes[row]]})" if is_id else name

    def plan(self, graves: Graves, method: str, design: Design) -> Plan:
        """Write each group's model, with a category for each year of age."""
        groups, models = groups_to_fit(graves, method), {}
        if method == "siler" and self.cells[0] > 0:
            graves.notes.append("The table has no infants, so siler is makeham.")
            method = "makeham"
        rows = "skeleton: its count, and in f1, f2 and so on the likelihood of its traits in each category"
        for number, (name, deaths) in enumerate(groups.items(), 1):
            heading = curve_heading(method, self.cells, "evidence(f)", rows, f"if group == {number} " if name else "")
            lines = [*heading, *curve_lines(method, self.cells, design, free_to=self.reference.ages[1]), ""]
            columns = {f"f{k}": column for k, column in enumerate(self.evidence[self.members[name]].T, 1)}
            data = pd.DataFrame({"count": deaths.count, **columns}).join(deaths.covariates)
            self.data[name] = data.assign(group=number) if name else data
            models[name] = RangeModel("\n".join(lines), self.data[name], self.cells)
        return Plan(method, groups, self.classes, True, models, False, design)

    def with_errors_of_the_reference(self, record: Record, fit: Fit, group: str) -> Record:
        """Add the covariance of a two-step estimator (Murphy and Topel 1985), whose two samples are independent.

        An error in the reference's coefficients moves the curve's score by their mixed second derivative. In a mixture
        over ages, that is the covariance of the two scores under each skeleton's posterior age.
        """
        data, members, count = self.data[group], self.members[group], len(record.shares)
        mixed: Any = 0.0
        patterns = list(shares_by_pattern(fit, data, count))
        pattern_of = np.empty(len(data), int)
        for number, (own, _, _) in enumerate(patterns):
            pattern_of[own] = number
        for batch in batches(len(data)):
            shares, scores = (np.array([patterns[number][part] for number in pattern_of[batch]]) for part in (1, 2))
            posterior = self.evidence[members[batch]] * shares
            posterior /= np.maximum(posterior.sum(axis=1, keepdims=True), 1e-300)
            centred = scores - np.einsum("ik,ikp->ip", posterior, scores)[:, None]
            weighted = (data["count"].to_numpy()[batch, None] * posterior)[:, :, None] * centred
            mixed = mixed + np.tensordot(weighted, self._scores(members[batch]), axes=([0, 1], [0, 1]))
        own_errors = np.nan_to_num(fit.cov_params().to_numpy())
        shifts = own_errors @ mixed
        return replace(record, covariance=own_errors + shifts @ shifts.T, jacobian=averaged_shares(fit, data, count)[1])

    def _scores(self, rows: Indices) -> Floats:
        """Give rows × cells × the reference's scores, in uncorrelated coefficients whose standard errors are 1."""
        low, high, steps = *self.spans[rows].T[:, :, None], np.linspace(0, 1, _NODES)
        at_nodes = self.reference.scores(self.cases.take(np.repeat(rows, _NODES)), (low + (high - low) * steps).ravel())
        at_nodes = np.nan_to_num(at_nodes, posinf=0, neginf=0).reshape(len(rows), _NODES, -1)
        places = ((self.cells[:-1] + self.cells[1:]) / 2 - low) / (high - low)
        return np.asarray(CubicSpline(steps, np.eye(_NODES))(places.clip(0, 1)) @ at_nodes)

    def check_of_stages(self, fit: Fit, group: str, warnings: list[str]) -> pd.DataFrame:
        """Count the skeletons in each stage of each trait, beside the numbers that the fit expects, and warn of a gap.

        Pearson's statistic is divided by 1 + n/N, since the N people of the reference leave the expected numbers of n
        skeletons uncertain too. No degree of freedom is taken off for the curve, so the test errs toward silence.
        """
        data, cases, reference = self.data[group], self.cases.take(self.members[group]), self.reference
        counts, middles = data["count"].to_numpy(), (self.cells[:-1] + self.cells[1:]) / 2
        deaths = np.zeros((len(data), len(middles)))
        for own, shares, _ in shares_by_pattern(fit, data, len(middles)):
            deaths[own] = counts[own, None] * shares
        posteriors = self.evidence[self.members[group]] * deaths
        posteriors *= (counts / np.maximum(posteriors.sum(axis=1), 1e-300))[:, None]
        settings = np.unique(cases.covariates.setting[cases.covariates.shares > 0])
        at = cases.covariates.values(np.repeat(settings, len(middles)))
        means, sds = reference.moments(at, np.tile(middles, len(settings)))
        of_setting = np.array(
            [(cases.covariates.shares * (cases.covariates.setting == each)).sum(axis=1) for each in settings]
        )
        parts, chances = [], {}
        for number, trait in enumerate(reference.traits):
            cuts, labels, band = _bands(trait, self.cases, number)
            if not (is_counted := (band := band[self.members[group]]) >= 0).any():
                continue
            below = stdtr(reference.df, standardised(cuts[:, None], means[number], sds[number]))
            # A trait may be scored at some ages only, as a diaphysis is before its epiphyses fuse.
            scored = deaths[is_counted] * (is_counted @ posteriors + 1e-12) / (posteriors.sum(axis=0) + 1e-12)
            scored *= (counts[is_counted] / scored.sum(axis=1))[:, None]
            expected = np.nan_to_num(np.diff(below, axis=0)) @ (of_setting[:, is_counted] @ scored).ravel()
            observed = np.bincount(band[is_counted], counts[is_counted], len(labels))
            parts.append(
                pd.DataFrame({"trait": trait.name, "stage": labels, "observed": observed, "expected": expected})
            )
            statistic = ((observed - expected) ** 2 / np.maximum(expected, _FEWEST_EXPECTED)).sum()
            chances[trait.name] = chdtrc(max(len(labels) - 1, 1), statistic / (1 + observed.sum() / reference.fit.nobs))
        if odd := [f"{name} ({p_statement(p)})" for name, p in chances.items() if p * len(chances) < 0.01]:
            warnings.append(
                f"the observed stages are not those that the fit expects for {listing(odd, 6)}: the curve does not "
                "fit, or the traits go with age otherwise than in the reference"
            )
        return pd.concat(parts) if parts else pd.DataFrame()

    def add_limits_of_the_reference(self, record: Record, notes: list[str], warnings: list[str]) -> None:
        """Say how many of the fitted deaths fall at ages of which the reference has nobody."""
        youngest, oldest = self.reference.ages
        within = float(record.layout.between(youngest, oldest) @ record.shares)
        message = (
            f"{1 - within:.0%} of the fitted deaths are outside the reference's ages, {youngest:.3g} to {oldest:.3g}, "
            "where the traits are taken to go on changing as the reference's model says"
        )
        if 1 - within > _MUCH_BEYOND:
            warnings.append(message)
        elif 1 - within >= 0.005:
            notes.append(f"{message}.")
        if (at_the_end := record.shares[-1]) > _MUCH_AT_THE_END:
            warnings.append(
                f"the curve lets {at_the_end:.0%} reach {record.cells[-2]:g}, and the table has them die there. "
                "The traits hardly tell old ages apart, so do not report life expectancy in old age"
            )


def _reading(trait: FittedTrait, columns: Sequence[str]) -> str:
    if not columns:
        return "not in the file"
    kind = f"the stages {listing(trait.stages, 12)}" if trait.stages else "a measurement"
    return kind if list(columns) == [trait.name] else f"{kind}, from {listing(columns)}"


def _bands(trait: FittedTrait, cases: Cases, number: int) -> tuple[Floats, list[str], Indices]:
    """Give a trait's limits on its latent scale, the names of the bands between them, and each case's band.

    That is −1 for a case in which the trait is not scored, or spans several stages.
    """
    limits, is_scored = cases.limits[number], cases.is_scored[number]
    if trait.stages:
        first, last = trait.stages_between(limits)
        return trait.cuts, list(trait.stages), np.where(is_scored & (first == last), first, -1)
    values = np.unique(limits[0, is_scored])
    # The limits lie between the values that occur, since measurements are rounded.
    above = np.unique((len(values) * np.arange(1, _BANDS) / _BANDS).astype(int))
    inner = (values[above[above > 0]] + values[above[above > 0] - 1]) / 2
    labels = [*(f"<{limit:.4g}" for limit in inner), f"{inner[-1]:.4g}+" if len(inner) else "all"]
    return np.array([-np.inf, *inner, np.inf]), labels, np.where(is_scored, np.searchsorted(inner, limits[0]), -1)
