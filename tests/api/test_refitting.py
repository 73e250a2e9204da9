import pickle

import numpy as np
import pandas as pd
import pytest
from cases import CASES, fitted
from pytest import approx
from support import fit, ordinal_data

import pccdsl

ORDERED = "pccfit x z, numcat(4) outcome(y) ologit"


@pytest.mark.parametrize("case", CASES, ids=str)
def test_a_refit_is_the_fit_with_those_weights(case):
    result, data = fitted(case)
    data = data.assign(w=data.w - 1)
    refitted, direct = result.refit(case.units(data).w.to_numpy()), fit(case.text("fw"), data[data.w > 0])
    assert (refitted.nobs, refitted.llf) == approx((direct.nobs, direct.llf), abs=1e-5)
    assert list(refitted.params) == approx(list(direct.params), abs=1e-5)
    assert list(refitted.bse) == approx(list(direct.bse), rel=1e-4)


def test_a_pickled_refit_keeps_its_weights_and_a_series_is_aligned():
    data = ordinal_data()
    weights = pd.Series(1.0 + (data.x > 0))
    refitted = pickle.loads(pickle.dumps(fit(ORDERED, data).refit(weights[::-1])))
    direct = fit(ORDERED.replace(",", " [fw=w],"), data.assign(w=weights))
    assert list(refitted.margins().est) == approx(list(direct.margins().est), abs=1e-7)


@pytest.mark.parametrize(
    ("weights", "message"),
    [(np.ones(3), "each of the 400 rows"), (-np.ones(400), "not negative"), (["a"] * 400, "are numbers")],
)
def test_weights_that_will_not_do(weights, message):
    with pytest.raises(pccdsl.DataError, match=message):
        fit(ORDERED, ordinal_data()).refit(weights)


def test_the_kind_of_weight_does_not_turn_on_whole_numbers():
    data = ordinal_data(120)
    result, weights = fit(ORDERED, data), np.arange(120) % 3 + 1
    sampled = fit(ORDERED.replace(",", " [pw=w],"), data.assign(w=weights))
    assert list(result.refit(weights, kind="pw").bse) == approx(list(sampled.bse), rel=1e-6)
    with pytest.raises(pccdsl.DataError, match="taken as frequencies"):
        result.refit(weights + 0.001)


def test_a_saved_refit_keeps_the_kind_and_the_sum_of_its_weights(tmp_path):
    data = {"y": [0, 1, 1, 0, 1, 0, 0, 1], "x": [1, 2, 3, 4, 5, 6, 7, 8]}
    larger, smaller = (
        pccdsl.compile(f"pccfit {covariates}, outcome(y) logit").fit(data).refit([1.5, 2.5] * 4, kind="pw")
        for covariates in ("x", "")
    )
    larger.save(tmp_path / "fit.json")
    loaded = pccdsl.load(tmp_path / "fit.json")
    assert loaded.sum_of_weights == larger.sum_of_weights == 16
    with pytest.raises(pccdsl.ModelError, match="sampling weights"):
        loaded.lrtest(smaller)
    with pytest.raises(pccdsl.DataError, match="its weights were not saved"):
        loaded.refit([1] * 8, data=data)
