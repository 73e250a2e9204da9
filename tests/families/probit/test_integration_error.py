import numpy as np
import pandas as pd

import pccdsl
from pccdsl._estimate.inference.integration import simulation_error
from pccdsl._estimate.optimiser.geometry import Geometry
from pccdsl._families.probit.points import SimulationSettings


def test_the_stated_error_is_the_spread_over_seeds_also_where_many_rows_have_the_same_responses():
    random = np.random.default_rng(0)
    x, shared = random.normal(size=(2, 900))
    stages = {name: np.searchsorted([-0.5, 0.6], 0.5 * x + 0.7 * (shared + random.normal(size=900))) for name in "ABC"}
    model = pccdsl.compile("ordinal(A B C, params(b: x, nocons) mean({b})) corr(full)")
    problem = model._compiled.problem(pd.DataFrame(stages).assign(x=x))
    u = problem.unconstrained(np.array([*[0.5, -0.5, 0.6] * 3, 0.5, 0.5, 0.5]))
    rules = [
        problem.with_rows(problem.by_row.with_rule(problem.transform.constrain(u), SimulationSettings(2, seed)))
        for seed in range(0, 24, 2)
    ]
    spread = np.std([own.likelihood.totals(problem.transform.constrain(u), False).value for own in rules], ddof=1)
    geometry = Geometry(np.eye(len(u)), np.zeros((len(u), 0)), np.ones(len(u)), False, 0.0, 0.0)
    stated = np.mean([simulation_error(own, u, geometry, with_change=False).loglik for own in rules[:4]])
    assert 0.5 < stated / spread < 2
