"""Latent classes: the search beside EM, speed beside flexmix, and the calibration of gof. The data are simulated.

python benchmarks/classes.py search|speed|checks [REPETITIONS]
"""

import subprocess
import sys
import tempfile
import time
import warnings
from concurrent.futures import ProcessPoolExecutor
from multiprocessing import get_context
from pathlib import Path

import numpy as np
import pandas as pd
from scipy import special, stats
from timing import verdict

import pccdsl

EM_STARTS, EM_STEPS = 100, 3000
KINDS = ("items", "normal", "poisson", "regression", "groups")


def items_text(count, classes, shares=""):
    names = " ".join(f"y{number}" for number in range(count))
    chance = "{cond({k} == 2, {p[{c}]}, 1 - {p[{c}]})}"
    block = f"categories(0 1) params(p 1/{classes}:, range(0 1)) expr({chance})"
    return f"classes(c 1/{classes}) {shares} response({names}, {block})"


def as_items(answers):
    return pd.DataFrame(answers, columns=[f"y{number}" for number in range(answers.shape[1])])


def structure(seed):
    """Draw a mixture and its data. Return the text, the data, the classes and units, and the M step of EM.

    That maps memberships, as units × classes, to each unit's log-likelihood in each class.
    """
    random, kind = np.random.default_rng([33, seed]), KINDS[seed % len(KINDS)]
    classes, units = int(random.integers(2, 5)), int(random.choice([200, 500, 1000]))
    truth = random.choice(classes, units, p=random.dirichlet(np.full(classes, 4.0)))
    if kind == "items":
        count = int(random.integers(6, 11))
        y = 1 * (random.uniform(size=(units, count)) < random.beta(0.8, 0.8, (classes, count))[truth])

        def of_items(weights):
            chances = (weights.T @ y / weights.sum(axis=0)[:, None]).clip(1e-15, 1 - 1e-15)
            return y @ np.log(chances).T + (1 - y) @ np.log1p(-chances).T

        return items_text(count, classes), as_items(y), classes, units, of_items
    if kind == "poisson":
        y = random.poisson(np.exp(random.uniform(-0.5, 0.5) + 0.9 * np.arange(classes))[truth])

        def of_counts(weights):
            return stats.poisson.logpmf(y[:, None], y @ weights / weights.sum(axis=0) + 1e-300)

        return f"classes(c 1/{classes}) outcome(y) dist(poisson)", {"y": y}, classes, units, of_counts
    size = 4 if kind == "groups" else 1
    x = random.normal(size=(units, size))
    design = np.ones((units * size, 1)) if kind == "normal" else np.column_stack([np.ones(x.size), x.ravel()])
    centres = random.normal(size=classes) * (1 if kind == "groups" else 3)
    slopes, sds = random.normal(size=classes) * 1.5 * (kind != "normal"), random.uniform(0.5, 1.5, classes)
    y = random.normal(centres[truth, None] + slopes[truth, None] * x, sds[truth, None]).ravel()

    def of_numbers(weights):
        logs = []
        for own in weights.T.repeat(size, axis=1):
            residuals = y - design @ np.linalg.solve(design.T * own @ design, design.T * own @ y)
            variance = own @ residuals**2 / own.sum()
            logs.append(
                (-(residuals**2) / variance - np.log(2 * np.pi * variance)).reshape(units, size).sum(axis=1) / 2
            )
        return np.column_stack(logs)

    text = f"pccfit {'x' * (kind != 'normal')}, classes(c 1/{classes}{': g' * (size > 1)}) outcome(y) dist(normal)"
    return text, {"y": y, "x": x.ravel(), "g": np.arange(units).repeat(size)}, classes, units, of_numbers


def em(classes, units, m_step, random):
    """Run EM from a random division, as flexmix does. A run in which a class collapses gives nothing."""
    weights, last = np.where(random.integers(classes, size=(units, 1)) == np.arange(classes), 0.9, 0.1), -np.inf
    for _ in range(EM_STEPS):
        try:
            logs = m_step(weights) + np.log(weights.sum(axis=0) / weights.sum())
        except np.linalg.LinAlgError:
            return -np.inf
        top = logs.max(axis=1, keepdims=True)
        totals = (weights := np.exp(logs - top)).sum(axis=1, keepdims=True)
        weights /= totals
        if not np.isfinite(value := (top + np.log(totals)).sum()) or logs.max() > 15:
            return -np.inf
        if value - last < 1e-6:
            break
        last = value
    return value


def searched(seed):
    warnings.simplefilter("ignore")
    text, data, *of_em = structure(seed)
    start, random = time.perf_counter(), np.random.default_rng(seed)
    fit = pccdsl.compile(text).fit(data)
    seconds = time.perf_counter() - start
    best = max(em(*of_em, random) for _ in range(EM_STARTS))
    doubts = sorted({each.kind for each in fit.diagnostics})
    return {
        "kind": KINDS[seed % len(KINDS)],
        "classes": of_em[0],
        "lead": fit.llf - best,
        "seconds": seconds,
        "doubts": doubts,
    }


def search(pool, count):
    table = pd.DataFrame(pool.map(searched, range(count)))
    print(table.round(3).to_string())
    missed = table[table.lead < -0.01]
    print(f"Higher than EM in {(table.lead > 0.01).sum()}; the median fit takes {table.seconds.median():.1f} s.")
    verdict("structures in which the best of EM is reached", count - len(missed), 0.96 * count, at_least=True)
    verdict("misses without a diagnostic", sum(not doubts for doubts in missed.doubts), 0, at_least=False)


FLEXMIX = """suppressMessages(library(flexmix)); set.seed(1); arguments <- commandArgs(TRUE)
seconds <- system.time({
  data <- read.csv(arguments[1]); y <- as.matrix(data[, 1:10])
  fit <- stepFlexmix(y ~ 1, data = data, k = 3, nrep = as.integer(arguments[2]), model = FLXMCmvbinary(),
                     concomitant = FLXPmultinom(~ x), verbose = FALSE)
})[["elapsed"]]
cat(seconds, sprintf("%.4f", fit@logLik))"""


def speed(starts):
    """Both read the same file. flexmix has no standard errors for these items, so its time is without them."""
    random = np.random.default_rng(33)
    x = random.normal(size=100_000)
    truth = (np.outer(x, [0, 0.7, -0.5]) - np.array([0, 0.3, 0.8]) + random.gumbel(size=(len(x), 3))).argmax(axis=1)
    answers = 1 * (random.uniform(size=(len(x), 10)) < random.uniform(0.1, 0.9, (3, 10))[truth])
    with tempfile.TemporaryDirectory() as folder:
        as_items(answers).assign(x=x).to_csv(path := Path(folder) / "items.csv", index=False)
        start = time.perf_counter()
        fit = pccdsl.compile(items_text(10, 3, f"params(share_c 1/3: x, simplex) starts({starts})")).fit(path)
        seconds = time.perf_counter() - start
        print(f"pccdsl, {starts} starts: {seconds:.1f} s, log-likelihood {fit.llf:.4f}", flush=True)
        output = subprocess.run(
            ["Rscript", "-e", FLEXMIX, path, str(starts)], capture_output=True, text=True, check=True
        )
    theirs, loglik = map(float, output.stdout.split())
    print(f"flexmix, {starts} starts: {theirs:.1f} s, log-likelihood {loglik:.4f}")
    verdict("times faster than flexmix", theirs / seconds, 10, at_least=True)


def checked(seed):
    """Test two right models, and one in which two items depend on each other. Also see if a sensitivity is covered."""
    warnings.simplefilter("ignore")
    random = np.random.default_rng([34, seed])
    is_ill, noise = random.uniform(size=(500, 1)) < 0.35, random.normal(size=(5, 500))
    limits = special.ndtri(np.where(is_ill, [0.85, 0.8, 0.75, 0.7, 0.8], [0.1, 0.2, 0.15, 0.1, 0.25]))
    linked = np.vstack([0.6 * noise[1] + 0.8 * noise[0], noise[1:]])
    items, dependent = (
        pccdsl.compile(items_text(5, 2)).fit(as_items(1 * (limits > each.T))) for each in (noise, linked)
    )
    numbers = pccdsl.compile("classes(c 1/2) outcome(y) dist(normal) starts(3)").fit({"y": noise[0] + 3 * is_ill[:, 0]})
    lower, upper = items.conf_int().loc["y0.p2:_cons"]
    return *(each.gof(reps=199, seed=seed).pvalue <= 0.05 for each in (items, numbers, dependent)), lower < 0.85 < upper


def checks(pool, count):
    labels = "gof rejects right items", "gof rejects a right normal mixture", "gof rejects dependent items", "coverage"
    for label, share in zip(labels, np.mean(list(pool.map(checked, range(count))), axis=0), strict=True):
        print(f"{label}: {share:.1%}")


if __name__ == "__main__":
    part, *number = sys.argv[1:]
    if part == "speed":
        speed(int(number[0]) if number else 10)
    else:
        with ProcessPoolExecutor(2, get_context("spawn")) as pool:
            run, usual = {"search": (search, 50), "checks": (checks, 200)}[part]
            run(pool, int(number[0]) if number else usual)
