"""Score existing Python tools as emulators of a stochastic simulator.

`python peers.py METHOD[,METHOD...] FILE.npz...` prints case,method,w1,tail,fit_cpu_s,predict_cpu_s.
METHOD+log fits the logarithm of a positive output. Chosen settings go to stderr.
Tuning sees the training data only, and counts as fitting time.

`accuracy.py --data DIR` writes the files. peers.csv holds the results for seed 0, from hetgpy
1.0.6, quantile-forest 1.4.2, lightgbm 4.7.0, ngboost 0.6.2 and scikit-learn 1.9.1.
"""

import sys
from collections import defaultdict
from collections.abc import Callable
from itertools import product
from pathlib import Path
from time import process_time
from typing import Any

import lightgbm as lgb
import numpy as np
from hetgpy import hetGP
from ngboost import NGBRegressor
from quantile_forest import ExtraTreesQuantileRegressor, RandomForestQuantileRegressor
from scipy.interpolate import make_interp_spline
from scipy.stats import norm
from score import LEVELS, score
from sklearn.decomposition import PCA
from sklearn.gaussian_process import GaussianProcessRegressor
from sklearn.gaussian_process.kernels import ConstantKernel, Matern, WhiteKernel
from sklearn.model_selection import KFold, train_test_split
from sklearn.tree import DecisionTreeRegressor

Array = np.ndarray
Predictor = Callable[[Array], Array]  # inputs (T, d) -> quantiles (T, 200)
Z = norm.ppf(LEVELS)


def note(*words: object) -> None:
    print("#", *words, file=sys.stderr, flush=True)


def rows(x: Array, y: Array) -> tuple[Array, Array]:
    return np.repeat(x, y.shape[1], axis=0), y.ravel()


def thin(y: Array, total: int) -> Array:
    """Keep about `total` values, as evenly spaced quantiles of each point's replicates."""
    keep = max(1, total // len(y))
    if keep >= y.shape[1]:
        return y
    return np.quantile(y, (np.arange(keep) + 0.5) / keep, axis=1, method="hazen").T


def pinball(q: Array, y: Array, levels: Array) -> float:
    error = y[:, :, None] - q[:, None, :]
    return float(np.maximum(levels * error, (levels - 1) * error).mean())


def hetgpy(x: Array, y: Array) -> Predictor:
    """The likelier of two kernels. The default length bounds are too tight for many inputs."""
    d = x.shape[1]
    design = {"X0": x, "Z0": y.mean(axis=1), "mult": np.full(len(x), y.shape[1])}
    kernels = {"Matern5_2": (0.05, 10 * d**0.5), "Gaussian": (0.01, 20 * d)}
    models = [
        hetGP().mle(
            design,
            y.ravel(),
            lower=np.full(d, low),
            upper=np.full(d, high),
            covtype=kernel,
            maxit=200 if len(x) < 500 else 50,
            settings={"trace": -1},
        )
        for kernel, (low, high) in kernels.items()
    ]
    model = max(models, key=lambda m: getattr(m, "ll_non_pen", m.ll))
    note(type(model).__name__, model.covtype, model.theta.round(2), model.msg)

    def predict(new: Array) -> Array:
        p = model.predict(new)
        return p["mean"][:, None] + np.sqrt(p["nugs"])[:, None] * Z

    return predict


def forest(x: Array, y: Array) -> Predictor:
    """Forest type, leaf size (in design points), feature share and pooling by grouped 3-fold CV."""

    def fit(x: Array, y: Array, trees: int, kind: Any, leaf: int, share: float) -> Any:
        size = max(1, round((leaf - 0.5) * y.shape[1]))
        model = kind(trees, min_samples_leaf=size, max_features=share, max_samples_leaf=None)
        return model.set_params(random_state=0).fit(*rows(x, y))

    def predict(model: Any, new: Array, levels: Array, pool: bool) -> Array:
        options = {"weighted_quantile": pool, "weighted_leaves": pool}
        return model.predict(new, list(levels), aggregate_leaves_first=pool, **options)

    few, levels = thin(y, 3000), LEVELS[5::10]
    kinds = (ExtraTreesQuantileRegressor, RandomForestQuantileRegressor)
    leaves = (1, 2, 4, 8) if y.shape[1] >= 10 else (5, 10, 20, 40, 80)
    loss: dict[Any, float] = defaultdict(float)
    for setting in product(kinds, leaves, (1.0, 0.5) if x.shape[1] > 1 else (1.0,)):
        for a, b in KFold(3, shuffle=True, random_state=0).split(x):
            model = fit(x[a], few[a], 30, *setting)
            for pool in (True, False):
                loss[setting, pool] += pinball(predict(model, x[b], levels, pool), y[b], levels)
    best, pool = min(loss, key=loss.__getitem__)
    note(best[0].__name__, *best[1:], "pooled" if pool else "per leaf")
    model = fit(x, thin(y, 50_000), 200, *best)
    return lambda new: predict(model, new, LEVELS, pool)


def quantile_kriging(x: Array, y: Array) -> Predictor:
    """One ARD Matern 5/2 GP for each of five principal components of the quantile functions."""
    if y.shape[1] == 1:
        raise NotImplementedError("needs replicates")
    pca = PCA(5, svd_solver="full")
    scores = pca.fit_transform(np.quantile(y, LEVELS, axis=1, method="hazen").T)
    kernel = ConstantKernel(1, (1e-3, 1e4)) * Matern(np.ones(x.shape[1]), (0.03, 1e3), nu=2.5)
    kernel += WhiteKernel(0.1, (1e-8, 10))
    restarts = 2 if len(x) <= 100 else 0
    gp = {"normalize_y": True, "n_restarts_optimizer": restarts, "random_state": 0}
    gps = [GaussianProcessRegressor(kernel, **gp).fit(x, s) for s in scores.T]
    return lambda new: np.sort(pca.inverse_transform(np.array([g.predict(new) for g in gps]).T))


def lightgbm(x: Array, y: Array) -> Predictor:
    """Tree shape tuned on the median; each level stops early on 20% of the points, then refits."""
    low = np.array([0.0025, 0.01, 0.04, 0.1, 0.2, 0.3, 0.4])
    levels = np.r_[low, 0.5, 1 - low[::-1]]
    y = thin(y, 15_000)
    xa, xb, ya, yb = train_test_split(x, y, test_size=0.2, random_state=0)
    base = {"objective": "quantile", "learning_rate": 0.1, "num_threads": 1, "verbose": -1}

    def trial(params: dict[str, Any]) -> lgb.Booster:
        train, valid = lgb.Dataset(*rows(xa, ya)), lgb.Dataset(*rows(xb, yb))
        stop = lgb.early_stopping(40, verbose=False)
        return lgb.train(base | params, train, 800, valid_sets=[valid], callbacks=[stop])

    shapes = [{"num_leaves": n, "extra_trees": e} for n, e in product((4, 16), (False, True))]
    shape = min(shapes, key=lambda s: trial(s | {"alpha": 0.5}).best_score["valid_0"]["quantile"])
    settings = [shape | {"alpha": level} for level in levels]
    rounds = [trial(s).best_iteration for s in settings]
    note(shape, rounds)
    models = [
        lgb.train(base | s, lgb.Dataset(*rows(x, y)), n)
        for s, n in zip(settings, rounds, strict=True)
    ]

    def predict(new: Array) -> Array:
        q = np.sort([m.predict(new) for m in models], axis=0)
        return make_interp_spline(norm.ppf(levels), q, k=1)(Z).T

    return predict


def ngboost(x: Array, y: Array) -> Predictor:
    """Tree shape and rounds chosen on 20% of the points, then a refit on all."""
    if y.shape[1] > 2:  # mean -+ sd has the same Normal likelihood as all the replicates
        y = y.mean(axis=1, keepdims=True) + y.std(axis=1, keepdims=True) * [-1, 1]
    xa, xb, ya, yb = train_test_split(x, y, test_size=0.2, random_state=0)

    def make(rounds: int, depth: int, splitter: str) -> NGBRegressor:
        leaf = 2 if y.shape[1] > 1 else 20
        tree = DecisionTreeRegressor(
            max_depth=depth, splitter=splitter, min_samples_leaf=leaf, random_state=0
        )
        return NGBRegressor(Base=tree, n_estimators=rounds, learning_rate=0.03, verbose=False)

    trials = []
    for shape in product((2, 4), ("best", "random")):
        trial = make(1000, *shape).fit(*rows(xa, ya), *rows(xb, yb), early_stopping_rounds=50)
        losses = trial.evals_result["val"]["LOGSCORE"]
        trials.append((min(losses), int(np.argmin(losses)) + 1, *shape))
    note(*min(trials)[1:])
    model = make(*min(trials)[1:]).fit(*rows(x, y))

    def predict(new: Array) -> Array:
        p = model.pred_dist(new).params
        return p["loc"][:, None] + p["scale"][:, None] * Z

    return predict


METHODS = {f.__name__: f for f in (hetgpy, forest, quantile_kriging, lightgbm, ngboost)}


def run(method: str, path: Path) -> str:
    with np.load(path) as file:
        keys = ("x_train", "y_train", "x_test", "y_test", "lower", "upper")
        x, y, x_test, y_test, lower, upper = (file[key].astype(float) for key in keys)
    name, _, log = method.partition("+")
    y = np.log(y) if log else y
    start = process_time()
    predict = METHODS[name]((x - lower) / (upper - lower), (y - y.mean()) / y.std())
    fitted = process_time()
    q = y.mean() + y.std() * predict((x_test - lower) / (upper - lower))
    times = f"{fitted - start:.1f},{process_time() - fitted:.3f}"
    result = score(np.exp(q) if log else q, y_test)
    return f"{path.name.split('.')[0]},{method},{result['w1']:.4f},{result['tail']:.4f},{times}"


if __name__ == "__main__":
    for method, file in product(sys.argv[1].split(","), sys.argv[2:]):
        note(method, file)
        try:
            print(run(method, Path(file)), flush=True)
        except NotImplementedError as reason:
            note("skipped:", reason)
