"""Score `fit_joint` beside the best peer, check its bands and its likelihood, and time it.

python scripts/benchmarks/joint.py [cases] [simulators] [NAME...] [speed] [--citycovid FILE]

The CityCOVID runs are not ours to ship: see docs/joint.md.
"""

import argparse
import csv
import warnings
from collections.abc import Callable
from pathlib import Path
from time import process_time
from typing import Any

import numpy as np
from joint_cases import CASES, make, shock
from joint_peers import DRAWS
from joint_score import joint_score
from joint_simulators import SIMULATORS
from scipy.special import softmax

import emulators

ALL = CASES | SIMULATORS
PEAKED = ("epidemic", "price", "ringing", "shock", "network", "amplifier", "rush_hour", "predators")


def timed(work: Callable[[], Any], repeats: int = 1) -> tuple[Any, float]:
    start = process_time()
    results = [work() for _ in range(repeats)]
    return results[0], (process_time() - start) / repeats


def dataset(name: str, seed: int, folder: Path | None) -> dict[str, np.ndarray]:
    path = folder and folder / f"{name}{seed}.npz"
    if path and path.exists():
        return {key: value.astype(float) for key, value in np.load(path).items()}
    data = make(name, seed, ALL)
    if path:
        np.savez(path, **data)
    return data


def named(y: np.ndarray, curve: bool) -> dict[str, Any]:
    if curve:
        return {"y": emulators.Curve(np.arange(y.shape[-1]), y)}
    return {f"y{k}": y[..., k] for k in range(y.shape[-1])}


def band_holds(joint: emulators.JointEmulator, x: np.ndarray, y: np.ndarray) -> bool:
    """For a curve's mean peak; or the chance that two outputs both pass their medians."""
    if joint.coordinates:
        text, truth = "max(y)", y.max(axis=1).mean()
    else:
        a, b = np.median(y[:, :2], axis=0)
        text, truth = f"y0 > {a} and y1 > {b}", np.mean((y[:, 0] > a) & (y[:, 1] > b))
    low, high = joint.band(x[None], lambda law: law.of(text).mean()[0])
    return bool(low <= truth <= high)


def regions_hold(
    joint: emulators.JointEmulator, x: np.ndarray, y: np.ndarray, curve: bool
) -> float:
    """How often the 90% highest posterior region, given one whole run, holds that run's inputs."""
    at = np.vstack([x, np.random.default_rng(0).random((400, x.shape[1]))])
    logs = joint.predict(at, widen=True).logpdf(named(y[:, 0], curve), tempered=True)
    likelier = softmax(logs[len(x) :], axis=0) * (logs[len(x) :] > logs.diagonal())
    return float(np.mean(likelier.sum(axis=0) < 0.9))


def line(*cells: str) -> None:
    print("| " + " | ".join(cells) + " |", flush=True)


def table(names: list[str], options: argparse.Namespace) -> None:
    with Path(__file__).with_name("joint_peers.csv").open() as file:
        peers = list(csv.DictReader(file))
    line("case", "each / together", "best peer", "ratios", "bands hold", "regions hold, %", "CPU s")
    line(*["---"] * 7)
    ratios, bands, regions = [], [], []
    for name in names:
        data, curve = dataset(name, options.seed, options.data), ALL[name].curve
        x, y, start = data["x_test"], data["y_test"], process_time()
        joint = emulators.fit_joint(data["x_train"], named(data["y_train"], curve))
        seconds, drawn = process_time() - start, joint.predict(x).rvs(DRAWS, random_state=0)
        found = joint_score(drawn["y"] if curve else np.stack([*drawn.values()], -1), y, curve)
        best = [min(float(row[key]) for row in peers if row["case"] == name) for key in found]
        ratios.append(np.divide([*found.values()], best))
        count = options.bands * (name in PEAKED if curve else 2)
        held = [band_holds(joint, *pair) for pair in zip(x[:count], y, strict=False)]
        bands += held
        regions.append(100 * regions_hold(joint, x, y, curve))
        scores = ["{:.3f} / {:.3f}".format(*pair) for pair in (found.values(), best)]
        checks = f"{sum(held)} of {len(held)}" if held else "", f"{regions[-1]:.0f}"
        line(name, *scores, "{:.2f} / {:.2f}".format(*ratios[-1]), *checks, f"{seconds:.0f}")
    overall = "{:.3f} / {:.3f}".format(*np.exp(np.log(ratios).mean(axis=0)))
    line("all", "", "", overall, f"{sum(bands)} of {len(bands)}", f"{np.mean(regions):.0f}", "")
    print()


def speed() -> None:
    """On `shock`, beside the fit and a query of its last step alone."""
    rng = np.random.default_rng(0)
    x, t = rng.random((100, 5)), np.linspace(0, 99, 1000)
    y = np.array([shock(point, 40, rng) for point in x])
    fine = np.apply_along_axis(lambda run: np.interp(t, np.arange(100), run), 2, y)
    fine += rng.normal(size=fine.shape)
    single, one = timed(lambda: emulators.fit(x, y[..., -1]))
    joint, short = timed(lambda: emulators.fit_joint(x, named(y, True)))
    _, long = timed(lambda: emulators.fit_joint(x, named(fine, True)))
    _, query = timed(lambda: single.predict(x[:1]).ppf(0.99), 200)
    _, draws = timed(lambda: joint.predict(x[:1]).rvs(1000), 20)
    print(f"100 steps: {short:.1f} s, {short / one:.1f} times one output's fit")
    print(f"1,000 steps: {long:.1f} s, {long / short:.1f} times that again")
    print(f"1,000 curves: {1000 * draws:.1f} ms, {draws / query:.0f} single queries", flush=True)


def citycovid(path: Path) -> None:
    """The median over 100 held-out rows of each row's median relative error."""
    x, first, second = np.split(np.loadtxt(path, delimiter=",", skiprows=1), [4, 99], axis=1)
    tables = {"hospital": first, "deaths": second}
    curves = {name: emulators.Curve(np.arange(95), y[100:]) for name, y in tables.items()}
    joint, seconds = timed(lambda: emulators.fit_joint(x[100:], curves))
    law, true = joint.predict(x[:100]), np.hstack([first, second])[:100]
    errors = abs(np.hstack([law[name].mean() for name in tables]) - true)
    errors /= np.where(true < 1e-5, np.nan, true)
    print(f"CityCOVID: {np.median(np.nanmedian(errors, axis=1)):.4f}, fitted in {seconds:.0f} s")


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("names", nargs="*", help="by default: cases, simulators and speed")
    parser.add_argument("--seed", type=int, default=0, help="the peers were scored on seed 0")
    parser.add_argument("--bands", type=int, default=15, help="points at which a peak's is checked")
    parser.add_argument("--data", type=Path, help="a folder that keeps the simulated data")
    parser.add_argument("--citycovid", type=Path, help="the CSV file of those runs")
    options = parser.parse_args()
    groups = {"cases": CASES, "simulators": SIMULATORS}
    names = options.names or ([] if options.citycovid else [*groups, "speed"])
    if unknown := set(names) - {*groups, "speed", *ALL}:
        parser.error(f"unknown names: {', '.join(sorted(unknown))}")
    warnings.simplefilter("ignore", emulators.ExtrapolationWarning)
    for group in (name for name in names if name in groups):
        table(list(groups[group]), options)
    if single := [name for name in names if name in ALL]:
        table(single, options)
    if "speed" in names:
        speed()
    if options.citycovid:
        citycovid(options.citycovid)


if __name__ == "__main__":
    main()
