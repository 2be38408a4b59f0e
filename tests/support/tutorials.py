"""Follow a tutorial as a reader would."""

import os
import re
import subprocess
import sys
from pathlib import Path

DOCS = Path(__file__).parents[2] / "docs"


def follow(name, folder):
    """Run a page's `$` commands and then its Python blocks, and return what they print."""
    page = (DOCS / name).read_text()
    commands = re.findall(r"^\$ ((?:.*\\\n)*.*)", page, re.MULTILINE)
    script = folder / "script.py"
    script.write_text("".join(re.findall(r"```python\n(.*?)```", page, re.DOTALL)))
    done = subprocess.run(
        ["sh", "-ec", "\n".join([*commands, 'python "$0"']), script],
        cwd=folder,
        env=os.environ | {"PATH": f"{Path(sys.executable).parent}:{os.environ['PATH']}"},
        capture_output=True,
        text=True,
    )
    print(done.stdout)  # `pytest -s` shows it, to bring the page up to date
    assert done.returncode == 0, done.stderr
    return done.stdout
