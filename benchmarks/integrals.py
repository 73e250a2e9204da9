"""hazard() beside the same model as cdf(), and an illness-death model beside SciPy.

Usage: python benchmarks/integrals.py [MODEL.pcc DATA.csv]. The two files are an illness-death model with the
columns age and LEH, and its data. Without them, and for the hazards, the data are simulated.
"""

import sys
import tempfile
import warnings
from pathlib import Path

import numpy as np
import pandas as pd
from timing import in_fresh_process, report_case, timed, verdict

HEAD = "outcome(time) censored(right: died == 0) params(b: x1 x2 x3 | a:, positive) "
PAIRS = {
    "Weibull": ("cdf(weibull({a}, exp({b}), {y}))", "hazard({a}*({y}/exp({b}))^({a} - 1)/exp({b}))"),
    "Gompertz": ("cdf(1 - exp(-exp({b})*expm1({a}*{y})/{a}))", "hazard(exp({b} + {a}*{y}))"),
}
ILLNESS = """params(onset:, positive | ratio:, positive | background:, positive | level: | slope:, positive)
let(H(t) = {background}*{t} + exp({level})*expm1({slope}*{t})/{slope})
let(ill = {integral(t, 0, age, exp(-{onset}*{t} - {H({t})} - {ratio}*({H(age)} - {H({t})})))})
loglik(ln({background} + exp({level} + {slope}*age))
    + cond(LEH == 1, ln({onset}*{ratio}*{ill}), -{onset}*age - {H(age)}))"""


def durations(rows=100_000):
    random = np.random.default_rng(0)
    x = random.normal(size=(3, rows))
    time, limit = 10 * np.exp([0.3, -0.2, 0.1] @ x) * random.weibull(1.5, rows), random.uniform(0, 30, rows)
    return pd.DataFrame({"x1": x[0], "x2": x[1], "x3": x[2], "time": np.minimum(time, limit), "died": time < limit})


def skeletons(rows=340):
    random = np.random.default_rng(0)
    ages = np.linspace(0, 130, 13001)
    cumulative = 0.009 * ages + np.exp(-12) * np.expm1(0.12 * ages) / 0.12
    onset, reserve = random.exponential(22, rows), random.exponential(size=rows)
    at_onset = np.interp(onset, ages, cumulative)
    is_ill = reserve > at_onset
    age = np.interp(np.where(is_ill, at_onset + (reserve - at_onset) / 4, reserve), cumulative, ages)
    return pd.DataFrame({"age": age.round(1) + 0.05, "LEH": is_ill.astype(int)})


def by_scipy(data):
    """One climb by BFGS from a start that was chosen by hand, with 60 Gauss nodes, and a Hessian by differences."""
    from scipy.optimize import minimize
    from statsmodels.tools.numdiff import approx_hess

    nodes, weights = np.polynomial.legendre.leggauss(60)
    age, is_ill = data.age.to_numpy(float), data.LEH.to_numpy() == 1
    t = age[is_ill, None] * (nodes + 1) / 2

    def loss(u):
        onset, ratio, background, level, slope = np.exp(u)

        def total(at):
            return background * at + level * np.expm1(slope * at) / slope

        before = total(t)
        ill = np.exp(-onset * t - before - ratio * (total(age[is_ill, None]) - before)) @ weights * age[is_ill] / 2
        well = -(onset * age + total(age))[~is_ill].sum()
        return -np.log(background + level * np.exp(slope * age)).sum() - np.log(onset * ratio * ill).sum() - well

    def climb():
        best = minimize(loss, [-4, 0, -4, -8, -2.5], method="BFGS")
        approx_hess(best.x, loss)
        return -best.fun

    with np.errstate(all="ignore"):
        return min(timed(climb) for _ in range(3))


def case(text, path):
    import pccdsl

    warnings.simplefilter("ignore", pccdsl.Caution)
    first, result = timed(lambda: pccdsl.compile(text).fit(path))
    again = min(timed(lambda: pccdsl.compile(text).fit(path))[0] for _ in range(3))
    report_case(first=first, again=again, llf=result.llf)


def main(folder):
    durations().to_csv(path := folder / "durations.csv", index=False)
    for name, texts in PAIRS.items():
        closed, integrated = (in_fresh_process(__file__, HEAD + text, path) for text in texts)
        print(f"{name}, 100,000 censored rows from a file\n  cdf(): {closed}\n  hazard(): {integrated}")
        for when in ("first", "again"):
            verdict(f"hazard() over cdf(), {when}", integrated[when] / closed[when], 5, at_least=False)
    skeletons().to_csv(path := folder / "skeletons.csv", index=False)
    text, path = (Path(sys.argv[1]).read_text(encoding="utf-8"), sys.argv[2]) if sys.argv[1:] else (ILLNESS, path)
    ours, (seconds, llf) = in_fresh_process(__file__, text, path), by_scipy(pd.read_csv(path))
    print(f"Illness and death\n  pccdsl: {ours}\n  SciPy: {seconds:.3f} s, log-likelihood {llf:.5f}")
    verdict("seconds at first", ours["first"], 20, at_least=False)
    verdict("GB", ours["peak_mb"] / 1024, 1, at_least=False)
    verdict("again, over SciPy", ours["again"] / seconds, 1, at_least=False)


if __name__ == "__main__":
    if sys.argv[1:2] == ["--case"]:
        case(*sys.argv[2:])
    else:
        with tempfile.TemporaryDirectory() as name:
            main(Path(name))
