import runpy

import numpy as np
import pytest
from pytest import approx
from support import ROOT, fit

from pccdsl._results.by_row.predictions import coefficient_draws


def test_pooled_intervals_cover_where_naive_draws_do_not():
    proper, naive = runpy.run_path(str(ROOT / "benchmarks/imputation.py"))["coverage"](150)
    assert proper == approx(0.95, abs=0.045)
    assert naive < 0.2


@pytest.mark.parametrize("unit", [1, 1e9])
def test_a_rate_is_drawn_with_its_standard_error_in_any_unit(unit):
    random = np.random.default_rng(0)
    result = fit("outcome(y) params(r:, positive) cdf(1 - exp(-{r}*{y}))", {"y": unit * random.exponential(size=100)})
    draw = coefficient_draws(result._fitted, random)
    assert np.log([draw() for _ in range(2000)]).std() == approx(1 / np.sqrt(100), rel=0.05)
