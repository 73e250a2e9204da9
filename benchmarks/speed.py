"""Hand-written models beside other programs, on the same simulated data in one run.

Usage: python benchmarks/speed.py [NAME ...], with names from COMPARISONS. Every timing is taken in a fresh process,
after imports, with the disk cache off unless it says otherwise. Peak memory is read from Linux's /proc.
"""

import importlib.util
import os
import shutil
import statistics
import subprocess
import sys
import tempfile
import warnings
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import numpy as np
import pandas as pd
import threadpoolctl
from timing import COVARIATES, ORDERED, in_fresh_process, ordered_data, report_case, timed, verdict

MULTINOMIAL = "params(a 2/{K}: x1-x10) expr({cond({k}==1, 1, exp({a[{k}]}))})"
SPLINE = "params(b 1/4:%s) expr(exp({cubicspline(1.5 3.5 5.5 7.5 9.5, b, 10*{k}/{K})}))"
FROM_FILE = "pccfit x1-x10, numcat(10) outcome(y) ologit"
WEIBULL = {"named": "weibull({a}, exp({b}), {y})", "written": "1 - exp(-({y}/exp({b}))^{a})"}
EXAMPLES = Path(__file__).parent.parent / "examples"


def ours(model, rows, categories=10, coarsened=0, calls=3):
    import pccdsl
    import pccdsl._api.fitting

    data = ordered_data(int(rows), int(categories))
    if int(coarsened):
        # A run of two to four categories around the true one, wrapping from the last to the first.
        random = np.random.default_rng(2)
        width = random.integers(2, 5, len(data))
        runs = [
            "|".join(str((first + step) % 10 + 1) for step in range(size)) for size in (2, 3, 4) for first in range(10)
        ]
        data["y"] = pd.Categorical.from_codes(10 * (width - 2) + (data.y - 1 - random.integers(0, width)) % 10, runs)
    splines = {"spline": SPLINE % "", "spline with x": SPLINE % " x1"}
    text = {"ordered": ORDERED, "multinomial": MULTINOMIAL, "logit": "covariates(x1-x10) logit", **splines}[model]

    def work():
        fit = pccdsl.compile(f"numcat({categories}) outcome(y) {text}").fit(data)
        assert fit.converged and fit.bse.notna().all()
        return fit.llf

    runs = [timed(work) for _ in range(int(calls))]
    again = min(seconds for seconds, _ in runs[1:] or runs)
    report_case(first=runs[0][0], again=again, loglik=runs[0][1], data_mb=data.memory_usage().sum() / 2**20)


def from_file(path, reader, delimiter, decimal):
    import pccdsl
    import pccdsl._api.fitting

    def work():
        data = pd.read_csv(path, sep=delimiter, decimal=decimal) if reader == "pandas" else path
        return pccdsl.compile(FROM_FILE).fit(data).llf

    runs = [timed(work) for _ in range(2)]
    report_case(first=runs[0][0], again=runs[1][0], loglik=runs[0][1])


def statsmodels(model, rows):
    import statsmodels.api as sm
    from statsmodels.miscmodels.ordinal_model import OrderedModel

    data = ordered_data(int(rows))

    def work():
        if model == "ordered":
            fit = OrderedModel(data.y, data[COVARIATES], distr="logit").fit(method="bfgs", maxiter=1000, disp=0)
        else:
            fit = sm.MNLogit(data.y, data[COVARIATES].assign(one=1.0)).fit(disp=0)
        return fit.llf, fit.bse

    runs = [timed(work) for _ in range(1 if model == "ordered" else 2)]
    report_case(first=runs[0][0], again=runs[-1][0], loglik=runs[0][1][0])


def glum():
    from glum import GeneralizedLinearRegressor

    data = ordered_data(10**6, 2)

    def work():
        x, y = data[COVARIATES].to_numpy(), data.y.to_numpy() - 1
        fit = GeneralizedLinearRegressor(family="binomial", alpha=0).fit(x, y)
        return fit, fit.std_errors(x, y, robust=False)

    runs = [timed(work) for _ in range(3)]
    chances = runs[0][1][0].predict(data[COVARIATES].to_numpy())
    loglik = np.log(np.where(data.y == 2, chances, 1 - chances)).sum()
    report_case(first=runs[0][0], again=min(runs[1][0], runs[2][0]), loglik=loglik)


def one_product():
    """Time X′WX for the logit's table, in chunks that fit the cache, on two threads."""
    x = np.vstack([ordered_data(10**6, 2)[COVARIATES].to_numpy().T, np.ones(10**6)])
    weights, spans = np.full(10**6, 0.2), [slice(start, start + 8192) for start in range(0, 10**6, 8192)]

    def product(some):
        return sum(x[:, span] * weights[span] @ x[:, span].T for span in some)

    with ThreadPoolExecutor(2) as pool, threadpoolctl.threadpool_limits(1):
        return min(timed(lambda: sum(pool.map(product, [spans[::2], spans[1::2]])))[0] for _ in range(5))


def by_hand(rows):
    """Newton's method in JAX for this one model, with the Hessian assembled by linear predictor."""
    import jax
    import jax.numpy as jnp

    jax.config.update("jax_enable_x64", True)
    data = ordered_data(int(rows))

    @jax.jit
    def newton(theta, x, y):
        cuts, eta = jnp.concatenate([jnp.array([-1e3]), theta[:9], jnp.array([1e3])]), x @ theta[9:]
        high, low = jax.nn.sigmoid(cuts[y] - eta), jax.nn.sigmoid(cuts[y - 1] - eta)
        p = high - low
        up, down = high * (1 - high) / p, low * (1 - low) / p
        a, b = (jnp.hstack([jax.nn.one_hot(y - shift, 9), -x]) for shift in (1, 2))
        scores = up[:, None] * a - down[:, None] * b
        hessian = a.T * (up * (1 - 2 * high)) @ a - b.T * (down * (1 - 2 * low)) @ b - scores.T @ scores
        step = jnp.linalg.solve(-hessian, scores.sum(0))
        return theta + step, step @ scores.sum(0), jnp.log(p).sum(), jnp.sqrt(jnp.diag(jnp.linalg.inv(-hessian)))

    def work():
        x, y = jnp.asarray(data[COVARIATES].to_numpy()), jnp.asarray(data.y.to_numpy())
        shares = np.cumsum(np.bincount(data.y)[1:-1]) / len(data)
        theta, decrement = np.concatenate([np.log(shares / (1 - shares)), np.zeros(10)]), 1
        while decrement > 1e-6:
            theta, decrement, loglik, _ = newton(theta, x, y)
        return float(loglik)

    runs = [timed(work) for _ in range(3)]
    report_case(first=runs[0][0], again=min(runs[1][0], runs[2][0]), loglik=runs[0][1])


def bootstrap():
    import pccdsl
    import pccdsl._api.fitting

    data = EXAMPLES / "cemetery_simulated.csv"
    first, _ = timed(lambda: pccdsl.compile("numcat(10) " + SPLINE % "").fit(data))
    with warnings.catch_warnings(action="error"):
        draws, _ = timed(lambda: pccdsl.compile("numcat(10) " + SPLINE % "").fit(data, vce="bootstrap, reps(1000)"))
    report_case(first=first, draws=draws)


def grouped_data():
    random, data = np.random.default_rng(3), ordered_data(20_000)[["x1", "x2"]].assign(group=np.arange(20_000) // 20)
    latent = data.x1 - 0.5 * data.x2 + random.normal(size=1000)[data.group] + random.logistic(size=len(data))
    return data.assign(y=1 + np.searchsorted([-2, -0.5, 0.5, 2], latent))


def grouped():
    import pccdsl
    import pccdsl._api.fitting

    data, text = grouped_data(), ORDERED.replace("x1-x10", "x1 x2").replace("{xb}", "{xb} - {u}")
    runs = [
        timed(lambda: pccdsl.compile(f"numcat(5) outcome(y) random(u: group) intpoints(10) {text}").fit(data))
        for _ in range(2)
    ]
    report_case(first=runs[0][0], again=runs[1][0], loglik=runs[0][1].llf)


def durations():
    """A third are censored."""
    random, data = np.random.default_rng(4), ordered_data(10**6)[COVARIATES]
    time = np.exp(5 + data @ np.linspace(-0.5, 0.5, 10)) * random.weibull(1.5, len(data))
    limit = random.exponential(350, len(data))
    return data.assign(time=np.minimum(time, limit), died=1.0 * (time <= limit))


def survival(formula, path=None):
    import pccdsl
    import pccdsl._api.fitting

    data = path or durations()
    text = f"outcome(time) censored(right: died == 0) params(a:, positive | b: x1-x10) cdf({WEIBULL[formula]})"
    runs = [timed(lambda: pccdsl.compile(text).fit(data)) for _ in range(2)]
    assert runs[0][1].converged and runs[0][1].bse.notna().all()
    report_case(first=runs[0][0], again=runs[1][0], loglik=runs[0][1].llf)


def has_r(package):
    command = ["Rscript", "-e", f"library({package})"]
    if not shutil.which("Rscript") or subprocess.run(command, capture_output=True).returncode:
        print(f"  R's {package} is not installed, so it is skipped (Debian: r-cran-{package})")
        return False
    return True


def in_r(package, call, data, covariance="vcov(fit)"):
    """None where R or the package is absent."""
    if not has_r(package):
        return None
    with tempfile.TemporaryDirectory() as folder:
        data.to_numpy(float).T.tofile(Path(folder) / "data")
        program = f"""library({package})
        d <- as.data.frame(matrix(readBin("data", "double", {data.size}), {len(data)}))
        names(d) <- c({", ".join(map(repr, data.columns))})
        for (name in intersect(c("y", "group"), names(d))) d[[name]] <- factor(d[[name]])
        seconds <- system.time({{ fit <- {call}; errors <- sqrt(diag({covariance})) }})[["elapsed"]]
        peak <- gsub("[^0-9]", "", grep("VmHWM", readLines("/proc/self/status"), value = TRUE))
        cat(seconds, format(as.numeric(logLik(fit)), digits = 15), peak)"""
        (Path(folder) / "fit.R").write_text(program)
        done = subprocess.run(["Rscript", "fit.R"], capture_output=True, text=True, check=True, cwd=folder)
    seconds, loglik, peak = map(float, done.stdout.split()[-3:])
    return {"first": seconds, "again": seconds, "loglik": loglik, "peak_mb": peak / 1024}


def has_module(name):
    if importlib.util.find_spec(name) is None:
        print(f"  {name} is not installed, so it is skipped (pip install {name})")
        return False
    return True


def case(*arguments):
    return in_fresh_process(__file__, *arguments)


def show(**runs):
    for name, run in runs.items():
        if run is not None:
            print(
                f"  {name:<14} first {run['first']:7.2f} s   again {run['again']:7.2f} s   peak "
                f"{run['peak_mb']:6.0f} MB   loglik {run['loglik']:.4f}"
            )


def agree(reference, *peers):
    for peer in filter(None, peers):
        assert abs(peer["loglik"] - reference["loglik"]) < 1e-7 * abs(reference["loglik"]), "the log-likelihoods differ"


def ordered_against_statsmodels():
    own, peer = case("ours", "ordered", 100_000), case("statsmodels", "ordered", 100_000)
    show(pccdsl=own, OrderedModel=peer)
    agree(own, peer)
    verdict("OrderedModel / second call", peer["again"] / own["again"], 10, True)


def logit_on_a_million_rows():
    if not has_module("glum"):
        return
    rounds = [(case("ours", "logit", 10**6, 2), case("glum")) for _ in range(3)]
    own, peer = (sorted(runs, key=lambda run: run["again"])[1] for runs in zip(*rounds, strict=True))
    show(pccdsl=own, glum=peer)
    agree(own, peer)
    verdict("glum / second call", peer["again"] / own["again"], 2.5, True)
    print(f"  the floor, one X′WX for each of three passes over the rows: {3 * one_product():.3f} s")


def ordered_on_a_million_rows():
    own, coarse, hand = case("ours", "ordered", 10**6), case("ours", "ordered", 10**6, 10, 1), case("by_hand", 10**6)
    clm = in_r("ordinal", "clm(y ~ ., data = d)", ordered_data(10**6))
    show(pccdsl=own, coarsened=coarse, JAX=hand, clm=clm)
    agree(own, hand, clm)
    if clm:
        verdict("clm / first call", clm["first"] / own["first"], 15, True)
        verdict("clm / second call", clm["first"] / own["again"], 35, True)
    verdict("second call / hand-written JAX", own["again"] / hand["again"], 1.5, False)
    verdict("first call / hand-written JAX", own["first"] / hand["first"], 1.5, False)
    verdict("two to four categories / exactly observed", coarse["again"] / own["again"], 2, False)


def million_row_file():
    with tempfile.TemporaryDirectory() as folder:
        path, data = Path(folder) / "big.csv", ordered_data(10**6)
        for delimiter, decimal, target in ((";", ",", 2), (",", ".", 1.5)):
            data.to_csv(path, index=False, float_format="%.6f", sep=delimiter, decimal=decimal)
            rounds = [
                [case("from_file", path, reader, delimiter, decimal) for reader in ("own", "pandas")] for _ in range(3)
            ]
            own, peer = (sorted(runs, key=lambda run: run["first"])[1] for runs in zip(*rounds, strict=True))
            print(f"  {path.stat().st_size / 1e6:.0f} MB with '{delimiter}' and '{decimal}'")
            show(pccdsl=own, read_csv=peer)
            agree(own, peer)
            for key, name in (("first", "first call"), ("again", "second call"), ("peak_mb", "peak memory")):
                verdict(f"{name} / read_csv and our fit", own[key] / peer[key], target, False)
        whole, _ = timed(
            lambda: subprocess.run(
                [sys.executable, "-m", "pccdsl", "--no-cache", "fit", FROM_FILE, path], capture_output=True, check=True
            )
        )
        print(f"  the whole command: {whole:.1f} s")
        if has_r("ordinal"):
            program = 'd <- read.csv("big.csv"); d$y <- factor(d$y); print(summary(ordinal::clm(y ~ ., data = d)))'
            peer_seconds, _ = timed(
                lambda: subprocess.run(["Rscript", "-e", program], capture_output=True, check=True, cwd=folder)
            )
            verdict(f"R's read.csv and clm ({peer_seconds:.1f} s) / the whole command", peer_seconds / whole, 1, True)


def multinomial():
    own, peer = case("ours", "multinomial", 100_000), case("statsmodels", "multinomial", 100_000)
    nnet = in_r(
        "nnet", "multinom(y ~ ., d, Hess = TRUE, trace = FALSE, maxit = 1000, reltol = 1e-12)", ordered_data(100_000)
    )
    show(pccdsl=own, MNLogit=peer, multinom=nnet)
    agree(own, peer, nnet)
    verdict("MNLogit / second call", peer["again"] / own["again"], 4, True)


def random_effect():
    own, clmm = case("grouped"), in_r("ordinal", "clmm(y ~ x1 + x2 + (1 | group), data = d, nAGQ = 10)", grouped_data())
    show(pccdsl=own, clmm=clmm)
    agree(own, clmm)
    if clmm:
        verdict("clmm / first call", clmm["first"] / own["first"], 5, True)


def censored_weibull():
    rounds = [[case("survival", formula) for formula in WEIBULL] for _ in range(3)]
    named, written = (sorted(runs, key=lambda run: run["first"])[1] for runs in zip(*rounds, strict=True))
    survreg = in_r("survival", "survreg(Surv(time, died) ~ ., data = d)", durations())
    with tempfile.TemporaryDirectory() as folder:
        durations().to_csv(path := Path(folder) / "big.csv", index=False, float_format="%.8g")
        from_text = case("survival", "named", path)
    show(weibull=named, by_hand=written, from_a_file=from_text, survreg=survreg)
    agree(named, written, from_text, survreg)
    if survreg:
        for name, own in (("weibull()", named), ("by hand", written)):
            verdict(f"survreg / first call, {name}", survreg["first"] / own["first"], 6, True)
            verdict(f"survreg / second call, {name}", survreg["first"] / own["again"], 6, True)


def many_categories():
    for model in ("ordered", "spline", "spline with x"):
        runs = [[case("ours", model, 5000, categories, 0, 1)["first"] for categories in (10, 200)] for _ in range(3)]
        few, many = map(statistics.median, zip(*runs, strict=True))
        verdict(f"{model}, first fit, K = 200 ({many:.2f} s) / K = 10 ({few:.2f} s)", many / few, 2, False)


def ten_million_rows():
    small, large = case("ours", "ordered", 10**6, 10, 0, 2), case("ours", "ordered", 10**7, 10, 0, 2)
    show(million=small, ten_million=large)
    verdict("time, second call", large["again"] / small["again"], 12, False)
    verdict(
        f"peak memory / (3 × {large['data_mb']:.0f} MB + 1 GB)",
        large["peak_mb"] / (3 * large["data_mb"] + 1024),
        1,
        False,
    )


def whole_process():
    with tempfile.TemporaryDirectory() as cache:
        fit = ["-m", "pccdsl", "fit", EXAMPLES / "diagnostic.pcc", EXAMPLES / "diagnostic.csv"]
        commands = {
            "imports": (["-c", "import jax, pandas, sympy, lark"], cache),
            "fit": (fit, cache),
            "fit, no cache": (fit, "off"),
            "help": (["-m", "pccdsl", "--help"], cache),
        }

        def seconds(arguments, place):
            return timed(
                lambda: subprocess.run(
                    [sys.executable, *arguments],
                    capture_output=True,
                    check=True,
                    env=os.environ | {"PCCDSL_CACHE": place},
                )
            )[0]

        rounds = [{name: seconds(*command) for name, command in commands.items()} for _ in range(6)][1:]
    median = {name: statistics.median(each[name] for each in rounds) for name in commands}
    print("  " + "   ".join(f"{name} {value:.2f} s" for name, value in median.items()))
    verdict("fit / imports", median["fit"] / median["imports"], 1.6, False)
    verdict("help / imports", median["help"] / median["imports"], 0.2, False)


def bootstrap_draws():
    runs = [case("bootstrap") for _ in range(3)]
    first, draws = (statistics.median(run[key] for run in runs) for key in ("first", "draws"))
    verdict(f"1,000 draws ({draws:.2f} s) / first fit ({first:.2f} s)", draws / first, 3, False)


COMPARISONS = [
    ordered_against_statsmodels,
    logit_on_a_million_rows,
    ordered_on_a_million_rows,
    million_row_file,
    multinomial,
    random_effect,
    censored_weibull,
    many_categories,
    ten_million_rows,
    whole_process,
    bootstrap_draws,
]

if __name__ == "__main__":
    if sys.argv[1:2] == ["--case"]:
        {each.__name__: each for each in (ours, from_file, statsmodels, glum, by_hand, bootstrap, grouped, survival)}[
            sys.argv[2]
        ](*sys.argv[3:])
    else:
        for comparison in COMPARISONS:
            if comparison.__name__ in sys.argv or len(sys.argv) == 1:
                print(comparison.__name__, flush=True)
                comparison()
