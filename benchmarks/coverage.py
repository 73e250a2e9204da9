"""Bias and coverage of 95% intervals on simulated coarsened data.

Usage: python benchmarks/coverage.py [DATA SETS [NAME ...]]. Each data set has 500 rows. Of categorical outcomes, half
are known exactly; for the others an assessor sees a blurred sign of the category, and states its likelihood as
probabilities.
"""

import sys
import warnings

import numpy as np
from scipy.special import expit, softmax

import pccdsl

ROWS = 500
KNOTS = (1.5, 3.5, 5.5, 7.5, 9.5)


def spline_basis(x):
    def cube(knot):
        return np.maximum(x - knot, 0) ** 3

    *inner, before, last = KNOTS
    tails = [cube(t) - (cube(before) * (last - t) - cube(last) * (before - t)) / (last - before) for t in inner]
    return np.array([x, *(each / (last - KNOTS[0]) ** 2 for each in tails)])


def draw(random, probabilities):
    cumulative = np.broadcast_to(probabilities, (ROWS, probabilities.shape[-1])).cumsum(axis=1)
    return (random.uniform(size=(ROWS, 1)) > cumulative[:, :-1]).sum(axis=1)


def coarsened(random, probabilities):
    categories, count = draw(random, probabilities), probabilities.shape[-1]
    signs = np.eye(count) + 0.4 * (np.eye(count, k=1) + np.eye(count, k=-1))
    signs /= signs.sum(axis=1, keepdims=True)
    stated = np.where(
        random.uniform(size=(ROWS, 1)) < 0.5, np.eye(count)[categories], signs.T[draw(random, signs[categories])]
    )
    return {f"p{k + 1}": column for k, column in enumerate((stated / stated.sum(axis=1, keepdims=True)).T)}, categories


def multinomial(random, truth):
    return coarsened(random, softmax([0, *truth]))[0]


def spline(random, truth):
    return coarsened(random, softmax(truth @ spline_basis(np.arange(1.0, 11))))[0]


def ordered(random, truth):
    x, z = random.normal(size=ROWS), random.integers(2, size=ROWS)
    below = expit(truth[:4] - (truth[4] * x + truth[5] * z)[:, None])
    return coarsened(random, np.diff(below, prepend=0, append=1))[0] | {"x": x, "z": z}


def joint(random, truth):
    sensitivity, specificity, prevalence = expit(truth)
    stated, diseased = coarsened(random, np.array([1 - prevalence, prevalence]))
    return stated | {"test": 1 * (random.uniform(size=ROWS) < np.where(diseased, sensitivity, 1 - specificity))}


def mixed_probit(random, truth):
    """Two staged traits and a measurement, with one correlation, and a tenth of each missing."""
    x, rho = random.uniform(0.1, 12, ROWS), truth[-1]
    noise = np.sqrt(rho) * random.normal(size=ROWS) + np.sqrt(1 - rho) * random.normal(size=(3, ROWS))
    values = [np.searchsorted(truth[2:5], x ** truth[0] + truth[1] * own) for own in noise[:2]]
    values.append(truth[10] * x + truth[11] + truth[12] * noise[2])
    return {"x": x} | dict(zip("ABW", np.where(random.uniform(size=(3, ROWS)) < 0.1, np.nan, values), strict=True))


STUDIES = {
    multinomial: ("numcat(5) mlogit baseoutcome(1)", [0.3, 0.6, -0.2, -0.9]),
    spline: ("numcat(10) params(b 1/4:) expr(exp({cubicspline(1.5(2)9.5, b, {k})}))", [-0.708, 6.758, -21.117, 23.515]),
    ordered: ("numcat(5) covariates(x z) ologit", [-1.5, -0.4, 0.6, 1.8, 0.8, -0.5]),
    joint: (
        """numcat(2) exact params(sens: | spec: | prev:) expr({cond({k}==2,
        invlogit((2*test - 1)*{sens})*invlogit({prev}), invlogit((1 - 2*test)*{spec})*invlogit(-{prev}))})""",
        [1.879, 0.488, 0.520],
    ),
    mixed_probit: (
        """ordinal(A B, params(b:, positive | s:, positive) mean(x^{b}) sd({s}))
        continuous(W, params(m: x | s:, positive) mean({m}) sd({s})) corr(groups(A B W))""",
        [0.5, 0.4, 1.2, 2, 2.8] * 2 + [2, 1, 1.5, 0.5],
    ),
}

if __name__ == "__main__":
    count = int(sys.argv[1]) if sys.argv[1:] else 2000
    warnings.simplefilter("ignore", pccdsl.Caution)
    for simulate, (text, truth) in STUDIES.items():
        if sys.argv[2:] and simulate.__name__ not in sys.argv:
            continue
        model, random, truth = pccdsl.compile(text), np.random.default_rng(2022), np.array(truth)
        fits = (model.fit(simulate(random, truth)) for _ in range(count))
        names, estimates, errors, doubtful = zip(
            *((fit.params.index, fit.params, fit.bse, bool(fit.diagnostics)) for fit in fits), strict=True
        )
        misses, errors = np.array(estimates) - truth, np.array(errors)
        print(f"{simulate.__name__}: {count} data sets, {sum(doubtful)} with a diagnostic")
        for name, miss, error in zip(names[0], misses.T, errors.T, strict=True):
            covered = np.mean(np.abs(miss) < 1.959964 * error)
            print(
                (
                    f"  {name:<14} bias {miss.mean():8.4f}   sd {miss.std():.4f}   mean se "
                    f"{np.nanmean(error):.4f}   coverage {covered:.1%}"
                ),
                flush=True,
            )
