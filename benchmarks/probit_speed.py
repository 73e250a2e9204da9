"""The mixed probit on simulated data: sampling with two ordinal responses, and factor models of many traits.

Usage: python benchmarks/probit_speed.py [NAME ...], with names from COMPARISONS. Each case is a fresh process with no
compiled code on disk.
"""

import json
import sys
import tempfile
import time
import warnings
from pathlib import Path

import numpy as np
import pandas as pd
from timing import in_fresh_process, report_case, timed, verdict

import pccdsl

PEOPLE = 1710


def traits(count, rows, factors):
    """Traits of four stages that advance with x. The factors explain 30% to 70% of each, and a tenth is missing."""
    random = np.random.default_rng(1)
    loadings = random.normal(size=(count, factors)) * 0.5 + np.eye(1, factors)
    loadings *= np.sqrt(random.uniform(0.3, 0.7, count) / (loadings**2).sum(axis=1))[:, None]
    noise = random.normal(size=(rows, count)) * np.sqrt(1 - (loadings**2).sum(axis=1))
    x = random.normal(size=rows)
    latent = np.outer(x, random.uniform(0.5, 1.2, count)) + random.normal(size=(rows, factors)) @ loadings.T + noise
    data = pd.DataFrame(np.searchsorted([-1, 0, 1], latent)).add_prefix("y")
    model = f"ordinal({' '.join(data)}, params(b: x, nocons) mean({{b}}))"
    return model, data.mask(random.uniform(size=data.shape) < 0.1 * (count > 2)).assign(x=x)


def with_cpu_time(work):
    start = time.process_time()
    seconds, result = timed(work)
    return {"seconds": seconds, "cpu": time.process_time() - start}, result


def sampled(quadrature, steps):
    """With `careful`, every rectangle takes the quadrature that is otherwise kept for the difficult ones."""
    if quadrature == "careful":
        from pccdsl._families.probit.exported import rectangle

        rectangle.log_rectangles = rectangle.log_rectangle
    warnings.simplefilter("ignore", pccdsl.Caution)
    model, data = traits(2, 200, 1)
    fit, half = pccdsl.compile(f"{model} corr(full)").fit(data), int(steps) // 2
    times, posterior = with_cpu_time(lambda: fit.sample(draws=half, warmup=half))
    report_case(**times, loglik=fit.llf, rho=float(posterior.draws["rho:y0,y1"].mean()))


def integration_error(fit):
    with tempfile.TemporaryDirectory() as folder:
        fit.save(path := Path(folder) / "fit.json")
        return json.loads(path.read_text())["integration"]["loglik_error"]


def fitted(count, factors, over="factors"):
    """Over `stages`, the choice of the integral is overruled."""
    if over == "stages":
        from pccdsl._families.probit import likelihood

        likelihood.is_better_over_factors = lambda *_: False
    model, data = traits(int(count), PEOPLE, int(factors))
    times, fit = with_cpu_time(lambda: pccdsl.compile(f"{model} corr(factor({factors}))").fit(data))
    report_case(**times, loglik=fit.llf, error=integration_error(fit), converged=fit.converged)


def case(label, *arguments):
    result = in_fresh_process(__file__, *arguments)
    figures = ", ".join(f"{name} {result[name]:.4f}" for name in ("loglik", "error", "rho") if name in result)
    print(
        f"  {label}: {result['seconds']:.1f} s, CPU {result['cpu']:.1f} s, peak {result['peak_mb']:.0f} MB, {figures}",
        flush=True,
    )
    if not result.get("converged", True):
        raise SystemExit("the fit did not converge")
    return result


def two_ordinal_responses():
    """Four chains on 200 rows. Most of the time is compiling, however many steps follow."""
    careful = case("250 steps, careful quadrature for every row", "sampled", "careful", 250)
    quick = case("250 steps", "sampled", "quick", 250)
    print(f"  careful / as it is, with compiling: {careful['seconds'] / quick['seconds']:.1f}")
    verdict("seconds for 250 steps", quick["seconds"], 6, at_least=False)


def many_traits():
    few, many = (case(f"{count} traits, 2 factors", "fitted", count, 2) for count in (15, 75))
    verdict("75 traits / 15", many["seconds"] / few["seconds"], 10, at_least=False)
    before = case("15 traits, integrated over the stages", "fitted", 15, 2, "stages")
    print(f"  over the stages / over the factors: {before['seconds'] / few['seconds']:.1f}")
    gap = abs(before["loglik"] - few["loglik"]) / np.hypot(before["error"], few["error"])
    verdict("difference of their log-likelihoods, in integration errors", gap, 3, at_least=False)


COMPARISONS = [two_ordinal_responses, many_traits]

if __name__ == "__main__":
    if sys.argv[1:2] == ["--case"]:
        {each.__name__: each for each in (sampled, fitted)}[sys.argv[2]](*sys.argv[3:])
    else:
        for comparison in COMPARISONS:
            if comparison.__name__ in sys.argv or len(sys.argv) == 1:
                print(comparison.__name__, flush=True)
                comparison()
