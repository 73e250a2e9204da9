import runpy

import numpy as np
import pytest
from pytest import approx
from scipy import stats
from support import EXAMPLES, fit

import pccdsl
from pccdsl import demography


def test_life_table_by_hand():
    result = fit("pccfit [fw=n], numcat(3) outcome(y) mlogit", {"y": [1, 2, 3], "n": [20, 30, 50]})
    with pytest.warns(pccdsl.Caution, match="taken to end at 50"):
        table = demography.lifetable(result, "0 10 30").set_index("quantity")
    assert list(table.est["survivors"]) == approx([1, 0.8, 0.5])
    assert list(table.est["death_rate"]) == approx([0.2, 0.375, 1])
    assert list(table.se["death_rate"]) == approx([0.04, np.sqrt(0.375 * 0.625 / 80), 0], abs=1e-8)
    assert list(table.est["living"]) == approx(np.array([9, 13, 5]) / 27)
    assert list(table.est["life_expectancy"]) == approx([27, 22.5, 10])
    assert list(table.lb["life_expectancy"].isna()) == [False, False, True]
    spread = stats.rv_discrete(values=([5, 20, 40], [0.2, 0.3, 0.5])).std()
    assert list(table.loc["mean_age", ["est", "se"]]) == approx([27, spread / 10])
    by_survivors = demography.lifetable(result, "0 10 30 50", living="survivors").set_index("quantity")
    assert list(by_survivors.est["living"]) == approx(np.array([1, 0.8, 0.5]) / 2.3)


def test_whole_chain_recovers_the_mortality_behind_it():
    example = runpy.run_path(str(EXAMPLES / "whole_chain.py"))
    for name, truth in example["TRUTH"].items():
        assert example["mortality"].params[name] == approx(truth, abs=3 * example["mortality"].bse[name])
    assert example["mortality"].bse["level:rank"] < 0.15


@pytest.mark.parametrize("form", ["dist(weibull)", "params(a:, positive | b:, positive) hazard({a}*{y}^{b})"])
def test_the_table_of_a_distribution(form):
    ages = 45 * np.random.default_rng(0).weibull(2.5, 200)
    result = pccdsl.compile(f"outcome(age) {form}").fit({"age": ages})
    shape, _, scale = stats.weibull_min.fit(ages, floc=0)
    table, starts = pccdsl.demography.lifetable(result, "0(10)60", wide=True), np.arange(0, 61, 10)
    exact = stats.weibull_min(shape, scale=scale)
    assert list(table.lx) == approx(1000 * exact.sf(starts), rel=1e-3)
    assert list(table.ex) == approx([exact.expect(lb=x, conditional=True) - x for x in starts], abs=0.02)
    long = pccdsl.demography.lifetable(result, "0(10)60")
    assert long.se.iloc[-1] == approx(result.nlcom("{mean()}").se.iloc[0], rel=1e-3)
