"""Every family under every integrator: contrasts, averages, roots, given coefficients and penalised fits."""

import re

import numpy as np
import pandas as pd
import pytest
from cases import CASES, WITH_AN_OUTCOME, fitted
from pytest import approx
from support import fit

import pccdsl

every_case = pytest.mark.parametrize("case", CASES, ids=str)


def slope_of(result):
    """Under loglik(), the slope is a parameter of its own."""
    return next((name for name in result.params.index if name.endswith(":x")), "b:_cons")


@every_case
def test_contrasts_averages_roots_and_terms(case):
    result, data = fitted(case)
    name = slope_of(result)
    slope, error, chosen = result.params[name], result.bse[name], data.w > 1
    effect, spread = ("{u}", result.params["sd_u:_cons"]) if case.has_effect else ("0", 0)
    ratio = result.contrast("x = 0 2", scale="ratio", expr=f"exp(_b[{name}]*x + {effect})").iloc[-1]
    assert [ratio.est, ratio.se / ratio.est] == approx([np.exp(2 * slope), 2 * error])
    mean = result.nlcom(f"{{average(exp(_b[{name}]*x + {effect}))}}", among="w > 1").est[0]
    assert mean == approx(np.exp(slope * data.x[chosen] + spread**2 / 2).mean())
    root = result.nlcom(f"{{root(t, -50, 50, {{t}}*_b[{name}] - 1)}}")
    assert [root.est[0], root.se[0]] == approx([1 / slope, error / slope**2])
    if slopes := result.params.index.str.endswith(":x").sum():
        assert result.wald("x")["df"] == slopes
    assert result.eform().est[name] == approx(np.exp(slope))


@pytest.mark.parametrize("case", WITH_AN_OUTCOME, ids=str)
def test_given_coefficients_predict_and_simulate_as_their_fit_does(case):
    result, data = fitted(case)
    given, rows = result.model.given(result.params, data), data.head(12)
    pd.testing.assert_frame_equal(given.predict(rows), result.predict(rows))
    pd.testing.assert_frame_equal(given.simulate(rows, seed=1), result.simulate(rows, seed=1))


@pytest.mark.parametrize("case", [case for case in CASES if case.has_effect], ids=str)
def test_a_group_s_effect_with_the_errors_of_the_coefficients(case):
    result, data = fitted(case)
    theta, steps = result.params, 1e-4 * np.eye(len(result.params))

    def means(at):
        nodes, joint = case.joint(at, data)
        return at["sd_u:_cons"] * (nodes * joint).sum(axis=0) / joint.sum(axis=0)

    slopes = np.array([means(theta + step) - means(theta - step) for step in steps]) / 2e-4
    variances = result.effects().se ** 2 + np.diag(slopes.T @ result.cov_params().to_numpy() @ slopes)
    table = result.predict(case.units(data), conditional=True, expr="{u}")
    assert [*table.est, *table.se] == approx([*means(theta), *np.sqrt(variances)], abs=1e-5)


@every_case
def test_a_penalised_fit_is_the_posterior_mode_and_reports_the_likelihood_alone(case, tmp_path):
    data = case.data(30, 4)
    text = re.sub(r"\b([bm]: x|b:)(, )?", r"\1, prior(normal(0.1, 0.2)) ", case.text(options="penalised"), count=1)
    result = fit(text, data)
    theta, equation = result.params, slope_of(result).partition(":")[0]
    has_prior = theta.index.str.startswith(f"{equation}:")

    def gradient(at):
        return case.scores(at, data).sum(axis=0) - has_prior * (at - 0.1) / 0.04

    hessian = [(gradient(theta + step) - gradient(theta - step)) / 2e-4 for step in 1e-4 * np.eye(len(theta))]
    assert list(gradient(theta)) == approx([0] * len(theta), abs=1e-4)
    assert list(result.bse) == approx(np.sqrt(np.diag(np.linalg.inv(-np.array(hessian)))), rel=1e-3)
    assert result.llf == approx(case.logliks(theta, data).sum(), abs=1e-5)
    for number, part in data.groupby(data.g % 2):
        part.to_parquet(tmp_path / f"{number}.parquet")
    sharded = pccdsl.compile(text).fit(tmp_path)
    assert [sharded.llf, *sharded.params] == approx([result.llf, *theta], abs=1e-5)
