"""Thousands of crossed levels, beside lme4 and GPBoost in one run. InstEval is lme4's; the other data are simulated.

Usage: python benchmarks/crossed.py [NAME ...], with names from COMPARISONS. Timings are as in speed.py.
"""

import subprocess
import sys
import tempfile
import warnings
from pathlib import Path

import numpy as np
import pandas as pd
from speed import agree, has_module, has_r, show
from timing import in_fresh_process, report_case, timed, verdict

LOGIT = "pccfit x1 x2 x3, outcome(y) logit random(u: g | v: h)"
LMER = """suppressMessages(library(lme4)); arguments <- commandArgs(TRUE); write.csv(InstEval, arguments[1])
seconds <- system.time({
  fit <- lmer(as.formula(paste("y ~", arguments[2], "+ (1 | s) + (1 | d)")), InstEval, REML = FALSE); vcov(fit)
})[["elapsed"]]
peak <- gsub("[^0-9]", "", grep("VmHWM", readLines("/proc/self/status"), value = TRUE))
cat(seconds, format(as.numeric(logLik(fit)), digits = 15), peak)"""


def crossed_data(rows):
    """The first grouping has a tenth as many levels as there are rows, and the second a twentieth."""
    random = np.random.default_rng(34)
    data = pd.DataFrame(random.normal(size=(rows, 3)), columns=["x1", "x2", "x3"])
    g, h = random.integers(rows // 10, size=rows), random.integers(rows // 20, size=rows)
    effects = random.normal(size=rows // 10)[g] + random.normal(0, 0.7, rows // 20)[h]
    return data.assign(g=g, h=h, y=1 * (data @ [0.5, -0.3, 0.2] - 0.3 + effects + random.logistic(size=rows) > 0))


def ours(text, path, calls):
    import pccdsl
    import pccdsl._api.fitting

    warnings.simplefilter("ignore", pccdsl.Caution)
    runs = [timed(lambda: pccdsl.compile(text).fit(path)) for _ in range(int(calls))]
    assert runs[0][1].converged and runs[0][1].bse.notna().all()
    report_case(first=runs[0][0], again=runs[-1][0], loglik=runs[0][1].llf)


def gpboost(path):
    from gpboost import GPModel

    def work():
        data = pd.read_csv(path)
        model = GPModel(group_data=data[["g", "h"]], likelihood="bernoulli_logit")
        model.fit(data.y, X=data[["x1", "x2", "x3"]].assign(one=1.0))
        model.get_coef(std_err=True)
        return -model.get_current_neg_log_likelihood()

    runs = [timed(work) for _ in range(2)]
    report_case(first=runs[0][0], again=runs[1][0], loglik=runs[0][1])


def ratings(folder):
    for ours_terms, r_terms in (("service", "service"), ("i.service##i.dept", "service * dept")):
        if not has_r("lme4"):
            return
        done = subprocess.run(["Rscript", "-e", LMER, path := folder / "InstEval.csv", r_terms], capture_output=True)
        seconds, loglik, peak = map(float, done.stdout.split())
        peer = {"first": seconds, "again": seconds, "loglik": loglik, "peak_mb": peak / 1024}
        text = f"pccfit {ours_terms}, outcome(y) dist(normal) random(u: s | v: d)"
        show(pccdsl=(own := in_fresh_process(__file__, "ours", text, path, 2)), lmer=peer)
        agree(own, peer)
        for call in ("first", "again"):
            verdict(f"{r_terms}: lmer / {call}", seconds / own[call], 3, True)


def iterative(folder):
    crossed_data(100_000).to_csv(path := folder / "rows.csv", index=False)
    own = in_fresh_process(__file__, "ours", LOGIT, path, 2)
    peer = in_fresh_process(__file__, "gpboost", path) if has_module("gpboost") else None
    show(pccdsl=own, GPBoost=peer)
    if peer:
        verdict("GPBoost / first call", peer["first"] / own["first"], 1, True)
        verdict("distance between the log-likelihoods", abs(peer["loglik"] - own["loglik"]), 5, False)


def at_the_limit(folder):
    crossed_data(10**6).to_csv(path := folder / "rows.csv", index=False)
    show(pccdsl=in_fresh_process(__file__, "ours", LOGIT, path, 1))


COMPARISONS = [ratings, iterative, at_the_limit]

if __name__ == "__main__":
    if sys.argv[1:2] == ["--case"]:
        {"ours": ours, "gpboost": gpboost}[sys.argv[2]](*sys.argv[3:])
    else:
        for comparison in COMPARISONS:
            if comparison.__name__ in sys.argv or len(sys.argv) == 1:
                print(comparison.__name__, flush=True)
                with tempfile.TemporaryDirectory() as folder:
                    comparison(Path(folder))
