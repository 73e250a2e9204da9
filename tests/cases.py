"""One small model of each family, with its likelihood written out independently, for the conformance suite.

All data here are simulated.
"""

import itertools
from collections.abc import Callable
from dataclasses import dataclass
from functools import cache
from types import SimpleNamespace

import mpmath
import numpy as np
import pandas as pd
from scipy import special, stats
from support import fit

DOUBLE = SimpleNamespace(exp=np.exp, log=np.log, normal=special.ndtr)
PRECISE = SimpleNamespace(
    **{
        name: np.frompyfunc(function, 1, 1)
        for name, function in {"exp": mpmath.exp, "log": mpmath.log, "normal": mpmath.ncdf}.items()
    }
)
WEIGHT_KINDS = (None, "fw", "aw", "iw", "pw")
SD = 0.8


def plain(data):
    """The columns as NumPy arrays. An oracle is called thousands of times, and pandas would take most of that time."""
    if isinstance(data, SimpleNamespace):
        return data
    return SimpleNamespace(**{name: np.array(column.tolist()) for name, column in data.items()})


@dataclass(frozen=True)
class Family:
    """`text` has EFFECT where a random effect may go. `likelihood` takes `plain` data, and gives effects × rows."""

    name: str
    text: str
    truth: dict[str, float]
    likelihood: Callable
    draw: Callable
    hidden: dict[str, object]
    """Cells that say nothing of the outcome's first column. There are none if the model has no outcome."""


def _category_sizes(maths, theta, x, effect):
    shift = theta["b:x"] * x + effect
    return [maths.exp(0 * shift), maths.exp(theta["a2:_cons"] + shift), maths.exp(theta["a3:_cons"] + 2 * shift)]


def _categorical_likelihood(maths, theta, data, effect):
    sizes = _category_sizes(maths, theta, data.x, effect)
    possible = np.array([np.char.count(data.y, str(k)) for k in (1, 2, 3)], float)
    return sum(size * weight for size, weight in zip(sizes, possible / possible.sum(axis=0), strict=True)) / sum(sizes)


def _draw_categories(theta, x, effect, random):
    below = np.cumsum(_category_sizes(DOUBLE, theta, x, effect), axis=0)
    category = 1 + (random.uniform(size=len(x)) * below[-1] > below).sum(axis=0)
    coarse = np.array(["", "1 2", "1 2", "3"])[category]
    return {"y": np.where(np.arange(len(x)) % 5 == 1, coarse, category.astype(str))}


def _probit_likelihood(maths, theta, data, effect):
    x, is_measured, rho = data.x, 1.0 - np.isnan(data.W), theta["rho:y,W"]
    z = (np.nan_to_num(data.W) - theta["W.m:x"] * x - theta["W.m:_cons"] - 0.5 * effect) / theta["W.s:_cons"]
    density = maths.exp(is_measured * (-z * z / 2 - maths.log(theta["W.s:_cons"] * np.sqrt(2 * np.pi))))
    mean, sd = theta["y.b:x"] * x + effect + is_measured * rho * z, (1 - is_measured * rho * rho) ** 0.5
    cuts = np.array([-40, theta["y.tau1:_cons"], theta["y.tau2:_cons"], 40])
    lowest, highest = (np.array([int(cell[end]) for cell in data.y.tolist()]) for end in (0, -1))
    return density * (maths.normal((cuts[highest] - mean) / sd) - maths.normal((cuts[lowest - 1] - mean) / sd))


def _draw_responses(theta, x, effect, random):
    rho, row = theta["rho:y,W"], np.arange(len(x))
    noise = random.multivariate_normal([0, 0], [[1, rho], [rho, 1]], len(x)).T
    stage = 1 + np.searchsorted([theta["y.tau1:_cons"], theta["y.tau2:_cons"]], theta["y.b:x"] * x + effect + noise[0])
    measured = theta["W.m:x"] * x + theta["W.m:_cons"] + 0.5 * effect + theta["W.s:_cons"] * noise[1]
    return {
        "y": np.where(row % 5 == 1, np.array(["", "1-2", "1-2", "3"])[stage], stage.astype(str)),
        "W": np.where(row % 4 == 2, np.nan, measured),
    }


def _duration_likelihood(maths, theta, data, effect):
    def standardised(y):
        return (np.log(np.clip(y, 1e-40, 1e40)) - theta["m:x"] * data.x - theta["m:_cons"] - effect) / theta["s:_cons"]

    low, high, is_exact = (
        standardised(np.maximum(data.lo, data.entry)),
        standardised(data.hi),
        data.lo == data.hi,
    )
    density = maths.exp(-low * low / 2) / (theta["s:_cons"] * np.maximum(data.lo, 1e-9) * np.sqrt(2 * np.pi))
    return np.where(is_exact, density, maths.normal(-low) - maths.normal(-high)) / maths.normal(
        -standardised(data.entry)
    )


def _draw_durations(theta, x, effect, random):
    row, mean = np.arange(len(x)), theta["m:x"] * x + theta["m:_cons"] + effect
    entry = 0.25 * (row % 2)
    seen = special.ndtr((mean - np.log(entry + 1e-40)) / theta["s:_cons"])
    time = np.exp(mean - theta["s:_cons"] * special.ndtri(seen * random.uniform(size=len(x))))
    band, is_coarse = np.searchsorted([1, 3], time), row % 6 > 1
    return {
        "y": np.where(is_coarse, np.array(["<1", "1-3", "3+"])[band], time.astype(str)),
        "lo": np.where(is_coarse, np.array([0, 1, 3])[band], time),
        "hi": np.where(is_coarse, np.array([1, 3, np.inf])[band], time),
        "entry": entry,
    }


def _count_likelihood(maths, theta, data, effect):
    log_mean = theta["b:x"] * data.x + theta["b:_cons"] + 0.5 * effect

    def mass(count):
        return maths.exp(count * log_mean - maths.exp(log_mean)) / special.factorial(count)

    is_exact = np.char.isdigit(data.y)
    exact = mass(np.where(is_exact, data.y, "0").astype(float))
    coarse = np.where(data.y == "1-2", mass(1) + mass(2), 1 - mass(0) - mass(1) - mass(2))
    return np.where(is_exact, exact, coarse) / (1 - mass(0))


def _draw_counts(theta, x, effect, random):
    law = stats.poisson(np.exp(theta["b:x"] * x + theta["b:_cons"] + 0.5 * effect))
    counts = law.isf(law.sf(0) * random.uniform(size=len(x))).astype(int)
    return {"y": np.where(np.arange(len(x)) % 3 > 0, np.where(counts > 2, ">2", "1-2"), counts.astype(str))}


def _written_likelihood(maths, theta, data, effect):
    z = (data.y - theta["a:_cons"] * maths.exp(theta["b:_cons"] * data.x) - effect) / theta["s:_cons"]
    return maths.exp(-z * z / 2) / (theta["s:_cons"] * np.sqrt(2 * np.pi))


def _draw_measurements(theta, x, effect, random):
    return {"y": random.normal(theta["a:_cons"] * np.exp(theta["b:_cons"] * x) + effect, theta["s:_cons"])}


FAMILIES = [
    Family(
        "categorical",
        """numcat(3) outcome(y) params(a 2/3: | b: x, nocons)
        expr({cond({k}==1, 1, exp({a[{k}]} + ({k}-1)*({b} + EFFECT)))})""",
        {"a2:_cons": 0.4, "a3:_cons": -0.3, "b:x": 0.7},
        _categorical_likelihood,
        _draw_categories,
        {"y": "1 2 3"},
    ),
    Family(
        "probit",
        """ordinal(y, levels(1/3) params(b: x, nocons) mean({b} + EFFECT))
        continuous(W, params(m: x | s:, positive) mean({m} + 0.5*EFFECT) sd({s})) corr(full)""",
        {
            "y.b:x": 0.7,
            "y.tau1:_cons": -0.5,
            "y.tau2:_cons": 0.6,
            "W.m:x": -1.0,
            "W.m:_cons": 2.0,
            "W.s:_cons": 1.3,
            "rho:y,W": 0.4,
        },
        _probit_likelihood,
        _draw_responses,
        {"y": "1-3", "W": np.nan},
    ),
    Family(
        "cdf",
        "outcome(y) truncated(left: entry, rows) params(m: x | s:, positive) cdf(normal((ln({y}) - {m} - EFFECT)/{s}))",
        {"m:x": 0.7, "m:_cons": 0.5, "s:_cons": 0.9},
        _duration_likelihood,
        _draw_durations,
        {"y": ">0"},
    ),
    Family(
        "mass",
        "outcome(y) truncated(left: 0, rows) params(b: x) mass(poissonp(exp({b} + 0.5*EFFECT), {y}))",
        {"b:x": 0.4, "b:_cons": 1.1},
        _count_likelihood,
        _draw_counts,
        {"y": ">0"},
    ),
    Family(
        "loglik",
        "params(a: | b: | s:, positive) loglik(lnnormalden(y, {a}*exp({b}*x) + EFFECT, {s}))",
        {"a:_cons": 2.0, "b:_cons": 0.4, "s:_cons": 1.1},
        _written_likelihood,
        _draw_measurements,
        {},
    ),
]
FURTHER_FORMS = [
    Family(
        "hazard",
        """outcome(y) truncated(left: entry, rows) params(m: x | s:, positive) let(z = (ln({y}) - {m} - EFFECT)/{s})
        hazard(normalden({z})/({s}*{y}*normal(-{z})))""",
        {"m:x": 0.7, "m:_cons": 0.5, "s:_cons": 0.9},
        _duration_likelihood,
        _draw_durations,
        {"y": ">0"},
    ),
    Family(
        "density",
        """outcome(y) truncated(left: entry, rows) params(m: x | s:, positive)
        density(exp(-((ln({y}) - {m} - EFFECT)/{s})^2/2)/{y}) normalise support(0 .)""",
        {"m:x": 0.7, "m:_cons": 0.5, "s:_cons": 0.9},
        _duration_likelihood,
        _draw_durations,
        {"y": ">0"},
    ),
    Family(
        "normalised",
        """outcome(y) truncated(left: 0, rows) params(b: x)
        mass(exp(({b} + 0.5*EFFECT)*{y} - lnfactorial({y}))) normalise""",
        {"b:x": 0.4, "b:_cons": 1.1},
        _count_likelihood,
        _draw_counts,
        {"y": ">0"},
    ),
]
"""Other ways to state two of those. Their rows are costly, so only `test_effects.py` gives them random effects."""


@dataclass(frozen=True, eq=False)
class Case:
    """A family under an integrator. Its units are rows, or under quadrature the groups in `g`."""

    family: Family
    has_effect: bool

    def __str__(self):
        return f"{self.family.name}-{'quadrature' if self.has_effect else 'plain'}"

    def text(self, weight_kind=None, options=""):
        head = f"pccfit [{weight_kind}=w], " if weight_kind else ""
        body = self.family.text.replace("EFFECT", "{u}" if self.has_effect else "0")
        return f"{head}{body} {'random(u: g)' * self.has_effect} {options}"

    @property
    def truth(self):
        return pd.Series(self.family.truth | ({"sd_u:_cons": SD} if self.has_effect else {}))

    def data(self, groups, size, seed=1):
        """The rows of a group are apart, and a few rows are alike, as in real files."""
        random = np.random.default_rng(seed)
        group, x = np.tile(np.arange(groups), size), random.normal(size=groups * size).round(1)
        effect = SD * random.normal(size=groups)[group] * self.has_effect
        outcome = self.family.draw(self.family.truth, x, effect, random)
        return pd.DataFrame({"g": group, "x": x, "w": 1 + group % 3, "site": group // 2, **outcome})

    def units(self, data):
        """The first row of each."""
        return data.drop_duplicates("g") if self.has_effect else data

    def weights(self, data, weight_kind):
        weights = self.units(data).w.to_numpy(float) if weight_kind else np.ones(len(self.units(data)))
        return weights / data.w.mean() if weight_kind == "aw" else weights

    def joint(self, theta, data, maths=DOUBLE, step=0.1):
        """Nodes of the standardised effect, and nodes × groups: likelihood times the trapezoidal rule's weight."""
        nodes, data = np.arange(-7.2, 7.21, step)[:, None], plain(data)
        rows = self.family.likelihood(maths, theta, data, theta["sd_u:_cons"] * nodes)
        order = np.argsort(data.g)
        by_group = np.multiply.reduceat(rows[:, order], np.unique(data.g[order], return_index=True)[1], axis=1)
        return nodes, by_group * (np.exp(-(nodes**2) / 2) * step / np.sqrt(2 * np.pi))

    def logliks(self, theta, data, maths=DOUBLE, step=0.1):
        if not self.has_effect:
            return maths.log(self.family.likelihood(maths, theta, plain(data), 0))
        return maths.log(self.joint(theta, data, maths, step)[1].sum(axis=0))

    def scores(self, theta, data):
        """Units × coefficients."""
        theta, data = dict(theta), plain(data)

        def moved(name, step):
            return self.logliks(theta | {name: theta[name] + step}, data)

        return np.array([moved(name, 1e-5) - moved(name, -1e-5) for name in theta]).T / 2e-5


@cache
def precise_derivatives_by_unit(case, names):
    """A few rows; and each unit's log-likelihood, gradient and Hessian at the truth, by differences at 40 digits."""
    data, size = case.data(3, 2), len(names)
    with mpmath.workdps(40):
        centre, step = np.array([mpmath.mpf(case.truth[name]) for name in names]), mpmath.mpf("1e-12")
        moves = np.eye(size, dtype=int) * step

        def at(move):
            return case.logliks(dict(zip(names, centre + move, strict=True)), data, PRECISE, step=0.45)

        value, above = at(0), [at(move) for move in moves]
        gradient = [(up - value) / step for up in above]
        hessian = np.zeros((len(value), size, size))
        for i, j in itertools.combinations_with_replacement(range(size), 2):
            hessian[:, i, j] = hessian[:, j, i] = (at(moves[i] + moves[j]) - above[i] - above[j] + value) / step**2
    return data, value.astype(float), np.array(gradient, float).T, hessian


@cache
def fitted(case):
    data = case.data(60, 8)
    return fit(case.text(), data), data


CASES = [Case(family, has_effect) for family in FAMILIES for has_effect in (False, True)]
CASES += [Case(form, has_effect=False) for form in FURTHER_FORMS]
WITH_AN_OUTCOME = [case for case in CASES if case.family.hidden]
