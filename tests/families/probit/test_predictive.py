"""A mixed probit's probabilities and margins, against their closed forms. The data are simulated."""

import json

import numpy as np
import pytest
from pytest import approx
from scipy import special, stats
from support import fit, probit_data, quiet

import pccdsl

TEXT = """ordinal(A B, params(b:, positive | s:, positive) mean(x^{b}) sd({s}))
continuous(W, params(m: x | s:, positive) mean({m}) sd({s})) corr(full)"""
DATA = probit_data(300, 0).drop(columns="C").dropna(thresh=2)


@pytest.fixture(scope="module")
def result():
    return fit(TEXT, DATA)


def stage_probabilities(theta, x):
    """Of B, as stages × values of x."""
    cuts = np.r_[-np.inf, theta.filter(like="B.tau"), np.inf][:, None]
    return np.diff(special.ndtr((cuts - np.atleast_1d(x) ** theta["B.b:_cons"]) / theta["B.s:_cons"]), axis=0)


def with_errors(result, function):
    steps = 1e-5 * np.eye(len(result.params))
    jacobian = np.array([function(result.params + step) - function(result.params - step) for step in steps]).T / 2e-5
    return np.column_stack([function(result.params), np.sqrt(np.diag(jacobian @ result.cov_params() @ jacobian.T))])


def test_probabilities_at_a_setting_and_averaged(result):
    table = result.prob(response="B", at={"x": 4})
    assert list(table.label) == ["0", "1", "2", "3"]
    expected = with_errors(result, lambda theta: stage_probabilities(theta, 4)[:, 0])
    assert table[["est", "se"]].to_numpy() == approx(expected, rel=1e-6)
    with quiet():
        averaged = result.prob("1 2", response="B")
    expected = with_errors(result, lambda theta: stage_probabilities(theta, DATA.x)[:2].sum(axis=0).mean(keepdims=True))
    assert averaged[["est", "se"]].to_numpy() == approx(expected, rel=1e-6)


@pytest.mark.filterwarnings("ignore:prob.2. is the probability that B is 1")
def test_nlcom_and_profile_of_a_stage(result):
    table = result.prob("2", response="B", at={"x": 3})
    same = result.nlcom("{prob(2)}", response="B", at={"x": 3})
    assert (same.est[0], same.se[0]) == approx((table.est[0], table.se[0]))
    profiled = result.profile("prob(2)", response="B", at={"x": 3})
    assert (profiled.lb[0], profiled.ub[0]) == approx((table.lb[0], table.ub[0]), abs=0.2 * table.se[0])


def test_margins_of_stages_and_of_a_mean(result):
    def slopes(theta):
        above, below = (stage_probabilities(theta, DATA.x + step) for step in (1e-4, -1e-4))
        return (above - below).mean(axis=1) / 2e-4

    table = result.margins().set_index("response")
    assert table.loc["B", ["est", "se"]].to_numpy() == approx(with_errors(result, slopes), rel=1e-4)
    assert list(table.loc["W", ["est", "se"]]) == approx([result.params["W.m:x"], result.bse["W.m:x"]])
    assert list(result.margins(response="B").est) == approx(list(table.loc["B", "est"]))


@pytest.mark.parametrize(
    ("response", "message"),
    [(None, "say which response is meant.*A.*B"), ("W", "no categories in W"), ("D", "'D' is not one of the model's")],
)
def test_a_response_that_will_not_do(result, response, message):
    with pytest.raises(pccdsl.ModelError, match=message):
        result.prob(response=response, at={"x": 1})


def test_the_model_text_and_the_command_line_name_a_response(result, run):
    DATA.to_csv("data.csv", index=False)
    expected = stage_probabilities(result.params, 4)[:, 0]
    run("fit", TEXT + "\npccprob probs, response(B) at(x=4)", "data.csv", "--save", "fit.json")
    assert list(pccdsl.load("fit.json").reports[0].est) == approx(expected, abs=1e-7)
    rows = json.loads(run("prob", "fit.json", "probs", "--response", "B", "--at", "x=4", "--json").stdout)["rows"]
    assert [row["est"] for row in rows] == approx(expected, abs=1e-7)
    printed = run("margins", "fit.json", "--data", "data.csv", "--json", "--plot", "margins.png").stdout
    assert {row["response"] for row in json.loads(printed)["rows"]} == {"A", "B", "W"}


def test_latent_values_and_correlations(result):
    theta, latent = result.params, result.latent({"x": [4, 4], "B": ["1-2", None], "W": [7.5, None]})
    assert list(latent.xs("B", axis=1, level=1).iloc[0]) == approx(
        [theta["B.tau1:_cons"], theta["B.tau3:_cons"], 4 ** theta["B.b:_cons"], theta["B.s:_cons"]]
    )
    assert (latent["lowest", "W"][0], latent["highest", "W"][0]) == (7.5, 7.5)
    assert latent["lowest"].iloc[1].isna().all()
    assert result.correlations().loc["W", "B"] == theta["rho:B,W"]
    assert result.responses == {"A": list("0123"), "B": list("0123"), "W": None}


def test_probabilities_are_averaged_over_a_random_effect():
    random = np.random.default_rng(1)
    groups = np.arange(200) % 25
    stages = np.searchsorted([-0.5, 0.7], random.normal(size=25)[groups] + random.normal(size=200))
    result = fit("ordinal(A, mean({u})) random(u: g)", {"A": stages, "g": groups})
    total_sd = np.hypot(1, result.params["sd_u:_cons"])
    expected = stats.norm.cdf(result.params.filter(like="tau") / total_sd)
    assert list(result.prob("cprobs").est[:2]) == approx(list(expected), abs=1e-8)
