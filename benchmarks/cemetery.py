"""Life expectancy from simulated grave lists: the coverage of its intervals, and each method's error beside spread.

Usage: python benchmarks/cemetery.py [CEMETERIES [METHOD ...]]
"""

import itertools
import sys
import time
import warnings

import numpy as np
import pandas as pd
from loky import get_reusable_executor

from pccdsl import Error, demography

YEARS = np.arange(0, 120, 0.01) + 0.005
HAZARDS = {
    "Siler": 0.175 * np.exp(-1.4 * YEARS) + 0.008 + 0.0012 * np.exp(0.065 * YEARS),
    # Few infants and a peak among young adults, as in many excavated cemeteries. No method here has this form.
    "young adults": 0.008 + 0.035 * np.exp(-(((YEARS - 28) / 9) ** 2)) + 0.002 * np.exp(0.06 * YEARS),
}
AGES, CLASSES = (0, 20, 40), "0(5)60"


def in_classes(ages, random):
    """Everybody in the same classes."""
    limits = np.array([0, 1, 7, 14, 20, 30, 40, 50, 60, np.inf])
    position = np.searchsorted(limits, ages, side="right")
    return limits[position - 1], limits[position]


def in_own_ranges(ages, random):
    """Each skeleton has its own limits: 2 to 4 years apart for children, and 10 to 20 for adults."""
    ends = []
    for age in ages:
        limits = [0]
        while limits[-1] < 50:
            limits.append(limits[-1] + random.choice([2, 3, 4] if limits[-1] < 18 else [10, 15, 20]))
        limits = [limit if limit < 22 else 5 * round(limit / 5) for limit in limits if limit < 63] + [np.inf]
        position = np.searchsorted(limits, age, side="right")
        ends.append(limits[position - 1 : position + 1])
    return np.array(ends).T


def around_a_guess(ages, random):
    """A range centred on a guess with an error. One in twenty misses the true age, which no method allows for."""
    margins = np.where(ages < 14, 1.5, np.where(ages < 22, 2.5, random.choice([5, 7.5, 10], len(ages))))
    guesses = ages + random.normal(size=len(ages)) * margins / 2
    low, high = np.maximum(0, np.round(guesses - margins)), np.maximum(1, np.round(guesses + margins))
    return np.minimum(low, 60), np.where(guesses > 65, np.inf, high)


AGEING = {"classes": in_classes, "own ranges": in_own_ranges, "guesses": around_a_guess}


def one_cemetery(job):
    (mortality, ageing, people), seed, methods = job
    random, survival = np.random.default_rng([seed, people]), np.exp(-np.cumsum(HAZARDS[mortality]) * 0.01)
    truth = [survival[100 * age :].sum() * 0.01 / (survival[100 * age - 1] if age else 1) for age in AGES]
    low, high = AGEING[ageing](YEARS[np.searchsorted(-survival, -random.uniform(size=people))], random)
    rows, graves = [], pd.DataFrame({"low": low, "high": np.where(np.isinf(high), np.nan, high)})
    for method in methods:
        started = time.perf_counter()
        try:
            with warnings.catch_warnings(action="ignore"):
                table = demography.cemetery(
                    graves, from_="low", to="high", upper="excluded", ages=CLASSES, method=method
                )
            found = table.iloc[[age // 5 for age in AGES]]
        except Error as error:
            print(f"{method} failed on {job[:2]}: {error}")
            found = pd.DataFrame(np.nan, index=AGES, columns=["ex", "ex_lb", "ex_ub"])
        row = {"mortality": mortality, "ageing": ageing, "people": people, "method": method}
        for age, true, (_, own) in zip(AGES, truth, found.iterrows(), strict=True):
            row |= {f"error e{age}": (own.ex - true) ** 2, f"covers e{age}": 100.0 * (own.ex_lb <= true <= own.ex_ub)}
        row |= {"no e0": 100.0 * np.isnan(found.ex_lb.iloc[0]), "seconds": time.perf_counter() - started}
        rows.append(row)
    return rows


if __name__ == "__main__":
    cemeteries = int(sys.argv[1]) if len(sys.argv) > 1 else 20
    methods = sys.argv[2:] or ["smooth", "siler", "makeham", "gompertz", "free", "spread"]
    settings = itertools.product(HAZARDS, AGEING, (75, 400))
    jobs = [
        (setting, 1000 * number + seed, methods)
        for number, setting in enumerate(settings)
        for seed in range(cemeteries)
    ]
    results = pd.DataFrame(itertools.chain(*get_reusable_executor().map(one_cemetery, jobs, chunksize=5)))
    print("Root mean squared error in years, and the percentage of 95% intervals that cover. A missing one does not.")
    for keys in (["method", "mortality", "ageing", "people"], ["ranges hold the age", "method", "people"]):
        means = (
            results.assign(**{"ranges hold the age": results.ageing != "guesses"})
            .groupby(keys, sort=True)
            .mean(numeric_only=True)
        )
        errors = [name for name in means if name.startswith("error")]
        means[errors] **= 0.5
        print(means[[*errors, *means.columns.difference(errors)]].round(2).to_string(), end="\n\n")
