"""Models with chosen coefficients. tests/conformance holds them to fits, for every family."""

import json

import numpy as np
import pandas as pd
import pytest
from pytest import approx
from scipy import special, stats

import pccdsl

ROWS = pd.DataFrame({"x": np.linspace(-1, 1, 4000), "g": np.arange(4000) // 4, "arm": ["a", "b"] * 2000})
LOGIT = pccdsl.compile("pccfit x arm, outcome(y) logit")
CHOSEN = {"beta:x": 1.0, "beta:b.arm": 0.5, "beta:_cons": -1}


@pytest.mark.parametrize("rows", [ROWS, ROWS.assign(y=np.nan)])
def test_a_study_needs_no_outcomes(rows):
    study, risks = LOGIT.given(CHOSEN, rows), special.expit(ROWS.x + 0.5 * (ROWS.arm == "b") - 1)
    assert list(study.predict()["1"]) == approx(list(risks))
    table = study.prob(among="x > 0")
    assert table.est[1] == approx(risks[ROWS.x > 0].mean())
    assert table[["se", "lb", "ub"]].isna().all(axis=None)
    assert study.predict(expr="{beta}").se.isna().all()
    assert study.prob(over="arm").est[3] == approx(special.expit(ROWS.x - 0.5).mean())
    assert stats.binomtest(int(study.simulate(seed=1).y.sum()), 4000, risks.mean()).pvalue > 0.01


def test_a_duration_in_large_units_with_a_fixed_shape_and_an_effect():
    model = pccdsl.compile("outcome(t) params(b: | a:, fixed(2)) random(u: g) cdf(weibull({a}, exp({b} + {u}), {y}))")
    study = model.given("b=15 sd_u=0.5", ROWS)
    assert study.predict(ROWS[:1])["mean"][0] == approx(np.exp(15.125) * special.gamma(1.5))
    logs = np.log(study.simulate(seed=1).t).to_numpy().reshape(-1, 4)
    assert np.cov(logs.T)[np.triu_indices(4, 1)].mean() == approx(0.25, abs=0.05)
    without = model.given({"b": 15, "sd_u": 0}).predict(ROWS[:1])
    assert without["median"][0] == approx(np.exp(15) * np.sqrt(np.log(2)))


@pytest.mark.parametrize(
    ("text", "coefficients", "cause"),
    [
        (LOGIT.text, {"beta:x": 1, "beta:_cons": 0}, "no value for beta:b.arm"),
        (LOGIT.text, CHOSEN | {"beta:z": 1}, "no coefficient 'beta:z'"),
        (LOGIT.text, CHOSEN | {"x": 1}, "beta:x is given twice"),
        (LOGIT.text, CHOSEN | {"beta:x": "one"}, "not a finite number"),
        (LOGIT.text, [1, 2], "all 3 in order"),
        ("pccfit x, outcome(y) ologit", [0, 1, 1], "state numcat"),
        ("pccfit x, numcat(3) outcome(y) mlogit", [0, 1, 1, 1], "state baseoutcome"),
        ("pccfit x, numcat(3) outcome(y) ologit", [1, 0, 1], "must increase"),
        ("pccfit x, outcome(y) logit random(u: g)", [1, 0, -1], "must lie between"),
        ("pccfit x, outcome(y) logit constraints(_b[x] = _b[_cons])", [1, 0], "do not meet this constraint"),
        ("continuous(a b c, mean(x) sd(1)) corr(full)", [0.9, 0.9, -0.9], "positive definite"),
    ],
)
def test_what_is_wrong_is_named(text, coefficients, cause):
    with pytest.raises(pccdsl.ModelError, match=cause):
        pccdsl.compile(text).given(coefficients, ROWS)


def test_the_command(run):
    ROWS[:4].to_csv("rows.csv", index=False)
    arguments, study = (LOGIT.text, "x=1 b.arm=0.5 _cons=-1", "rows.csv"), LOGIT.given(CHOSEN, ROWS[:4])
    rows = {task: json.loads(run("given", task, *arguments, "--json").stdout)["rows"] for task in ("predict", "prob")}
    assert [row["1"] for row in rows["predict"]] == approx(list(study.predict()["1"]))
    assert rows["prob"][1]["est"] == approx(study.prob().est[1])
    run("given", "simulate", *arguments, "--seed", "3", "--out", "drawn.csv")
    assert list(pd.read_csv("drawn.csv").y) == list(study.simulate(seed=3).y)
