"""`sensitivity` from 100 runs, against closed forms: `python scripts/benchmarks/indices.py`."""

import tempfile
import warnings
from itertools import permutations
from pathlib import Path

import numpy as np
from reliability import lognormal
from scipy import stats

import campaign

NAMES = "abc"


def product(a, b, c):
    return a * b * c


def total(a, b, c):
    return a + b + c


def product_of_lognormals():
    spreads = np.array([0.1, 0.25, 0.4])
    squares = 1 + spreads**2
    variance = squares.prod() - 1
    truth = {"first": spreads**2 / variance, "total": 1 - (squares.prod() / squares - 1) / variance}
    return product, [lognormal(1, float(std)) for std in spreads], {}, truth


def sum_of_skewed():
    laws = [stats.gumbel_r(0, 1), stats.weibull_min(1.5, scale=3), stats.triang(0.2, scale=4)]
    shares = np.array([law.var() for law in laws]) / sum(law.var() for law in laws)
    return total, laws, {}, {"first": shares, "total": shares}


def sum_of_correlated():
    ranks, deviations = 0.6, np.array([1.0, 1.0, 2.0])
    correlation = np.eye(3)
    correlation[1, 2] = correlation[2, 1] = 2 * np.sin(np.pi * ranks / 6)
    covariance = correlation * np.outer(deviations, deviations)

    def explained(known):
        known = list(known)
        links = covariance.sum(axis=1)[known]
        return links @ np.linalg.solve(covariance[np.ix_(known, known)], links) / covariance.sum()

    def shapley(i):
        before = [order[: order.index(i)] for order in permutations(range(3))]
        return np.mean([explained([*known, i]) - explained(known) for known in before])

    truth = {
        "first": [explained([i]) for i in range(3)],
        "total": [1 - explained({0, 1, 2} - {i}) for i in range(3)],
        "shapley": [shapley(i) for i in range(3)],
    }
    return total, [stats.norm(0, std) for std in deviations], {("b", "c"): ranks}, truth


def main():
    warnings.simplefilter("ignore")
    for case in (product_of_lognormals, sum_of_skewed, sum_of_correlated):
        simulate, laws, correlations, truth = case()
        with tempfile.TemporaryDirectory() as folder:
            study = campaign.run(
                simulate,
                inputs=dict(zip(NAMES, laws, strict=True)),
                correlations=correlations,
                points=100,
                dir=Path(folder) / "study.campaign",
                progress=False,
            )
            found = campaign.sensitivity(study)
        errors = [
            abs(getattr(found, kind)[name] - value)
            for kind, values in truth.items()
            for name, value in zip(NAMES, values, strict=True)
        ]
        print(f"{case.__name__}: the largest error of an index is {max(errors):.3f}", flush=True)


if __name__ == "__main__":
    main()
