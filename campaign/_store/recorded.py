"""The campaign file as a folder recorded it."""

import os
from dataclasses import replace
from pathlib import Path

from campaign._spec.reading import Spec, make_spec
from campaign._store.layout import Layout
from campaign._store.manifest import read_manifest
from campaign._util.errors import CampaignError


def recorded_spec(layout: Layout) -> Spec:
    """The recorded definition. Its paths start at the file, which may have moved with it."""
    manifest = read_manifest(layout)
    if manifest.source is None or manifest.file is None or manifest.relative_file is None:
        raise CampaignError(
            f"{layout.root} holds imported runs and has no simulator. "
            "Give it one with `campaign run FILE --dir FOLDER`."
        )
    moved = Path(os.path.normpath(layout.root.resolve() / manifest.relative_file))
    places = [moved, Path(manifest.file)]
    found = [path for path in places if path.is_file()] or [p for p in places if p.parent.is_dir()]
    path = (found or places)[0]
    return replace(make_spec(manifest.source, path.parent, path), recorded=True)
