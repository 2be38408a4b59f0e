"""Each study's result as a Markdown table. Errors are in percent, but for `wasserstein`."""

from itertools import groupby

import numpy as np


def table(rows):
    """`rows` maps a label to its values by column."""
    columns = list(next(iter(rows.values())))
    lines = [["", *columns], ["---"] * (len(columns) + 1)]
    for label, row in rows.items():
        cells = (row[c] if isinstance(row[c], str) else f"{row[c]:.3g}" for c in columns)
        lines.append([label, *cells])
    return "\n".join(f"| {' | '.join(line)} |" for line in lines)


def nested(result):
    def setting(run):
        return run["estimator"], run["size"]

    rows = {}
    for (estimator, size), group in groupby(sorted(result["runs"], key=setting), setting):
        runs = [run["errors"] | {"seconds": run["seconds"]} for run in group]
        row = {name: np.median([run[name] for run in runs]) for name in runs[0]}
        rows[f"{estimator}, N = {size}"] = row | {"sd of l2": np.std([r["l2"] for r in runs])}
    return "Medians over the repeats.\n\n" + table(rows)


def decompositions(runs):
    top = max(run["rank"] for run in runs)
    rows = {f"{r['method']}, N = {r['size']}": r["errors"] for r in runs if r["rank"] == top}
    return f"At rank {top}.\n\n" + table(rows)


def random(result):
    rows = {}
    for k, rank in enumerate(result["ranks"]):
        rows[f"rank {rank}"] = row = {}
        for kind in ("mean", "worst"):
            ours, others = result["mmp"][kind][k], [basis[kind][k] for basis in result["random"]]
            row[f"MMP, {kind} l2"] = ours
            row[f"median random, {kind} l2"] = np.median(others)
            row[f"bases that MMP beats ({kind})"] = sum(ours < other for other in others)
    return table(rows)


TABLES = {
    "nested": nested,
    "decompositions": decompositions,
    "random": random,
    "kernel": table,
    "predictors": table,
}
