"""Weights and standard errors against statsmodels, with Stata's small-sample factors."""

from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
from pytest import approx
from support import doubtful_fit, fit, ordinal_data

import pccdsl
from pccdsl._estimate.inference import variance

DATA = ordinal_data().assign(y=lambda d: 1 + (d.y > 2), c=np.arange(400) // 10, w=np.tile([1, 2, 3, 5], 100))
DESIGN = DATA[["x", "z"]].assign(one=1.0)


def logit(weight="", data=DATA, **options):
    return fit(f"pccfit x z {weight}, numcat(2) outcome(y) mlogit baseoutcome(1)", data, **options)


def test_robust_and_cluster_errors():
    peer = sm.Logit(DATA.y - 1, DESIGN)
    assert list(logit(vce="robust").bse) == approx(
        list(peer.fit(disp=0, cov_type="HC0").bse * np.sqrt(400 / 399)), rel=1e-7
    )
    clustered = peer.fit(disp=0, cov_type="cluster", cov_kwds={"groups": DATA.c, "use_correction": False})
    for options in ({"cluster": "c"}, {"vce": "cluster c"}, {"vce": "robust", "cluster": "c"}):
        assert list(logit(**options).bse) == approx(list(clustered.bse * np.sqrt(40 / 39)), rel=1e-7)
    scores = peer.score_obs(peer.fit(disp=0).params)
    assert logit(vce="opg").cov_params().to_numpy() == approx(np.linalg.inv(scores.T @ scores), rel=1e-7)


@pytest.mark.parametrize("vce", ["oim", "opg", "robust", "cluster c"])
def test_frequency_weights_are_repeated_rows(vce):
    weighted, repeated = logit("[fweight=w]", vce=vce), logit(data=DATA.loc[DATA.index.repeat(DATA.w)], vce=vce)
    assert (weighted.nobs, weighted.llf, weighted.bic) == approx((repeated.nobs, repeated.llf, repeated.bic))
    assert weighted.cov_params().to_numpy() == approx(repeated.cov_params().to_numpy(), rel=1e-7)


@pytest.mark.parametrize("size", [1e-7, 1, 1e6])
@pytest.mark.parametrize("kind", ["aw", "iw", "pw"])
def test_other_weights(kind, size):
    data = DATA.assign(w=DATA.w * size)
    weights = (data.w / data.w.mean() if kind == "aw" else data.w).to_numpy()
    peer = sm.GLM(DATA.y - 1, DESIGN, sm.families.Binomial(), freq_weights=DATA.w).fit(tol=1e-14)
    chance, design = peer.fittedvalues.to_numpy(), DESIGN.to_numpy()
    scores = (DATA.y.to_numpy() - 1 - chance)[:, None] * design
    bread = np.linalg.inv(design.T * weights * chance * (1 - chance) @ design)
    sandwich = bread @ (scores.T * weights**2 @ scores) @ bread * 400 / 399
    result = logit(f"[{kind}=w]", data)
    assert result.nobs == 400
    assert result.llf == approx(weights @ np.log(np.where(DATA.y == 2, chance, 1 - chance)))
    assert result.cov_params().to_numpy() == approx(sandwich if kind == "pw" else bread, rel=1e-6, abs=0)
    assert logit(f"[{kind}=w]", data, vce="robust").cov_params().to_numpy() == approx(sandwich, rel=1e-6)
    if kind != "pw":
        assert logit(f"[{kind}=w]", data, vce="opg").cov_params().to_numpy() == approx(
            np.linalg.inv(scores.T * weights @ scores), rel=1e-6, abs=0
        )


def test_sampling_weights_refuse_model_based_errors():
    with pytest.raises(pccdsl.ModelError, match="not valid with sampling weights"):
        logit("[pw=w]", vce="oim")


@pytest.mark.parametrize(("weight", "cluster"), [("", None), ("[fw=w]", None), ("[pw=w]", None), ("[fw=w]", "c")])
def test_bootstrap_is_near_the_sandwich(weight, cluster):
    drawn = logit(weight, vce="bootstrap, reps(400) seed(3)", cluster=cluster)
    assert list(drawn.bse) == approx(list(logit(weight, vce="robust", cluster=cluster).bse), rel=0.13)


def test_bootstrap_depends_only_on_its_seed():
    serial = logit(vce="bootstrap, reps(30) seed(1)")
    with ThreadPoolExecutor(2) as pool:
        assert list(logit(vce="bootstrap, reps(30) seed(1)", executor=pool).bse) == list(serial.bse)
    assert list(logit(vce="bootstrap, reps(30) seed(2)").bse) != list(serial.bse)


def test_failed_draws_are_counted():
    result = doubtful_fit(
        "pccfit [fw=n], numcat(2) outcome(y) mlogit vce(bootstrap, reps(200))", {"y": [1, 2], "n": [1, 40]}
    )
    failed = int(str(result.summary()).partition("warning: ")[2].split()[0])
    assert failed == approx(200 * (40 / 41) ** 41, abs=20)
    assert result.bse.iloc[0] < 1


@pytest.mark.parametrize("model", ["mlogit", "exact params(p:) expr(binomialp(3, {k} - 1, invlogit({p})))", "ologit"])
def test_draws_refitted_together_are_those_of_the_general_search(model, monkeypatch):

    data = {"y": ["1", "2", "3", "4", "1-2", "2-4"], "n": [40, 52, 45, 26, 19, 32]}
    text = f"pccfit [fw=n], numcat(4) outcome(y) vce(bootstrap, reps(40)) {model}"
    together = fit(text, data)
    monkeypatch.setattr(variance, "_STEPS", 0)
    assert together.cov_params().to_numpy() == approx(fit(text, data).cov_params().to_numpy(), rel=1e-6)


NOISE = pd.DataFrame(np.random.default_rng(0).normal(size=(600, 25)), columns=["y", *(f"x{n}" for n in range(1, 25))])


def regression(covariates):
    return f"outcome(y) params(m: {covariates} | s: x1) cdf(normal(({{y}} - {{m}})/exp({{s}})))"


@pytest.mark.parametrize("unit", [1e-10, 1e8])
@pytest.mark.parametrize("order", ["s: x1 | m: x1 x2", "m: x1 x2 | s: x1"])
def test_bootstrap_errors_follow_the_unit_of_the_outcome(order, unit):
    text = f"outcome(y) params({order}) cdf(normal(({{y}} - {{m}})/exp({{s}}))) vce(bootstrap, reps(20))"
    plain, rescaled = (fit(text, NOISE.assign(y=NOISE.y * size)).bse for size in (1, unit))
    assert list(rescaled / np.where(plain.index.str.startswith("m:"), unit, 1)) == approx(list(plain), rel=1e-6)


def test_the_size_of_sampling_weights_does_not_matter():
    assert list(logit("[pw=w]", DATA.assign(w=DATA.w * 1e-12)).bse) == approx(list(logit("[pw=w]").bse))


@pytest.mark.parametrize("row", range(3))
def test_no_joint_test_in_a_direction_without_variance(row):
    """Each marked row is fitted exactly, so the sandwich gives the difference of their means no variance at all."""
    text = "outcome(y) params(m: x1 a b | s:, positive) cdf(normal(({y} - {m})/{s})) vce(robust)"
    result = doubtful_fit(text, NOISE.assign(a=NOISE.index == row, b=NOISE.index == 9))
    assert "Wald chi2" not in str(result.summary())
    with pytest.raises(pccdsl.ModelError):
        result.wald("_b[m:x1] = _b[m:a] = _b[m:b] = 0")


@pytest.mark.parametrize("seed", range(3))
def test_fewer_draws_than_coefficients(seed):
    with pytest.warns(pccdsl.Caution, match="9 free coefficients and only 6 bootstrap draws") as caught:
        result = fit(regression("x1-x6"), NOISE, vce=f"bootstrap, reps(6) seed({seed})")
    assert len(caught) == 1
    with pytest.raises(pccdsl.ModelError):
        result.wald(", ".join(f"_b[m:x{n}]" for n in range(1, 7)))


def test_fewer_clusters_than_coefficients():
    """That alone leaves each standard error about right. One of a single cluster's own is far too small."""
    data = NOISE.assign(site=NOISE.index % 12, marked=NOISE.index % 12 == 3)
    with pytest.warns(pccdsl.Caution, match="27 free coefficients and only 12 clusters.*at most 11") as caught:
        result = fit(regression("x1-x24"), data, cluster="site")
    assert len(caught) == 1 and "m:x" not in str(caught[0].message)
    assert np.median(result.bse / fit(regression("x1-x24"), data).bse) == approx(1, abs=0.15)
    with pytest.warns(pccdsl.Caution, match=r"only 12 clusters.*less than half .* for m:marked\."):
        fit(regression("x1-x24 marked"), data, cluster="site")


@pytest.mark.parametrize("model", ["covariates(x) logit", "numcat(2) params(a: | b:) expr(exp({k}*({a} + {b}*x)))"])
def test_separated_draws_are_left_out_in_any_unit(model):
    def errors(unit):
        data = {"x": [0, 0, unit, unit], "y": [1, 2, 1, 2], "n": [30, 30, 1, 20]}
        with pytest.warns(pccdsl.Caution, match="of 60 bootstrap draws had no finite maximum"):
            bse = fit(f"pccfit [fw=n], outcome(y) {model} vce(bootstrap, reps(60))", data).bse
        return list(bse * np.where(bse.index.isin(["beta:x", "b:_cons"]), unit, 1))

    assert errors(1e9) == approx(errors(1), rel=1e-5)
