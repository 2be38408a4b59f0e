"""A campaign that is awkward to show: it has long names, and one output of each kind."""

import numpy as np
import pandas as pd

import campaign

LONG = "temperature of the coolant at the inlet of the second stage [K]"
CHOICES = [f"austenitic stainless steel, cold rolled, grade {grade}" for grade in (304, 316)]


def mixed_campaign(parent):
    rng = np.random.default_rng(0)
    x, heat, steel = np.repeat([np.linspace(0, 1, 24), rng.random(24), np.arange(24) % 2], 60, 1)
    inputs = {"x": x, LONG: 300 + 50 * heat, "steel": np.take(CHOICES, steel.astype(int))}
    outputs = {
        "noisy": 3 * x + rng.normal(size=x.size),
        "rough": np.repeat(rng.normal(0, 5, 24), 60) + rng.normal(size=x.size),
        "exact": x**2 + heat,
        "fixed": 7.5,
        "count": rng.poisson(0.5 + x),
    }
    pd.DataFrame(inputs | outputs).to_csv(parent / "runs.csv", index=False)
    folder = campaign.import_runs(parent / "runs.csv", list(outputs), parent / "mixed").folder
    campaign.open(folder).fit(workers=1)
    return folder
