"""A simulation study as one compiled call: how often do 1,000 ordered logits cover the true slope?"""

import jax
import jax.numpy as jnp
import numpy as np

import pccdsl

# Only the covariate matters here. The outcomes are replaced by simulated ones.
design = {"dose": np.linspace(-2, 2, 120), "y": [1, 2, 3] * 40}
like = pccdsl.compile("pccfit dose, outcome(y) ologit").bind(design)
truth = {"kappa1:_cons": -0.7, "kappa2:_cons": 0.7, "beta:dose": 0.8}
slope = like.free_names.index("beta:dose")


def one_study(key):
    batch = like.simulate(key, truth)
    gradient = jax.grad(lambda u: like.loglik(like.constrain(u), batch))

    def newton(u, _):
        covariance = jnp.linalg.inv(-jax.jacfwd(gradient)(u))
        return u + covariance @ gradient(u), jnp.sqrt(covariance[slope, slope])

    u, errors = jax.lax.scan(newton, like.unconstrain(truth), length=8)
    return u[slope], errors[-1]


with jax.enable_x64(True):
    estimates, errors = map(np.array, jax.jit(jax.vmap(one_study))(jax.random.split(jax.random.key(0), 1000)))
print(f"Mean slope {estimates.mean():.2f}, coverage {np.mean(abs(estimates - 0.8) < 1.96 * errors):.0%}")
