"""One distribution stated as cdf(), density(), hazard() or up to a constant, and its density and hazard after a fit.

All data are simulated.
"""

from functools import cache

import jax
import numpy as np
import pandas as pd
import pytest
from pytest import approx
from scipy import integrate, optimize, special, stats
from support import delta_by_differences, doubtful_fit, fit

import pccdsl

WEIBULL = "params(b: x | a:, positive) let(z = {y}/exp({b}))"
FORMS = {
    "cdf": "cdf(weibull({a}, exp({b}), {y}))",
    "hazard": "hazard({a}*{z}^({a} - 1)/exp({b}))",
    "density": "density({a}*{z}^({a} - 1)*exp(-{z}^{a})/exp({b}))",
}
CENSORINGS = ("none", "right", "left", "interval", "late entry", "early exit")


def durations(censoring, unit=1.0, shape=1.4, seed=0, rows=60):
    random = np.random.default_rng(seed)
    x = random.normal(size=rows)
    time, limit = np.exp(0.5 * x) * random.weibull(shape, (2, rows))
    ends = {
        "right": (np.minimum(time, limit), np.where(time < limit, time, np.nan)),
        "left": (np.where(time > limit, time, np.nan), np.maximum(time, limit)),
        "interval": (np.floor(4 * time) / 4, np.ceil(4 * time) / 4),
    }
    lo, hi = ends.get(censoring, (time, time))
    entry, exit_ = limit / 3 * (censoring == "late entry"), 3 * limit if censoring == "early exit" else np.inf
    data = pd.DataFrame({"lo": lo, "hi": hi, "entry": entry, "exit": exit_}).mul(unit).assign(x=x)
    return data[(entry < time) & (time < exit_)]


def weibull_text(form):
    return f"between(lo hi) truncated(left: entry | right: exit) {WEIBULL} {FORMS[form]}"


@pytest.mark.parametrize("seed", range(2 * len(CENSORINGS)))
def test_three_forms_agree_in_any_unit_under_any_censoring(seed):
    unit, shape = 10.0 ** [-4, 5, 0, 2, -2][seed % 5], [0.3, 1.4, 4.0, 0.7][seed % 4]
    data = durations(CENSORINGS[seed // 2], unit, shape, seed)
    closed, *others = (fit(weibull_text(form), data) for form in FORMS)
    for other in others:
        assert other.llf == approx(closed.llf, abs=1e-6)
        assert other.bse.to_numpy() == approx(closed.bse.to_numpy(), rel=1e-6)


@cache
def fitted(form):
    return fit(weibull_text(form), durations("right"))


@pytest.mark.parametrize("form", FORMS)
def test_the_density_and_the_hazard_after_a_fit(form):
    result, x = fitted(form), durations("right").x.to_numpy()

    def law(theta, x):
        return stats.weibull_min(theta[2], scale=np.exp(theta[0] * x + theta[1]))

    expected = [
        lambda theta: law(theta, x).pdf(0.8).mean(),
        lambda theta: law(theta, x).pdf(0.8).mean() / law(theta, x).sf(0.8).mean(),
        lambda theta: law(theta, x).pdf(30).mean() / law(theta, x).sf(30).mean(),
    ]
    table = result.nlcom("{density(0.8)}", "{hazard(0.8)}", "{hazard(30)}")
    assert table[["est", "se"]].to_numpy() == approx(np.array([delta_by_differences(result, f) for f in expected]))
    own = law(result.params.to_numpy(), x[:3])
    assert result.predict(durations("right")[:3]).to_numpy() == approx(np.transpose([own.mean(), own.median()]))


def test_an_integral_of_statistics_after_a_fit():
    result = fitted("cdf")
    table = result.nlcom(
        "{integral(t, 0, ., 1 - {cdf({t})})}",
        "{mean()}",
        "{integral(t, 0, {a}, 1 - {cdf({t})})}",
        "{censoredmean(0, {a})}",
        "{integral(t, ., 2, {density({t})}*({t} > {a}))}",
        "{cdf(2)} - {cdf({a})}",
    )
    found = table[["est", "se"]].to_numpy()
    assert found[::2] == approx(found[1::2], rel=1e-7)
    rows = durations("right")[:4]
    cumulative = result.predict(rows, expr="{integral(t, 0, lo, {hazard({t})})}").iloc[:, 0]
    b, constant, shape = result.params
    assert cumulative.to_numpy() == approx(((rows.lo / np.exp(b * rows.x + constant)) ** shape).to_numpy(), rel=1e-8)
    with pytest.raises(pccdsl.ModelError, match="does not converge"):
        result.nlcom("{integral(t, 0, ., {cdf({t})})}")


@pytest.mark.parametrize("name", ["density", "hazard"])
def test_the_pictures_draw_the_fitted_curve(name):
    result, x = fitted("cdf"), durations("right").x.to_numpy()
    y, drawn = result.plot(name).axes[0].lines[0].get_data()
    law = stats.weibull_min(result.params.iloc[2], scale=np.exp(result.params.iloc[:2] @ [x, 1 + 0 * x])[:, None])
    assert drawn[1:] == approx((law.pdf(y).mean(axis=0) / (law.sf(y).mean(axis=0) if name == "hazard" else 1))[1:])


def test_a_piecewise_hazard_is_events_over_exposure():
    time = np.random.default_rng(0).exponential(2, 80)
    result = fit("outcome(t) params(h 1/2:, positive) hazard(cond({y} <= 1.5, {h[1]}, {h[2]}))", {"t": time})
    events = np.array([(time <= 1.5).sum(), (time > 1.5).sum()])
    rates = events / [np.minimum(time, 1.5).sum(), np.maximum(time - 1.5, 0).sum()]
    assert [*result.params, *result.bse] == approx([*rates, *rates / np.sqrt(events)], rel=1e-7)


def test_a_cdf_may_be_an_integral():
    data = durations("right")
    text = f"between(lo hi) {WEIBULL} cdf({{integral(t, 0, {{y}}, weibullden({{a}}, exp({{b}}), {{t}}))}})"
    assert fit(text, data).llf == approx(fitted("cdf").llf, abs=1e-7)


def test_a_density_on_the_whole_line_and_one_from_zero():
    values = np.random.default_rng(0).normal(2000, 3, 50)
    data = {"v": np.maximum(values, 1998), "cut": values < 1998}
    head = "outcome(v) censored(left: cut) params(m: | s:, positive)"
    found, closed = (
        fit(f"{head} {form}", data) for form in ("density(normalden({y}, {m}, {s}))", "cdf(normal(({y} - {m})/{s}))")
    )
    assert [found.llf, *found.bse] == approx([closed.llf, *closed.bse], abs=1e-7)
    assert "over the whole line" in str(found.summary())
    assert "from 0 on" in str(fitted("density").summary())


def test_a_density_up_to_a_constant():
    angles = stats.vonmises(2.0).rvs(80, random_state=0)
    result = fit(
        f"outcome(angle) params(c:, positive) density(exp({{c}}*cos({{y}}))) normalise support(-{np.pi} {np.pi})",
        {"angle": angles},
    )
    concentration = optimize.brentq(lambda c: special.i1(c) / special.i0(c) - np.cos(angles).mean(), 0.1, 9)
    assert [result.llf, result.params.iloc[0]] == approx(
        [stats.vonmises(concentration).logpdf(angles).sum(), concentration]
    )
    assert result.nlcom("{cdf(1)}").est[0] == approx(stats.vonmises(concentration).cdf(1))


def test_a_mass_up_to_a_constant_is_that_with_it_in_every_result():
    random = np.random.default_rng(0)
    x = random.normal(size=90)
    counts = 1 + random.poisson(np.exp(1.5 + 0.4 * x))
    data = pd.DataFrame({"x": x, "n": np.where(counts > 9, "10+", counts.astype(str)), "least": x > 0})
    head = "outcome(n) truncated(left: least - 1) params(b: x)"
    found = fit(f"{head} mass(exp({{b}}*{{y}} - lnfactorial({{y}}))) normalise", data)
    closed = fit(f"{head} mass(poissonp(exp({{b}}), {{y}}))", data)
    assert [found.llf, *found.bse] == approx([closed.llf, *closed.bse], abs=1e-9)
    for ask in (
        lambda result: result.nlcom("{mean()}", "{cdf(3)}", "{density(4)}", "{hazard(4)}", "{mean(2, 7)}")[
            ["est", "se"]
        ],
        lambda result: result.margins("x", expr="{cdf(3)}")[["est", "se"]],
        lambda result: result.residuals(data, seed=1),
    ):
        assert np.asarray(ask(found), float) == approx(np.asarray(ask(closed), float), rel=1e-7)
    with jax.enable_x64(True):
        like, theta = found.bind(), found.params.to_numpy()
        assert [like.loglik(theta), like.loglik(theta, like.encode())] == approx([closed.llf] * 2, abs=1e-8)
        draws = (each.simulate(jax.random.key(0), theta).columns["n"].tolist() for each in (like, closed.bind()))
        assert next(draws) == next(draws)
    law = stats.poisson(np.exp(theta[1]))
    assert closed.nlcom("{hazard(4)}", at={"x": 0}).est[0] == approx(law.pmf(4) / law.sf(3))


def test_a_power_law_is_normalised_by_zeta():
    counts = stats.zipf(2.1).rvs(200, random_state=0)
    result = fit("outcome(n) params(s:) mass({y}^-{s}) normalise support(1 .)", {"n": counts})
    assert result.llf == approx(stats.zipf(result.params.iloc[0]).logpmf(counts).sum(), abs=1e-7)


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("params(r:, positive) density({r}*exp(-2*{r}*{y}))", "integrates to 0.5 from 0 on"),
        ("params(a: | b:) hazard({a} + {b}*{y})", "The hazard is negative near"),
    ],
)
def test_what_is_no_distribution_is_a_diagnostic(text, message):
    time = np.random.default_rng(0).weibull(0.6, 200)
    result = doubtful_fit(f"outcome(t) censored(right: t == 1) {text}", {"t": np.minimum(time, 1)})
    (diagnostic,) = (each for each in result.diagnostics if each.kind == "distribution")
    assert message in diagnostic.message


def test_a_hazard_that_dies_away_leaves_a_share_cured():
    time = np.random.default_rng(0).exponential(1, 100) + 99 * (np.arange(100) % 3 == 0)
    result = fit(
        "outcome(t) censored(right: t == 9) params(a: | b:) hazard(exp({a} + {b}*{y}))", {"t": np.minimum(time, 9)}
    )
    cured = np.exp(-integrate.quad(lambda t: np.exp(result.params @ [1, t]), 0, np.inf)[0])
    assert result.predict()["mean"].iloc[0] == np.inf
    assert f"up to {cured:.3g}, the outcome is infinite" in " ".join(str(result.summary()).split())


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("hazard({a}) cdf({y})", "cannot be combined"),
        ("hazard({a}) normalise", "normalise goes with"),
        ("density(exp(-{a}*{y})) normalise", r"add support\(0 .\)"),
        ("density({a})", "does not depend on the outcome"),
        ("hazard({a}) offset(x)", "put it on a parameter"),
        ("hazard(cond(sin({y}) > {a}, 1, 2))", "cannot be solved for"),
        ("cdf({integral(t, 0, 9, {a}*({t} < {y}))})", "make {y} an end"),
    ],
)
def test_refusals(text, message):
    with pytest.raises(pccdsl.ModelError, match=message):
        pccdsl.compile(f"outcome(t) params(a:) {text}")


def test_names_that_a_text_defines_itself_keep_their_meaning():
    definitions = (
        "hazard(t) = {a}*{t} | density(t) = 2*{t} | integral(t) = {hazard({t})} | root = 3 | average(t) = 4*{t}"
    )
    result = fit(
        f"outcome(t) params(a:, positive) let({definitions}) cdf(1 - exp(-{{integral({{y}})}}))", {"t": [1, 3.0]}
    )
    asked = "{hazard(4)}", "{density(4)}", "{integral(6)}", "{root}", "{average(5)}"
    assert result.nlcom(*asked).est.tolist() == approx([2, 8, 3, 3, 20])


def test_an_offset_without_a_link_is_warned_of():
    with pytest.warns(UserWarning, match="its offset is added to its value"):
        pccdsl.compile("outcome(y) params(m:, positive offset(ln(years))) mass(poissonp({m}, {y}))")


def test_a_hazard_with_an_infinite_integral_asks_for_its_support():
    times = 50 * np.random.default_rng(0).random(40) ** -0.2
    with pytest.raises(pccdsl.ModelError, match=r"from 0 is infinite.*support"):
        pccdsl.compile("outcome(t) params(a:, positive) hazard({a}/{y})").fit({"t": times})


@pytest.mark.parametrize("integral", ["2, ., 1/({t}*ln({t}))", "0, 0.5, -1/({t}*ln({t}))", "2, ., 1/({t}*ln({t})^2)"])
def test_a_tail_that_is_nearly_one_over_t_gives_no_number(integral):
    fit = pccdsl.compile("outcome(t) dist(exponential)").fit({"t": [1.0, 2.0, 4.0]})
    with pytest.raises(pccdsl.ModelError, match="not a finite number"):
        fit.nlcom(f"{{integral(t, {integral})}}")
