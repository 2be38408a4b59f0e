"""Write campaigns, and run the real command on them."""

import contextlib
import json
import os
import shutil
import subprocess
import sys
import textwrap
import time
import uuid
from pathlib import Path

import psutil
import pytest

MODEL = "def simulate(x, rng):\n    return x + rng.normal()\n"
FUNCTION = 'function = "model.py:simulate"'


def needs(program):
    return pytest.mark.skipif(not shutil.which(program), reason=f"{program} is not on PATH")


def write_campaign(
    folder, model=MODEL, *, simulator=FUNCTION, inputs="x = [0, 1]", points=4, replicates=3, rest=""
):
    """Write `model.py` and `study.toml`, and return the second. `rest` continues [design]."""
    folder = Path(folder)
    folder.mkdir(parents=True, exist_ok=True)
    (folder / "model.py").write_text(textwrap.dedent(model))
    size = f"points = {points}\n" * (points is not None) + f"replicates = {replicates}"
    file = folder / "study.toml"
    file.write_text(f"[simulator]\n{simulator}\n[inputs]\n{inputs}\n[design]\n{size}\n{rest}\n")
    return file


def edit(path, old, new):
    text = Path(path).read_text()
    assert old in text
    Path(path).write_text(text.replace(old, new))


def command(*words):
    return [sys.executable, "-m", "campaign", *map(str, words)]


def cli(*words, code=0, **options):
    """Run the command to its end, and check its exit code and that it shows no traceback."""
    done = subprocess.run(
        command(*words), capture_output=True, text=True, stdin=subprocess.DEVNULL, **options
    )
    assert done.returncode == code, done.stdout + done.stderr
    assert "Traceback" not in done.stderr, done.stderr
    return done


def cli_json(*words, **options):
    return json.loads(cli(*words, "--json", **options).stdout)


def wait_until(condition, seconds=90, pause=0.05):
    deadline = time.monotonic() + seconds
    while not (value := condition()):
        assert time.monotonic() < deadline, "it did not happen in time"
        time.sleep(pause)
    return value


def lines(path):
    path = Path(path)
    return path.read_text().splitlines() if path.exists() else []


class Started:
    """The command in the background. All its descendants carry a mark, so none can hide."""

    def __init__(self, *words, env=None, **options):
        self._mark = uuid.uuid4().hex
        self.process = subprocess.Popen(
            command(*words),
            env={**os.environ, **(env or {}), "CAMPAIGN_TEST_MARK": self._mark},
            stdin=subprocess.DEVNULL,
            stdout=subprocess.PIPE,
            stderr=subprocess.STDOUT,
            text=True,
            start_new_session=True,
            **options,
        )

    def __enter__(self):
        return self

    def __exit__(self, *_):
        self.kill(self.family())
        self.process.wait()
        self.process.stdout.close()

    def family(self):
        found = []
        for process in psutil.process_iter():
            with contextlib.suppress(psutil.Error):
                variables = process.environ()
                is_in_a_job = "SLURM_JOB_ID" in variables or "SGE_TASK_ID" in variables
                if variables.get("CAMPAIGN_TEST_MARK") == self._mark and not is_in_a_job:
                    found.append(process)
        return found

    def workers(self):
        found = []
        for process in self.family():
            with contextlib.suppress(psutil.Error):
                if "campaign._cluster.worker" in " ".join(process.cmdline()):
                    found.append(process)
        return found

    @staticmethod
    def kill(processes):
        for process in processes:
            with contextlib.suppress(psutil.Error):
                process.kill()

    def finish(self, code=0):
        output, _ = self.process.communicate(timeout=240)
        assert self.process.returncode == code, output
        assert "Traceback" not in output, output
        return output
