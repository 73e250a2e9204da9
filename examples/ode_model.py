"""Logistic growth, solved by diffrax within a model, beside its closed form. The data are simulated."""

import diffrax
import numpy as np

import pccdsl

random = np.random.default_rng(0)
day = np.linspace(0.5, 12, 60)
data = {"day": day, "size": 10 / (1 + 9 * np.exp(-0.6 * day)) + random.normal(0, 0.3, 60)}


def growth(rate, limit, day):
    """The size on a day, from a size of 1 on day 0."""
    term = diffrax.ODETerm(lambda _, size, __: rate * size * (1 - size / limit))
    steps, forward = diffrax.PIDController(rtol=1e-9, atol=1e-9), diffrax.ForwardMode()
    solution = diffrax.diffeqsolve(
        term, diffrax.Tsit5(), 0, day, None, 1.0, stepsize_controller=steps, adjoint=forward, throw=False
    )
    return solution.ys[0]


text = "params(rate:, positive | limit:, positive init(8) | sd:, positive) loglik(lnnormalden(size, MEAN, {sd}))"
solved = pccdsl.compile(text.replace("MEAN", "growth({rate}, {limit}, day)"), {"growth": growth}).fit(data)
closed = pccdsl.compile(text.replace("MEAN", "{limit}/(1 + ({limit} - 1)*exp(-{rate}*day))")).fit(data)
print(solved.table[["est", "se"]].round(4))
print("Equal to the closed form:", np.allclose(solved.table[["est", "se"]], closed.table[["est", "se"]], rtol=1e-6))
