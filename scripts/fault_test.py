"""Kill a campaign at random instants, and check that it loses and repeats nothing it should not.

    python scripts/fault_test.py [--kills 100] [--seed 0]

The simulator logs each run that it finishes, so the check does not rest on Campaign's own records.
"""

import argparse
import json
import random
import sys
import tempfile
import time
from bisect import bisect
from collections import Counter, defaultdict
from pathlib import Path

import numpy as np

import campaign

sys.path.insert(0, str(Path(__file__).parents[1]))
from tests.support.campaigns import Started, cli, lines, wait_until, write_campaign

WORKERS = 2
VICTIMS = ("driver", "worker", "everything")
# A run ends when its simulator logs it. Saving it takes a moment more, and only a kill of every
# process in that moment can lose it.
SAVING_SECONDS = 0.1
MODEL = """
    import os, subprocess, time
    def simulate(x, seed, rng):
        if not os.path.exists("undisturbed"):
            seconds = 1.05 if seed % 40 == 0 else 0.02
            subprocess.run(f"sleep {seconds}; true", shell=True)
            with open("log", "a") as log:
                log.write(f"{seed} {seconds} {time.time()}\\n")
        return x + rng.normal()
"""


def disturb(file, rng, kills, most):
    """Start a driver, and kill until it dies or finishes. Return whether it finished."""
    log = file.with_name("log")
    with Started("run", file, "--workers", WORKERS, "--no-fit") as driver:
        while len(kills) < most:
            seen = len(lines(log))
            if rng.random() < 0.75:  # otherwise the kill falls in the start-up and recovery
                wait_until(lambda n=seen: len(lines(log)) > n or driver.process.poll() is not None)
            time.sleep(rng.uniform(0, 2.5))
            victim, workers = rng.choice(VICTIMS), driver.workers()
            if driver.process.poll() is not None:
                break
            if victim == "worker":
                if workers:
                    driver.kill([rng.choice(workers)])
                    kills.append((time.time(), victim))
                continue
            driver.kill(driver.family() if victim == "everything" else [])
            driver.process.kill()
            kills.append((time.time(), victim))
            check_none_left(driver)
            return False
        driver.finish()
        check_none_left(driver)
    return True


def check_none_left(driver):
    deadline = time.monotonic() + 6
    while left := driver.family():
        assert time.monotonic() < deadline, [process.cmdline() for process in left]
        time.sleep(0.1)


def check_repeats(log, kills, figures):
    """Charge each run that was done again to the kill that came next, or just before."""
    times, ends = [at for at, _ in kills], defaultdict(list)
    for seed, seconds, end in map(str.split, lines(log)):
        ends[seed, float(seconds)].append(float(end))
    lost = Counter()
    for (seed, seconds), finished in ends.items():
        figures["long runs"] += seconds >= 1
        for end in finished[:-1]:
            kill = min(bisect(times, end - 0.5), len(kills) - 1)
            if seconds >= 1:
                saving = [
                    v for at, v in kills if v == "everything" and abs(at - end) < SAVING_SECONDS
                ]
                assert saving, f"the long run of seed {seed} was done again"
                figures["long runs killed while being saved"] += 1
            else:
                lost[kill] += seconds
    worst = max(lost.values(), default=0) / WORKERS
    assert worst <= 2, f"a kill cost {worst:.1f} s of short runs for each worker"
    key = "most seconds of short runs redone, for each worker and kill"
    figures[key] = max(figures[key], round(worst, 2))


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--kills", type=int, default=100)
    parser.add_argument("--seed", type=int, default=0)
    options = parser.parse_args()
    rng, kills, figures = random.Random(options.seed), [], Counter()
    while len(kills) < options.kills:
        with tempfile.TemporaryDirectory() as name:
            folder, first = Path(name), len(kills)
            replicates = 3 * min(options.kills, 25)
            file = write_campaign(folder, MODEL, points=20, replicates=replicates)
            while not disturb(file, rng, kills, options.kills):
                pass
            (folder / "undisturbed").touch()
            cli("run", file, "--no-fit", "--dir", folder / "reference")
            samples = campaign.open(file).samples()
            assert np.array_equal(samples, campaign.open(folder / "reference").samples())
            check_repeats(folder / "log", kills[first:], figures)
            figures["runs"] += samples.size
    print(json.dumps({"kills": Counter(victim for _, victim in kills), **figures}, indent=1))


if __name__ == "__main__":
    main()
