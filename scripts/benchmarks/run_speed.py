"""Campaign's overhead, beside the plainest way to do the same work on two cores.

    python scripts/benchmarks/run_speed.py [ngspice] [calls] [sleep] [scale] [driver] [--shrink N]

Each time is that of a whole process, start-up included. Nothing is fitted.
"""

import argparse
import os
import subprocess
import sys
import tempfile
import time
from pathlib import Path

import numpy as np
import psutil

import campaign
from campaign._simulate.command import Template
from campaign._store.layout import Layout
from campaign._store.records import read_cost

COMMAND = [sys.executable, "-m", "campaign"]
POOL = """
import multiprocessing, sys
import numpy as np
from model import simulate

def call(seed):
    simulate(0.5, np.random.default_rng(seed))

with multiprocessing.Pool(2) as pool:
    for _ in pool.imap_unordered(call, range(int(sys.argv[1])), chunksize=10_000):
        pass
"""
SLEEPER = "import time\ndef simulate(x):\n    time.sleep(x)\n    return x\n"


def timed(words, **options):
    """Seconds on the clock, and of CPU in the whole process tree."""
    start, before = time.perf_counter(), sum(os.times()[2:4])
    subprocess.run(
        words, check=True, stdout=subprocess.DEVNULL, stderr=subprocess.DEVNULL, **options
    )
    return np.array([time.perf_counter() - start, sum(os.times()[2:4]) - before])


def run_words(file, workers=2):
    return [*COMMAND, "run", file, "--no-fit", "--workers", str(workers)]


def compare(name, ours, theirs, other):
    for kind, our, their in zip(("", " of CPU"), ours, theirs, strict=False):
        ratio = f"{our / their:.2f}×"
        print(f"{name}: {our:.1f} s{kind} beside {their:.1f} s for {other}: {ratio}", flush=True)


def example(folder, name, points, replicates):
    file = campaign.init(folder, name)
    start = file.read_text().partition("[design]")[0]
    file.write_text(f"{start}[design]\npoints = {points}\nreplicates = {replicates}\n")
    return file


def sleepers(folder, low, high, points, cluster=""):
    (folder / "model.py").write_text(SLEEPER)
    file = folder / "sleep.toml"
    file.write_text(
        f'[simulator]\nfunction = "model.py:simulate"\n[inputs]\nx = [{low}, {high}]\n'
        f"[design]\npoints = {points}\n{cluster}"
    )
    return file


def ngspice(folder, shrink):
    file = example(folder, "ngspice", 50, 100 // shrink)
    first = timed(run_words(file))  # also gives the inputs and seeds of the ready-made files
    study, template = campaign.open(file), Template(folder / "filter.cir")
    inputs, names = study.inputs, []
    for (point, _), seed in np.ndenumerate(study._snapshot().record("seed")):
        values = {name: column[point].item() for name, column in inputs.items()}
        names.append(f"{len(names)}.cir")
        (folder / names[-1]).write_bytes(template.render({**values, "seed": seed}))
    xargs = ["xargs", "-P2", "-n1", "ngspice", "-b"]
    one_thread = {**os.environ, "OMP_NUM_THREADS": "1"}
    turns = [  # they are short, so a busy moment would sway a single pair
        (
            timed([*run_words(file), "--dir", folder / f"turn{turn}"]) if turn else first,
            timed(xargs, input="\n".join(names).encode(), cwd=folder, env=one_thread),
        )
        for turn in range(options.turns)
    ]
    ours, theirs = np.median(turns, axis=0)
    compare(f"{len(names):,} ngspice runs", ours, theirs, "xargs -P2")


def calls(folder, shrink):
    file = example(folder, "toy1", 1000, 5000 // shrink)
    runs = 1000 * (5000 // shrink)
    theirs = timed([sys.executable, "-c", POOL, str(runs)], cwd=folder)
    compare(f"{runs:,} calls of toy code 1", timed(run_words(file)), theirs, "Pool(2)")


def sleep(folder, shrink):
    file = sleepers(folder, 0.1, 3, 200 // shrink)
    ours, seconds = timed(run_words(file)), campaign.open(file).inputs["x"]
    compare(f"{len(seconds)} runs that sleep", ours, [seconds.sum() / 2], "half their total")


def scale(folder, shrink):
    for runs in (1_000_000 // shrink, 10_000_000 // shrink):
        file = example(folder / str(runs), "toy1", 1000, runs // 1000)
        start = time.perf_counter()
        driver = subprocess.Popen(
            run_words(file), stdout=subprocess.DEVNULL, stderr=subprocess.DEVNULL
        )
        _, code, usage = os.wait4(driver.pid, 0)
        seconds = time.perf_counter() - start
        assert code == 0
        files = len(list(file.with_suffix(".campaign").rglob("*")))
        status = min(timed([*COMMAND, "status", file])[0] for _ in range(3))
        print(
            f"{runs:,} runs: {seconds:.1f} s, driver {usage.ru_maxrss / 1000:.0f} MB, "
            f"{files} files, status in {status:.2f} s",
            flush=True,
        )


def driver(folder, shrink):
    """The driver's CPU, its scheduler included, while 64 cores do runs that sleep for 50 ms.

    It is measured in the middle of a long campaign, once batches have their full length.
    """
    file = sleepers(folder, 0.049, 0.051, 1000, "replicates = 1000\n[cluster]\ncores = 8")
    process = psutil.Popen(run_words(file, 8), stdout=subprocess.DEVNULL, stderr=subprocess.DEVNULL)
    layout = Layout(file.with_suffix(".campaign"))

    def mark():  # the records count runs as they end, and not a batch at a time
        return read_cost(layout).run_seconds, sum(process.cpu_times()[:2]), time.monotonic()

    try:
        while mark()[0] < 64 * 40 and process.poll() is None:
            time.sleep(1)
        first = mark()
        time.sleep(120 / shrink)  # two whole batches on each core
        fed, cpu, seconds = np.subtract(mark(), first)
    finally:
        process.terminate()
        process.wait()
    print(
        f"{fed / seconds:.0f} cores of 50 ms runs take {cpu / seconds:.1%} of the driver's core, "
        f"so it can feed {fed / cpu:,.0f}"
    )


if __name__ == "__main__":
    benchmarks = {work.__name__: work for work in (ngspice, calls, sleep, scale, driver)}
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("names", nargs="*", default=list(benchmarks))
    parser.add_argument("--shrink", type=int, default=1, help="divide the work by this")
    parser.add_argument("--turns", type=int, default=3, help="of ngspice; the median is given")
    options = parser.parse_args()
    for name in options.names:
        with tempfile.TemporaryDirectory() as scratch:
            benchmarks[name](Path(scratch), options.shrink)
