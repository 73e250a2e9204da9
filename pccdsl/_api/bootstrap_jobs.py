"""A bootstrap cut into tasks, for this process or an executor's."""

from __future__ import annotations

from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np

from pccdsl._api.compiled import Compiled
from pccdsl._arrays import Floats
from pccdsl._data.table import Table
from pccdsl._errors import muted
from pccdsl._estimate.bootstrap import Plan, Runner, run_draws
from pccdsl._likelihood.problem import Problem
from pccdsl._parallel.lanes import single_threaded_blas
from pccdsl._parallel.progress import Progress
from pccdsl._parallel.workers import run_tasks
from pccdsl._syntax.vce import Vce

_DRAWS_IN_A_TASK = 100
_NUMBERS_IN_A_TASK = 2_000_000


@dataclass(frozen=True)
class _Job:
    """A bootstrap as another process can take it up: the problem is rebuilt from the text and the rows."""

    compiled: Compiled
    table: Table
    also_needed: list[str]
    plan: Plan

    def __call__(self, numbers: range) -> Floats:
        with muted(), single_threaded_blas():
            return run_draws(self.compiled.problem(self.table, self.also_needed), self.plan, numbers)


def bootstrap_runner(compiled: Compiled, vce: Vce, progress: Progress, executor: Any) -> Runner:
    def runner(problem: Problem, plan: Plan, reps: int) -> Floats:
        # The same tasks wherever they run, so that even the rounding is the same.
        numbers = max(len(problem.sample.weights), len(problem.coefficients) ** 2)
        size = max(1, min(_DRAWS_IN_A_TASK, reps // 8, _NUMBERS_IN_A_TASK // numbers))
        tasks = [range(start, min(start + size, reps)) for start in range(0, reps, size)]
        table = problem.sample.selection.unsplit
        work = (
            partial(run_draws, problem, plan)
            if executor is None
            else _Job(compiled, table, [vce.cluster] if vce.cluster else [], plan)
        )
        return np.concatenate(run_tasks(work, tasks, executor, progress, "bootstrap"))

    return runner
