"""A formula that is no distribution is said to be none. The data are simulated."""

import numpy as np
import pytest
from pytest import approx
from support import doubtful_fit, fit, kinds

import pccdsl

RANDOM = np.random.default_rng(2)
TIMES = RANDOM.exponential(1, 200)


@pytest.mark.parametrize(
    ("text", "values", "message"),
    [
        ("params(r:, positive) cdf((1 - exp(-{r}*{y}))*exp(-({y}/12)^8))", TIMES, "F falls"),
        ("params(m:) cdf(normal({y} - {m}) - 0.3*normalden({y}, 5, 0.3))", [*TIMES / 3, 7], "F falls"),
        ("params(m:) cdf(0.1 + 0.9*normal({y} - {m}))", TIMES, "does not start from 0: a share of up to 0.1 "),
        ("params(m:) support(0 .) cdf(normal({y} - {m}))", TIMES.round(1), "F jumps by 0.1.* at y = 0"),
        ("params(m:) cdf(0.8*normal({y} - {m}) + 0.2*({y} >= 1))", TIMES, "F jumps by 0.2 at y = 1,"),
        ("params(m:, positive) mass(0.9*poissonp({m}, {y}))", TIMES.round(), "sums to 0.9, not 1"),
        ("params(p:, range(0 1)) mass({p}*(1 - {p})^({y} - 1))", np.ceil(TIMES), r"sums to 2.*support\(\)"),
        ("params(p:, range(0 1)) mass(-{p}^{y}/({y}*ln(1 - {p})))", np.ceil(TIMES), "not finite at 0"),
    ],
)
def test_a_flaw_is_reported(text, values, message):
    with pytest.warns(pccdsl.Caution, match=message):
        assert "distribution" in kinds(fit(f"outcome(t) {text}", {"t": values}))


@pytest.mark.parametrize(
    ("text", "values"),
    [
        ("params(s:, positive) cdf(1 - exp(-({y}/{s})^2))", TIMES),
        ("params(a:, positive | b:, positive) cdf(1 - (1 - {y}^{a})^{b})", RANDOM.beta(0.2, 0.3, 200)),
        ("params(x:, range(-1 1) | s:, positive) cdf(1 - (1 + {x}*{y}/{s})^(-1/{x}))", RANDOM.beta(1, 3, 200)),
        ("params(p:, range(0 1)) support(1 .) mass(-{p}^{y}/({y}*ln(1 - {p})))", np.ceil(TIMES)),
        (
            "params(p:, range(0 1)) mass(exp(lnfactorial(7) - lnfactorial({y}) - lnfactorial(7 - {y}))"
            "*{p}^{y}*(1 - {p})^(7 - {y}))",
            RANDOM.binomial(7, 0.4, 50),
        ),
    ],
)
def test_what_happens_outside_the_support_is_no_flaw(text, values):
    result = fit(f"outcome(t) {text}", {"t": values})
    assert result.predict().iloc[0]["mean"] == approx(np.mean(values), rel=0.3)


def test_a_cure_is_noted_and_makes_the_mean_infinite():
    is_cured = RANDOM.uniform(size=200) < 0.3
    text = "outcome(t) censored(right: t == 8) params(c:, range(0 1) | r:, positive) cdf((1 - {c})*(1 - exp(-{r}*{y})))"
    result = fit(text, {"t": np.where(is_cured, 8, np.minimum(TIMES, 8))})
    cured, rate = result.params
    assert f"F stays below 1: for a share of up to {cured:.3g}" in str(result.summary())
    assert list(result.predict().iloc[0]) == approx([np.inf, -np.log1p(-0.5 / (1 - cured)) / rate])
    assert np.isinf(result.simulate(seed=1).t).mean() == approx(cured, abs=0.08)


def test_a_density_cannot_escape_where_f_exceeds_one():
    result = doubtful_fit("outcome(t) params(top:, positive) cdf({y}/{top})", {"t": TIMES})
    assert result.params.iloc[0] == approx(TIMES.max(), rel=1e-6)
    assert (result.diagnostics[0].kind, result.diagnostics[0].coefficients) == ("boundary", ["top:_cons"])


@pytest.mark.parametrize("survival", ["exp(-{r}*{y})", "1 - normal(ln({y}*{r}))"])
@pytest.mark.parametrize("censoring", ["", "censored(right: t > 2)"])
def test_a_survival_function_is_recognised(survival, censoring):
    with pytest.raises(pccdsl.ModelError, match=r"falls as \{y\} rises.*cdf\(1 - S\)"):
        fit(f"outcome(t) {censoring} params(r:, positive) cdf({survival})", {"t": TIMES})


def test_a_status_coded_1_and_2_is_not_taken_for_a_flag_in_silence():
    data = {"t": TIMES, "status": 1 + (TIMES > 1)}
    with pytest.warns(pccdsl.Caution) as raised:
        fit("outcome(t) censored(right: status) params(r:, positive) cdf(1 - exp(-{r}*{y}))", data)
    assert "marks every row" in str(raised[0].message)


@pytest.mark.parametrize("spread", [0.9, 0.95])
def test_a_heavy_tail_has_its_mean(spread):
    text = f"outcome(t) params(m:) cdf(invlogit((ln({{y}}) - {{m}})/{spread}))"
    result = fit(text, {"t": 100 * TIMES})
    assert result.nlcom("{mean()}").est[0] == approx(np.exp(result.params.iloc[0]) / np.sinc(spread), rel=1e-8)


def test_weights_that_sum_to_one_but_for_rounding_leave_the_mean_finite():
    mixture = "{sum(j, 1, 12, poissonp(m, {j} - 1)*exponential({s}*{j}, {y}))}"
    means = np.linspace(0.01, 0.1, len(TIMES))
    result = fit(f"outcome(t) params(s:, positive) cdf({mixture})", {"t": TIMES, "m": means})
    assert list(result.predict()["mean"]) == approx(result.params.iloc[0] * (1 + means), rel=1e-8)
