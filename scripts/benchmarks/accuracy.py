"""Score `auto` beside the best peer and the paper's methods, and check its 90% bands.

python scripts/benchmarks/accuracy.py [cases] [simulators] [public] [NAME...] [--methods M...]

`public` needs the ATO and SIRS runs, which are not ours to ship: see docs/auto.md.
"""

import argparse
import csv
import warnings
from pathlib import Path
from time import process_time

import numpy as np
from cases import CASES, make
from score import LEVELS, score
from simulators import SIMULATORS

import emulators

HERE = Path(__file__).parent
ATO_VARIANCE = 1229.503967  # the unit of the published score


def dataset(name: str, seed: int, folder: Path | None) -> dict[str, np.ndarray]:
    path = folder / f"{name}.{seed}.npz" if folder else None
    if path and path.exists():
        return dict(np.load(path))
    data = make(name, seed, CASES | SIMULATORS)
    if path:
        path.parent.mkdir(parents=True, exist_ok=True)
        np.savez(path, **data)
    return data


def coverage(emulator: emulators.Emulator, x: np.ndarray, y: np.ndarray) -> np.ndarray:
    """How often the bands of the mean and of the 5% and 95% quantiles hold the test values."""
    low, high = emulator.band(x, lambda law: np.c_[law.mean(), law.ppf([0.05, 0.95])])
    truth = np.c_[y.mean(axis=1), np.quantile(y, [0.05, 0.95], axis=1).T]
    return ((low <= truth) & (truth <= high)).mean(axis=0)


def auto_row(name: str, data: dict[str, np.ndarray]) -> tuple[list[str], list[float]]:
    """The cells of one case, and its figures: two ratios, three coverages and two CPU times."""
    with (HERE / "peers.csv").open() as file:
        peers = [row for row in csv.DictReader(file) if row["case"] == name]
    best = min(peers, key=lambda row: float(row["w1"]))
    start = process_time()
    emulator = emulators.fit(data["x_train"], data["y_train"])
    seconds = process_time() - start
    found = score(emulator.predict(data["x_test"]).ppf(LEVELS), data["y_test"])
    ratios = [found[key] / min(float(row[key]) for row in peers) for key in ("w1", "tail")]
    held = coverage(emulator, data["x_test"], data["y_test"])
    hetgpy = next(float(row["fit_cpu_s"]) for row in peers if row["method"] == "hetgpy")
    cells = [f"{found['w1']:.3f}", f"{float(best['w1']):.3f} {best['method']}"]
    figures = [*ratios, *held, seconds, hetgpy]
    return cells + formatted(figures), figures


def formatted(figures: list[float]) -> list[str]:
    w1, tail, *held, seconds, hetgpy = figures
    shares = " / ".join(f"{100 * share:.0f}" for share in held)
    return [f"{w1:.2f}", f"{tail:.2f}", shares, f"{seconds:.1f} / {hetgpy:.1f}"]


def other_cell(method: str, data: dict[str, np.ndarray]) -> str:
    law = emulators.fit(data["x_train"], data["y_train"], method).predict(data["x_test"])
    return f"{score(law.ppf(LEVELS), data['y_test'])['w1']:.3f}"


def line(*cells: str) -> None:
    print("| " + " | ".join(cells) + " |", flush=True)


def table(names: list[str], options: argparse.Namespace) -> None:
    others = [method for method in options.methods if method != "auto"]
    own = ["auto", "best peer", "w1 ratio", "tail ratio", "bands hold, %", "CPU s: auto / hetGPy"]
    header = ["case", *(own if "auto" in options.methods else []), *others]
    line(*header)
    line(*["---"] * len(header))
    figures = []
    for name in names:
        data, cells = dataset(name, options.seed, options.data), []
        if "auto" in options.methods:
            cells, row = auto_row(name, data)
            figures.append(row)
        line(name, *cells, *(other_cell(method, data) for method in others))
    if figures:
        ratios, held, seconds = np.split(np.array(figures), [2, 5], axis=1)
        overall = [*np.exp(np.log(ratios).mean(axis=0)), *held.mean(axis=0), *seconds.sum(axis=0)]
        line("all", "", "", *formatted(overall), *[""] * len(others))
    print()


def public(folder: Path) -> None:
    if not folder.is_dir():
        print(f"Skipped ATO and SIRS: there is no folder {folder}.")
        return
    for name in ("sirs", "ato"):
        train, test = (
            np.loadtxt(folder / f"{name}_{part}.csv", delimiter=",", skiprows=1)
            for part in ("train", "test")
        )
        x, point = np.unique(test[:, :-1], axis=0, return_inverse=True)
        y = np.array([test[point == i, -1] for i in range(len(x))])
        start = process_time()
        emulator = emulators.fit(train[:, :-1], train[:, -1])
        seconds = process_time() - start
        if name == "sirs":
            result = f"w1 {score(emulator.predict(x).ppf(LEVELS), y)['w1']:.2f}"
        else:
            law = emulator.predict(x, widen=True)
            mean, variance = law.mean()[:, None], law.var()[:, None]
            proper = -((y - mean) ** 2) / variance - np.log(variance / ATO_VARIANCE)
            result = f"published score {proper.mean():.2f}"
        print(f"{name}: {result}, fitted in {seconds:.0f} s of CPU")


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("names", nargs="*", default=["cases", "simulators", "public"])
    parser.add_argument("--methods", nargs="+", default=["auto", "kernel", "cpca", "mmp", "aqm"])
    parser.add_argument("--seed", type=int, default=0, help="the peers were scored on seed 0")
    parser.add_argument("--data", type=Path, help="a folder that keeps the simulated data")
    parser.add_argument("--public", type=Path, default=HERE.parents[2] / "shared" / "data")
    options = parser.parse_args()
    groups = {"cases": CASES, "simulators": SIMULATORS}
    if unknown := set(options.names) - {*groups, "public", *CASES, *SIMULATORS}:
        parser.error(f"unknown names: {', '.join(sorted(unknown))}")
    warnings.simplefilter("ignore", emulators.ExtrapolationWarning)
    warnings.simplefilter("ignore", emulators.ResolutionWarning)
    for group in (name for name in options.names if name in groups):
        table(list(groups[group]), options)
    if single := [name for name in options.names if name in CASES | SIMULATORS]:
        table(single, options)
    if "public" in options.names:
        public(options.public)


if __name__ == "__main__":
    main()
