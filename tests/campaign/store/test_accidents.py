"""Random accidents, one after another, never leave a run done without its right values.

A kill is the folder as it stood just before some file operation, which is all that SIGKILL leaves.
A slow copy takes one file after another while the work goes on. Runs are made in this process, by
the real simulation code, so that a step is quick. Set CAMPAIGN_ACCIDENT_MINUTES for a long test.
"""

import contextlib
import itertools
import json
import os
import random
import shutil
import threading
import time
from collections import Counter

import numpy as np
import pytest
import xarray

import campaign
from campaign._driver import driver
from campaign._store import writer
from campaign._store.layout import Layout
from campaign._store.snapshot import Snapshot
from campaign._util.errors import DamageError
from tests.support.in_process import InProcess

pytestmark = pytest.mark.filterwarnings("ignore::campaign.CampaignWarning")

# Point 2's first stream is so much longer than the others that it takes several chunks.
SCRIPT = """
echo VERSION $1 $2 $3 $4 >> LOG
[ $(($4 % 11)) = 0 ] && exit 3
echo peak=VERSION$4.25; echo mean=VERSION$4.5; echo z=$3
length=$(($1 + 2)); [ $1-$2 = 2-0 ] && length=LONGEST
seq VERSION$4 $((VERSION$4 + length - 1)) > trace
"""
FILE = """
[simulator]
command = "sh sim.sh {{{{ point }}}} {{{{ replicate }}}} {{{{ x }}}} {{{{ seed }}}}"
keep_folders = {keep}
retries = 0
[inputs]
x = [0, 1]
[outputs]
y = {{ pattern = '{pattern}=(\\S+)' }}
z = {{ pattern = 'z=(\\S+)' }}
trace = {{ file = "trace", stream = true }}
[design]
points = {points}
replicates = {replicates}
"""
FRACTION = {"peak": 0.25, "mean": 0.5}


@contextlib.contextmanager
def before_each_file_operation(action):
    lock = threading.RLock()

    def preceded(operation):
        def wrapper(*arguments, **options):
            with lock:
                action()
                return operation(*arguments, **options)

        return wrapper

    with pytest.MonkeyPatch.context() as patch:
        for name in ("replace", "rename", "unlink", "write"):
            patch.setattr(os, name, preceded(getattr(os, name)))
        yield


def copy_in_order(source, target):
    """Copy as `cp -r` or rsync would, and pause after each file."""
    target.mkdir()
    with contextlib.suppress(FileNotFoundError):
        for path in sorted(source.iterdir()):
            if path.is_dir():
                yield from copy_in_order(path, target / path.name)
            else:
                with contextlib.suppress(FileNotFoundError):
                    shutil.copyfile(path, target / path.name)
                yield


class Story:
    """One campaign, the things that happen to it, and what must then be true."""

    def __init__(self, home, seed):
        self.home, self.rng, self.steps = home, random.Random(seed), []
        self.file, self.folder = home / "study.toml", home / "study.campaign"
        self.settings = {"pattern": "peak", "points": 3, "replicates": 2}
        self.settings["keep"] = self.rng.choice(["true", "false"])
        self.longest = self.rng.choice([4, 4, 300, 70_000])
        self.imported, self.tables = {}, 0
        self.is_disturbed = self.may_have_gaps = self.patterns_changed = False
        self.backup = home / "backup"
        self.edit_simulator(1)
        self.edit_file()
        if self.rng.random() < 0.3:  # a draft, which is discarded after a trial of two patterns
            self.check()
            self.change_pattern()
            self.check()
            self.edit_simulator(2)
        self.run()

    def edit_file(self):
        self.file.write_text(FILE.format(**self.settings))

    def edit_simulator(self, version):
        self.version = version
        script = SCRIPT.replace("VERSION", str(version)).replace("LONGEST", str(self.longest))
        (self.home / "sim.sh").write_text(script.replace("LOG", str(self.home / "log")))

    def log(self):
        return [line.split() for line in (self.home / "log").read_text().splitlines()]

    def check(self):
        campaign.check(self.file, workers=1)

    def drive(self, **options):
        campaign.run(self.file, workers=1, fit=False, progress=False, **options)

    def run(self):
        """After this, everything is whole. With no accident before it, no good run is repeated."""
        redo = self.rng.random() < 0.4
        is_calm = self.steps and not self.is_disturbed and not redo
        before, logged = (self.snapshot().outcomes.codes, len(self.log())) if is_calm else (None, 0)
        self.drive(redo_unparsed=redo)
        for _, point, replicate, *_ in self.log()[logged:] if is_calm else ():
            point, replicate = int(point), int(replicate)
            is_new = point >= len(before) or replicate >= before.shape[1]
            assert is_new or before[point, replicate] == 0
        plan, codes = self.snapshot().plan, self.snapshot().outcomes.codes
        is_unwanted = np.arange(plan.width) >= plan.wanted[:, None]  # and so never redone
        redid_all = redo and not codes[is_unwanted & plan.designed[:, None]].any()
        self.is_disturbed, self.may_have_gaps = False, self.may_have_gaps and not redid_all
        study = campaign.open(self.folder)
        assert study.status().pending == 0
        data = xarray.open_zarr(self.folder / "samples.zarr", chunks=None)
        for name in ("y", "z", "trace") if self.longest < 1000 else ("y", "z"):
            values, samples = data[name].where(data["status"] == 1), study.samples(name)
            np.testing.assert_array_equal(values[..., : samples.shape[-1]], samples)
        np.testing.assert_array_equal(data["status"], self.snapshot().record("status"))
        assert self.stored_imports() == self.imported

    def extend(self):
        key = self.rng.choice(["points", "replicates"])
        self.settings[key] = min(max(self.settings[key] + self.rng.choice([-1, 1, 2]), 1), 6)
        self.edit_file()

    def change_pattern(self):
        self.settings["pattern"] = "mean" if self.settings["pattern"] == "peak" else "peak"
        self.may_have_gaps |= self.settings["keep"] == "false" or self.was_copied
        self.patterns_changed = True
        self.edit_file()

    @property
    def was_copied(self):
        return bool({"kill", "copy"} & set(self.steps))  # either may have cost a run its kept files

    def add_table(self):
        self.tables += 1
        runs = {-self.tables - k / 8: round(self.rng.random(), 6) for k in range(3)}
        table = self.home / "table.csv"
        table.write_text("x,z\n" + "".join(f"{x},{z}\n" for z, x in runs.items()))
        campaign.import_runs(table, "z", self.folder)
        self.imported |= runs

    def stored_imports(self):
        snapshot = self.snapshot()
        found = snapshot.entries("z")
        found = found.take(~snapshot.plan.designed[found.point])
        assert len(set(found.values)) == len(found)
        return dict(zip(found.values, snapshot.plan.columns["x"][found.point], strict=True))

    def work(self):
        """Something that a kill or a copy can overlap."""
        choice = self.rng.choice([self.extend, self.change_pattern, self.damage, None])
        if choice:
            choice()
            return lambda: self.drive(redo_unparsed=self.rng.random() < 0.2)
        return self.add_table

    def kill(self):
        work, start = self.work(), self.rng.randrange(self.rng.choice([20, 60, 150]))
        self.overlap(work, start, 10**6)

    def copy(self):
        work, start = self.work(), self.rng.randrange(60)
        self.overlap(work, start, self.rng.choice([0.2, 1, 3]))

    def overlap(self, work, start, files_per_operation):
        """Go on with a copy of the folder that began at some file operation of `work`."""
        copy, imported = self.home / "copy", dict(self.imported)
        copying, operations = copy_in_order(self.folder, copy), itertools.count(-start)

        def advance():
            if next(operations) >= 0:
                files = int(files_per_operation + self.rng.random())
                list(itertools.islice(copying, files))

        with before_each_file_operation(advance):
            work()
        list(copying)
        shutil.rmtree(self.folder)
        copy.rename(self.folder)
        self.is_disturbed = True
        self.may_have_gaps |= self.patterns_changed  # it may have missed kept files
        if self.imported != imported:  # it may have missed the import, so the user repeats that
            self.verify()
            campaign.import_runs(self.home / "table.csv", "z", self.folder)

    def damage(self):
        self.is_disturbed, samples = True, self.folder / "samples.zarr"
        harm = self.rng.choice(["delete", "flip", "empty", "stale", "stale", "array", "purge"])
        chunks = sorted(samples.glob("*/c.*"))
        if harm == "purge":
            once = [
                self.folder / "campaign.json",
                self.folder / "plan.npz",
                self.folder / "tally.npz",
            ]
            for path in [*once, *sorted(samples.rglob("zarr.json"))]:
                if self.rng.random() < 0.7:
                    path.unlink(missing_ok=True)
        elif chunks:
            self.harm(self.rng.choice(chunks), harm)

    def harm(self, chunk, harm):
        content, old = bytearray(chunk.read_bytes()), self.backup / chunk.parent.name / chunk.name
        if harm == "array":
            shutil.rmtree(chunk.parent)
        elif harm == "stale" and old.exists():
            shutil.copyfile(old, chunk)
        elif harm == "flip" and content:
            content[self.rng.randrange(len(content))] ^= 16
            chunk.write_bytes(content)
        elif harm == "empty":
            chunk.write_bytes(b"")
        else:
            chunk.unlink()

    def snapshot(self):
        return Snapshot(Layout(self.folder))

    def verify(self):
        """The rule. Reading may name damage instead, but only after an accident."""
        try:
            snapshot = self.snapshot()
            values = {name: snapshot.entries(name) for name in ("y", "z", "trace", "seed")}
        except DamageError as error:
            assert self.is_disturbed and "campaign resume" in str(error), error  # noqa: PT017, PT018
            return "named"
        values = {
            name: {
                (p, r): v.values[i]
                for i, (p, r) in enumerate(zip(v.point, v.replicate, strict=True))
            }
            for name, v in values.items()
        }
        made = {
            (int(p), int(r), float(x)): int(seed)
            for version, p, r, x, seed in self.log()
            if version == str(self.version)
        }
        pattern = snapshot.manifest.outputs["y"]["pattern"].partition("=")[0]
        done = np.argwhere(snapshot.outcomes.codes == 1).tolist()
        assert campaign.open(self.folder).status().done == len(done)
        for run in map(tuple, done):
            x = snapshot.plan.columns["x"][run[0]]
            if not snapshot.plan.designed[run[0]]:
                assert self.imported[values["z"][run]] == x
                continue
            seed = made[*run, x]
            first, length = (
                int(f"{self.version}{seed}"),
                self.longest if run == (2, 0) else run[0] + 2,
            )
            assert (values["seed"][run], values["z"][run]) == (seed, x)
            np.testing.assert_array_equal(values["trace"][run], first + np.arange(length))
            if run in values["y"] or not self.may_have_gaps:
                assert values["y"][run] == first + FRACTION[pattern]
        return "right"

    def step(self):
        actions = (
            ["run"] * 3 + ["kill", "copy", "damage"] * 2 + ["extend", "change_pattern", "add_table"]
        )
        self.steps.append(action := self.rng.choice(actions))
        if self.rng.random() < 0.2 or not self.backup.exists():
            shutil.rmtree(self.backup, ignore_errors=True)
            shutil.copytree(self.folder / "samples.zarr", self.backup)
        getattr(self, action)()
        return action, self.verify()


def tell(home, seed, steps):
    home.mkdir()
    story = Story(home, seed)
    try:
        outcomes = [story.step() for _ in range(steps)]
        story.run()
        assert story.verify() == "right"
    except BaseException as error:
        error.add_note(f"Seed {seed}, after {story.steps}")
        raise
    shutil.rmtree(home)
    return Counter(word for outcome in outcomes for word in outcome)


@pytest.fixture(autouse=True)
def _in_process(monkeypatch):
    monkeypatch.setattr(driver, "DaskBackend", InProcess)
    monkeypatch.setattr(writer, "_FLUSH_BYTES", 1000)  # several flushes in each `run`
    monkeypatch.setattr(os, "fsync", lambda descriptor: None)  # no power is cut here


@pytest.mark.parametrize(
    "seed", [0, *(pytest.param(s, marks=pytest.mark.slow) for s in range(1, 6))]
)
def test_a_run_marked_done_has_the_values_that_the_simulator_logged(tmp_path, seed):
    assert tell(tmp_path / "story", seed, 12)["right"]


@pytest.mark.slow
@pytest.mark.timeout(0)
def test_that_holds_for_as_long_as_is_asked(tmp_path):
    deadline = time.monotonic() + 60 * float(os.environ.get("CAMPAIGN_ACCIDENT_MINUTES", 0))
    counts = Counter()
    for seed in itertools.count(int(os.environ.get("CAMPAIGN_ACCIDENT_SEED", 100))):
        counts += tell(tmp_path / "story", seed, 25) + Counter(stories=1)
        print(seed, json.dumps(counts), flush=True)
        if time.monotonic() > deadline:
            break
    assert counts["right"]
