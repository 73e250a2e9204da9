"""Writes gallery_simulated.csv, the simulated data for the models in the manual's gallery."""

import numpy as np
import pandas as pd
from scipy.special import expit

ROWS = 600
random = np.random.default_rng(10)
x, treated, clinic = random.normal(size=ROWS).round(2), random.integers(2, size=ROWS), np.arange(ROWS) // 20
latent = 0.8 * x + 0.6 * treated + 0.7 * random.normal(size=30)[clinic] + random.logistic(size=ROWS)
table = pd.DataFrame(
    {"x": x, "treated": treated, "clinic": clinic, "grade": 1 + np.searchsorted([-1, 0.3, 1.7], latent)}
)
table["visits"] = np.minimum(random.poisson(np.exp(0.8 + 0.3 * x)) * (random.uniform(size=ROWS) > 0.3), 6)
year = np.minimum(np.ceil(4 * np.exp(0.4 * treated) * random.weibull(1.5, ROWS)), 9)
table["first"] = year - (year > 1) * random.integers(2, size=ROWS)
table["last"] = np.where(table["first"] + 1 >= 9, np.nan, table["first"] + 1)
ill = random.uniform(size=ROWS) < expit(-0.5 + x)
for number, chances in enumerate([(0.1, 0.9), (0.2, 0.8), (0.05, 0.7)], 1):
    table[f"test{number}"] = 1 * (random.uniform(size=ROWS) < np.take(chances, ill.astype(int)))

entry = random.uniform(0, 2, ROWS).round(1)
scale = np.exp(1.5 + 0.4 * treated - 0.3 * x)
death, last_seen = scale * ((entry / scale) ** 1.5 + random.exponential(size=ROWS)) ** (1 / 1.5), entry + 6
table["entry"], table["exit"], table["died"] = entry, np.minimum(death, last_seen), 1 * (death <= last_seen)
table["spending"] = np.maximum(random.normal(10 + 20 * x + 15 * treated, 25), 0).round(2)
table["years"] = random.integers(1, 6, ROWS)
table["claims"] = random.poisson(table["years"] * np.exp(-0.5 + 0.4 * x) * random.gamma(2, 1 / 2, ROWS))
table["dose"], table["tested"] = random.choice([0, 0.5, 1, 2, 4, 8, 16], ROWS), random.integers(8, 13, ROWS)
table["killed"] = random.binomial(table["tested"], 0.1 + 0.9 * table["dose"] ** 2 / (table["dose"] ** 2 + 3**2))
modes, costs = np.array(["bus", "car", "train"]), random.uniform(1, 6, (3, ROWS)).round(1)
for mode, cost in zip(modes, costs, strict=True):
    table[f"cost_{mode}"] = cost
table["mode"] = modes[np.argmax([[0], [1], [0.5]] - 0.6 * costs + random.gumbel(size=(3, ROWS)), axis=0)]
table["length"] = np.where(
    random.uniform(size=ROWS) < 0.35, random.normal(20, 2, ROWS), random.normal(31, 3.5, ROWS)
).round(1)
table["speed"] = random.normal(200 * table["dose"] / (2.5 + table["dose"]), 10).round(1)
table["p_male"] = random.beta(0.4, 0.4, ROWS).round(2)
table["femur"] = random.normal(425 + 35 * (random.uniform(size=ROWS) < table["p_male"]), 20).round()

# From here on, each four rows are the visits to one site, or of one patient.
table["site"] = table["patient"] = group = np.arange(ROWS) // 4
table["visit"], table["forest"] = np.arange(ROWS) % 4, random.normal(size=ROWS // 4).round(2)[group]
is_occupied = random.uniform(size=ROWS // 4)[group] < expit(0.4 + table["forest"])
table["seen"] = 1 * (is_occupied & (random.uniform(size=ROWS) < expit(0.2 + 0.7 * x)))
frailty, table["drug"] = random.normal(size=ROWS // 4)[group], random.integers(2, size=ROWS // 4)[group]
months = random.exponential(size=ROWS // 4)[group] * np.exp(2.5 + 0.6 * table["drug"] - 0.8 * frailty)
table["months"], table["dead"] = np.minimum(months, 24).round(2) + 0.01, 1 * (months < 24)
marker = random.normal(5 + 0.3 * table["visit"] + frailty, 0.6).round(2)
table["marker"] = np.where(3 * table["visit"] <= months, marker, np.nan)
times = np.array([6 * np.exp(0.5 * treated) * random.weibull(1.5, ROWS), random.exponential(12, ROWS), 10 + 0 * x])
table["time"], table["cause"] = times.min(axis=0).round(3) + 0.001, np.array([1, 2, 0])[times.argmin(axis=0)]
table.to_csv("gallery_simulated.csv", index=False, float_format="%g", lineterminator="\n")
