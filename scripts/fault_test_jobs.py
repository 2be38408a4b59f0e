"""Disturb a campaign of batch jobs at random instants, and check that nothing is lost or repeated.

    FIREWALL=1 scripts/with-slurm python scripts/fault_test_jobs.py [--faults 100] [--seed 0]

It kills the driver, cancels and requeues jobs, and pauses Slurm's controller. The simulator logs
each run that it finishes, so the check does not rest on Campaign's own records.
"""

import argparse
import json
import random
import subprocess
import sys
import tempfile
import time
from collections import Counter
from pathlib import Path

import numpy as np

import campaign

sys.path.insert(0, str(Path(__file__).parents[1]))
from tests.support.batch import controller_paused, jobs, site, wait_for_no_job
from tests.support.campaigns import Started, cli, lines, wait_until, write_campaign

JOBS = 3
FAULTS = ("kill the driver", "cancel a job", "requeue a job", "pause the controller")
PAUSES = (1, 3, 12)  # seconds; Slurm's commands give up after 10
MODEL = """
    import fcntl, os, time
    def simulate(x, seed, rng):
        value = x + rng.normal()
        if "SLURM_JOB_ID" in os.environ:
            start = time.time()
            with open(f"locks/{seed}", "w") as lock:  # fails if two jobs do this run at once
                fcntl.flock(lock, fcntl.LOCK_EX | fcntl.LOCK_NB)
                time.sleep(2 if seed % 8 == 0 else 0.2)
            with open("log", "a") as log:
                log.write(f"{seed} {start} {time.time()}\\n")
        return value
"""


def disturb(file, rng, faults, most):
    """Start a driver, and cause faults until it is killed or finishes. Return if it finished."""
    log = file.with_name("log")
    with Started("run", file, "--no-fit") as driver:
        while faults.total() < most:
            if rng.random() < 0.6:  # otherwise the fault falls in start-up and submission
                seen = len(lines(log))
                wait_until(lambda n=seen: len(lines(log)) > n or driver.process.poll() is not None)
            time.sleep(rng.uniform(0, 3))
            if driver.process.poll() is not None:
                break
            fault = rng.choice(FAULTS)
            if fault == "pause the controller":
                with controller_paused():
                    time.sleep(rng.choice(PAUSES))
                    if is_killed := rng.random() < 0.3:  # perhaps as it waits for `sbatch`
                        driver.process.kill()
            elif is_killed := fault == "kill the driver":
                driver.process.kill()
            elif not (victims := sorted(jobs("RUNNING"))):
                continue
            else:
                command = ["scancel"] if fault == "cancel a job" else ["scontrol", "requeue"]
                subprocess.run([*command, rng.choice(victims)], capture_output=True)
            faults[fault] += 1
            if is_killed:
                return False
        driver.finish()
    return True


def check_log(log, runs):
    seeds, starts, ends = np.loadtxt(log).T
    repeated = [seed for seed, times in Counter(seeds).items() if times > 1]
    assert not repeated, f"the finished runs of seeds {repeated} were done again"
    assert len(seeds) == runs
    at_once = ((starts <= starts[:, None]) & (starts[:, None] < ends)).sum(axis=1).max()
    assert at_once <= JOBS, f"{at_once} runs went at once"


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--faults", type=int, default=100)
    parser.add_argument("--seed", type=int, default=0)
    options = parser.parse_args()
    rng, faults, runs = random.Random(options.seed), Counter(), 0
    while faults.total() < options.faults:
        with tempfile.TemporaryDirectory() as name:
            folder, replicates = Path(name), min(options.faults, 20)
            file = write_campaign(
                folder, MODEL, points=20, replicates=replicates, rest=site(jobs=JOBS)
            )
            (folder / "locks").mkdir()
            while not disturb(file, rng, faults, options.faults):
                pass
            wait_for_no_job(20)
            (folder / "local.toml").write_text("[cluster]\njobs = 1")
            reference = ["--dir", folder / "reference", "--cluster", folder / "local.toml"]
            cli("run", file, "--no-fit", *reference)
            samples = campaign.open(file).samples()
            assert np.array_equal(samples, campaign.open(folder / "reference").samples())
            check_log(folder / "log", samples.size)
            runs += samples.size
            print(json.dumps({"faults": faults, "runs": runs}), flush=True)


if __name__ == "__main__":
    main()
