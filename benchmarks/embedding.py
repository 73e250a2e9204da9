"""The likelihood in other people's JAX code, beside the same written by hand. All data are simulated.

Usage: python benchmarks/embedding.py. The two sides take turns, and each figure is the median of the turns' ratios.
"""

import statistics
import subprocess
import sys
import time

import jax
import jax.numpy as jnp
import numpy as np

import pccdsl

jax.config.update("jax_enable_x64", True)
NAMES = [f"x{j}" for j in range(10)]
STEPS, TURNS = 1000, 7


def ordered_logit(theta, x, y):
    cuts = jnp.concatenate([jnp.array([-50.0]), theta[:4], jnp.array([50.0])])
    predictor = x @ theta[4:]
    return jnp.log(jax.nn.sigmoid(cuts[y] - predictor) - jax.nn.sigmoid(cuts[y - 1] - predictor)).sum()


def logit(theta, x, y):
    return jax.nn.log_sigmoid((2 * (y > 3) - 1) * (x @ theta[:10] + theta[10])).sum()


def poisson(theta, x, y):
    return jax.scipy.stats.poisson.logpmf(y, jnp.exp(x @ theta[:10] + theta[10])).sum()


MODELS = {
    ordered_logit: f"pccfit {' '.join(NAMES)}, outcome(y) ologit",
    logit: f"pccfit {' '.join(NAMES)}, outcome(high) logit",
    poisson: f"outcome(y) params(b: {' '.join(NAMES)}) mass(poissonp(exp({{b}}), {{y}}))",
}


def steps_on(rows, by_hand):
    """Return the seconds of a step of gradient ascent on 64 rows, for each side in each turn."""
    random = np.random.default_rng(0)
    x = random.normal(size=(rows, 10))
    y = 1 + np.searchsorted([-1.5, -0.5, 0.5, 1.5], 0.2 * x.sum(axis=1) + random.logistic(size=rows))
    like = pccdsl.compile(MODELS[by_hand]).bind({**dict(zip(NAMES, x.T, strict=True)), "y": y, "high": y > 3})
    sides = [
        (lambda theta, table, chosen: like.loglik(theta, table[chosen]), like.encode()),
        (lambda theta, table, chosen: by_hand(theta, table[0][chosen], table[1][chosen]), jax.device_put((x, y))),
    ]
    steps = [jax.jit(lambda theta, *rest, own=own: theta + 1e-3 * jax.grad(own)(theta, *rest)) for own, _ in sides]
    batches, seconds, ends = list(jnp.asarray(random.integers(0, rows, (STEPS, 64)))), [[], []], [None, None]
    for _ in range(TURNS + 1):
        for side, (step, (_, table)) in enumerate(zip(steps, sides, strict=True)):
            theta, begun = jnp.asarray(like.start), time.perf_counter()
            for chosen in batches:
                theta = step(theta, table, chosen)
            ends[side] = np.array(theta)
            seconds[side].append((time.perf_counter() - begun) / STEPS)
    np.testing.assert_allclose(*ends, atol=1e-8)
    return np.array(seconds)[:, 1:]


def runge_kutta(rate, limit, day):
    """Logistic growth from a size of 1, in 100 steps."""

    def slope(size):
        return rate * size * (1 - size / limit) * day / 100

    def step(size, _):
        first = slope(size)
        second = slope(size + first / 2)
        third = slope(size + second / 2)
        return size + (first + 2 * second + 2 * third + slope(size + third)) / 6, None

    return jax.lax.scan(step, jnp.ones_like(rate), length=100)[0]


def first_call(side):
    day = np.linspace(0.5, 12, 120)
    size = 10 / (1 + 9 * np.exp(-0.6 * day)) + np.random.default_rng(0).normal(0, 0.3, 120)

    def loglik(theta):
        means = jax.vmap(runge_kutta, (None, None, 0))(theta[0], theta[1], day)
        return jax.scipy.stats.norm.logpdf(size, means, theta[2]).sum()

    import pccdsl._api.fit

    jnp.zeros(1).block_until_ready()
    text = "params(r:, positive | m:, positive | s:, positive) loglik(lnnormalden(size, f({r}, {m}, day), {s}))"
    begun = time.perf_counter()
    if side == "fit":
        assert not pccdsl.compile(text, {"f": runge_kutta}).fit({"day": day, "size": size}).diagnostics
    else:
        hessian = jax.hessian(loglik)
        (jax.jit(hessian) if side == "jit" else hessian)(jnp.array([0.6, 10, 0.3])).block_until_ready()
    print(time.perf_counter() - begun)


def verdict(ratio, most):
    return f"{ratio:.2f} times (target ≤ {most}: {'met' if ratio <= most else 'MISSED'})"


if __name__ == "__main__" and sys.argv[1:]:
    first_call(sys.argv[1])
elif __name__ == "__main__":
    for by_hand in MODELS:
        for rows in (3000, 300_000):
            own, peer = steps_on(rows, by_hand)
            said = f"{1e6 * np.median(own):.0f} µs against {1e6 * np.median(peer):.0f} µs"
            print(f"{by_hand.__name__}, 64 of {rows:,} rows: {said}, {verdict(np.median(own / peer), 1.5)}", flush=True)
    turns = [
        [float(subprocess.check_output([sys.executable, __file__, side])) for side in ("fit", "plain", "jit")]
        for _ in range(3)
    ]
    for place, peer in ((1, "jax.hessian"), (2, "jax.hessian under jit")):
        said = f"{np.median(turns, axis=0)[0]:.1f} s against {np.median(turns, axis=0)[place]:.1f} s"
        ratio = statistics.median(turn[0] / turn[place] for turn in turns)
        print(f"A first fit through Runge–Kutta steps, and a first {peer}: {said}, {verdict(ratio, 3)}")
