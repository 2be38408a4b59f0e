"""`propagate` against known chances: `python scripts/benchmarks/risk.py [PROBLEM…] [--seeds N]`."""

import argparse
import tempfile
import time
import warnings
from pathlib import Path

import numpy as np
from distributed import Client
from reliability import PROBLEMS

import campaign

MODELS = Path(__file__).with_name("reliability.py").absolute()


def campaign_file(folder, name, seed):
    problem = PROBLEMS[name]
    tables = {n: ", ".join(f"{k} = {v!r}" for k, v in t.items()) for n, t in problem.inputs.items()}
    inputs = "\n".join(f"{name} = {{ {table} }}" for name, table in tables.items())
    file = Path(folder) / "study.toml"
    file.write_text(
        f"[simulator]\nfunction = '{MODELS}:{name}'\n[inputs]\n{inputs}\n"
        f"[design]\npoints = {problem.first}\nseed = {seed}\n"
    )
    return file


def ratios(name, seed, client):
    """The estimate and the ends of its interval, over the true chance."""
    problem, started = PROBLEMS[name], time.process_time()
    with tempfile.TemporaryDirectory() as folder:
        file, budget = campaign_file(folder, name, seed), problem.runs - problem.first
        risk = campaign.propagate(file, "below:0", budget=budget, client=client, progress=False)
        assert campaign.open(file).status().done <= problem.runs
    found = np.array([risk.value, *risk.interval]) / problem.chance
    seconds = time.process_time() - started
    print(
        f"{name} {seed}: {found.round(3)}, {len(risk.regions)} regions, {seconds:.0f} s", flush=True
    )
    return found


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("problems", nargs="*", default=list(PROBLEMS))
    parser.add_argument("--seeds", type=int, help="how many; by default 10, or 20 with noise")
    parser.add_argument("--first", type=int, default=0, help="the first seed")
    options = parser.parse_args()
    warnings.simplefilter("ignore")
    lines, held = [], []
    with Client(
        n_workers=1, threads_per_worker=1, host="127.0.0.1", dashboard_address=None
    ) as client:
        for name in options.problems:
            seeds = options.first + np.arange(options.seeds or PROBLEMS[name].seeds)
            value, low, high = np.transpose([ratios(name, seed, client) for seed in seeds])
            held.extend(holds := (low <= 1) & (high >= 1))
            close = np.sum(abs(value - 1) <= 0.1)
            lines.append(
                f"| {name} | {PROBLEMS[name].runs} | {close} of {len(seeds)} "
                f"| {np.median(value):.2f} | {value.std():.0%} | {holds.sum()} "
                f"| {np.median(high / np.maximum(low, 1e-9)):.2f} |"
            )
    print(
        "| problem | runs | within 10% | median / truth | scatter | intervals hold | high / low |"
    )
    print("\n".join(lines), f"\nThe intervals hold {np.mean(held):.0%} of the time.")


if __name__ == "__main__":
    main()
