"""When the campaign's disk is full, keep results on another one until the next driver starts."""

import contextlib
import hashlib
import os
import tempfile
from collections.abc import Iterator
from pathlib import Path

from campaign._plan.plan import Plan
from campaign._store.journal import read_file
from campaign._store.layout import Layout
from campaign._store.manifest import Manifest, read_manifest, read_plan
from campaign._store.results import Results
from campaign._util.durable import entries, write_atomically


def _places() -> list[Path]:
    """The home folder comes first, since it outlasts a job and other hosts can see it."""
    state = os.environ.get("XDG_STATE_HOME") or os.path.expanduser("~/.local/state")
    private = f"campaign-rescued-{os.getuid()}"
    shared = [Path(tempfile.gettempdir()), Path("/var/tmp"), Path("/dev/shm")]
    return [Path(state, "campaign", "rescued"), *(p / private for p in shared if p.is_dir())]


def _is_private(place: Path) -> bool:
    with contextlib.suppress(OSError):
        return place.lstat().st_uid == os.getuid()
    return False


def _campaign_digest(manifest: Manifest) -> str:
    text = repr((manifest.history[:1], sorted(manifest.fingerprints.items())))
    return hashlib.sha256(text.encode()).hexdigest()[:16]


def _inputs_digest(plan: Plan, results: Results) -> str:
    """So that a copy of the folder, if it has since been given other points, takes nothing."""
    points = results.point[results.point < len(plan)]
    text = repr([column[points].tolist() for column in plan.columns.values()])
    return hashlib.sha256(text.encode()).hexdigest()[:16]


def rescue(layout: Layout, results: Results) -> Path | None:
    """Save results outside the campaign folder, and return where; or None if nothing has room."""
    campaign, inputs = (
        _campaign_digest(read_manifest(layout)),
        _inputs_digest(read_plan(layout), results),
    )
    for place in _places():
        with contextlib.suppress(OSError):
            place.mkdir(0o700, parents=True, exist_ok=True)
            if _is_private(place):
                write_atomically(
                    place / f"{campaign}-{inputs}-{os.urandom(6).hex()}", results.encode()
                )
                return place
    return None


def rescued(manifest: Manifest, plan: Plan) -> Iterator[tuple[Path, Results]]:
    campaign = _campaign_digest(manifest)
    for place in filter(_is_private, _places()):
        for path in entries(place):
            for results in read_file(path) if path.name.startswith(campaign) else ():
                if path.name.split("-")[1] == _inputs_digest(plan, results):
                    yield path, results
