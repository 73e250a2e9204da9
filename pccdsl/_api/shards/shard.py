"""One piece of the data as a problem of its own, and the small results that can be asked of it."""

from __future__ import annotations

import threading
from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from functools import partial
from typing import Any, TypeVar

import numpy as np
import pandas as pd

from pccdsl._api.shards.groups import crossed_groups_error
from pccdsl._api.shards.recipe import Recipe
from pccdsl._api.shards.sources import KEY, ORIGIN
from pccdsl._api.shards.survey import weights_as_given
from pccdsl._arrays import Floats
from pccdsl._errors import muted, recorded
from pccdsl._families.preparation import read_outcomes, read_sample
from pccdsl._likelihood.problem import Problem
from pccdsl._likelihood.sample import NoRowLeft
from pccdsl._parallel.lanes import single_threaded_blas
from pccdsl._parallel.pieces import Pieces

Result = TypeVar("Result")
_COPIES_IN_A_PROBLEM = 4


@dataclass(frozen=True)
class Rule:
    """How the integrals are taken. A question carries it, so that a shard that is made again answers the same.

    `nodes` and `by_panels` are quadrature's. Random points are planned at the coefficients `planned_at`.
    """

    nodes: int = 1
    by_panels: bool = False
    planned_at: tuple[float, ...] = ()
    seed: int = 0


def under(rule: Rule, problem: Problem, stream: int = 0) -> Problem:
    """Different values of `stream` give independent points."""
    quadrature = problem.integrator.quadrature
    if quadrature and (quadrature.nodes, quadrature.by_panels) != (rule.nodes, rule.by_panels):
        asked = replace(quadrature, nodes=rule.nodes, by_panels=rule.by_panels, is_normal=False)
        problem = problem.integrated(asked, problem.by_row)
    return problem.with_random_points(np.array(rule.planned_at), 2 * stream + rule.seed) if rule.planned_at else problem


class Shard:
    def __init__(self, frame: pd.DataFrame, recipe: Recipe, columns: list[Any]) -> None:
        self.frame, self.recipe, self.columns = frame[[*columns, ORIGIN, *[KEY] * (KEY in frame)]], recipe, columns
        self.cautions: list[str] = []
        self._lock = threading.Lock()
        self._problems: dict[Rule | None, Problem | None] = {}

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
            problem = family.parts.problem.of(model, sample, outcome, recipe.scaling)
        if problem.integrator.grouping and problem.integrator.grouping.outermost is None:
            raise crossed_groups_error()
        return problem

    def answer(self, question: Callable[[Shard, Problem], Result], rule: Rule) -> Result | None:
        """None if none of its rows is used."""
        with self._lock, single_threaded_blas(), np.errstate(all="ignore"):
            if None not in self._problems:
                self._problems[None] = self._read()
            if (plain := self._problems[None]) is None:
                return None
            with muted():
                problem = self._problems.get(rule) or under(rule, plain, self.stream)
                self._problems = {None: plain, rule: problem}
                return question(self, problem)


def ask(shards: Pieces, rule: Rule, question: Callable[..., Result | None], **arguments: Any) -> Iterator[Result]:
    """`question(shard, problem, **arguments)` of each shard that has rows."""
    answers = shards.map(partial(Shard.answer, question=partial(question, **arguments), rule=rule))
    return (answer for answer in answers if answer is not None)


def invalid_rows(shard: Shard, problem: Problem, scaled: Floats, is_finite: bool) -> pd.DataFrame | None:
    """A few of those at which the model is not valid. Even if the likelihood `is_finite`, there may be some."""
    if (is_finite and problem.admits(scaled)) or not (bad := problem.invalid_rows(scaled)).any():
        return None
    table = problem.sample.selection.table
    return shard.frame.iloc[table.positions[bad if problem.distinct is None else bad[problem.distinct]][:20]]
