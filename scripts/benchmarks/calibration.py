"""`calibrate` against known posteriors.

    python scripts/benchmarks/calibration.py c2st FOLDER [TASK…]
    python scripts/benchmarks/calibration.py coverage [--observations N]

FOLDER has a TASK.npz for each task, with the `observations` (3, K) and `posterior_samples`
(3, 10000, d) of github.com/sbi-benchmark/sbibm.
"""

import argparse
import tempfile
import time
import warnings
from pathlib import Path

import numpy as np
from distributed import Client
from inference import PRIORS, c2st, named
from joint_cases import epidemic
from scipy.spatial import KDTree
from scipy.stats import qmc

import campaign
import emulators

MODELS = Path(__file__).with_name("inference.py").absolute()
FIRST, RUNS = 250, 1000


def calibrated(task, observed, client):
    """10,000 draws, and this process's CPU seconds. The runs are done in another."""
    inputs = "\n".join(f"{n} = {prior}" for n, prior in zip("abcde", PRIORS[task], strict=False))
    started = time.process_time()
    with tempfile.TemporaryDirectory() as folder:
        file = Path(folder) / "study.toml"
        file.write_text(
            f"[simulator]\nfunction = '{MODELS}:{task}'\n[inputs]\n{inputs}\n"
            f"[design]\npoints = {FIRST}\nreplicates = 1\n"
        )
        posterior = campaign.calibrate(
            file, named(observed), budget=RUNS - FIRST, client=client, progress=False
        )
        assert campaign.open(file).status().planned == RUNS
    draws = np.column_stack([*posterior.sample(10_000, random_state=0).values()])
    return draws, time.process_time() - started


def scores(options):
    where = {"host": "127.0.0.1", "dashboard_address": None}
    with Client(n_workers=1, threads_per_worker=1, **where) as client:
        for task in options.tasks or PRIORS:
            data, found = np.load(options.folder / f"{task}.npz"), []
            for k in options.observations:
                draws, seconds = calibrated(task, data["observations"][k - 1], client)
                found.append(c2st(data["posterior_samples"][k - 1], draws, options.folds))
                print(f"{task} {k}: C2ST {found[-1]:.3f}, {seconds:.0f} CPU s", flush=True)
            print(f"{task}: mean {np.mean(found):.3f}", flush=True)


def in_densest(draws, truth, share=0.9):
    """Whether `truth` lies where the draws are densest, by the distance to their 30th neighbour."""
    whitening = np.linalg.inv(np.linalg.cholesky(np.cov(draws.T))).T
    tree = KDTree(draws @ whitening)
    own = tree.query(draws[::4] @ whitening, [31])[0]
    return tree.query(truth @ whitening, [30])[0][0] <= np.quantile(own, share)


def coverage(options):
    rng, names = np.random.default_rng(0), ["contacts", "recovery", "immune"]
    x = qmc.LatinHypercube(3, rng=rng).random(80)
    runs = emulators.Curve(np.arange(60), [epidemic(point, 50, rng) for point in x])
    inputs = dict.fromkeys(names, emulators.Input(0, 1))
    joint = emulators.fit_joint(dict(zip(names, x.T, strict=True)), {"ill": runs}, inputs=inputs)
    rows, started = [], time.process_time()
    cases = [(truth, epidemic(truth, 1, rng)[0]) for truth in rng.random((options.observations, 3))]
    for truth, ill in cases[options.skip :]:
        posterior = campaign.calibrate(joint, {"ill": ill})
        low, high = np.transpose([*posterior.interval.values()])
        draws = np.column_stack([values.ravel() for values in posterior.draws.values()])
        held = in_densest(draws, truth), np.mean((low <= truth) & (truth <= high))
        rows.append([*held, np.mean(high - low), bool(posterior.unexplained)])
        regions, intervals, width, alarms = np.mean(rows, axis=0)
        print(
            f"{len(rows)} observations: regions hold {regions:.0%}, intervals {intervals:.0%}, "
            f"{width:.2f} wide; {alarms:.0%} unexplained; "
            f"{(time.process_time() - started) / len(rows):.1f} CPU s each",
            flush=True,
        )


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    commands = parser.add_subparsers(required=True)
    first, second = commands.add_parser("c2st"), commands.add_parser("coverage")
    first.add_argument("folder", type=Path)
    first.add_argument("tasks", nargs="*")
    first.add_argument("--folds", type=int, default=5, help="how many of the five to score")
    first.add_argument("--observations", type=int, nargs="+", default=[1, 2, 3])
    first.set_defaults(run=scores)
    second.add_argument("--observations", type=int, default=100)
    second.add_argument("--skip", type=int, default=0, help="how many to pass over first")
    second.set_defaults(run=coverage)
    options = parser.parse_args()
    warnings.simplefilter("ignore")
    options.run(options)


if __name__ == "__main__":
    main()
