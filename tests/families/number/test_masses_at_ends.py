"""A mass at either end of a continuous support, in all that follows a fit, against closed forms on simulated data."""

from functools import cache

import numpy as np
import pandas as pd
import pytest
from pytest import approx
from scipy import stats
from support import doubtful_fit, fit

SHARE = "params(p:, range(0 1) | m: | s:, positive)"
ZEROS = f"outcome(y) censored(left: y == 0) {SHARE} cdf(1 - {{p}} + {{p}}*normal((ln({{y}}) - {{m}})/{{s}}))"
CEILING = f"outcome(y) censored(right: y == 10) {SHARE} cdf({{p}}*normal(({{m}} - ln(10 - {{y}}))/{{s}}))"
# Each has the place of its mass, and the side on which a lognormal distance from there lies.
TWO_PARTS = {
    "at 0": (f"{ZEROS} support(0 .)", 0, 1),
    "at 0, not stated": (ZEROS, 0, 1),
    "at 5, not stated": (ZEROS.replace("y == 0", "y == 5").replace("ln({y})", "ln({y} - 5)"), 5, 1),
    "at the top": (f"{CEILING} support(. 10)", 10, -1),
    "at the top, not stated": (CEILING, 10, -1),
}
each_case = pytest.mark.parametrize("name", TWO_PARTS)


@cache
def two_parts(name):
    text, end, side = TWO_PARTS[name]
    random = np.random.default_rng(0)
    y = end + side * (random.random(300) < 0.6) * random.lognormal(1, 0.6, 300)
    # Without support(), the fit warns that F is not a number beyond the mass.
    result = (fit if "support" in text else doubtful_fit)(text, {"y": y})
    p, m, s = result.params
    return result, y, end, side, p, stats.lognorm(s, scale=np.exp(m))


@each_case
def test_probabilities_quantiles_and_the_mean(name):
    result, _, end, side, p, law = two_parts(name)
    assert 1 - p == approx(0.45333, abs=5e-6)
    in_the_mass, median = 0.5 - 0.3 * side, end + side * law.ppf((p - 0.5) / p)
    table = result.nlcom(f"{{cdf({end})}}", f"{{cdf({end - 1e-9})}}", "{mean()}", "{quantile(0.5)}")
    at_and_below = [1 - p, 0] if side > 0 else [1, p]
    assert list(table.est) == approx([*at_and_below, end + side * p * law.mean(), median], rel=1e-9)
    assert table.se[int(side < 0)] == approx(np.sqrt(p * (1 - p) / 300), rel=1e-6)
    assert table.se[2] == approx(result.nlcom("{p}*exp({m} + {s}^2/2)").se[0], rel=1e-7)
    with pytest.warns(Warning, match="no derivative"):
        assert result.nlcom(f"{{quantile({in_the_mass})}}").est[0] == end


@each_case
def test_rows_at_the_mass_keep_their_value_and_have_residuals(name):
    result, y, _, side, p, _ = two_parts(name)
    assert (result.predict(posterior=True).to_numpy() == y[:, None]).all()
    assert all((frame.y == y).all() for frame in result.impute(m=2, seed=1))
    levels = stats.norm.cdf(side * result.residuals(seed=1))
    assert stats.kstest(levels[y == y.round()] / (1 - p), "uniform").pvalue > 0.01


@each_case
def test_draws_and_the_check_of_fit(name):
    result, y, end, _, p, _ = two_parts(name)
    drawn = result.simulate(pd.DataFrame({"y": np.tile(y, 10)}), seed=1).y
    assert stats.binomtest(int((drawn == end).sum()), 3000, 1 - p).pvalue > 0.01
    check = result.gof(reps=199)
    assert check.pvalue > 0.01
    at_mass = check.table.loc[check.table.observed.idxmax()]
    assert [at_mass.observed, at_mass.expected] == approx([300 * (1 - p)] * 2)


def test_the_curve_starts_at_the_mass():
    result, _, _, _, p, law = two_parts("at 0")
    y, heights = result.plot().axes[0].lines[1].get_data()
    assert heights == approx(1 - p + p * law.cdf(y))


def test_both_curves_jump_at_a_mass_at_the_top():
    result, _, _, _, p, _ = two_parts("at the top")
    of_data, of_model = (line.get_ydata() for line in result.plot().axes[0].lines[:2])
    assert [*of_data[-3:-1], *of_model[-2:]] == approx([p, 1, p, 1])
    assert result.gof(reps=19).table.label.iloc[-1] == "at 10"


@pytest.mark.parametrize("options", ["", "intpoints(1)"])
def test_masses_at_both_ends_under_a_random_effect(options):
    random, g = np.random.default_rng(1), np.arange(240) // 8
    x = random.normal(size=240)
    data = pd.DataFrame(
        {"g": g, "x": x, "y": np.clip(1 + x + random.normal(size=30)[g] + random.normal(size=240), 0, 2)}
    )
    text = (
        "outcome(y) censored(left: y == 0 | right: y == 2) support(0 2) params(m: x | s:, positive) "
        f"cdf(normal(({{y}} - {{m}} - {{u}})/{{s}})) random(u: g) {options}"
    )
    result, spread = fit(text, data), "sqrt({s}^2 + {sd_u}^2)"
    area = f"{spread}*(normalden(@/{spread}) + @/{spread}*normal(@/{spread}))"
    for statistic, closed_form in [
        ("{cdf(0)}", f"normal(-{{m}}/{spread})"),
        ("{cdf(2)} - {cdf(1)}", f"normal(({{m}} - 1)/{spread})"),
        ("{mean()}", f"{area.replace('@', '{m}')} - {area.replace('@', '({m} - 2)')}"),
    ]:
        for ask in (result.predict, result.margins):
            expected = ask(expr=closed_form)[["est", "se"]].to_numpy()
            assert ask(expr=statistic)[["est", "se"]].to_numpy() == approx(expected, rel=1e-6)
    centre = result.params["m:x"] * x + result.params["m:_cons"]
    assert list(result.predict()["median"]) == approx(np.clip(centre, 0, 2), abs=1e-9)
    assert (result.predict(posterior=True).to_numpy() == data[["y"]].to_numpy()).all()
    assert (result.impute(m=1, seed=1)[0].y == data.y).all()
    assert np.isfinite(result.residuals()).all()
    assert result.gof(reps=99).pvalue > 0.01
