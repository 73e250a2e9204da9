"""What it costs to try a small model: the first fit in a fresh process, and a refit beside R's.

The data are R's own `veteran`, `quine` and `sleepstudy`, so this needs R with the packages survival, MASS and lme4.
All times are CPU seconds. The two sides take turns, and each figure is the median of the turns' ratios.
"""

import io
import json
import os
import shutil
import statistics
import subprocess
import sys
import tempfile
import time

DURATION = "outcome(time) censored(right: status == 0) params(b: trt karno age | shape:, positive)"
MODELS = {
    "Weibull": ("survival::veteran", f"{DURATION} cdf(weibull({{shape}}, exp({{b}}), {{y}}))"),
    "negative binomial": (
        "MASS::quine",
        "outcome(Days) params(b: Eth Sex Age Lrn | size:, positive) "
        "mass(nbinomialp({size}, {y}, {size}/({size} + exp({b}))))",
    ),
    "random slope": (
        "lme4::sleepstudy",
        "outcome(Reaction) params(m: Days | s:, positive) random(u v(Days): Subject) "
        "cdf(normal(({y} - {m} - {u} - {v})/{s}))",
    ),
    "gamma": ("survival::veteran", f"{DURATION} cdf(gammap({{shape}}, {{y}}/exp({{b}})))"),
}
PEERS = {
    "Weibull": ("survreg(Surv(time, status) ~ trt + karno + age, veteran)", 5),
    "negative binomial": ("glm.nb(Days ~ Eth + Sex + Age + Lrn, quine)", 2),
    "random slope": ("lmer(Reaction ~ Days + (Days | Subject), sleepstudy, REML = FALSE)", 3),
}
"""R's call, and how many times as long a refit may take."""
R_SESSION = """suppressMessages({library(survival); library(MASS); library(lme4)})
commands <- file("stdin", "r")
while (length(line <- readLines(commands, 1))) {
    call <- str2lang(line); start <- proc.time(); fits <- 0
    repeat { fit <- eval(call); vcov(fit); fits <- fits + 1; if (sum((proc.time() - start)[1:2]) > 0.3) break }
    cat(sum((proc.time() - start)[1:2]) / fits, sprintf("%.8f", logLik(fit)), "\\n"); flush(stdout())
}"""
TURNS = 7


def first_fit(text):
    """In a fresh process: the unit, which is the time to import the four libraries, and then pccdsl's own time."""
    start = time.process_time()
    import jax, lark, pandas, sympy  # noqa: E401, F401, I001

    unit = time.process_time() - start
    data, start = pandas.read_csv(sys.stdin), time.process_time()
    import pccdsl

    pccdsl.compile(text).fit(data)
    print(json.dumps([unit, time.process_time() - start]))


def first_fits(text, table, cache):
    # An installed package has its bytecode, and so must this checkout.
    environment = {name: value for name, value in os.environ.items() if name != "PYTHONDONTWRITEBYTECODE"}
    command, environment = [sys.executable, __file__, "--case", text], environment | {"PCCDSL_CACHE": cache}
    runs = [
        json.loads(subprocess.run(command, input=table, env=environment, capture_output=True, check=True).stdout)
        for _ in range(TURNS + 1)
    ][1:]
    return statistics.median(own for _, own in runs), statistics.median(own / unit for unit, own in runs)


def refits(text, table, call, session):
    import pandas as pd

    import pccdsl

    data, turns = pd.read_csv(io.BytesIO(table)), []
    for _ in range(TURNS + 1):
        print(call, file=session.stdin, flush=True)
        peer, peer_loglik = map(float, session.stdout.readline().split())
        start, fits = time.process_time(), 0
        while time.process_time() - start < 0.3:
            fit, fits = pccdsl.compile(text).fit(data), fits + 1
        turns.append(((time.process_time() - start) / fits, peer))
    assert abs(fit.llf - peer_loglik) < 1e-5, (fit.llf, peer_loglik)
    own, peer = (statistics.median(times) for times in zip(*turns[1:], strict=True))
    return own, peer, statistics.median(own / peer for own, peer in turns[1:])


def main():
    from timing import verdict

    if not shutil.which("Rscript"):
        sys.exit("Skipped: the small models need R.")
    tables = {
        name: subprocess.check_output(["Rscript", "-e", f"write.csv({source}, row.names = FALSE)"])
        for name, (source, _) in MODELS.items()
    }
    print("A refit from the model's text, with standard errors")
    pipes = {"stdin": subprocess.PIPE, "stdout": subprocess.PIPE, "text": True}
    with subprocess.Popen(["Rscript", "-e", R_SESSION], **pipes) as session:
        for name, (call, target) in PEERS.items():
            own, peer, ratio = refits(MODELS[name][1], tables[name], call, session)
            label = f"{name}, {1000 * own:.1f} ms, against {call.partition('(')[0]}, {1000 * peer:.1f} ms"
            verdict(label, ratio, target, at_least=False)
    if "refits" in sys.argv:
        return
    print("Importing pccdsl and a first fit, against importing JAX, pandas, SymPy and Lark")
    for name, (_, text) in MODELS.items():
        seconds, ratio = first_fits(text, tables[name], "off")
        verdict(f"{name}, {seconds:.2f} s", ratio, 0.9 if name == "gamma" else 0.55, at_least=False)
        with tempfile.TemporaryDirectory() as cache:
            seconds, ratio = first_fits(text, tables[name], cache)
        verdict(f"{name} from the cache, {seconds:.2f} s", ratio, 0.35, at_least=False)


if __name__ == "__main__":
    first_fit(sys.argv[2]) if "--case" in sys.argv else main()
