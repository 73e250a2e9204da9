"""The option penalised, against closed forms. tests/conformance has it for every family and integrator."""

import numpy as np
import pytest
from pytest import approx
from scipy import stats
from support import fit, ordinal_data

import pccdsl

DATA = ordinal_data(60)
RIDGE = "params(b: x z, prior(normal(0.5, 0.2))) loglik(lnnormalden(y, {b}, 1)) penalised"


@pytest.mark.parametrize("weight", ["", "[fw=w]", "[iw=w]"])
def test_a_normal_prior_gives_ridge_regression_in_the_columns_own_units(weight):
    data = DATA.assign(z=100 + 30 * DATA.z, w=1 + DATA.index % 3)
    result, weights = fit(f"pccfit {weight}, {RIDGE}", data), data.w.to_numpy() if weight else np.ones(60)
    design = np.column_stack([data.x, data.z, np.ones(60)])
    covariance = np.linalg.inv(design.T * weights @ design + np.eye(3) / 0.04)
    estimates = covariance @ (design.T * weights @ data.y + 0.5 / 0.04)
    assert list(result.params) == approx(estimates)
    assert result.cov_params().to_numpy() == approx(covariance)
    assert result.llf == approx(weights @ stats.norm.logpdf(data.y, design @ estimates))
    assert result.model.screen(data)["llf"] == approx(result.llf)
    assert result.conf_int(method="profile").to_numpy() == approx(result.conf_int().to_numpy(), rel=1e-5)
    assert all(words in str(result.summary()) for words in ("penalised by the priors", "normal(0.5, 0.2) on b:x"))


def test_an_empty_share_gets_the_mode_of_its_dirichlet_posterior(tmp_path):
    text = "pccfit [fw=n], numcat(3) outcome(y) params(p 1/3:, simplex prior(dirichlet(2))) expr({p[{k}]}) penalised"
    result = fit(text, {"y": [1, 2], "n": [4, 6]})
    assert list(result.params) == approx(np.array([5, 7, 1]) / 13)
    result.save(tmp_path / "fit.json")
    assert str(pccdsl.load(tmp_path / "fit.json").summary()) == str(result.summary())
    with pytest.warns(pccdsl.Caution, match="Penalised"):
        pccdsl.compare(result, result)


def test_a_flat_enough_prior_leaves_a_smooth_and_its_likelihood_as_they_are():
    text = "params(b: s(x) | c: z, nocons prior(normal(0, 1e4))) loglik(lnnormalden(y, {b} + {c}, 1))"
    plain, penalised = fit(text, ordinal_data()), fit(f"{text} penalised", ordinal_data())
    assert [penalised.llf, *penalised.bse] == approx([plain.llf, *plain.bse], rel=1e-5)


@pytest.mark.parametrize(
    ("text", "cause"),
    [
        ("pccfit x, outcome(y) ologit penalised", "needs a prior"),
        ("params(b:, prior(flat)) loglik(-(y - {b})^2) penalised", "needs a prior"),
        ("params(b:, positive prior(gamma(0.5, 1))) loglik(-(y - {b})^2) penalised", "infinite at a limit"),
        (f"{RIDGE} vce(robust)", "from its curvature"),
        (f"pccfit [pw=z], {RIDGE}", "sampling weights"),
    ],
)
def test_what_is_refused(text, cause):
    with pytest.raises(pccdsl.ModelError, match=cause):
        fit(text, DATA)
