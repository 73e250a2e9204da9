"""Intervals under random effects and along smooths, and a smooth over categories beside its rivals. Simulated data.

python benchmarks/effects_coverage.py [DATA SETS] [crossed | groups | splines | cemeteries]
"""

import sys
import warnings
from concurrent.futures import ProcessPoolExecutor
from functools import cache, partial
from multiprocessing import get_context

import numpy as np
from scipy import special, stats

import pccdsl

compiled = cache(pccdsl.compile)
CURVES = {
    "wave": lambda x: np.sin(2 * np.pi * x),
    "bump": lambda x: 2 * np.exp(-20 * (x - 0.4) ** 2),
    "bend": lambda x: 2 * x**2,
}
OUTCOMES = {
    "normal": (
        "outcome(y) params(beta: s(x) | s:, positive) cdf(normal(({y} - {beta})/{s}))",
        lambda mean, random: random.normal(mean, 0.7),
    ),
    "binary": ("pccfit s(x), outcome(y) logit", lambda mean, random: 1 * (random.logistic(size=len(mean)) < mean)),
}
IN_GROUPS = {
    "binary": (
        "pccfit x t, outcome(y) logit random(u: g)",
        lambda mean, random: random.binomial(1, mean),
        special.expit,
    ),
    "count": (
        "outcome(y) params(beta: x t) mass(poissonp(exp({beta} + {u}), {y})) random(u: g)",
        lambda mean, random: random.poisson(mean),
        np.exp,
    ),
}
AGES = np.arange(14)
MORTALITY = {
    "one peak": stats.norm.pdf(AGES, 6, 3),
    "old age": np.exp(0.35 * AGES - 0.04 * np.exp(0.35 * AGES)),
    "falling": np.exp(-0.2 * AGES),
    "two peaks": stats.norm.pdf(AGES, 2, 1.5) + 1.5 * stats.norm.pdf(AGES, 9, 2),
    "infants and old age": 0.5 * np.exp(-0.9 * AGES) + stats.norm.pdf(AGES, 9, 3),
}
RIVALS = {
    "smooth": "params(a 1/{K}:, smooth) expr(exp({a[{k}]}))",
    "free": "mlogit",
    "five knots": "params(b 1/4:) expr(exp({cubicspline(1.65 4.575 7.5 10.425 13.35, b, {k})}))",
}


def crossed(random):
    """100 × 30 levels, with a covariate of the rows and one of the first grouping."""
    g, h, x = random.integers(0, 100, 2000), random.integers(0, 30, 2000), random.normal(size=2000)
    z = random.normal(size=100)[g]
    latent = 0.5 * x - 0.4 * z + 0.3 + random.normal(0, 0.8, 100)[g] + random.normal(0, 0.5, 30)[h]
    data = {"g": g, "h": h, "x": x, "z": z, "y": 1 * (random.uniform(size=2000) < special.expit(latent))}
    fit = compiled("pccfit x z, outcome(y) logit random(u: g | v: h)").fit(data)
    return list(covers(fit.table, [0.5, -0.4, 0.3, 0.8, 0.5]))


def covers(table, truth):
    """An estimate on the boundary has no interval, and so counts as a miss."""
    return ((table.lb < truth) & (truth < table.ub)).to_numpy()


def in_groups(outcome, random):
    """30 groups of 12. The intervals of the sd, of contrasts in the population, and of the groups' own predictions."""
    (text, draw, mean_of), g = IN_GROUPS[outcome], np.arange(360) // 12
    x, t, u = random.normal(size=360), random.integers(0, 2, 360), random.normal(0, 0.8, 30)[g]
    predictor = 0.5 * x + 0.6 * t - 0.3 + u
    fit = compiled(text).fit({"g": g, "x": x, "t": t, "y": draw(mean_of(predictor), random)})
    nodes, weights = np.polynomial.hermite_e.hermegauss(40)
    low, high = (
        (mean_of(0.5 * x[:, None] + shift + 0.8 * nodes) @ weights).mean() / weights.sum() for shift in (-0.3, 0.3)
    )
    statistic = "{prob(2)}" if outcome == "binary" else "{mean()}"
    return [
        covers(fit.table.tail(1), 0.8)[0],
        covers(fit.contrast("t").tail(1), high - low)[0],
        covers(fit.contrast("t", scale="ratio").tail(1), high / low)[0],
        covers(fit.predict(conditional=True, expr="{beta} + {u}"), predictor).mean(),
        covers(fit.predict(conditional=True, expr=statistic), mean_of(predictor)).mean(),
    ]


def spline(curve, outcome, random):
    (text, draw), x = OUTCOMES[outcome], random.uniform(size=300)
    mean = CURVES[curve](x)
    table = compiled(text).fit({"x": x, "y": draw(mean, random)}).predict(expr="{beta}")
    return [((table.lb < mean) & (mean < table.ub)).mean()]


def cemetery(shape, people, random):
    """Each age is seen only as one of seven overlapping stages. Gives each rival's squared error, and the coverage."""
    shares = MORTALITY[shape] / MORTALITY[shape].sum()
    stages = np.diff(
        stats.norm.cdf(np.array([-np.inf, 0.5, 2.5, 4.5, 6.5, 8.5, 11, np.inf])[:, None], AGES, 1 + AGES / 8), axis=0
    )
    data = {"n": random.multinomial(people, stages @ shares), **{f"p{k + 1}": stages[:, k] for k in AGES}}
    fits = [compiled(f"pccfit [fw=n], numcat(14) evidence(p) {text}").fit(data) for text in RIVALS.values()]
    # Where a rival is not identified, its arbitrary maximum still counts as its estimate.
    estimates = [
        fit._fitted.predictive.marginals[0].by_row(fit._fitted.model.rows({}, 1), fit.params.to_numpy()) for fit in fits
    ]
    table = fits[0].prob()
    return [*(((each - shares) ** 2).mean() for each in estimates), ((table.lb < shares) & (shares < table.ub)).mean()]


def part(work, seeds):
    warnings.simplefilter("ignore", pccdsl.Caution)
    return [work(np.random.default_rng([16, seed])) for seed in seeds]


def coverage(value):
    return f"{value:6.1%}{'' if 0.93 <= value <= 0.97 else ' (MISSED 93 to 97%)'}"


if __name__ == "__main__":
    count, chosen = (
        int(sys.argv[1]) if len(sys.argv) > 1 else 500,
        sys.argv[2:] or ["crossed", "groups", "splines", "cemeteries"],
    )
    with ProcessPoolExecutor(2, get_context("spawn")) as pool:

        def means(work):
            return np.vstack(list(pool.map(part, [work] * 2, [range(0, count, 2), range(1, count, 2)]))).mean(axis=0)

        if "crossed" in chosen:
            for name, value in zip(["x", "z", "constant", "sd_u", "sd_v"], means(crossed), strict=True):
                print(f"crossed, {name:9} {coverage(value)}", flush=True)
        for outcome in IN_GROUPS if "groups" in chosen else ():
            names = ["sd", "difference", "ratio", "a group's predictor", "a group's mean"]
            for name, value in zip(names, means(partial(in_groups, outcome)), strict=True):
                print(f"30 groups, {outcome:7} {name:20} {coverage(value)}", flush=True)
        for curve, outcome in ((curve, outcome) for curve in CURVES for outcome in OUTCOMES if "splines" in chosen):
            print(f"{curve}, {outcome:7} {coverage(means(partial(spline, curve, outcome))[0])}", flush=True)
        for shape, people in ((shape, size) for shape in MORTALITY for size in (75, 436) if "cemeteries" in chosen):
            *errors, covered = means(partial(cemetery, shape, people))
            said = ", ".join(f"{name} {1e4 * error:7.2f}" for name, error in zip(RIVALS, errors, strict=True))
            verdict = "lowest" if errors[0] == min(errors) else "MISSED: not the lowest"
            print(f"{shape:20} {people:4}  10,000 × MSE: {said}; {verdict}; coverage {covered:.1%}", flush=True)
