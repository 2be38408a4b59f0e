"""What `calibrate` returns."""

import csv
import io
import os
from dataclasses import dataclass, field, fields, replace
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import NDArray

from campaign._decide.regions import Region
from campaign._tables.cells import guard_formula
from campaign._util.durable import write_atomically
from campaign._util.errors import CampaignError
from campaign._util.tabular import Tabular, with_ends

CHAINS = 4
DRAW_FILES = (".csv", ".nc")


@dataclass(frozen=True)
class Posterior(Tabular):
    """What `calibrate` returns: the distribution of the inputs, given the observations.

    Attributes
    ----------
    median : dict
        Each unknown input's median, or for choices the likeliest one.
    interval : dict of str to (float, float)
        The central 90% interval of each that is a number.
    chances : dict of str to dict
        For each that has choices, the chance of each choice.
    modes : list of Region
        The separate regions that explain the data, the likeliest first.
    unpinned : list of str
        The inputs about which the data say next to nothing.
    tied : list of (str, str)
        Pairs that trade off: the data fix a combination of them far better than either one.
    unexplained : list of str
        The outputs whose data no input explains. If there are any, do not trust the rest.
    predictions : dict of str to dict
        For each observed output, its `observed` values (observations, steps), their
        `coordinates` and what they run `along` if it is a curve, and the 5, 25, 50, 75 and 95%
        `quantiles` (5, observations, steps) of what the posterior predicts for them.
    prior : dict of str to list of float
        Each numeric input's prior, as its quantiles at the middles of 100 equal shares.
    log : list of str
        The inputs that are on a log scale.
    assumed : dict of str to str
        The prior, in words.
    cautions : list of str
        Reasons to doubt the answer. Each was also a warning.
    draws : dict of str to numpy.ndarray
        Each unknown input's draws, by chain and draw, as ArviZ takes them.
    spent : int
        The new runs that it took.
    ending : str or None
        Why no more were done, as in `Refinement`. None with no budget.
    """

    median: dict[str, Any]
    interval: dict[str, tuple[float, float]]
    chances: dict[str, dict[Any, float]] = field(repr=False)
    modes: list[Region] = field(repr=False)
    unpinned: list[str]
    tied: list[tuple[str, str]]
    unexplained: list[str]
    predictions: dict[str, dict[str, Any]] = field(repr=False)
    prior: dict[str, list[float]] = field(repr=False)
    log: list[str] = field(repr=False)
    assumed: dict[str, str] = field(repr=False)
    cautions: list[str]
    draws: dict[str, NDArray[Any]] = field(repr=False, compare=False)
    spent: int = 0
    ending: str | None = None

    def sample(self, size: int = 1, random_state: Any = None) -> dict[str, NDArray[Any]]:
        """Draw inputs from the posterior.

        Parameters
        ----------
        size : int, default 1
            How many. They are taken from `draws`, and repeat only once those are used up.
        random_state : int or numpy.random.Generator, optional
            A seed or a generator.

        Returns
        -------
        dict of str to numpy.ndarray
            Each unknown input's values, of shape (size,).

        Examples
        --------
        >>> posterior = campaign.calibrate(study, {"margin": 270}, at={"span": 400})
        >>> posterior.sample(500, random_state=0)["width"].shape
        (500,)
        """
        if size < 0 or size != int(size):
            raise CampaignError(f"The size must be a whole number, 0 or more; got {size}.")
        stored = next(iter(self.draws.values())).size
        rows = np.resize(np.random.default_rng(random_state).permutation(stored), int(size))
        return {name: values.ravel()[rows] for name, values in self.draws.items()}

    def to_arviz(self) -> Any:
        """Hand the draws to ArviZ, which must be installed.

        Returns
        -------
        arviz.InferenceData or xarray.DataTree
            Whichever this version of ArviZ uses, with the draws as its `posterior`.
        """
        try:
            import arviz
        except ImportError:
            raise CampaignError("That needs ArviZ. Use `pip install arviz`.") from None
        if arviz.__version__.startswith("0."):
            return arviz.from_dict(posterior=self.draws)
        return arviz.from_dict({"posterior": self.draws})

    def save(self, path: str | os.PathLike[str]) -> None:
        """Write the draws to a file.

        Parameters
        ----------
        path : str or path
            ``NAME.csv`` gets a row for each draw. ``NAME.nc`` is for ``arviz.from_netcdf``, and
            needs ArviZ.
        """
        if check_draw_file(Path(path)).suffix.lower() == ".nc":
            self.to_arviz().to_netcdf(os.fspath(path))
            return
        places = np.indices(next(iter(self.draws.values())).shape)
        columns = [values.ravel().tolist() for values in (*places, *self.draws.values())]
        rows = [["chain", "draw", *self.draws], *zip(*columns, strict=True)]
        csv.writer(text := io.StringIO(), lineterminator="\n").writerows(
            [guard_formula(cell) if isinstance(cell, str) else cell for cell in row] for row in rows
        )
        write_atomically(Path(path), text.getvalue().encode())

    def _columns(self) -> dict[str, Any]:
        ends = [self.interval.get(name, (np.nan, np.nan)) for name in self.median]
        return {
            "input": [*self.median],
            **with_ends("median", self.median.values(), ends),
            "pinned_down": [name not in self.unpinned for name in self.median],
        }

    def _remarks(self) -> list[str]:
        modes = f" It has {len(self.modes)} modes." * (len(self.modes) > 1)
        return [f"The posterior, with 90% intervals.{modes}", *self.cautions]


def check_draw_file(path: Path) -> Path:
    if path.suffix.lower() not in DRAW_FILES:
        raise CampaignError(f"{path}: draws go in a .csv or an .nc file. Change the name's ending.")
    if not path.absolute().parent.is_dir():
        raise CampaignError(f"There is no folder {path.parent}. Make it first.")
    return path


def as_fields(posterior: Posterior, draws: int) -> dict[str, Any]:
    """Plain JSON data, with about so many of the draws."""
    found = {each.name: getattr(posterior, each.name) for each in fields(posterior)}
    step = max(next(iter(posterior.draws.values())).size // draws, 1)
    found["draws"] = {name: values[:, ::step].tolist() for name, values in posterior.draws.items()}
    return found | {"modes": [vars(mode) for mode in posterior.modes]}


def posterior_of_fields(found: dict[str, Any]) -> Posterior:
    draws = {name: np.array(values) for name, values in found["draws"].items()}
    modes = [Region(**mode) for mode in found["modes"]]
    return replace(Posterior(**found), draws=draws, modes=modes)
