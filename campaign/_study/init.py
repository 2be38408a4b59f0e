"""`init`: a commented campaign that runs as it is."""

import os
import shutil
from pathlib import Path

from campaign._util.errors import CampaignError
from campaign._util.words import suggest


def _examples() -> Path:
    """A wheel carries them inside the package, and a checkout beside it."""
    packaged = Path(__file__).parents[1] / "_examples"
    return packaged if packaged.is_dir() else Path(__file__).parents[2] / "examples"


def init(dir: str | os.PathLike[str], example: str = "start") -> Path:
    """Write an example's files into a folder, and return the campaign file. It replaces nothing."""
    names = sorted({path.parent.name for path in _examples().glob("*/*.toml")})
    if example not in names:
        raise CampaignError(f"There is no example `{example}`. {suggest(example, names)}")
    folder = Path(dir)
    files = sorted(path for path in (_examples() / example).iterdir() if path.is_file())
    for file in files:
        if (folder / file.name).exists():
            raise CampaignError(f"{folder / file.name} exists already. Choose another folder.")
    folder.mkdir(parents=True, exist_ok=True)
    for file in files:
        shutil.copyfile(file, folder / file.name)
    return next(folder / file.name for file in files if file.suffix == ".toml")
