"""The script that reruns the paper's studies, in its quick mode."""

import subprocess
import sys
from pathlib import Path

import pytest

SCRIPT = Path(__file__).parents[3] / "scripts" / "paper_study.py"
pytestmark = pytest.mark.slow


def study(folder, *words):
    command = [sys.executable, SCRIPT, folder, "--quick", *words]
    done = subprocess.run(command, capture_output=True, text=True, cwd=folder)
    assert done.returncode == 0, done.stderr
    return done


def test_every_study_runs_and_the_figures_are_drawn(tmp_path):
    text = study(tmp_path).stdout
    assert text.count("\n## ") == 17
    assert text.count("(a stand-in)") == 9
    assert "nan" not in text
    figures = {path.stem for path in tmp_path.glob("quick/*.png")}
    assert figures == {
        f"toy1-{name}" for name in ("nested", "nested-densities", "decompositions", "random")
    }


def test_your_own_simulator_is_studied_once(tmp_path):
    (tmp_path / "model.py").write_text("def run(x, n, rng):\n    return rng.normal(x.sum(), 1, n)")
    words = ["--simulator", "model.py:run", "--inputs", "2", "--study", "random"]
    first, second = study(tmp_path, *words), study(tmp_path, *words)
    assert "## run: random" in first.stdout
    assert "run-random" in first.stderr
    assert "run-random" not in second.stderr
    assert second.stdout == first.stdout
