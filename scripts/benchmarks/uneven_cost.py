"""The cost of uneven or extended campaigns, beside even, fresh ones with as many numbers.

python scripts/benchmarks/uneven_cost.py [--no-fit] [CASE...]

Each figure is that of a whole command and its child processes: CPU seconds, the peak memory of the
largest process, and the files in the campaign folder afterwards.
"""

import os
import subprocess
import sys
import tempfile
from collections.abc import Callable, Iterator
from pathlib import Path

import numpy as np

Costs = Iterator[tuple[str, np.ndarray]]
RUN = ("run", "s.toml", "--workers", "1", "--no-fit")


def measure(folder: Path, *words: str) -> tuple[str, np.ndarray]:
    command = [sys.executable, "-m", "campaign", *words]
    with (folder / "log").open("w") as log:
        process = subprocess.Popen(command, cwd=folder, stdout=log, stderr=log)
        _, status, usage = os.wait4(process.pid, 0)
    process.returncode = status
    if status:
        sys.exit((folder / "log").read_text())
    files = sum(path.is_file() for path in (folder / "s.campaign").rglob("*"))
    return words[0], np.array([usage.ru_utime + usage.ru_stime, usage.ru_maxrss / 1e3, files])


def write_study(folder: Path, size: str, points: int) -> None:
    (folder / "m.py").write_text(f"def f(x, rng):\n    return x + rng.normal(size={size})\n")
    design = folder / "points.csv"
    design.write_text("x\n" + "".join(f"{x}\n" for x in range(points)))
    (folder / "s.toml").write_text(
        '[simulator]\nfunction = "m.py:f"\n[inputs]\nx = [0, 1e4]\n[design]\nfile = "points.csv"\n'
    )


def long_stream(folder: Path, uneven: bool) -> Costs:
    """999 streams of 100 samples, and one of a million."""
    write_study(folder, "1_000_000 if x == 500 else 100" if uneven else "1100", 1000)
    yield measure(folder, *RUN)


def longer_streams(folder: Path, uneven: bool) -> Costs:
    """A trial with streams of 10 samples, then 20 of 20,000."""
    for points in (2, 22) if uneven else (22,):
        write_study(folder, "10 if x < 2 else 20_000" if uneven else "18_183", points)
        cost = measure(folder, *RUN)
    yield cost


def more_points(folder: Path, uneven: bool) -> Costs:
    """A trial of 10 points, raised to 10,000."""
    for points in (10, 10_000) if uneven else (10_000,):
        write_study(folder, "None", points)
        cost = measure(folder, *RUN)
    yield cost


def replicates(folder: Path, uneven: bool) -> Costs:
    """1,000 points with 5 imported runs, and one with 100,000."""
    rng = np.random.default_rng(0)
    x = np.repeat(rng.random(1001), [*[5] * 1000, 100_000] if uneven else 105)
    table = np.column_stack([x, x + rng.normal(size=len(x))])
    np.savetxt(folder / "s.csv", table, delimiter=",", header="x,y", comments="")
    yield measure(folder, "import", "s.csv", "--output", "y")


def costs(case: Callable[[Path, bool], Costs], uneven: bool, fit: bool) -> dict[str, np.ndarray]:
    with tempfile.TemporaryDirectory() as scratch:
        folder = Path(scratch)
        found = [*case(folder, uneven), measure(folder, "export", "s.campaign", "out.csv")]
        if fit:
            found.append(measure(folder, "fit", "s.campaign", "--workers", "1"))
        return dict(found)


def main(words: list[str]) -> None:
    cases = {case.__name__: case for case in (long_stream, longer_streams, more_points, replicates)}
    print(f"{'case':16}{'command':8}{'CPU s':>22}{'MB':>22}{'files':>22}")
    for name in [word for word in words if word in cases] or cases:
        even, uneven = (costs(cases[name], u, "--no-fit" not in words) for u in (False, True))
        for command in even:
            pairs = zip(uneven[command], even[command], strict=True)
            cells = (f"{ours:.4g} / {plain:.4g} = {ours / plain:.1f}" for ours, plain in pairs)
            print(f"{name:16}{command:8}" + "".join(f"{cell:>22}" for cell in cells), flush=True)


if __name__ == "__main__":
    main(sys.argv[1:])
