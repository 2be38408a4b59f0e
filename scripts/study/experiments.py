"""The paper's experiments, through the public interface alone. Each returns plain JSON data."""

import time
from itertools import product
from typing import NamedTuple

import numpy as np
from scipy.stats import qmc

import emulators

GRID = 512
KERNELS = ("l2", "hellinger")
DECOMPOSITIONS = {
    "CPCA": {"method": "cpca"},
    "AQM": {"method": "aqm"},
    "MMP, L2": {"method": "mmp"},
    "MMP, Hellinger": {"method": "mmp", "distance": "hellinger"},
}
VARIANTS = {
    "AQM from MMP": {"method": "aqm", "start": "mmp"},
    "AQM, tail norm": {"method": "aqm", "distance": "tail"},
    "CPCA, tail norm": {"method": "cpca", "distance": "tail"},
    "MMP, Wasserstein": {"method": "mmp", "distance": "wasserstein"},
    "log-FPCA": {"method": "log-fpca"},
    "Magic Points": {"method": "magic-points"},
}
PREDICTORS = {
    f"{method}, {rule}": {"method": method, "coefficients": rule}
    for method, rule in product(("cpca", "mmp", "aqm"), ("principal", "clip", "aitchison"))
} | {
    f"kernel, {distance}, {kind}": {"method": "kernel", "distance": distance, "bandwidth": kind}
    for distance, kind in (
        ("l2", "anisotropic"),
        ("l2", "adaptive"),
        ("wasserstein", "anisotropic"),
    )
}


class Scale(NamedTuple):
    sizes: tuple[int, int, int, int]  # nested designs; decompositions use the middle two
    most_points: int
    test_points: int
    samples: int  # behind each density that counts as known
    repeats: int
    ranks: tuple[int, ...]
    random_bases: int


FULL = Scale((25, 50, 100, 200), 500, 1000, 10_000, 25, tuple(range(1, 21)), 20)
QUICK = Scale((6, 9, 12, 16), 12, 20, 300, 2, (1, 3), 2)


def simulate(case, x, samples, rng):
    return np.array([case.simulate(point, samples, rng) for point in x])


def uniform(case, points, samples, seed):
    rng = np.random.default_rng(seed)
    x = rng.random((points, len(case.lower)))
    return x, simulate(case, x, samples, rng)


def campaign(case, scale):
    """A Latin hypercube of the case's own size, as in the industrial studies."""
    rng = np.random.default_rng(1)
    x = qmc.LatinHypercube(len(case.lower), rng=rng).random(min(case.points, scale.most_points))
    return x, simulate(case, x, case.replicates, rng)


def cube(case):
    return {f"x{j + 1}": emulators.Input(0, 1) for j in range(len(case.lower))}


def mean_errors(true, predicted, threshold=None):
    found = emulators.errors(true, predicted, threshold=threshold)
    return {name: float(values.mean()) for name, values in found.items()}


def zero_if_inside(y):
    """The threshold of the paper's P(Y < 0), where every point has runs on both sides of it."""
    return 0 if ((y < 0).any(axis=1) & (y > 0).any(axis=1)).all() else None


def first(densities, count):
    return emulators.Densities(densities.grid, densities.values[:count])


def nested(case, scale, toy):
    """Kernel regression on nested designs: the errors of each repeat, and some estimates."""
    x_test, y_test = uniform(case, scale.test_points, scale.samples, seed=0)
    truth = emulators.densities(y_test, grid=GRID)
    kinds = ["isotropic", "anisotropic"][: len(case.lower)]
    runs, curves = [], {distance: [] for distance in KERNELS}
    for repeat in range(scale.repeats):
        x, y = uniform(case, scale.sizes[-1], scale.samples, seed=[1, repeat])
        known = emulators.densities(y, grid=GRID)
        for size, kind, distance in product(scale.sizes, kinds, KERNELS):
            options = {"inputs": cube(case), "distance": distance, "bandwidth": kind}
            started = time.process_time()
            emulator = emulators.fit(x[:size], first(known, size), "kernel", **options)
            run = {"size": size, "estimator": f"{distance}, {kind}"}
            run["seconds"] = time.process_time() - started
            law = emulator.predict(x_test)
            runs.append(run | {"errors": mean_errors(truth, law)})
            if (size, kind) == (scale.sizes[2], "isotropic"):
                curves[distance].append(law[:3].pdf(truth.grid))
    estimates = {
        name: [np.mean(found, axis=0).tolist(), np.std(found, axis=0).tolist()]
        for name, found in curves.items()
    }
    shown = truth.values[: scale.sizes[2]].round(5).tolist()
    return {"runs": runs, "grid": truth.grid.tolist(), "true": shown, "estimates": estimates}


def decompositions(case, scale, toy):
    """How well each basis holds the densities that it was built from, rank by rank."""
    y = uniform(case, scale.sizes[2], scale.samples, 2)[1] if toy else campaign(case, scale)[1]
    everything, runs = emulators.densities(y, grid=GRID), []
    for size in scale.sizes[1:3] if toy else [len(y)]:
        known = first(everything, size)
        trials = [*product(DECOMPOSITIONS, scale.ranks), *product(VARIANTS, scale.ranks[-1:])]
        for name, rank in trials:
            found = emulators.decompose(known, rank=rank, **(DECOMPOSITIONS | VARIANTS)[name])
            errors = mean_errors(known, found.reconstruct(), None if toy else zero_if_inside(y))
            runs.append({"size": size, "method": name, "rank": rank, "errors": errors})
    return runs


def random(case, scale, toy):
    """The L2 error of MMP's basis, then of each random one, at each rank."""
    known = emulators.densities(uniform(case, scale.sizes[-1], scale.samples, 3)[1], grid=GRID)

    def curve(method, seed=0):
        found = [emulators.decompose(known, method, rank, seed=seed) for rank in scale.ranks]
        each = [emulators.errors(known, d.reconstruct())["l2"] for d in found]
        return {"mean": [e.mean() for e in each], "worst": [e.max() for e in each]}

    others = [curve("random", seed) for seed in range(scale.random_bases)]
    return {"ranks": scale.ranks, "mmp": curve("mmp"), "random": others}


def kernel(case, scale, toy):
    """The industrial tables. Designs over 50 points take the closed form: refits take long."""
    x, y = campaign(case, scale)
    methods = {
        f"{distance}, {kind}": {"method": "kernel", "distance": distance, "bandwidth": kind}
        for kind, distance in product(("isotropic", "anisotropic"), KERNELS)
    }
    refit, threshold = len(x) <= scale.sizes[1], zero_if_inside(y)
    found = emulators.validate(x, y, methods, refit=refit, threshold=threshold, grid=GRID)
    return {name: v.errors | {"scheme": v.scheme} for name, v in found.items()}


def predictors(case, scale, toy):
    """What the paper leaves open, on fresh points; and how often the 90% ranges hold."""
    x, y = campaign(case, scale)
    x_test, y_test = uniform(case, scale.test_points // 5, scale.samples, seed=4)
    truth, means = emulators.densities(y_test, grid=GRID), y_test.mean(axis=1)
    results = {}
    for name, options in PREDICTORS.items():
        if options["method"] != "kernel":
            options = options | {"rank": min(10, scale.ranks[-1])}
        emulator = emulators.fit(x, y, inputs=cube(case), grid=GRID, **options)
        results[name] = mean_errors(truth, emulator.predict(x_test))
        if scale is FULL:
            low, high = emulator.band(x_test, lambda law: law.mean())
            results[name]["band"] = 100 * np.mean((low <= means) & (means <= high))
        low, high = emulator.predict(x_test, widen=True).interval(0.9)
        results[name]["widened"] = 100 * np.mean((low <= y_test.T) & (high >= y_test.T))
    return results


STUDIES = {study.__name__: study for study in (nested, decompositions, random, kernel, predictors)}
