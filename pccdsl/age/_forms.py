"""Cross-validation of one trait's forms."""

from __future__ import annotations

import itertools
import math
import re
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np

from pccdsl import Fit, compile
from pccdsl._arrays import Floats
from pccdsl._data.table import Table
from pccdsl._errors import DataError, ModelError, muted
from pccdsl._parallel.lanes import single_threaded_blas
from pccdsl.age._reference import FittedTrait, limits_in, traits_of
from pccdsl.age._variables import Form, Trait

_PEOPLE_FOR_A_SPLINE = 50
_TURN = 0.5
"""In sds."""


@dataclass(frozen=True)
class Rules:
    folds: int
    seed: int
    tolerance: float
    min_b: float
    max_h: float


@dataclass(frozen=True)
class Choice:
    """`form` is None, and `remark` says why, if the trait cannot be fitted. `rows` has each form's result."""

    trait: Trait
    form: Form | None = None
    remark: str = ""
    rows: list[dict[str, Any]] = field(default_factory=list)
    values: dict[str, float] = field(default_factory=dict)
    ages: Floats | None = None


@dataclass(frozen=True)
class FormSearch:
    """Callable on a trait, and picklable, so that traits can go to other processes."""

    table: Table
    age: str
    rules: Rules

    def __call__(self, trait: Trait) -> Choice:
        with muted(), single_threaded_blas():
            try:
                return self._choose(trait)
            except (DataError, ModelError) as error:
                return Choice(trait, remark=_in_terms_of_the_list(str(error)))

    def _choose(self, trait: Trait) -> Choice:
        # A fit that takes no step is enough to read the trait as its model does.
        unfitted = compile(f"{trait.block(trait.forms[0], self.age)} iterate(0)").fit(self.table)
        (limits,) = limits_in(unfitted.latent(self.table))
        is_scored = ~np.isnan(limits[0])
        table, limits = self.table.where(is_scored), limits[:, is_scored]
        trait, remark = _without_empty_stages(trait, traits_of(unfitted)[0], limits)
        if len(table) < 5 * self.rules.folds:
            return Choice(trait, remark=f"it is scored in only {len(table)} people")
        trait = replace(trait, knots=_knots(table.numbers(self.age), limits, trait.is_ordinal))
        rows: list[dict[str, Any]] = []
        values: list[dict[str, float]] = []
        for form in trait.forms:
            try:
                fit = compile(trait.block(form, self.age)).fit(table)
            except (DataError, ModelError):
                loss, verdict = math.nan, "impossible for some row" + " (a later stage at age 0)" * (form.mean == "log")
                values.append({})
            else:
                loss, verdict = self._judge(fit, table, trait)
                values.append(fit.params.to_dict())
            rows.append({"trait": trait.name, "form": form.name, "cv_loss": loss, "verdict": verdict})
        chosen = self._simplest_of_the_best(rows, list(map(len, values)))
        if chosen is None:
            return Choice(trait, remark="every form is ruled out", rows=rows)
        return Choice(trait, trait.forms[chosen], remark, rows, values[chosen], table.numbers(self.age))

    def _simplest_of_the_best(self, rows: list[dict[str, Any]], sizes: list[int]) -> int | None:
        """Also completes each row's verdict."""
        eligible = [number for number, row in enumerate(rows) if not row["verdict"]]
        if not eligible:
            return None
        lowest, tolerance = min(rows[number]["cv_loss"] for number in eligible), self.rules.tolerance
        near = [number for number in eligible if rows[number]["cv_loss"] <= lowest + tolerance]
        chosen = min(near, key=lambda number: (sizes[number], rows[number]["cv_loss"]))
        for row in rows:
            gap = row["cv_loss"] - lowest
            row["verdict"] = f"ruled out: {row['verdict']}" if row["verdict"] else f"{gap:.2f} above the lowest loss"
        simplest = f"the simplest within {tolerance:g} of " * (rows[chosen]["cv_loss"] > lowest)
        rows[chosen]["verdict"] = f"chosen: {simplest}the lowest loss"
        return chosen

    def _judge(self, fit: Fit, table: Table, trait: Trait) -> tuple[float, str]:
        """The out-of-sample negative log-likelihood, and why the form is ruled out, if it is."""
        if fit.params.get(f"{trait.name}.b:_cons", math.inf) < self.rules.min_b:
            return math.nan, f"b is below {self.rules.min_b:g}"
        if fit.params.get(f"{trait.name}.h:_cons", 0) > self.rules.max_h:
            return math.nan, f"h is above {self.rules.max_h:g}"
        if not fit.converged:
            return math.nan, "the fit does not converge"
        if self._turns_back(fit):
            return math.nan, "the mean turns back with age"
        folds = np.random.default_rng(self.rules.seed).permutation(len(table)) % self.rules.folds
        stages, loss = limits_in(fit.latent())[0, 0], 0.0
        for fold in range(self.rules.folds):
            held_out = folds == fold
            refit = fit.refit(~held_out, checks=False)
            # A stage that the other folds lack has probability 0 under every form, and tells them apart by chance
            # alone.
            scored = held_out & np.isin(stages, stages[~held_out]) if trait.is_ordinal else held_out
            loss -= float(refit.loglik_rows(table.where(scored)).to_numpy().sum())
            if not refit.converged or not math.isfinite(loss):
                return math.nan, f"the fit fails in fold {fold + 1}"
        return loss, ""

    def _turns_back(self, fit: Fit) -> bool:
        """A spline may, also at ages at which the trait is not scored. It would then point to two ages."""
        ages = self.table.numbers(self.age)
        at = {name: levels[0] for name, levels in fit.levels.items()}
        latent = fit.latent({self.age: np.linspace(ages.min(), ages.max(), 201)[1:]}, at=at)
        mean, sd = latent["mean"].to_numpy()[:, 0], latent["sd"].to_numpy()[:, 0]
        return all(((np.maximum.accumulate(side * mean) - side * mean) > _TURN * sd).any() for side in (1, -1))


def _in_terms_of_the_list(message: str) -> str:
    """The user wrote a variable list, and never saw the model's text that an error points into."""
    without_place = re.sub(r"^line \d+, column \d+: ", "", message.partition("\n")[0])
    return without_place.replace("levels(), or to missing()", "the variable list's Categories, or to its Missing_Value")


def _knots(ages: Floats, limits: Floats, is_ordinal: bool) -> tuple[float, ...]:
    """In the root of age, rounded so that none is a person's record. Stages tell of the mean only where they change."""
    if is_ordinal:
        ages = ages[(ages >= ages[limits[0] > -np.inf].min()) & (ages <= ages[limits[1] < np.inf].max())]
    if len(ages) < _PEOPLE_FOR_A_SPLINE:
        return ()
    count = 3 if is_ordinal or len(ages) < 100 else 4 if len(ages) < 250 else 5
    ends = np.sqrt(np.quantile(ages, [0.03, 0.97]))
    # Halfway between even in the people and even in the ages, since infants often crowd a reference.
    knots = (np.sqrt(np.quantile(ages, np.linspace(0.03, 0.97, count))) + np.linspace(ends[0], ends[1], count)) / 2
    distinct = sorted({float(f"{knot:.2g}") for knot in knots})
    return tuple(distinct) if len(distinct) > 2 else ()


def _without_empty_stages(trait: Trait, as_read: FittedTrait, limits: Floats) -> tuple[Trait, str]:
    """A stage that nobody in the reference has would make a case in that stage impossible, so it joins a neighbour."""
    if not as_read.stages:
        return trait, ""
    stages, (first, last) = [tuple(name.split("|")) for name in as_read.stages], as_read.stages_between(limits)
    seen = np.unique(first[first == last]).tolist()
    if len(seen) < 2:
        raise DataError("fewer than two of its stages occur")
    merged = [
        tuple(itertools.chain(*stages[start:end])) for start, end in itertools.pairwise([0, *seen[1:], len(stages)])
    ]
    empty = ", ".join(name for number, name in enumerate(as_read.stages) if number not in seen)
    return replace(trait, stages=tuple(merged)), empty and f"nobody has stage {empty}, so it is merged with a neighbour"
