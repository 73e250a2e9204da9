"""Adults with five weak traits: what calibration does, and the coverage of `cemetery --reference`. Simulated data.

python benchmarks/adult_ages.py calibration|cemeteries [REPETITIONS]
"""

import sys
import warnings
from concurrent.futures import ProcessPoolExecutor
from functools import cache
from multiprocessing import get_context

import numpy as np
import pandas as pd
from scipy import integrate
from timing import verdict

import pccdsl
from pccdsl import age, demography

TRAITS = "ordinal(A B C D E, params(s:, positive) mean(ln(age)) sd({s})) corr(factor(1))"
LEVEL, SLOPE, HAZARD_RATIO = 0.008, 0.055, 1.6
"""The cemetery's Gompertz hazard at 20, its slope, and the effect of a lesion."""


def skeletons(random, ages):
    noise = 0.5 * random.normal(size=len(ages)) + np.sqrt(0.75) * random.normal(size=(5, len(ages)))
    latent = np.log(ages) + np.array([0.3, 0.35, 0.4, 0.45, 0.5])[:, None] * noise
    return pd.DataFrame(dict(zip("ABCDE", np.searchsorted(np.log([30, 45, 65]), latent), strict=True)))


def known(random, rows):
    """A reference collection, which like most holds mainly old people."""
    ages = 20 + 80 * random.beta(1.6, 1.2, rows)
    return skeletons(random, ages).assign(age=ages)


@cache
def model():
    return pccdsl.compile(TRAITS)


def calibration(rows, seed):
    warnings.simplefilter("ignore")
    random = np.random.default_rng([rows, seed])
    reference, others = known(random, rows), known(random, 500)
    built, again = (age.build(reference, model=model(), seed=split) for split in (0, 1))
    tenths = [0, *np.quantile(others.age, [0.1, 0.9])]
    found = age.evaluate(built, others, bands=tenths)
    none = age.evaluate(model().fit(reference), others)
    cases = {trait: [0, 1, 3] for trait in "ABCDE"}
    moved = (age.estimate(built, cases).ub / age.estimate(again, cases).ub - 1).abs().max()
    return found.tmnlp[0] - none.tmnlp[0], moved, *found.coverage[[0, 1, 3]]


def cemetery(rows, seed):
    warnings.simplefilter("ignore")
    random = np.random.default_rng([rows, seed])
    reference, lesion = model().fit(known(random, 200)), random.integers(2, size=rows)
    ages = 20 + np.log1p(random.exponential(size=rows) * SLOPE / (LEVEL * HAZARD_RATIO**lesion)) / SLOPE
    site = skeletons(random, ages).assign(lesion=lesion)
    table = demography.cemetery(
        site, reference=reference, method="gompertz", ages="20(10)80", covariates="lesion", at="lesion=0"
    )
    limits = {row["label"]: (row["lb"], row["ub"]) for row in table.attrs["coefficients"]["rows"]}
    truths = [
        (
            integrate.quad(lambda t: np.exp(-LEVEL * np.expm1(SLOPE * t) / SLOPE), 0, 120)[0],
            table.ex_lb[0],
            table.ex_ub[0],
        ),
        (20 + np.log(SLOPE / LEVEL) / SLOPE, *limits.get("modal age at death", (np.nan, np.nan))),
        (HAZARD_RATIO, *limits["hazard ratio, lesion"]),
    ]
    return [lower <= truth <= upper for truth, lower, upper in truths]


def main(part, repetitions):
    with ProcessPoolExecutor(2, get_context("spawn")) as pool:
        for rows in (150, 500) if part == "calibration" else (75, 400):
            work = calibration if part == "calibration" else cemetery
            found = np.array(list(pool.map(work, [rows] * repetitions, range(repetitions))), float)
            means = found.mean(axis=0)
            if part == "calibration":
                print(f"{rows} people: coverage {means[2]:.1%}; youngest tenth {means[3]:.1%}, oldest {means[4]:.1%}")
                verdict("rise in tmnlp, in hundredths", 100 * means[0], 1, at_least=False)
                verdict("greatest move of an upper limit", found[:, 1].max(), 0.1, at_least=False)
            else:
                for name, share in zip(("e20", "modal age", "hazard ratio"), means, strict=True):
                    print(
                        f"{rows} skeletons, {name}: {share:.1%} ({'met' if 0.92 <= share <= 0.98 else 'MISSED'})",
                        flush=True,
                    )


if __name__ == "__main__":
    main(sys.argv[1], int(sys.argv[2]) if len(sys.argv) > 2 else 100)
