"""What a user would pick instead of a joint emulator. Each returns draws (T, DRAWS, K).

`python joint_peers.py SEED [PEER...]` prints their scores as CSV. It needs scikit-learn, and
`neural` needs engression. `joint_peers.csv` has the scores on seed 0; `neural` ran on the seven
cases alone.
"""

import sys
import time
import warnings

import numpy as np
from joint_cases import CASES, make
from joint_score import joint_score
from joint_simulators import SIMULATORS

DRAWS = 4000


def forest(x, y, at, rng):
    """Training runs, weighted by the leaves shared with the query: a distributional forest."""
    from sklearn.ensemble import ExtraTreesRegressor

    z = (y - y.mean((0, 1))) / (y.std((0, 1)) + 1e-12)
    trees = ExtraTreesRegressor(300, min_samples_leaf=2, random_state=0).fit(
        x, np.c_[z.mean(1), z.std(1)]
    )
    shared = trees.apply(at)[:, None] == trees.apply(x)
    weights = (shared / shared.sum(1, keepdims=True)).mean(2)
    return np.array(
        [y[rng.choice(len(x), DRAWS, p=w), rng.integers(y.shape[1], size=DRAWS)] for w in weights]
    )


def _kriged(x, y, at):
    """Each column of y by a Gaussian process, through the columns' principal components."""
    from sklearn.gaussian_process import GaussianProcessRegressor
    from sklearn.gaussian_process.kernels import ConstantKernel, Matern, WhiteKernel

    centre, spread = y.mean(0), y.std(0) + 1e-12
    u, s, v = np.linalg.svd((y - centre) / spread, full_matrices=False)
    rank = min(np.searchsorted(np.cumsum(s**2) / np.sum(s**2), 0.9999) + 1, 20)
    kernel = ConstantKernel(1, (1e-3, 1e4)) * Matern(
        np.ones(x.shape[1]), (0.05, 100), nu=2.5
    ) + WhiteKernel(0.01, (1e-8, 2))
    scores = [
        GaussianProcessRegressor(kernel, normalize_y=True).fit(x, c).predict(at)
        for c in (u * s).T[:rank]
    ]
    return centre + np.transpose(scores) @ v[:rank] * spread


def kriging(x, y, at, rng, residuals=False):
    """Principal-component kriging of the mean and log deviation, with correlated normal noise."""
    mean, spread = y.mean(1), np.maximum(y.std(1, ddof=1), 0.02 * y.std(1).mean(0) + 1e-12)
    pool = ((y - mean[:, None]) / spread[:, None]).reshape(-1, y.shape[2])
    if residuals:
        noise = pool[rng.integers(len(pool), size=DRAWS)]
    else:
        noise = rng.multivariate_normal(np.zeros(y.shape[2]), np.cov(pool.T), DRAWS, method="eigh")
    return _kriged(x, mean, at)[:, None] + np.exp(_kriged(x, np.log(spread), at))[:, None] * noise


def kriging_residuals(x, y, at, rng):
    """The same, with the runs' own standardised residuals as the noise."""
    return kriging(x, y, at, rng, residuals=True)


def neural(x, y, at, rng):
    """Engression (Shen and Meinshausen): a generative network trained on the energy score."""
    import torch
    from engression import engression

    torch.manual_seed(0)
    rows = torch.tensor(np.repeat(x, y.shape[1], axis=0), dtype=torch.float32)
    runs = torch.tensor(y.reshape(-1, y.shape[2]), dtype=torch.float32)
    model = engression(
        rows, runs, num_layer=3, lr=0.002, num_epochs=300, batch_size=256, verbose=False
    )
    return (
        model.sample(torch.tensor(at, dtype=torch.float32), sample_size=DRAWS)
        .numpy()
        .transpose(0, 2, 1)
    )


def table(data, peers):
    """`data` maps a case's name to its arrays and whether it is a curve."""
    warnings.simplefilter("ignore")
    for name, (d, curve) in data.items():
        for peer in peers:
            start = time.process_time()
            drawn = peer(d["x_train"], d["y_train"], d["x_test"], np.random.default_rng(0))
            seconds, found = time.process_time() - start, joint_score(drawn, d["y_test"], curve)
            print(
                f"{name},{peer.__name__},{found['each']:.4f},{found['together']:.4f},{seconds:.1f}",
                flush=True,
            )


if __name__ == "__main__":
    chosen = [globals()[name] for name in sys.argv[2:]] or [
        forest,
        kriging,
        kriging_residuals,
        neural,
    ]
    cases = CASES | SIMULATORS
    for name, case in cases.items():
        table({name: (make(name, int(sys.argv[1]), cases), case.curve)}, chosen)
