import os
import re
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest

import campaign
from tests.support.campaigns import needs

PAGE = Path(__file__).parents[3] / "docs/tutorial.md"


def true_yield(r, c, tolerance):
    """From the filter's transfer function, without ngspice."""
    spreads = np.array([[0.05], [0.05], [tolerance], [tolerance]]) / 3
    r1, r2, c1, c2 = [[r], [r], [4.7e-9], [c]] * np.random.default_rng(0).normal(
        1, spreads, (4, 10**5)
    )
    s = 2j * np.pi * 1e4
    gain = 1 / abs(1 + s * c2 * (r1 + r2) + s**2 * r1 * r2 * c1 * c2)
    return np.mean((gain > 0.66) & (gain <= 0.76))


@pytest.mark.slow
@pytest.mark.timeout(900)
@needs("ngspice")
def test_the_tutorials_commands_lead_to_a_confirmed_design_that_meets_the_yield(tmp_path):
    page = PAGE.read_text()
    commands = re.findall(r"^\$ ((?:.*\\\n)*.*)", page, re.MULTILINE)
    (script,) = re.findall(r"```python\n(.*?)```", page, re.DOTALL)
    (tmp_path / "script.py").write_text(script)
    done = subprocess.run(
        ["sh", "-ec", "\n".join([*commands, "python ../script.py"])],
        cwd=tmp_path,
        env=os.environ | {"PATH": f"{Path(sys.executable).parent}:{os.environ['PATH']}"},
        capture_output=True,
        text=True,
    )
    print(done.stdout)  # `pytest -s` shows it, to bring the page up to date
    assert done.returncode == 0, done.stderr
    assert re.search(r"Checked with 400 runs.*at least 0\.95 [^\n]* met\b", done.stdout, re.DOTALL)
    assert float(re.search(r"yield ([\d.]+)%", done.stdout)[1]) > 95
    study = campaign.open(tmp_path / "filter/filter.toml")
    assert study.status().done == 1900
    assert true_yield(**{name: column[-1] for name, column in study.inputs.items()}) > 0.95
