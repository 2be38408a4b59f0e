"""The transient example's joint chance, beside fresh runs of ngspice.

python scripts/benchmarks/transient.py FOLDER [--runs 2000]
"""

import argparse
import re
from pathlib import Path

import numpy as np
from scipy.stats import binomtest

import campaign

AT = {"r": 7e3, "c": 3e-9, "tolerance": 0.15}
EACH = ("overshoot < 1.5", "settling < 100e-6")
BOTH = " and ".join(EACH)


def fresh_runs(example: Path, runs: int) -> campaign.Study:
    """The example's simulator at `AT` alone, with other seeds."""
    row = ",".join(map(str, AT.values()))
    example.with_name("fresh.csv").write_text(f"{','.join(AT)}\n{row}\n")
    design = f'[design]\nfile = "fresh.csv"\nreplicates = {runs}\nseed = 1\n'
    file = example.with_name("fresh.toml")
    file.write_text(re.sub(r"(?s)\[design\].*", design, example.read_text()))
    return campaign.run(file, fit=False, progress=False)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("folder", type=Path, help="where to run; runs that are there are kept")
    parser.add_argument("--runs", type=int, default=2000)
    arguments = parser.parse_args()
    file = arguments.folder / "step.toml"
    if not file.exists():
        campaign.init(arguments.folder, "transient")
    study = campaign.run(file, progress=False)
    found = campaign.predict(study, AT, of=[BOTH, *EACH])
    low, high = found[BOTH].bands["mean"][0]
    print(f"predict: {found[BOTH].values['mean'][0]:.3f}, 90% band {low:.3f} to {high:.3f}")
    print(f"the two chances multiplied: {np.prod([found[c].values['mean'] for c in EACH]):.3f}")
    risk = campaign.propagate(study, BOTH, at=AT)
    print(f"propagate: {risk.value:.3f}, {risk.interval[0]:.3f} to {risk.interval[1]:.3f}")
    fresh = fresh_runs(file, arguments.runs)
    met = (fresh.samples("overshoot") < 1.5) & (fresh.samples("settling") < 100e-6)
    low, high = binomtest(int(met.sum()), met.size).proportion_ci(0.9)
    print(f"{met.size:,} fresh runs: {met.mean():.3f}, 90% interval {low:.3f} to {high:.3f}")


if __name__ == "__main__":
    main()
