"""What follows a fit, against R 4.2 (glm with the delta method, evd) and Newton's method in NumPy.

The data are those of the R packages MASS, evd, metadat, brglm2 and lme4.
"""

from functools import cache

import numpy as np
import pytest
from pytest import approx
from support import doubtful_fit, fit, kinds, notes_of, shared_file

import pccdsl

BIRTHWT = "pccfit age lwt i.race smoke, outcome(low) logit"
META = "outcome(yi) params(b: %s | t:, positive) cdf(normal(({y} - {b})/sqrt(vi + {t})))"


@cache
def fitted(name, text):
    return fit(text, shared_file(f"data/textbook/{name}.csv"))


def test_the_odds_ratio_risk_difference_and_risk_ratio_of_smoking():
    result = fitted("birthwt", BIRTHWT)
    assert list(result.eform().loc["beta:smoke", ["est", "lb", "ub"]]) == approx([2.87036, 1.36295, 6.04496], abs=2e-5)
    difference, ratio = (result.contrast("smoke", scale=scale).iloc[-1] for scale in ("difference", "ratio"))
    assert (difference.contrast, difference.measure, difference.label) == ("1 vs 0", "difference", "1")
    assert [difference.est, difference.se] == approx([0.209743, 0.072519], abs=1e-6)
    assert [ratio.est, ratio.se / ratio.est] == approx([1.89785, 0.218512], abs=5e-6)


def test_a_mean_of_logarithms_and_the_logarithm_of_a_mean():
    result = fitted("birthwt", "pccfit age lwt i.race##i.smoke, outcome(low) logit")
    inside = result.margins("smoke", expr="ln({prob(2)})")
    outside = [result.nlcom("ln({prob(2)})", at={"smoke": value}) for value in (0, 1)]
    assert [inside.est[0], outside[1].est[0] - outside[0].est[0]] == approx([0.780, 0.600], abs=5e-4)
    assert "this is a mean of the expression" in notes_of(inside)
    assert "this is the expression of a mean" in notes_of(outside[0])
    assert result.margins("smoke", expr="ln({average({prob(2)})})").est[0] == approx(0.600, abs=5e-4)


def test_a_slope_with_the_effects_at_zero_and_averaged_over_them():
    result = fitted("verbagg", "pccfit Anger i.Gender i.btype i.situ, outcome(r2) logit random(u: id | v: item)")
    at_zero = result.margins("Anger", expr="invlogit({beta})")
    averaged = result.margins("Anger", expr="invlogit({beta} + {u} + {v})")
    assert [at_zero.est[0], averaged.est[0]] == approx([0.01146, 0.00925], abs=5e-6)
    assert "with {u}, {v} at 0" in notes_of(at_zero)
    assert "over the random" not in notes_of(at_zero)
    assert "averaged over the random effects {u}, {v}" in notes_of(averaged)


def test_the_interval_and_the_test_of_a_variance():
    result = fitted("bcg", META % "")
    assert list(result.conf_int(method="wald").loc["t:_cons"]) == approx([-0.007, 0.567], abs=5e-4)
    assert list(result.conf_int(method="profile").loc["t:_cons"]) == approx([0.105, 0.834], abs=5e-4)
    assert list(result.conf_int().loc["t:_cons"]) == approx(0.280 * np.exp([-1.025, 1.025]), rel=5e-3)
    smaller = fitted("bcg", "outcome(yi) params(b: ablat) cdf(normal(({y} - {b})/sqrt(vi)))")
    assert fitted("bcg", META % "ablat").lrtest(smaller)["pvalue"] == approx(0.0293, abs=5e-5)


def test_a_return_level_and_its_profile():
    text = "outcome(level) params(m: | s:, positive | xi:) cdf(exp(-(1 + {xi}*({y} - {m})/{s})^(-1/{xi})))"
    result = fitted("portpirie", text)
    assert result.llf == approx(4.33906, abs=1e-5)
    assert list(result.params) == approx([3.87475, 0.19805, -0.0501], abs=5e-5)
    assert list(result.bse) == approx([0.02793, 0.02025, 0.0983], abs=5e-5)
    for written in ("{quantile(0.99)}", "level: {m} + {s}/{xi}*((-ln(0.99))^(-{xi}) - 1)"):
        assert list(result.profile(written).iloc[0, 1:]) == approx([4.688, 4.490, 5.261], abs=6e-4)


@pytest.mark.parametrize(
    "text",
    [
        "pccfit NV PI EH, outcome(HG) logit params(beta:, prior(normal(0, 2.5)))",
        """outcome(HG) categories(0 1) params(b: NV PI EH, nocons prior(normal(0, 2.5)) | c:)
        expr({cond({k} == 2, exp({b} + {c}), 1)})""",
    ],
)
def test_priors_remedy_a_separation(text):
    data = shared_file("data/textbook/endometrial.csv")
    plain = doubtful_fit(text, data)
    assert "penalised" in plain.diagnostics[0].message
    result = fit(f"{text} penalised", data)
    assert list(result.params) == approx([2.93119, -0.033154, -2.70338, 3.90635], abs=5e-6)
    assert list(result.bse) == approx([1.34063, 0.039698, 0.75312, 1.45386], abs=5e-6)
    assert not kinds(result)
    with pytest.raises(pccdsl.ModelError, match="penalised"):
        result.lrtest(fit("pccfit EH, outcome(HG) logit", data))
