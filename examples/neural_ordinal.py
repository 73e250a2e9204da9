"""A neural network as the predictor of a coarsened ordinal outcome, trained in minibatches. The data are simulated."""

import jax
import jax.numpy as jnp
import numpy as np
import optax

import pccdsl

random = np.random.default_rng(0)
features = random.normal(size=(6000, 2))
truth = 2 * np.sin(2 * features[:, 0]) + features[:, 0] * features[:, 1]
grade = 1 + np.searchsorted([-1.5, 0, 1.5], truth + random.logistic(size=6000))
# A third of the grades are known only as low or high.
seen = np.where(random.uniform(size=6000) < 1 / 3, np.where(grade < 3, "1-2", "3-4"), grade.astype(str))

# The network is added to beta, beside a linear term.
like = pccdsl.compile("pccfit x, numcat(4) outcome(grade) ologit").bind({"x": features[:, 1], "grade": seen})
optimiser = optax.adam(optax.cosine_decay_schedule(0.03, 3000))


def network(weights, inputs):
    return jnp.tanh(inputs @ weights["first"] + weights["bias"]) @ weights["second"]


def loss(weights, batch):
    offsets = {"beta": network(weights, jnp.asarray(features)[batch.index])}
    return -like.loglik(like.constrain(weights["u"]), batch, offsets) / len(batch)


@jax.jit
def step(weights, state, rows, chosen):
    updates, state = optimiser.update(jax.grad(loss)(weights, rows[chosen]), state)
    return optax.apply_updates(weights, updates), state


with jax.enable_x64(True):
    rows = like.encode()
    weights = {"first": random.normal(size=(2, 32)), "bias": random.normal(size=32), "second": np.zeros(32)}
    weights["u"] = like.unconstrain(like.start)
    state = optimiser.init(weights)
    for chosen in random.integers(0, 5000, (3000, 64)):
        weights, state = step(weights, state, rows, chosen)
    held_out = rows[5000:]
    best = -like.loglik([-1.5, 0, 1.5, 0], held_out, {"beta": truth[5000:]}) / 1000
    print(f"Loss on new rows: {loss(weights, held_out):.2f}. With the true predictor: {best:.2f}.")
