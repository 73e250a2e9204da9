"""One piece of the data as a problem of its own, and the small results that can be asked of it."""

from __future__ import annotations

import threading
from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from functools import partial
from typing import Any, TypeVar

import numpy as np
import pandas as pd

from pccdsl._api.shards.sources import KEY, ORIGIN, Recipe, crossed_groups_error
from pccdsl._api.shards.survey import weights_as_given
from pccdsl._arrays import ScaledCoefficients
from pccdsl._errors import muted, recorded
from pccdsl._families.preparation import read_outcomes, read_sample
from pccdsl._likelihood.engine import Purpose
from pccdsl._likelihood.integrators.integrator import EffectsRule
from pccdsl._likelihood.observations.sample import NoRowLeft
from pccdsl._likelihood.problem import Problem
from pccdsl._parallel.lanes import single_threaded_blas
from pccdsl._parallel.pieces import Pieces

Result = TypeVar("Result")
_COPIES_IN_A_PROBLEM = 4


@dataclass(frozen=True)
class Integration:
    """How the integrals are taken. A question carries it, so that a shard that is made again answers the same."""

    over_effects: EffectsRule | None = None
    planned_at: tuple[float, ...] = ()
    """The scaled coefficients at which the points of simulated rows are planned."""
    seed: int = 0


def under(integration: Integration, problem: Problem, stream: int) -> Problem:
    """Make a shard's problem integrate in this way. Different values of `stream` give independent points."""
    if integration.over_effects is not None:
        problem = problem.with_integrator(problem.integrator.with_rule(integration.over_effects))
    if not integration.planned_at:
        return problem
    seed = 2 * stream + integration.seed
    return problem.with_rows(problem.by_row.planned(np.array(integration.planned_at), Purpose.REUSE, seed))


class Shard:
    def __init__(self, frame: pd.DataFrame, recipe: Recipe, columns: list[Any]) -> None:
        self.frame, self.recipe, self.columns = frame[[*columns, ORIGIN, *[KEY] * (KEY in frame)]], recipe, columns
        self.cautions: list[str] = []
        self._lock = threading.Lock()
        self._problems: dict[Integration | None, Problem | None] = {}

    def __reduce__(self) -> tuple[Any, ...]:
        return Shard, (self.frame, self.recipe, self.columns)

    def __sizeof__(self) -> int:
        """Dask goes by this when it weighs moving a shard against waiting for its worker."""
        return _COPIES_IN_A_PROBLEM * int(self.frame.memory_usage().sum())

    @property
    def stream(self) -> int:
        return int(self.frame[ORIGIN].iloc[0]) % 1_000_003

    def _read(self) -> Problem | None:
        recipe, family, model = self.recipe, self.recipe.compiled.family, self.recipe.model
        with recorded(held_back=True) as self.cautions:
            try:
                table = recipe.names.table(self.frame)
                selection, _, outcome = read_outcomes(family, table, recipe.also_needed, model.expansion)
            except NoRowLeft:
                return None
            sample = read_sample(family, selection, model.expansion, model.design)[1]
            weights = weights_as_given(recipe, selection)[0] / recipe.mean_weight
            sample = replace(sample, weights=weights, whole=recipe.whole)
            problem = Problem.of(model, sample, outcome, recipe.scaling)
        if problem.integrator.grouping and problem.integrator.grouping.outermost is None:
            raise crossed_groups_error()
        return problem

    def answer(self, question: Callable[[Shard, Problem], Result], integration: Integration) -> Result | None:
        """Ask the question of this shard's problem. The answer is None if none of its rows is used."""
        with self._lock, single_threaded_blas(), np.errstate(all="ignore"):
            if None not in self._problems:
                self._problems[None] = self._read()
            if (plain := self._problems[None]) is None:
                return None
            with muted():
                problem = self._problems.get(integration) or under(integration, plain, self.stream)
                self._problems = {None: plain, integration: problem}
                return question(self, problem)


def ask(
    shards: Pieces, integration: Integration, question: Callable[..., Result | None], **arguments: Any
) -> Iterator[Result]:
    """Yield `question(shard, problem, **arguments)` for each shard that has rows."""
    answers = shards.map(partial(Shard.answer, question=partial(question, **arguments), integration=integration))
    return (answer for answer in answers if answer is not None)


def invalid_rows(shard: Shard, problem: Problem, scaled: ScaledCoefficients, is_finite: bool) -> pd.DataFrame | None:
    """Return a few rows at which the model is not valid. There may be some even if the likelihood `is_finite`."""
    if (is_finite and problem.in_every_class.admits(scaled)) or not (
        bad := np.asarray(problem.invalid_rows(scaled).any(axis=0))
    ).any():
        return None
    table = problem.sample.selection.table
    return shard.frame.iloc[table.positions[bad if problem.distinct is None else bad[problem.distinct]][:20]]
