"""Choosing each trait's form and the correlation structure, by cross-validation on the reference data alone."""

from __future__ import annotations

import itertools
import math
import re
from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np
import pandas as pd

from pccdsl import Fit, _limits, compile
from pccdsl._arguments import in_model_text
from pccdsl._arrays import Floats
from pccdsl._data.files import read_table
from pccdsl._data.table import Table
from pccdsl._errors import DataError, ModelError, caution, counted, listing, muted
from pccdsl._parallel.lanes import single_threaded_blas
from pccdsl._parallel.workers import Progress, run_tasks, showing_progress
from pccdsl._paths import PathLike, check_outputs
from pccdsl._report.files import write_picture
from pccdsl._tables import table_of
from pccdsl._types import Data, Executor
from pccdsl.age._cases import means_unknown
from pccdsl.age._reference import FittedTrait, limits_in, traits_of
from pccdsl.age._variables import Form, Trait, VariableList, read_variable_list

__all__ = ["Selected", "select"]

_MOST_TRAITS_FOR_FULL = 8
_MOST_LEVELS, _FEWEST_IN_A_LEVEL = 12, 10


@dataclass(frozen=True)
class Selected:
    """The model that ``select`` chose, and why.

    Attributes
    ----------
    text : str
        The model, with comments. Edit it if you wish, and give it to ``build`` as ``model``.
    forms : DataFrame
        A row for each ``trait`` and each ``form`` that was tried, with the ``verdict`` and the cross-validated loss
        ``cv_loss``.
    correlations : DataFrame
        A row for each ``structure`` and kind of ``tails`` that was tried, with its ``coefficients``, ``loglik`` and
        ``bic``.

    Examples
    --------
    >>> variables = {"Variable": ["age", "femur"], "Type": ["x", "continuous"]}
    >>> selected = pccdsl.age.select("reference_simulated.csv", variables, tails="normal", folds=2)
    >>> "continuous(femur" in selected.text
    True
    """

    text: str
    forms: pd.DataFrame
    correlations: pd.DataFrame


def select(
    data: Data,
    var_info: Data,
    *,
    corr: str | None = None,
    folds: int = 4,
    seed: int = 0,
    tolerance: float = 0.05,
    min_b: float = 0.01,
    max_h: float = 5.0,
    plot: PathLike | None = None,
    progress: bool = False,
    executor: Executor | None = None,
    tails: str | None = None,
) -> Selected:
    """Write a model for a reference collection, by choosing each trait's form and the correlations.

    Parameters
    ----------
    data : table or path
        The reference collection: people of known age, one in each row.
    var_info : table or path
        The variable list, as for the R package yada.
    corr : str, optional
        The correlations, written as inside ``corr()``: ``"none"``, ``"full"``, ``"factor(2)"`` or
        ``"groups(A B | C)"``. By default they are chosen by BIC.
    folds : int, default 4
        How many parts the people are split into, each of which is left out in turn.
    seed : int, default 0
        The seed of that split.
    tolerance : float, default 0.05
        A simpler form wins if its loss is this close to the lowest.
    min_b : float, default 0.01
        A form whose mean has a lower power of age is ruled out.
    max_h : float, default 5
        A form whose standard deviation widens faster with age is ruled out.
    plot : str or Path, optional
        A file for a picture of the ages at which each trait is scored.
    progress : bool, default False
        Show a progress bar.
    executor : Executor or Dask client, optional
        Selects the forms of several traits at once. Any executor of ``concurrent.futures`` serves.
    tails : {"normal", "t"}, optional
        The distribution of the latent values. By default it is chosen by BIC.

    Returns
    -------
    Selected
        The model's ``text``, and the tables ``forms`` and ``correlations`` that say why.

    Examples
    --------
    >>> variables = {"Variable": ["age", "femur"], "Type": ["x", "continuous"]}
    >>> selected = pccdsl.age.select("reference_simulated.csv", variables, tails="normal", folds=2)
    >>> selected.forms[selected.forms.verdict.str.startswith("chosen")].form.tolist()
    ['power mean, widening sd']
    """
    if folds < 2 or not tolerance >= 0:
        raise ModelError("cross-validation needs two or more folds, and a tolerance of 0 or more")
    check_outputs([data, var_info], [plot])
    variables, whole = read_variable_list(var_info), read_table(data)
    table, condition = _usable_rows(whole, variables)
    if corr is not None or tails is not None:
        check_limits(variables, whole, corr, tails)
    with showing_progress(progress) as bar:
        search = FormSearch(table, variables.age, folds, seed, tolerance, min_b, max_h)
        choices = run_tasks(search, variables.traits, executor, bar, "cross-validating the traits")
        fitted = [choice for choice in choices if choice.form is not None]
        left_out = [f"{choice.trait.name} is left out: {choice.remark}" for choice in choices if choice.form is None]
        if not fitted:
            raise DataError("no trait can be fitted:\n  " + "\n  ".join(left_out))
        for remark in left_out:
            caution(remark)
        blocks = [choice.trait.block(choice.form, variables.age) for choice in fitted if choice.form]
        correlations = _compare_structures("\n".join(blocks), fitted, table, corr, tails, bar)
    if len(correlations):
        best = correlations.loc[correlations.bic.idxmin()]
        corr, tails = best.structure, tails or best.tails
    how = f"{folds}-fold cross-validation with seed {seed}"
    lines = [f"// Written by pccdsl age select. Each trait's form was chosen by {how}."]
    lines += [f"// {' '.join(remark.split())}" for remark in left_out]
    if condition:
        lines.append(f"pccfit if {condition},")
    for choice, block in zip(fitted, blocks, strict=True):
        row = next(row for row in choice.rows if row["verdict"].startswith("chosen"))
        lines += [
            "",
            f"// {row['form'].capitalize()}; {row['verdict']} ({row['cv_loss']:.2f}).",
            *([f"// Here {choice.remark}."] if choice.remark else []),
            block,
        ]
    lines += [
        "",
        *(f"// BIC {row.bic:.1f} with corr({row.structure}) tails({row.tails})" for row in correlations.itertuples()),
        f"corr({corr or 'none'})" + " tails(t)" * (tails == "t"),
        "",
    ]
    if plot is not None:
        from pccdsl.age._plots import availability_plot

        scored = {choice.trait.name: choice.ages for choice in fitted if choice.ages is not None}
        write_picture(plot, availability_plot(table.numbers(variables.age), scored))
    forms = pd.DataFrame([row for choice in choices for row in choice.rows])[["trait", "form", "verdict", "cv_loss"]]
    notes = ["cv_loss is the negative log-likelihood of the held-out rows.", *left_out]
    return Selected("\n".join(lines), table_of(forms.to_dict("list"), notes), correlations)


def check_limits(variables: VariableList, table: Table, corr: str | None, tails: str | None) -> None:
    """What would otherwise fail only after the traits' forms have been chosen."""
    if tails not in (None, "normal", "t"):
        raise ModelError("the tails are normal or t")
    simplest = [trait.block(trait.forms[0], variables.age) for trait in variables.traits]
    # On the first line, so that an error in it is easy to find.
    compile("\n".join([f"corr({corr or 'none'})", *simplest]))
    table.position(variables.age)


def _usable_rows(table: Table, variables: VariableList) -> tuple[Table, str]:
    """Those with an age and every covariate, and the condition that keeps codes for missing ones out of the fit."""
    ages = table.numbers(variables.age)
    is_coded = np.isin(ages, [float(code) for code in variables.missing_ages])
    if (bad := ~is_coded & ((ages < 0) | np.isinf(ages))).any():
        raise table.refuse(bad, variables.age, f"an age cannot be {ages[bad.argmax()]:g}")
    if (unknown := is_coded | np.isnan(ages)).any():
        caution(f"{table.name}: {counted(int(unknown.sum()), 'row')} without an age cannot be used")
    conditions = []
    if is_coded.any():
        conditions.append(f"!inlist({in_model_text(variables.age)}, {', '.join(variables.missing_ages)})")
    for name, missing in variables.covariates.items():
        column = table.distinct(name)
        codes = [text for text in column.texts if means_unknown(text, missing)]
        lacking = (column.codes < 0) | column.rows_with(text in codes for text in column.texts)
        if lost := int((lacking & ~unknown).sum()):
            caution(f"{table.name}: {counted(lost, 'row')} without {name} cannot be used")
        conditions += [f'{in_model_text(name)} != "{code}"' for code in codes]
        unknown = unknown | lacking
        levels = pd.Series(np.array(column.texts)[column.codes[~unknown]]).value_counts()
        if not 2 <= len(levels) <= _MOST_LEVELS or levels.min() < _FEWEST_IN_A_LEVEL:
            raise DataError(
                f"{table.name}: a covariate has 2 to {_MOST_LEVELS} levels of {_FEWEST_IN_A_LEVEL} or more "
                "people each, "
                f"and '{name}' has {listing(f'{level} ({count})' for level, count in levels.items())}"
            )
    return table.where(~unknown), " & ".join(conditions)


def _compare_structures(
    blocks: str, choices: Sequence[Choice], table: Table, corr: str | None, tails: str | None, progress: Progress
) -> pd.DataFrame:
    """More factors are tried for as long as BIC improves, and then heavy tails with the best structure.

    The fits are taken only as far as BIC needs them.
    """
    values = {name: value for choice in choices for name, value in choice.values.items()}
    count, rows, is_open = len(choices), [], corr is None and len(choices) > 1

    def tried(structure: str, kind: str = "normal") -> float:
        progress.update(f"trying corr({structure}) tails({kind})")
        with muted():
            rough = compile(f"{blocks}\ncorr({structure}) tails({kind})").screen(table, init=values)
        result = {"coefficients": rough["rank"], "loglik": rough.llf, "bic": rough.bic}
        rows.append({"structure": structure, **result, "tails": kind})
        return float(rough.bic)

    if not is_open and tails is not None:
        return table_of({})
    best, rank = tried(corr or "none"), 1
    while is_open and (count - rank) ** 2 > count + rank and (bic := tried(f"factor({rank})")) < best:
        best, rank = bic, rank + 1
    if is_open and count <= _MOST_TRAITS_FOR_FULL:
        tried("full")
    may_have_tails = tails is not None or count <= _limits.RESPONSES_IN_PAIRS
    if tails != "normal" and may_have_tails:
        tried(str(min(rows, key=lambda row: row["bic"])["structure"]), "t")
    notes = ["The structure with the lowest BIC is chosen."]
    if is_open and count > _MOST_TRAITS_FOR_FULL:
        notes += [f"corr(full) is not tried for more than {_MOST_TRAITS_FOR_FULL} traits; ask for it with --corr full."]
    notes += [f"tails(t) is not tried for more than {_limits.RESPONSES_IN_PAIRS} traits."] * (not may_have_tails)
    return table_of(pd.DataFrame(rows).to_dict("list"), notes)


# Cross-validation of one trait's forms.

_PEOPLE_FOR_A_SPLINE = 50
_TURN = 0.5
"""In sds."""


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
    folds: int
    seed: int
    tolerance: float
    min_b: float
    max_h: float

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
        if len(table) < 5 * self.folds:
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
        lowest, tolerance = min(rows[number]["cv_loss"] for number in eligible), self.tolerance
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
        if fit.params.get(f"{trait.name}.b:_cons", math.inf) < self.min_b:
            return math.nan, f"b is below {self.min_b:g}"
        if fit.params.get(f"{trait.name}.h:_cons", 0) > self.max_h:
            return math.nan, f"h is above {self.max_h:g}"
        if not fit.converged:
            return math.nan, "the fit does not converge"
        if self._turns_back(fit):
            return math.nan, "the mean turns back with age"
        folds = np.random.default_rng(self.seed).permutation(len(table)) % self.folds
        stages, loss = limits_in(fit.latent())[0, 0], 0.0
        for fold in range(self.folds):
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
