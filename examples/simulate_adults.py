"""Write adults_simulated.csv, a reference of known ages, and scored_simulated.csv, a cemetery without them."""

import numpy as np
import pandas as pd

random = np.random.default_rng(11)


def scored(ages):
    noise = 0.5 * random.normal(size=len(ages)) + np.sqrt(0.75) * random.normal(size=(3, len(ages)))
    stages = 1 + np.searchsorted(np.log([26, 34, 46, 62]), np.log(ages) + 0.22 * noise)
    return pd.DataFrame(dict(zip(("pubis", "auricular", "rib"), stages, strict=True)))


known = (20 + 75 * random.beta(1.2, 1.1, 300)).round()
scored(known).assign(age=known.astype(int)).to_csv("adults_simulated.csv", index=False)

# The Gompertz hazard is 0.01 at 20 and has the slope 0.05. For men it is 1.4 times as high.
sex = random.choice(["f", "m"], 200)
ages = 20 + np.log1p(random.exponential(size=200) * 0.05 / (0.01 * 1.4 ** (sex == "m"))) / 0.05
pd.DataFrame({"grave": np.arange(1, 201), "sex": sex}).join(scored(ages)).to_csv("scored_simulated.csv", index=False)
