"""`init`: a commented campaign that runs as it is."""

import os
import shutil
from pathlib import Path

from campaign._util.errors import CampaignError
from campaign._util.words import suggest


def _examples() -> Path:
    """The examples' folder: inside the package in a wheel, and beside it in a checkout."""
    packaged = Path(__file__).parents[1] / "_examples"
    return packaged if packaged.is_dir() else Path(__file__).parents[2] / "examples"


def init(dir: str | os.PathLike[str], example: str = "start") -> Path:
    """Write an example campaign into a folder. No existing file is replaced.

    Parameters
    ----------
    dir : str or path
        The folder to write into. It is made if it does not exist.
    example : str, default "start"
        The example's name. An unknown name raises an error that suggests known ones.

    Returns
    -------
    pathlib.Path
        The new campaign file.

    Examples
    --------
    >>> campaign.init("beam").as_posix()
    'beam/study.toml'
    """
    names = sorted({path.parent.name for path in _examples().glob("*/*.toml")})
    if example not in names:
        raise CampaignError(f"There is no example `{example}`. {suggest(example, names)}")
    folder = Path(dir)
    source = _examples() / example
    found = [*source.glob("*"), *source.glob("*/*.csv")]  # and nothing that a run left there
    files = sorted(path.relative_to(source) for path in found if path.is_file())
    for file in files:
        if (folder / file).exists():
            raise CampaignError(f"{folder / file} exists already. Choose another folder.")
    for file in files:
        (folder / file).parent.mkdir(parents=True, exist_ok=True)
        shutil.copyfile(source / file, folder / file)
    return next(folder / file for file in files if file.suffix == ".toml")
