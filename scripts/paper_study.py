"""Rerun the paper's numerical studies, draw their figures and print their tables.

    python scripts/paper_study.py OUT_DIR [--quick] [--case NAME]... [--study NAME]...
    python scripts/paper_study.py OUT_DIR --simulator model.py:simulate --inputs 3

Each study of each case is kept in OUT_DIR, so a second call goes on where the first one stopped.
After changing a simulator, use a new OUT_DIR.
The paper's industrial codes are not public: `margin`, `npv` and `fluid` are stand-ins for them.
Your own simulator is `simulate(x, n, rng)`: n outputs at the point x of the unit cube.
"""

import argparse
import json
import runpy
import sys
import time
import warnings
from pathlib import Path

from benchmarks.cases import CASES, Case
from study import experiments, figures, tables
from threadpoolctl import threadpool_limits

import emulators

TOY = ("nested", "decompositions", "random", "predictors")
STAND_IN = ("kernel", "decompositions", "predictors")
PLAN = {"toy1": TOY, "toy2": TOY, "margin": STAND_IN, "npv": STAND_IN, "fluid": STAND_IN}


def arguments():
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawTextHelpFormatter
    )
    parser.add_argument("out", type=Path, metavar="OUT_DIR")
    parser.add_argument("--quick", action="store_true", help="small sizes, to check that it runs")
    parser.add_argument("--case", action="append", choices=PLAN)
    parser.add_argument("--study", action="append", choices=experiments.STUDIES)
    parser.add_argument("--simulator", metavar="FILE:FUNCTION")
    parser.add_argument("--inputs", type=int, help="how many inputs the simulator has")
    args = parser.parse_args()
    if not args.simulator:
        return args, {name: CASES[name] for name in args.case or PLAN}
    file, _, name = args.simulator.rpartition(":")
    if (args.inputs or 0) < 1 or not Path(file).is_file():
        parser.error("give --simulator FILE:FUNCTION, with a file that exists, and --inputs")
    sys.path.append(str(Path(file).parent))
    if not callable(simulate := runpy.run_path(file).get(name)):
        parser.error(f"{file} has no function {name!r}")
    return args, {name: Case(simulate, [0] * args.inputs, [1] * args.inputs, 100, 400)}


def main():
    args, cases = arguments()
    scale = experiments.QUICK if args.quick else experiments.FULL
    folder = args.out / "quick" if args.quick else args.out
    folder.mkdir(parents=True, exist_ok=True)
    warnings.simplefilter("ignore", emulators.ResolutionWarning)  # the paper fixes 512 points
    for name, case in cases.items():
        studies = TOY if args.simulator else PLAN[name]
        for study in (s for s in studies if s in (args.study or studies)):
            path = folder / f"{name}-{study}.json"
            if not path.exists():
                started = time.process_time()
                with threadpool_limits(1):
                    result = experiments.STUDIES[study](case, scale, studies is TOY)
                path.with_suffix(".tmp").write_text(json.dumps(result))
                path.with_suffix(".tmp").replace(path)
                print(f"{path.stem}: {time.process_time() - started:.0f} s", file=sys.stderr)
            result = json.loads(path.read_text())
            title = name if studies is TOY else f"{name} (a stand-in)"
            print(f"\n## {title}: {study}\n\n{tables.TABLES[study](result)}")
            if not args.quick or name == next(iter(cases)):
                figures.draw(study, result, title, path)


if __name__ == "__main__":
    main()
