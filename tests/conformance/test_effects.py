"""Every family with several effects, against integrals that are written out here. The data are simulated."""

import jax
import numpy as np
import pandas as pd
import pytest
from cases import DOUBLE, FAMILIES, FURTHER_FORMS, Case, plain, precise_derivatives_by_unit
from pytest import approx
from support import bound_derivatives, exported, quiet

import pccdsl

every_family = pytest.mark.parametrize("family", FAMILIES, ids=lambda family: family.name)
SPREADS = {"sd_u:_cons": 0.8, "sd_v:_cons": 0.5, "rho_u_v:_cons": -0.4}


def at_the_truth(family, effects, random, spreads):
    """The model, a few rows, the coefficients, and the fast form's value, gradient and Hessian in those."""
    data = Case(family, True).data(5, 4).assign(h=np.arange(20) % 3)
    model = pccdsl.compile(f"{family.text.replace('EFFECT', effects)} {random}")
    problem = model._compiled.problem(data)
    theta = pd.Series(family.truth | spreads)[problem.coefficients.names]
    back = np.linalg.inv(problem.scaling.matrix)
    totals = problem.likelihood.totals(back @ theta.to_numpy())
    return model, data, theta, totals.value, totals.gradient @ back, back.T @ totals.hessian @ back


def differences(function, point, step):
    return np.array([function(point + move) - function(point - move) for move in step * np.eye(len(point))]) / 2 / step


def factor_of(theta):
    u, v, rho = theta[list(SPREADS)]
    return np.array([[u, 0], [v * rho, v * np.sqrt(1 - rho**2)]])


@every_family
def test_a_correlated_slope_by_quadrature(family):
    _, data, theta, value, gradient, hessian = at_the_truth(
        family, "({u} + {v})", "random(u v(x): g) intpoints(21)", SPREADS
    )
    nodes = np.stack(np.meshgrid(*[np.arange(-6.6, 6.7, 0.2)] * 2)).reshape(2, -1)
    weights = 0.04 * np.exp(-(nodes**2).sum(axis=0) / 2) / 2 / np.pi
    data = plain(data)

    def loglik(theta):
        level, slope = factor_of(theta) @ nodes
        rows = family.likelihood(DOUBLE, theta, data, level[:, None] + slope[:, None] * data.x)
        return sum(np.log(weights @ rows[:, data.g == group].prod(axis=1)) for group in range(5))

    assert value == approx(loglik(theta), abs=1e-6)
    assert gradient == approx(differences(loglik, theta, 1e-5), abs=1e-5)
    way = np.linspace(1, -0.5, len(theta)) * 1e-3
    assert way @ hessian @ way == approx(loglik(theta + way) + loglik(theta - way) - 2 * loglik(theta), rel=1e-4)


@pytest.mark.parametrize("form", FURTHER_FORMS, ids=lambda form: form.name)
def test_one_effect_under_the_further_forms(form):
    """JAX searches for the effect's mode under vmap and in a loop, around the loops of an integral."""
    case = Case(form, has_effect=True)
    data, *by_unit = precise_derivatives_by_unit(case, tuple(case.truth.index))
    model, theta = pccdsl.compile(case.text(options="intpoints(25)")), case.truth.to_numpy()
    problem = model._compiled.problem(data)
    back = np.linalg.inv(problem.scaling.matrix)
    totals = problem.likelihood.totals(back @ theta)
    found = [(totals.value, totals.gradient @ back, back.T @ totals.hessian @ back)]
    found += [bound_derivatives(model, data, theta)] if form.name == "density" else []
    for derivatives in found:
        for own, precise in zip(derivatives, by_unit, strict=True):
            assert np.asarray(own) == approx(precise.sum(axis=0), abs=1e-6)


def dense_laplace(family, theta, data):
    """Of random(u v(x): g | w: h)."""
    in_g, (first, second) = np.eye(5)[data.g], factor_of(theta)
    loadings = first + data.x[:, None] * second
    design = np.hstack([in_g * loadings[:, :1], in_g * loadings[:, 1:], theta["sd_w:_cons"] * np.eye(3)[data.h]])
    effects, step = np.zeros(13), 0.02
    for _ in range(12):
        logs = np.log(family.likelihood(DOUBLE, theta, data, design @ effects + step * np.arange(-3, 4)[:, None]))
        slopes = np.array([-1, 9, -45, 0, 45, -9, 1]) @ logs / 60 / step
        bends = np.array([2, -27, 270, -490, 270, -27, 2]) @ logs / 180 / step**2
        precision = np.eye(13) - design.T * bends @ design
        effects = effects + np.linalg.solve(precision, slopes @ design - effects)
    return logs[3].sum() - effects @ effects / 2 - np.linalg.slogdet(precision)[1] / 2


CROSSED = "({u} + {v} + {w})", "random(u v(x): g | w: h)", SPREADS | {"sd_w:_cons": 0.6}


@every_family
def test_crossed_effects_by_laplace(family):
    _, data, theta, value, gradient, hessian = at_the_truth(family, *CROSSED)

    def loglik(theta):
        return dense_laplace(family, theta, plain(data))

    assert value == approx(loglik(theta), abs=1e-8)
    assert gradient == approx(differences(loglik, theta, 1e-4), abs=2e-5)
    way = np.linspace(1, -0.5, len(theta)) * 2e-3
    assert way @ hessian @ way == approx(loglik(theta + way) + loglik(theta - way) - 2 * loglik(theta), rel=2e-4)


@pytest.mark.parametrize(
    ("family", "model"),
    [
        (FAMILIES[0], CROSSED),
        (FAMILIES[-1], ("({u} + {v})", "random(u v(x): g) intpoints(15)", SPREADS)),
        (FAMILIES[-1], ("({u}*exp({v}))", "random(u: g | v: g#h)", {"sd_u:_cons": 0.8, "sd_v:_cons": 0.2})),
    ],
    ids=["crossed", "quadrature", "nested, in two random predictors"],
)
def test_the_gradient_is_that_of_jax_s_own_differentiation(family, model):
    model, data, theta, value, gradient, _ = at_the_truth(family, *model)
    with jax.enable_x64(True), quiet():
        found, slopes = jax.jit(jax.value_and_grad(model.bind(data).loglik))(theta.to_numpy())
        module = exported(model)
        assert jax.jit(lambda at: module.loglik(at, data))(theta.to_numpy()) == approx(value, abs=1e-8)
    assert found == approx(value, abs=1e-8)
    assert np.asarray(slopes) == approx(gradient, abs=1e-8)
