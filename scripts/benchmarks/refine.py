"""`refine` against each case's fixed design, with as many runs in all.

`python refine.py OUT_DIR [CASE ...]` keeps each seed's result in OUT_DIR, so it resumes. Then it
prints the medians and draws OUT_DIR/refine.png.

Refinement starts from a quarter of the fixed design's runs: half the replicates of half the
points. It uses the product's own chooser, with the simulator called in this process.
"""

import json
import sys
from collections.abc import Iterator
from pathlib import Path

import numpy as np
from cases import CASES, make
from matplotlib.ticker import NullLocator

import emulators
from campaign._decide.allocation import Design, batch_size, choose, survey_all
from campaign._decide.domain import Domain
from campaign.plots._style import AMBER, BLUE, GREY, canvas

NAMES = ("switch", "sir", "toy2", "fluid")
SEEDS = range(5)
LEVELS = (np.arange(200) + 0.5) / 200


def w1(emulator: emulators.Emulator, data: dict) -> float:
    gaps = emulator.predict(data["x_test"]).ppf(LEVELS) - np.quantile(data["y_test"], LEVELS, 1).T
    spread = data["y_test"].std(axis=1, keepdims=True)
    return float(np.mean(abs(gaps) / np.maximum(spread, 0.05 * spread.mean())))


def refined(name: str, data: dict, inputs: dict, rng: np.random.Generator) -> Iterator[dict]:
    """The state at the start and after each batch."""
    case, domain = CASES[name], Domain(inputs)
    x = data["x_train"][: case.points // 2]
    y = list(data["y_train"][: case.points // 2, : case.replicates // 2])
    left = budget = data["y_train"].size - np.size(y)
    while True:
        emulator = emulators.fit(x, y, inputs=inputs)
        surveys, runs = survey_all([(emulator, None)], domain), np.array(list(map(len, y)))
        errors = {"w1": w1(emulator, data), "estimate": surveys[0].law_error}
        yield {"runs": int(runs.sum()), "points": len(x), **errors}
        if not left:
            return
        design = Design(dict(zip(inputs, x.T, strict=True)), runs)
        batch = choose(surveys, domain, design, batch_size(runs.sum(), budget, left, 1), rng)
        x = np.vstack([x, np.column_stack(list(batch.x.values()))])
        y += [np.empty(0)] * len(batch.runs)
        for point, more in enumerate([*batch.more, *batch.runs]):
            y[point] = np.append(y[point], case.simulate(x[point], more, rng))
        left -= batch.size


def result(folder: Path, name: str, seed: int) -> dict:
    path = folder / f"{name}-{seed}.json"
    if not path.exists():
        data = make(name, seed)
        ranges = zip(data["names"].tolist(), data["lower"], data["upper"], strict=True)
        inputs = {key: emulators.Input(low, high) for key, low, high in ranges}
        fixed = w1(emulators.fit(data["x_train"], data["y_train"], inputs=inputs), data)
        steps = list(refined(name, data, inputs, np.random.default_rng(seed)))
        path.write_text(json.dumps({"fixed": fixed, "steps": steps}))
    return json.loads(path.read_text())


def column(results: list[dict], key: str) -> np.ndarray:
    """(seeds, steps)."""
    return np.array([[step[key] for step in each["steps"]] for each in results])


def draw(results: dict[str, list[dict]], path: Path) -> None:
    with canvas(2.6 * len(results), 3) as figure:
        panels = figure.subplots(1, len(results), squeeze=False)[0]
        for ax, (name, seeds) in zip(panels, results.items(), strict=True):
            runs, errors = column(seeds, "runs")[0], column(seeds, "w1")
            fixed = [each["fixed"] for each in seeds]
            ax.plot(runs, errors.T, color=BLUE, alpha=0.2, lw=1)
            ax.plot(runs, np.median(errors, axis=0), "o-", color=BLUE, label="refine")
            estimate = np.median(column(seeds, "estimate"), axis=0)
            ax.plot(runs, estimate, "--", color=GREY, label="its own estimate")
            ax.plot([1.04 * runs[-1]] * len(fixed), fixed, ".", color=AMBER, alpha=0.5)
            ax.plot(1.04 * runs[-1], np.median(fixed), "D", color=AMBER, label="fixed design")
            ax.set(title=name, xlabel="runs", yscale="log", ylim=(0.01, 0.3))
            ax.set_xticks(runs, [f"{n / 1000:.0f}k" for n in runs])
            ax.set_yticks(ticks := [0.01, 0.02, 0.05, 0.1, 0.2], map(str, ticks))
            ax.yaxis.set_minor_locator(NullLocator())
        panels[0].set_ylabel("w1")
        panels[0].legend()
        figure.savefig(path, dpi=110)


if __name__ == "__main__":
    out = Path(sys.argv[1])
    out.mkdir(parents=True, exist_ok=True)
    results = {name: [result(out, name, seed) for seed in SEEDS] for name in sys.argv[2:] or NAMES}
    ratios = []
    print("| case | runs | points | fixed `w1` | refined `w1` | ratio | seeds won |")
    for name, seeds in results.items():
        fixed, final = [each["fixed"] for each in seeds], column(seeds, "w1")[:, -1]
        ratios.append(np.median(final) / np.median(fixed))
        print(
            f"| `{name}` | {column(seeds, 'runs')[0, -1]:,} "
            f"| {CASES[name].points} → {np.median(column(seeds, 'points')[:, -1]):.0f} "
            f"| {np.median(fixed):.4f} | {np.median(final):.4f} | {ratios[-1]:.2f} "
            f"| {np.sum(final < fixed)} of {len(seeds)} |"
        )
    print(f"Geometric mean of the ratios: {np.exp(np.mean(np.log(ratios))):.2f}")
    draw(results, out / "refine.png")
