"""Write an export, a report or a plot, whole or not at all."""

import contextlib
from collections.abc import Iterator
from pathlib import Path
from typing import BinaryIO

from campaign._util.durable import replacing
from campaign._util.errors import CampaignError


@contextlib.contextmanager
def saving(path: Path) -> Iterator[BinaryIO]:
    """A stream that replaces `path` once it is complete. Pipes and devices are written as is."""
    try:
        path.parent.mkdir(parents=True, exist_ok=True)
        special = path.exists() and not path.is_file()
        with path.open("wb") if special else replacing(path.resolve()) as stream:
            yield stream
    except OSError as error:
        raise CampaignError(f"Cannot write {path}: {error.strerror}. Name another file.") from None
