"""A fit does not depend on the caller's settings of JAX, and leaves those of BLAS as they were."""

import subprocess
import sys

SCRIPT = """
import warnings
from concurrent.futures import ThreadPoolExecutor
import jax, numpy as np, scipy.linalg, threadpoolctl
import pccdsl

warnings.simplefilter("error", pccdsl.Caution)
for name, value in dict(
    disable_jit=True, transfer_guard="disallow", debug_nans=True, numpy_rank_promotion="raise",
    numpy_dtype_promotion="strict",
).items():
    jax.config.update(f"jax_{name}", value)
threadpoolctl.threadpool_limits(2, "blas")
data = {"x": [0] * 4 + [1] * 4, "y": [0, 0, 1, 1, 0, 1, 1, 1]}
texts = ["logit", "odist(F(#))", "probit params(beta:, prior(normal(0, 9))) penalised", "mlogit"]

def effect(text):
    fit = pccdsl.compile(f"pccfit x, outcome(y) {text}", {"F": jax.nn.sigmoid}).fit(data)
    assert np.isfinite(fit.margins().se).all() and np.isfinite(fit.predict(expr="{prob(2)}").se).all()
    return round(fit.contrast("x").est.iloc[-1], 2)

with ThreadPoolExecutor(4) as pool:
    print(*pool.map(effect, texts))
print({each["num_threads"] for each in threadpoolctl.threadpool_info() if each["user_api"] == "blas"})
"""


def test_first_fits_in_four_threads_under_unusual_settings():
    finished = subprocess.run([sys.executable, "-c", SCRIPT], capture_output=True, text=True, check=False)
    assert finished.stdout.splitlines() == ["0.25 0.25 0.25 0.25", "{2}"], finished.stderr
