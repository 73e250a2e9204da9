"""{mean(a, b)} and {censoredmean(a, b)}, against closed forms in the language itself, on simulated data."""

from functools import cache

import numpy as np
import pandas as pd
import pytest
from pytest import approx
from support import fit, notes_of

import pccdsl

RANDOM = np.random.default_rng(6)
DATA = pd.DataFrame({"x": RANDOM.normal(size=120), "g": np.arange(120) // 6})
_PREDICTOR = 0.3 + 0.5 * DATA.x + 0.6 * RANDOM.normal(size=20)[DATA.g]
DATA["y"] = np.maximum(0, _PREDICTOR + RANDOM.normal(size=120))
DATA["n"] = 1 + RANDOM.poisson(np.exp(_PREDICTOR))
DATA["time"] = np.minimum(4, RANDOM.exponential(np.exp(_PREDICTOR)) + 9 * (RANDOM.uniform(size=120) < 0.3))
TOBIT = "outcome(y) censored(left: y == 0) params(b: x | s:, positive) cdf(normal(({y} - {b} - %s)/{s}))"
ZERO_TRUNCATED = "outcome(n) truncated(left: 0%s) params(b: x) mass(poissonp(exp({b} + %s), {y}))"
CURE = "outcome(time) censored(right: time == 4) params(b: x | p:, range(0 1)) cdf({p}*exponential(exp({b}), {y}))"
MODELS = {
    "tobit": TOBIT % "0",
    "tobit with an effect": TOBIT % "{u}" + " random(u: g)",
    "count": ZERO_TRUNCATED % ("", "0"),
    "count with an effect": ZERO_TRUNCATED % (", rows", "{u}") + " random(u: g)",
    "cure": CURE,
}
SPREAD = "sqrt({s}^2 + {sd_u}^2)"
ABOVE = "{b} + S*normalden((A - {b})/S)/normal(({b} - A)/S)"
HELD = "A + ({b} - A)*normal(({b} - A)/S) + S*normalden(({b} - A)/S)"


@cache
def fitted(name):
    return fit(MODELS[name], DATA)


def written(form, end, spread="{s}"):
    return form.replace("A", f"({end})").replace("S", spread)


@pytest.mark.parametrize(
    ("model", "statistic", "closed_form"),
    [
        ("tobit", "{censoredmean(0, .)}", written(HELD, 0)),
        ("tobit", "{mean(0, .)}", written(ABOVE, 0)),
        ("tobit", "{mean(12, .)}", written(ABOVE, 12)),
        ("tobit", "{mean(x^2*_b[s], .)}", written(ABOVE, "x^2*_b[s]")),
        ("tobit", "{censoredmean(x - 1, 2*x^2)}", f"{written(HELD, 'x - 1')} - ({written(HELD, '2*x^2')}) + 2*x^2"),
        ("tobit", "{mean(., .)}", "{b}"),
        ("tobit with an effect", "{censoredmean(0, .)}", written(HELD, 0, SPREAD)),
        ("tobit with an effect", "{mean(1, .)}", written(ABOVE, 1, SPREAD)),
        ("count", "{mean(0, .)}", "exp({b})/(1 - exp(-exp({b})))"),
        ("count", "{mean(0.5, 2)}", "(1 + exp({b}))/(1 + exp({b})/2)"),
        ("count", "{censoredmean(., 2)}", "2 - exp(-exp({b}))*(2 + exp({b}))"),
        ("count with an effect", "{mean(0, .)}", "exp({b} + {u})/-expm1(-exp({b} + {u}))"),
        ("cure", "{censoredmean(0, 3)}", "3*(1 - {p}) + {p}*exp({b})*exponential(exp({b}), 3)"),
    ],
)
def test_values_slopes_and_their_errors(model, statistic, closed_form):
    result = fitted(model)
    for ask in (result.predict, result.margins):
        found, expected = (ask(expr=text)[["est", "se"]].to_numpy() for text in (statistic, closed_form))
        assert found == approx(expected, rel=2e-6, abs=1e-9)


def test_a_truncated_count_s_mean_is_the_observed_one():
    assert fitted("count").nlcom("{mean(0, .)}").est[0] == approx(DATA.n.mean())


def test_the_plain_mean_says_that_it_is_before_censoring_or_truncation(run):
    for name, step, term in [("tobit", "censoring", "{censoredmean(a, b)}"), ("count", "truncation", "{mean(a, b)}")]:
        result = fitted(name)
        for table in (result.predict(), result.margins(), result.nlcom("{mean()}"), result.contrast("x = 0 1")):
            assert f"before {step}" in notes_of(table)
            assert term in notes_of(table)
        assert "before" not in notes_of(result.nlcom("{censoredmean(0, .)}")) + notes_of(result.predict(posterior=True))
    fitted("tobit").save("fit.json")
    DATA.to_csv("data.csv")
    assert "before censoring" in run("predict", "fit.json", "data.csv", "--out", "means.csv").stdout


def test_a_statistic_within_a_root():
    table = fitted("tobit").nlcom("{root(t, -9, 9, {cdf({t})} - 0.7)}", "{quantile(0.7)}")
    assert list(table.iloc[0, 1:]) == approx(list(table.iloc[1, 1:]))


@pytest.mark.parametrize(
    ("text", "cause"),
    [("{mean(2, 1)}", "first end lies above"), ("{mean(1)}", "0 arguments or 2"), ("{censoredmean()}", "2 arguments")],
)
def test_ends_that_will_not_do(text, cause):
    with pytest.raises(pccdsl.ModelError, match=cause):
        fitted("tobit").nlcom(text)


def test_the_mean_in_a_range_is_that_of_all_the_people_together():
    tables = fitted("tobit").nlcom("{mean(1, .)}", "1 + ({censoredmean(1, .)} - 1)/(1 - {cdf(1)})")
    assert list(tables.loc[0, ["est", "se"]]) == approx(list(tables.loc[1, ["est", "se"]]))
    assert "{mean(a, b)} is that of all these people together" in notes_of(tables)
    assert "{mean(a, b)} is each row's own" in notes_of(fitted("count").nlcom("{mean(0, .)}"))


def test_a_probability_of_survival_has_its_interval_within_0_and_1():
    below, above = (fitted("tobit").contrast("x = 0 1", expr=text)[:2] for text in ("{cdf(4)}", "1 - {cdf(4)}"))
    assert list(above.lb) == approx(list(1 - below.ub))
    assert (above.lb > 0).all()
