"""From a compiled model and sharded data to a fit: a search on a pilot sample, and a climb on all the rows."""

from __future__ import annotations

import re
from collections import Counter
from collections.abc import Iterable
from dataclasses import dataclass, replace
from functools import partial
from typing import Any, NoReturn

import numpy as np
import pandas as pd

from pccdsl._api.compiled import Compiled
from pccdsl._api.fitting import as_fitted, computing, named_start, say_doubts
from pccdsl._api.requests import refuse_reports_that_need_rows, run_reports
from pccdsl._api.shards.over_shards import OverShards, describe_shards, report_on_random_points, spread_over_shards
from pccdsl._api.shards.shard import Integration, Shard, ask, invalid_rows
from pccdsl._api.shards.sources import (
    KEY,
    Recipe,
    ShardSource,
    crossed_groups_error,
    group_keys,
    has_repeated_keys,
    with_whole_groups,
)
from pccdsl._api.shards.survey import Pilot
from pccdsl._arrays import UserCoefficients
from pccdsl._data import varlist
from pccdsl._data.identities import levels_of
from pccdsl._errors import ModelError, OfAllRows, counted, muted, recorded
from pccdsl._estimate.inference.diagnostics import interior_point
from pccdsl._estimate.inference.estimates import Findings, conclude
from pccdsl._estimate.inference.integration import check_groupings
from pccdsl._estimate.optimiser.newton import Watcher
from pccdsl._estimate.optimiser.objective import surface_of
from pccdsl._estimate.search.stages import maximum_likelihood, maximum_near
from pccdsl._estimate.search.starts import given_values
from pccdsl._estimate.search.strategy import Search, Strategy
from pccdsl._expand.computed import expand_calls
from pccdsl._likelihood.integrators.integrator import DataSize
from pccdsl._likelihood.observations.sample import Selection
from pccdsl._likelihood.problem import Problem
from pccdsl._parallel.pieces import Pieces
from pccdsl._parallel.workers import showing_progress
from pccdsl._results.fitted import Fitted
from pccdsl._results.saved import Report
from pccdsl._syntax.arguments import RandomPart, Vce
from pccdsl._syntax.parser import SMOOTH
from pccdsl._syntax.source import Span

_MOST_PILOTS = 5
_NO_SMOOTHS = "a smooth cannot be sharded: its weight is chosen from each row's scores"
_NO_BOOTSTRAP = "a bootstrap cannot be sharded: every draw is a fit of its own. Use robust or clustered errors"


def _refuse_knots(call: Span, *_: Any) -> NoReturn:
    if call.text.startswith(SMOOTH):
        raise call.error(f"{_NO_SMOOTHS}; use rcs() with listed knots")
    raise call.error("in sharded data the quantiles for these knots are not known; list the knots")


def _refuse_bootstrap(*_: Any) -> NoReturn:
    raise ModelError(_NO_BOOTSTRAP)


def _column_names(frame: pd.DataFrame) -> pd.DataFrame:
    return frame.head(0)


def _check_model(recipe: Recipe, pieces: Pieces, vce: Vce) -> None:
    if vce.kind == "bootstrap":
        _refuse_bootstrap()
    spec = recipe.compiled.spec
    for once in (block.once for _, block in spec.blocks if block.once):
        if not any([node.word for node in part.columns] == [once.word] for part in spec.groupings):
            raise once.span.error(
                "shards keep only the groups of random() and classes() whole, so once() needs one of those"
            )
    parameters = recipe.compiled.family.expansion().symbols.parameters
    for parameter in parameters:
        if parameter.smooth:
            raise parameter.span.error(_NO_SMOOTHS)
    table = recipe.names.table(next(pieces.map(_column_names)))
    recipe.compiled.family.require_outcome(table)
    calls = varlist.calls_in([parameter.varlist for parameter in parameters], table)
    expand_calls(calls, recipe.compiled.functions, _refuse_knots)


@dataclass(frozen=True)
class _Size:
    weight: float
    groups: list[int]
    is_simulated: bool
    cautions: list[str]


def _size(shard: Shard, problem: Problem) -> _Size:
    is_simulated = problem.by_row.simulation.has_error
    return _Size(float(problem.likelihood.weights.sum()), problem.integrator.group_counts, is_simulated, shard.cautions)


def _inner_groups(shard: Shard, part: RandomPart, integration: Integration) -> pd.DataFrame:
    keys = shard.answer(lambda _, problem: np.unique(group_keys(part, problem.sample.selection.table)), integration)
    return pd.DataFrame({KEY: np.zeros(0, np.int64) if keys is None else keys})


def _refuse_crossed_groups(over: OverShards, parts: Iterable[RandomPart], outermost: RandomPart) -> None:
    """Refuse an inner group that is in several shards. Each shard has checked the nesting of its own rows only."""
    for part in parts:
        if not {node.word for node in outermost.columns} <= {node.word for node in part.columns}:
            keys = over.shards.derived(partial(_inner_groups, part=part, integration=over.integration))
            if any(keys.regrouped(KEY).map(has_repeated_keys)):
                raise crossed_groups_error()


class _ClimbOnly(Strategy[Problem]):
    """The general climb with the family's diagnostics. Its own search needs single rows, and runs on the pilot."""

    def __init__(self, of_family: Strategy[Any]) -> None:
        self._of_family = of_family

    def add_findings(self, problem: Problem, findings: Findings) -> None:
        report_on_random_points(problem, findings)
        self._of_family.add_findings(problem, findings)


def _over_shards(pilot: Pilot, pieces: Pieces, coefficients: UserCoefficients) -> tuple[Problem, list[str]]:
    """Give the pilot's problem the likelihood of all the rows. Also return the warnings about those rows."""
    problem, census = pilot.problem, pilot.census
    recipe = replace(
        pilot.recipe.settled(problem.model.expansion, problem.model.design, problem.scaling),
        whole=census.whole,
        mean_weight=census.weight / census.whole.weight,
    )
    shards = pieces.derived(partial(Shard, recipe=recipe, columns=pilot.columns), keep=True)
    scaled, ratio = problem.scaling.scaled(coefficients), census.rows / len(problem.sample.weights)
    rule = problem.integrator.rule and problem.integrator.rule.for_any_rows()
    size = DataSize(len(problem.sample.weights), len(problem.likelihood.weights), 0.0)
    over = OverShards(shards, ratio, size, [], (), rule)
    sizes = list(ask(shards, over.integration, _size))
    over = replace(
        over,
        size=size._replace(weight=sum(own.weight for own in sizes)),
        counts=np.sum([size.groups for size in sizes], axis=0).tolist(),
        planned_at=tuple(scaled.tolist()) if any(size.is_simulated for size in sizes) else (),
    )
    selection = Selection(problem.sample.selection.table, dict(census.dropped), census.excluded)
    problem = replace(problem, sample=replace(problem.sample, selection=selection, whole=census.whole))
    problem = problem.with_integrator(over).with_slopes_centred(coefficients).reparameterised_at(coefficients)
    # The pilot sample has every level, so it also shows the spellings that no one shard has together.
    with recorded(held_back=True) as of_levels:
        for column in problem.model.design.levels:
            levels_of(selection.table, column)
        for column in sorted(selection.table.lost_orders & {*pilot.columns} - problem.model.design.levels.keys()):
            selection.table.category_type(column)
    return problem, of_the_whole((size.cautions for size in sizes), of_levels)


def _maximum(
    pilot: Pilot, source: ShardSource, outermost: RandomPart | None, init: Any, watch: Watcher
) -> tuple[Problem, Findings, list[str]]:
    """Search the pilot, and climb on all shards. Rows that prove invalid join the pilot, and the search restarts."""
    strategy = pilot.recipe.compiled.family.parts.strategy()
    pieces = pilot.pieces if outermost else source.pieces(pilot.columns)
    for _ in range(_MOST_PILOTS):
        given = given_values(pilot.problem, named_start(init, pilot.problem.coefficients.names))
        with muted():
            searched, of_pilot = maximum_likelihood(Search(strategy), pilot.problem, given)
        start = searched.user_coefficients(interior_point(of_pilot.optimum))
        pilot.problem = pilot.problem.subdivided(searched.model.expansion.symbols.subdivisions)
        problem, cautions = _over_shards(pilot, pieces, start)
        over, u = problem.integrator, problem.off_the_boundary(problem.unconstrained(start))
        assert isinstance(over, OverShards)
        if outermost:
            _refuse_crossed_groups(over, problem.spec.groupings, outermost)
        findings = None
        if surface_of(problem).value(u) > -np.inf:
            problem, findings = maximum_near(Search(_ClimbOnly(strategy), watch), problem, start)
            u = findings.optimum.point.u
        scaled = problem.scaled(u)
        invalid = list(ask(over.shards, over.integration, invalid_rows, scaled=scaled, is_finite=findings is not None))
        if findings is not None and not invalid:
            findings.diagnostics += [each for each in of_pilot.diagnostics if each.kind == "several_maxima"]
            if of_pilot.optimum.other_maxima:
                findings.warnings.append(
                    "In the pilot sample the log-likelihood has several local maxima, and only one was followed on "
                    "all the rows. Try other starting values with init() or from()."
                )
            return problem, findings, cautions
        pilot.problem = pilot.with_rows(invalid)
    raise ModelError(
        "no coefficients were found at which the model is valid in every shard. Give init(), or declare the "
        "parameters' limits, as with ordered or positive"
    )


def fit_shards(
    compiled: Compiled, source: ShardSource, vce: Vce, init: Any, progress: bool
) -> tuple[Fitted, list[Report], dict[str, Any]]:
    """Fit sharded data. Also return what a saved fit keeps of the sample, since the fit will hold no rows."""
    recipe, pieces = Recipe(compiled, source.names, [vce.cluster] if vce.cluster else []), source.pieces(None)
    _check_model(recipe, pieces, vce)
    with showing_progress(progress) as bar:
        outermost = None
        if compiled.spec.groupings:
            bar.update("bringing each group's rows together")
            pieces, outermost = with_whole_groups(pieces, compiled.spec.groupings, source.names)
        bar.update("finding the levels and a start")
        pilot = Pilot(recipe, pieces)
        if (grouping := pilot.problem.integrator.grouping) and grouping.outermost is None:
            raise crossed_groups_error()
        check_groupings(pilot.problem, vce)
        refuse_reports_that_need_rows(compiled, pilot.problem)
        unit = pilot.census.whole.weight / pilot.census.whole.nobs
        with computing(pilot.problem):
            problem, findings, cautions = _maximum(
                pilot, source, outermost, init, lambda value: bar.update(f"log-likelihood {value * unit:.3f}")
            )
            findings.notes.append(
                f"Fitted in {counted(len(pieces), 'shard')}. The start and the checks of the model's form are from "
                f"{counted(len(problem.sample.weights), 'row')} of them."
            )
            findings.notes.extend(filter(None, [source.note]))
            estimates = conclude(problem, findings, vce, _refuse_bootstrap, spread=spread_over_shards)
        assert isinstance(problem.integrator, OverShards)
        sample = describe_shards(problem.integrator.shards, problem.integrator.integration, problem)
        estimates = replace(estimates, warnings=(*estimates.warnings, *cautions))
        fitted = replace(as_fitted(compiled, problem, estimates), estimation_problem=lambda: None)
        reports = run_reports(compiled, fitted)
    say_doubts(fitted)
    return fitted, reports, sample


# The cautions of many shards, as those of the data as a whole.


def of_the_whole(by_shard: Iterable[list[str]], known: list[str]) -> list[str]:
    """Merge the shards' warnings: keep those `known` of all the rows, and the first of each other kind."""
    firsts: dict[str, str] = {}
    shards_with, shards = Counter[str](), 0
    for messages in by_shard:
        kinds = {_kind(message): message for message in reversed(messages)}
        firsts, shards = kinds | firsts, shards + 1
        shards_with.update(kinds.keys())
    return known + [
        str(message) if isinstance(message, OfAllRows) or shards == 1 else f"{message} (as seen in one shard)"
        for kind, message in firsts.items()
        if kind not in map(_kind, known) and (not isinstance(message, OfAllRows) or shards_with[kind] == shards)
    ]


def _kind(message: str) -> str:
    """Reduce a warning to its kind, by removing its place in the data and its numbers. Column names stay."""
    if isinstance(message, OfAllRows):
        return message.partition("; did you mean")[0]
    message = re.sub(r"(?<=', ).* differ only in .*", "spellings", message)
    return re.sub(r"(?<![\w'])\d[\d,.]*", "", re.sub(r"^.*?, row \d+", "", message))
