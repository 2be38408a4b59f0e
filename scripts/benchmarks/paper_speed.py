"""The paper's steps beside their plain forms, and on two Dask workers beside one.

    python scripts/benchmarks/paper_speed.py [densities bandwidth aqm leave-one-out programs]

The data are the `margin` case: 500 points × 400 replicates, 10 inputs, 512 grid points. The first
three rows are in CPU time, on one thread. The last two are in wall time and need two idle cores.
They use the Dask settings of a campaign's own cluster. Leave-one-out on all 500 points takes about
six minutes, and a minute and a half with `--points 300`.
"""

import argparse
import time
import warnings
from functools import partial

import cases
import dask
import numpy as np
import plain_formulas as plain
from distributed import Client, LocalCluster
from scipy.optimize import minimize
from threadpoolctl import threadpool_limits

import emulators
from campaign._cluster.owned import DASK_CONFIG
from emulators._paper.bandwidth import LOG_H_RANGE, Criterion, descend

GRID = 512
# A campaign's workers have no nanny, whose setting of malloc makes each large array fault anew.
SETTINGS = DASK_CONFIG | {"distributed.nanny.pre-spawn-environ.MALLOC_TRIM_THRESHOLD_": None}
CLUSTER = {
    "n_workers": 2,
    "threads_per_worker": 1,
    "host": "127.0.0.1",
    "dashboard_address": "127.0.0.1:0",
    "worker_dashboard_address": "127.0.0.1:0",
    "scheduler_kwargs": {"dashboard": False},
}


def timed(function, repeats=1, clock=time.process_time):
    """The least time of several calls, and the result."""
    times = []
    for _ in range(repeats):
        started = clock()
        result = function()
        times.append(clock() - started)
    return min(times), result


def densities(x, y, d):
    fast, _ = timed(lambda: emulators.densities(y, grid=GRID), 3)
    slow, exact = timed(lambda: plain.kernel_densities(y, d.grid, d.bandwidths), 3)
    return slow, fast, f"worst L1 gap {(abs(d.values - exact).sum(axis=1) * d.step).max():.1e}"


def bandwidth(x, y, d):
    def error(log_h):
        return plain.leave_one_out_error(x, d.values, d.step, np.exp(log_h))

    def by_differences():
        return minimize(lambda t: np.log(error(t)), start, method="L-BFGS-B", bounds=limits).x

    start, limits = np.full(x.shape[1], np.log(0.5)), [LOG_H_RANGE] * x.shape[1]
    fast, ours = timed(lambda: descend(Criterion.of(x, d.values), start)[1], 3)
    slow, theirs = timed(by_differences)
    return slow, fast, f"optimum {error(ours):.6f} against {error(theirs):.6f}"


def aqm(x, y, d):
    def objective(psi, w):
        return ((d.values - psi @ w) ** 2).sum() / 2

    fast, found = timed(lambda: emulators.decompose(d, "aqm", 20), 3)
    slow, (psi, w) = timed(lambda: plain.aqm(d.values, d.step, 20, 20))
    ours = objective(found.coefficients, found.basis)
    return slow, fast, f"objective {ours:.6f} against {objective(psi, w):.6f}"


def leave_one_out(x, y, d):
    def run(executor):
        result = emulators.validate(x, y, "kernel", grid=GRID, executor=executor)
        return result["kernel"].by_point["l1"]

    return on_workers(run, repeats=1)


def programs(x, y, d):
    rng = np.random.default_rng(1)
    more = np.array([cases.margin(point, 400, rng) for point in rng.random((20_000, 10))])
    many = emulators.densities(more.clip(d.grid[0], d.grid[-1]), grid=d.grid)
    basis = emulators.decompose(d, "mmp", 20)
    return on_workers(lambda executor: basis.project(many, executor=executor), repeats=20)


def on_workers(run, repeats):
    """Both sides use one running cluster; the slow one may use only its first worker."""
    with (
        dask.config.set(SETTINGS),
        LocalCluster(**CLUSTER) as cluster,
        Client(cluster) as client,
    ):
        warm_up()
        client.run(warm_up)
        workers = list(client.nthreads())
        executors = [client.get_executor(pure=False, workers=workers[:n]) for n in (1, 2)]
        turns = [turn(client, partial(run, executor)) for executor in executors * repeats]
    walls, paths, results = zip(*turns, strict=True)
    same = "identical results" if np.array_equal(*results[:2]) else "THE RESULTS DIFFER"
    estimate = min(paths[::2]) / min(paths[1::2])
    note = f"{same}; {estimate:.2f}× by the CPU time of the driver plus the busiest worker"
    return min(walls[::2]), min(walls[1::2]), note


def warm_up():
    """Imports must not count against the side that runs first."""
    emulators.validate(range(4), np.arange(40).reshape(4, 10) / 7, ["kernel", "mmp"], rank=2)


def turn(client, run):
    """The wall time; a stand-in for it that other programs disturb less; and the result."""

    def clocks():
        workers = client.run(time.process_time)
        return np.array([time.process_time(), *(workers[w] for w in sorted(workers))])

    before = clocks()
    wall, result = timed(run, clock=time.perf_counter)
    driver, *workers = clocks() - before
    return wall, driver + max(workers), result


ROWS = {
    "densities": (densities, "gaussian_kde", 15),
    "bandwidth": (bandwidth, "finite differences", 8),
    "aqm": (aqm, "quadprog for every row", 100),
    "leave-one-out": (leave_one_out, "one worker", 1.6),
    "programs": (programs, "one worker", 1.6),
}


def main():
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("rows", nargs="*", metavar="ROW", help=", ".join(ROWS))
    parser.add_argument("--points", type=int, default=500, help="use only this many")
    args = parser.parse_args()
    rows = args.rows or list(ROWS)
    if unknown := set(rows) - set(ROWS):
        parser.error(f"unknown row {unknown.pop()}; choose from {', '.join(ROWS)}")
    warnings.simplefilter("ignore", emulators.ResolutionWarning)
    case = cases.make("margin")
    x, y = case["x_train"][: args.points], case["y_train"][: args.points]
    d = emulators.densities(y, grid=GRID)
    for name in rows:
        measure, beside, target = ROWS[name]
        with threadpool_limits(1):
            slow, fast, note = measure(x, y, d)
        print(
            f"{name}: {fast:.3f} s beside {slow:.3f} s for {beside}: "
            f"{slow / fast:.2f}× (target {target}×); {note}",
            flush=True,
        )


if __name__ == "__main__":
    main()
