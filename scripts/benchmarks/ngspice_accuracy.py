"""The ngspice example's predicted quantiles at three new points, beside 2,000 fresh runs."""

import tempfile
from pathlib import Path

import numpy as np

import campaign

LEVELS = [0.05, 0.5, 0.95]
POINTS = "r,c,tolerance\n3000,1.5e-9,0.05\n6500,2.5e-9,0.1\n15000,3.5e-9,0.18\n"

with tempfile.TemporaryDirectory() as scratch:
    file = campaign.init(scratch, "ngspice")
    emulator = campaign.run(file, progress=False).emulator("gain")
    Path(scratch, "points.csv").write_text(POINTS)
    fresh = file.with_name("fresh.toml")
    design = '[design]\nfile = "points.csv"\nreplicates = 2000\nseed = 1\n'
    fresh.write_text(file.read_text().partition("[design]")[0] + design)
    study = campaign.run(fresh, fit=False, progress=False)
    predicted = emulator.predict(study.inputs).ppf(LEVELS)
    observed = np.quantile(study.samples("gain"), LEVELS, axis=1).T
    for point, ours, truth in zip(POINTS.split()[1:], predicted, observed, strict=True):
        print(f"r, c, tolerance = {point}: predicted {ours.round(4)}, fresh {truth.round(4)}")
