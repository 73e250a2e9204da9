"""Ordinary models that are easily slow, each beside a baseline or a peer in the same run. All data are simulated.

Usage: python benchmarks/corners.py [NAME ...], with names from COMPARISONS. Timings are as in speed.py.
"""

import collections
import statistics
import subprocess
import sys
import tempfile
import warnings
from pathlib import Path

import numpy as np
import pandas as pd
from scipy.special import expit
from speed import agree, case, has_r, show
from timing import in_fresh_process, ordered_data, report_case, timed, verdict

CONTINUATION = """outcome(y) params(a 1/{K-1}: | b: x, nocons) let(h(j) = invlogit({a[{j}]} + {b}))
expr({prod(j, 1, {k} - 1, 1 - {h({j})})} * {cond({k} < {K}, {h({k})}, 1)})"""
LONG_SUM = """params(c:, positive | r:, positive | a:, positive init(.01) | b:, positive init(.03))
let(H(t) = {a}*(exp({b}*{t}) - 1)/{b}) loglik(ln({sum(j, 1, N, exp(-{c}*x*{j}/N + {r}*{H(x*{j}/N)}))}))"""
LINKS = {
    "invlogit": "pccfit x, numcat(4) outcome(y) odist(invlogit(#))",
    "ibeta": "pccfit x, numcat(4) outcome(y) odist(ibeta(2, 3, invlogit(#)))",
    "shapes": "numcat(4) outcome(y) params(a: x | b:, positive) let(F(j) = ibeta(exp({a}), {b}, {j}/4)) "
    "expr({F({k})} - {F({k} - 1)})",
}
TMB_TEMPLATE = """#include <TMB.hpp>
template<class Type> Type objective_function<Type>::operator() () {
  DATA_MATRIX(x); DATA_IVECTOR(y); PARAMETER_VECTOR(cut); PARAMETER_VECTOR(b);
  vector<Type> eta = x * b; Type total = 0;
  for (int i = 0; i < y.size(); i++)
    total -= log((y(i) > cut.size() ? Type(1) : invlogit(cut(y(i) - 1) - eta(i)))
                 - (y(i) == 1 ? Type(0) : invlogit(cut(y(i) - 2) - eta(i))));
  return total;
}"""
TMB_PROGRAM = """library(TMB); d <- read.csv("rows.csv")
compiling <- system.time(compile("ordered.cpp"))[["elapsed"]]; dyn.load(dynlib("ordered"))
seconds <- system.time({
  model <- MakeADFun(list(x = as.matrix(d[1:10]), y = d$y), list(cut = qlogis(1:9 / 10), b = rep(0, 10)),
                     DLL = "ordered", silent = TRUE)
  best <- nlminb(model$par, model$fn, model$gr); errors <- sdreport(model)
})[["elapsed"]]
cat("", compiling, seconds, format(-best$objective, digits = 15))"""


def fit_twice(text, data, **options):
    import pccdsl
    import pccdsl._api.fitting

    # Among many small levels, some have only one outcome. That is reported, and part of the work.
    with warnings.catch_warnings(action="ignore"):
        runs = [timed(lambda: pccdsl.compile(text).fit(data, **options)) for _ in range(2)]
    assert runs[0][1].converged
    report_case(first=runs[0][0], again=runs[1][0], loglik=runs[0][1].llf)


def small_data(rows):
    random = np.random.default_rng(0)
    x = random.normal(size=rows)
    return pd.DataFrame({"x": x, "y": 1 + np.searchsorted([-1, 0, 1], x + random.logistic(size=rows))})


def continuation(categories):
    random, categories = np.random.default_rng(0), int(categories)
    x = random.normal(size=5000)
    hazards = expit(-np.log(np.arange(categories - 1, 0, -1)) + 0.5 * x[:, None])
    stops = np.column_stack([random.uniform(size=hazards.shape) < hazards, np.ones(len(x))])
    fit_twice(f"numcat({categories}) {CONTINUATION}", {"x": x, "y": 1 + stops.argmax(axis=1)})


def factor(levels):
    data = small_data(30_000).assign(site=np.arange(30_000) % int(levels))
    fit_twice("pccfit x i.site, outcome(y) ologit", data)


def link(name):
    fit_twice(LINKS[name], small_data(80))


def resampled():
    import pccdsl
    import pccdsl._api.fitting

    data, model = small_data(436), "pccfit x, outcome(y) ologit"
    first, _ = timed(lambda: pccdsl.compile(model).fit(data))
    draws, _ = timed(lambda: pccdsl.compile(model).fit(data, vce="bootstrap, reps(1000)"))
    report_case(first=first, draws=draws)


def long_sum(terms):
    """The likelihood has no maximum in three rows, so the time is that of compiling and of a search in vain."""
    import jax

    import pccdsl
    import pccdsl._api.fitting

    durations = collections.Counter()
    jax.monitoring.register_event_duration_secs_listener(lambda name, seconds, **_: durations.update({name: seconds}))
    with warnings.catch_warnings(action="ignore"):
        seconds, _ = timed(lambda: pccdsl.compile(LONG_SUM.replace("N", terms)).fit({"x": [10, 20, 30]}))
    report_case(first=seconds, compiling=durations["/jax/core/compile/backend_compile_duration"])


def files(count):
    with tempfile.TemporaryDirectory() as folder:
        data = small_data(60_000)
        for number, rows in enumerate(np.array_split(data.index, int(count))):
            data.loc[rows].to_parquet(Path(folder) / f"{number}.parquet", index=False)
        fit_twice("pccfit x, outcome(y) ologit", folder)


def graves(people, method):
    """Each range has its own ends, with two decimals. The two groups get a log-rank test."""
    from pccdsl.demography import cemetery

    random, people = np.random.default_rng(0), int(people)
    ages, margins = random.uniform(0, 70, people), random.uniform(1, 8, people)
    data = {"low": (ages - margins).clip(0).round(2), "high": (ages + margins).round(2), "sex": np.arange(people) % 2}
    by = "sex" if method == "spread" else None
    with warnings.catch_warnings(action="ignore"):
        seconds, _ = timed(lambda: cemetery(data, from_="low", to="high", upper="excluded", method=method, by=by))
    report_case(first=seconds)


def typical(*arguments):
    """The middle one of three runs."""
    return sorted((in_fresh_process(__file__, *arguments) for _ in range(3)), key=lambda run: run["first"])[1]


def against_tmb():
    own = sorted((case("ours", "ordered", 100_000) for _ in range(3)), key=lambda run: run["first"])[1]
    show(pccdsl=own)
    if not has_r("TMB"):
        return
    with tempfile.TemporaryDirectory() as folder:
        ordered_data(100_000).to_csv(Path(folder) / "rows.csv", index=False)
        (Path(folder) / "ordered.cpp").write_text(TMB_TEMPLATE)
        done = subprocess.run(["Rscript", "-e", TMB_PROGRAM], capture_output=True, text=True, check=True, cwd=folder)
    compiling, seconds, loglik = map(float, done.stdout.split()[-3:])
    print(f"  TMB: {seconds:.1f} s, after {compiling:.0f} s of compiling")
    agree(own, {"loglik": loglik})
    verdict("TMB / first call", seconds / own["first"], 6, True)
    verdict("TMB / second call", seconds / own["again"], 30, True)


def continuation_ratio():
    few, many = typical("continuation", 6), typical("continuation", 60)
    show(six=few, sixty=many)
    verdict("first fit, K = 60 / K = 6", many["first"] / few["first"], 3, False)


def many_levels():
    few, many = typical("factor", 20), typical("factor", 1000)
    show(twenty=few, thousand=many, two_thousand=in_fresh_process(__file__, "factor", 2000))
    verdict("first fit, 1,000 levels / 20", many["first"] / few["first"], 10, False)


def incomplete_beta():
    plain, beta, shapes = (typical("link", name) for name in LINKS)
    show(invlogit=plain, ibeta=beta, shapes=shapes)
    verdict("first fit, ibeta() / invlogit()", beta["first"] / plain["first"], 3, False)
    verdict("first fit, ibeta() with both shapes free / invlogit()", shapes["first"] / plain["first"], 3, False)


def bootstrap_with_covariates():
    runs = [in_fresh_process(__file__, "resampled") for _ in range(3)]
    first, draws = (statistics.median(run[key] for run in runs) for key in ("first", "draws"))
    verdict(f"1,000 draws ({draws:.2f} s) / first fit ({first:.2f} s)", draws / first, 6, False)


def like_terms():
    few, many = typical("long_sum", 40), typical("long_sum", 400)
    verdict("40 terms under ln(), seconds", few["first"], 15, False)
    verdict("40 terms under ln(), GB", few["peak_mb"] / 1024, 1, False)
    label = f"XLA's time, 400 terms ({many['compiling']:.2f} s) / 40 ({few['compiling']:.2f} s)"
    verdict(label, many["compiling"] / few["compiling"], 1.5, False)


def small_files():
    few, many = typical("files", 4), typical("files", 400)
    show(four=few, four_hundred=many)
    verdict("first fit, 400 Parquet files / 4", many["first"] / few["first"], 4, False)


def ranges_with_decimals():
    verdict("a smooth of 300 ranges, seconds", typical("graves", 300, "smooth")["first"], 8, False)
    verdict("the log-rank test of 3,000 ranges, seconds", typical("graves", 3000, "spread")["first"], 4, False)


COMPARISONS = [
    against_tmb,
    continuation_ratio,
    many_levels,
    incomplete_beta,
    bootstrap_with_covariates,
    like_terms,
    small_files,
    ranges_with_decimals,
]

if __name__ == "__main__":
    if sys.argv[1:2] == ["--case"]:
        cases = (continuation, factor, link, resampled, long_sum, files, graves)
        {each.__name__: each for each in cases}[sys.argv[2]](*sys.argv[3:])
    else:
        for comparison in COMPARISONS:
            if comparison.__name__ in sys.argv or len(sys.argv) == 1:
                print(comparison.__name__, flush=True)
                comparison()
