"""A script that loads an emulator and answers, beside `python -c "import scipy.special"`.

    python scripts/benchmarks/load_time.py

Each figure is the least CPU time of 15 fresh processes, taken in turns. The case is `toy2`.
"""

import resource
import subprocess
import sys
import tempfile
from pathlib import Path

import cases

import emulators

QUERY = """
import sys
import emulators

emulator = emulators.load({path!r})
emulator.predict({{name: 0.5 for name in emulator.inputs}}).ppf(0.99)
assert not {{"dask", "distributed", "zarr", "scipy"}} & set(sys.modules)
"""


def seconds(code):
    def used():
        return sum(resource.getrusage(resource.RUSAGE_CHILDREN)[:2])

    before = used()
    subprocess.run([sys.executable, "-c", code], check=True)
    return used() - before


def main():
    case = cases.make("toy2")
    scripts = {"import scipy.special": "import scipy.special"}
    with tempfile.TemporaryDirectory() as folder:
        for method in ("auto", "kernel", "aqm"):
            path = str(Path(folder, f"{method}.npz"))
            emulators.fit(case["x_train"], case["y_train"], method).save(path)
            scripts[method] = QUERY.format(path=path)
        rounds = [[seconds(code) for code in scripts.values()] for _ in range(15)]
    least = [min(column) for column in zip(*rounds, strict=True)]
    for name, time in zip(scripts, least, strict=True):
        print(f"{name:22}{1000 * time:5.0f} ms  {time / least[0]:.2f}×")


if __name__ == "__main__":
    main()
