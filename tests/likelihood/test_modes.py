"""Integrals over effects whose posterior has several peaks, or whose rule is coarse. The data are simulated."""

import jax
import numpy as np
import pytest
from pytest import approx
from scipy import special, stats
from support import doubtful_fit, fit, kinds

import pccdsl
from pccdsl._likelihood.integrators.choice import over_groups
from pccdsl._likelihood.problem import bound_form

PARABOLA = (
    "outcome(y) random(u: g) params(a:, init(5) | o: | s:, positive) cdf(normal(({y} - {a} + (x - {o} - {u})^2)/{s}))"
)


def parabolas():
    random, g = np.random.default_rng(2), np.repeat(np.arange(40), 5)
    x = np.repeat(random.choice([-1, 1], 40), 5)
    return {"x": x, "g": g, "y": 5 - (x - random.normal(0, 1, 40)[g]) ** 2 + random.normal(0, 0.05, 200)}


def on_a_fine_grid(data, a, o, s, sd):
    z, step = np.linspace(-7, 7, 14_001, retstep=True)
    rows = stats.norm.logpdf(data["y"], a - (data["x"] - o - sd * z[:, None]) ** 2, s).reshape(len(z), 40, 5)
    return special.logsumexp(rows.sum(axis=2) + stats.norm.logpdf(z)[:, None], axis=0) + np.log(step)


@pytest.fixture(scope="module")
def two_peaks():
    return fit(PARABOLA, parabolas())


def test_both_peaks_are_integrated(two_peaks):
    assert two_peaks.llf == approx(on_a_fine_grid(parabolas(), *two_peaks.params).sum(), abs=1e-7)
    assert (two_peaks.llf, two_peaks.params["sd_u:_cons"]) == approx((155.900, 1.065), abs=1e-3)
    assert list(two_peaks.loglik_rows(parabolas())) == approx(on_a_fine_grid(parabolas(), *two_peaks.params), abs=1e-6)


def test_the_jax_forms_see_both_peaks(two_peaks):
    module = {}
    exec(two_peaks.model.to_jax(), module)
    with jax.enable_x64(True):
        of_the_sampler = jax.jit(bound_form(two_peaks._fitted.estimation_problem())[0])(two_peaks.params.to_numpy())
        exported = jax.jit(lambda theta: module["loglik"](theta, parabolas()))(two_peaks.params.to_numpy())
    assert [float(np.sum(of_the_sampler)), float(exported)] == approx([two_peaks.llf] * 2, abs=0.02)


def test_laplace_says_that_it_sees_one_peak():
    result = doubtful_fit(f"{PARABOLA} intpoints(1)", parabolas())
    assert any("several peaks" in each.message for each in result.diagnostics)


def test_two_effects_with_mirrored_peaks():
    """Each group's rows show u + v and u − v squared, so that the posterior has two peaks."""
    random, g, kind = np.random.default_rng(4), np.repeat(np.arange(8), 2), np.tile([0, 1], 8)
    u, v = random.normal(size=(2, 8))
    y = np.where(kind, (2.5 + np.abs(u - v))[g] ** 2, (u + v)[g]) + random.normal(0, 0.2, 16)
    text = "random(u v: g) params(m:) loglik(lnnormalden(y, cond(kind, ({u} - {v} + {m})^2, {u} + {v}), .2))"
    problem = pccdsl.compile(text)._compiled.problem({"y": y, "g": g, "kind": kind})
    at = np.array([0.3, 1, 1, 0])
    integrator = over_groups(problem.model, problem.integrator.grouping).refined(problem.by_row, at)
    # The sum and the difference are independent, each with the variance 2.
    z, step = np.linspace(-12, 12, 12_001, retstep=True)
    of_differences = stats.norm.pdf(y[1::2], (z[:, None] + 0.3) ** 2, 0.2).T @ stats.norm.pdf(z, 0, 2**0.5) * step
    expected = np.log(of_differences) + stats.norm.logpdf(y[::2], 0, 2.04**0.5)
    assert integrator.likelihood(problem.by_row).values(at) == approx(expected, abs=1e-5)
    assert np.abs(problem.likelihood.values(at) - expected).max() > 0.1


def test_five_nodes_for_a_large_sd_give_the_maximum_that_glmer_finds():
    random, g = np.random.default_rng(1), np.repeat(np.arange(300), 4)
    x = random.normal(size=1200)
    z = 1 * (random.random(1200) < special.expit(-1 + x + 5 * random.normal(size=300)[g]))
    result = doubtful_fit("pccfit x, outcome(z) logit random(u: g) intpoints(5)", {"x": x, "z": z, "g": g})
    assert result.converged
    assert list(kinds(result)) == ["integration"]
    # These are from glmer(z ~ x + (1 | g), family = binomial, nAGQ = 5) in lme4 1.1-31.
    assert result.llf == approx(-539.71226, abs=1e-4)
    assert list(result.params) == approx([1.03375, -0.40381, 4.47267], abs=2e-4)
    assert list(result.bse.iloc[:2]) == approx([0.14302, 0.30134], abs=1e-4)


def test_the_scores_of_a_coarse_rule_over_two_effects_are_those_of_its_values():
    random, g, x = np.random.default_rng(3), np.repeat(np.arange(20), 4), np.tile([-1.0, 0, 1, 2], 20)
    data = {"x": x, "g": g, "z": 1 * (random.random(80) < 0.5)}
    problem = pccdsl.compile("pccfit x, outcome(z) logit random(u v(x): g) intpoints(3)")._compiled.problem(data)
    at = np.array([0.5, -0.4, 4, 2, 0.3])
    likelihood = problem.integrator.refined(problem.by_row, at).likelihood(problem.by_row)
    differences = [(likelihood.values(at + step) - likelihood.values(at - step)) / 2e-3 for step in 1e-3 * np.eye(5)]
    assert likelihood.scores(at) == approx(np.array(differences), abs=1e-4)


def test_a_correlation_at_its_limit_has_the_whole_range_as_its_profile():
    random, g, x = np.random.default_rng(3), np.repeat(np.arange(25), 5), np.tile(np.arange(5.0), 25)
    y = 1 + 0.5 * x + random.normal(0, 1, 25)[g] + random.normal(0, 0.05, 25)[g] * x + random.normal(0, 0.7, 125)
    text = "outcome(y) random(u v(x): g) params(b: x | s:, positive) cdf(normal(({y} - {b} - {u} - {v})/{s}))"
    interval = doubtful_fit(text, {"x": x, "y": y, "g": g}).profile("rho_u_v:_cons")
    assert [interval.lb[0], interval.ub[0]] == approx([-1, 1])


def test_three_effects_of_which_one_follows_from_the_others():
    random, g = np.random.default_rng(0), np.repeat(np.arange(30), 6)
    x, w = np.tile([[0, 0, 1, 1, 0, 0], [0, 0, 0, 0, 1, 1]], 30)
    u, v = random.normal(size=(2, 30))
    # The rows come in pairs with opposite errors, so that the groups' means show no third dimension at all.
    y = u[g] + v[g] * x + (u + v)[g] * w + np.repeat(random.normal(0, 0.5, 90), 2) * np.tile([1, -1], 90)
    mean = "{b} - {u} - {v} - {t}"
    text = f"outcome(y) random(u v(x) t(w): g) params(b: x w | s:, positive) cdf(normal(({{y}} - {mean})/{{s}}))"
    result = doubtful_fit(text, {"x": x, "w": w, "y": y, "g": g})
    assert result.converged
    assert kinds(result) == {"boundary": ["rho_u_v:_cons", "rho_u_t:_cons", "rho_v_t:_cons"]}


def doses():
    """Twelve people, each with ten concentrations after one oral dose, and with their own two rates."""
    random, g = np.random.default_rng(6), np.repeat(np.arange(12), 10)
    t = np.tile([0.25, 0.5, 1, 2, 3.5, 5, 7, 9, 12, 24], 12)
    fast, slow = np.exp(random.normal([0.4, -2.4], [0.6, 0.25], (12, 2)))[g].T
    return {
        "t": t,
        "g": g,
        "c": 10 * fast / (fast - slow) * (np.exp(-slow * t) - np.exp(-fast * t)) + random.normal(0, 0.7, 120),
    }


def test_effects_on_both_rates_of_an_oral_dose():
    text = """outcome(c) random(u v: g) params(a:, init(0) | e:, init(-2) | d:, positive | s:, positive)
    let(ka = exp({a} + {u}) | ke = exp({e} + {v}))
    cdf(normal(({y} - {d}*{ka}/({ka} - {ke})*(exp(-{ke}*t) - exp(-{ka}*t)))/{s}))"""
    data = doses()
    result = fit(text, data)
    a, e, d, s, sd_u, sd_v, rho = result.params
    z, step = np.linspace(-5.5, 5.5, 161, retstep=True)
    first, second = (each.reshape(-1, 1) for each in np.meshgrid(z, z))
    fast, slow = np.exp(a + sd_u * first), np.exp(e + sd_v * (rho * first + (1 - rho**2) ** 0.5 * second))
    means = d * fast / (fast - slow) * (np.exp(-slow * data["t"]) - np.exp(-fast * data["t"]))
    logs = stats.norm.logpdf(data["c"], means, s).reshape(-1, 12, 10).sum(axis=2) - (first**2 + second**2) / 2
    exact = (special.logsumexp(logs, axis=0) + np.log(step**2 / (2 * np.pi))).sum()
    assert abs(result.llf - exact) < 3 * result._fitted.estimates.integration["loglik_error"] + 1e-6 < 1e-3
