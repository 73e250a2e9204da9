"""Writes graves_simulated.csv: a simulated grave list, with ages written as osteologists write them."""

import numpy as np
import pandas as pd

random, people = np.random.default_rng(4), 180
years = np.arange(0, 100, 0.01)
rows = []
for grave in range(1, people + 1):
    phase = "early" if grave <= 80 else "late"
    # Siler mortality, with a heavier adult part in the late phase.
    hazard = 0.2 * np.exp(-0.9 * years) + 0.008 + (0.002 if phase == "early" else 0.005) * np.exp(0.055 * years)
    age = years[min(np.searchsorted(np.cumsum(hazard) * 0.01, random.exponential()), len(years) - 1)]
    if random.uniform() < 0.03:
        entry = "n.d."
    elif age < 14 and random.uniform() < 0.3:
        entry = "inf_I" if age < 7 else "inf_II"
    elif age < 14:
        entry = next(
            text for limit, text in {1: "0-1", 3: "1-3", 5: "4+/-1", 9: "5-9", 14: "9-14"}.items() if age < limit
        )
    elif age < 20:
        entry = "juv"
    elif age >= 60:
        entry = ">60"
    else:
        width = random.choice([10, 20], p=[0.7, 0.3])
        entry = f"{age // width * width:.0f}-{(age // width + 1) * width:.0f}"
    rows.append({"grave": grave, "phase": phase, "age": entry})
pd.DataFrame(rows).to_csv("graves_simulated.csv", index=False, lineterminator="\n")
