"""Give samples that have lost their manifest a new one, from the campaign file that made them."""

import logging
from dataclasses import replace

from campaign._store.layout import Layout
from campaign._store.lease import Lease
from campaign._store.manifest import (
    Manifest,
    found_plan,
    read_manifest,
    salvaged_manifest,
    simulator_digest,
    write_manifest,
)
from campaign._util.errors import CampaignError, DamageError

_log = logging.getLogger("campaign")


def has_lost_manifest(layout: Layout) -> bool:
    try:
        read_manifest(layout)
    except CampaignError as error:
        return isinstance(error, DamageError)
    return False


def adopt_samples(layout: Layout, wanted: Manifest, *, accept_change: bool) -> None:
    """Record `wanted`, with the identity and the parsers that the chunks bear."""
    lease = Lease(layout.lease, f"{layout.root} is in use by {{holder}}. Wait for it.")
    try:
        found = salvaged_manifest(layout)
        plan = found_plan(layout, replace(wanted, history=found.history))
        is_same = found.identity.startswith(simulator_digest(wanted.fingerprints))
        if plan.columns.keys() != wanted.inputs.keys() or not (is_same or accept_change):
            raise CampaignError(
                f"{layout.manifest} is lost, and nothing shows that this simulator made the "
                "samples beside it. If it did, pass `--accept-change`. `campaign export` saves "
                "them in any case, and `--dir` starts a new folder."
            )
        parsers = wanted.parsers | (found.parsers if found.identity else {})
        history = [wanted.history[0] | {"id": found.identity}]
        write_manifest(layout, replace(wanted, parsers=parsers, history=history))
        _log.warning("%s was lost, and is made again from the campaign file.", layout.manifest)
    finally:
        lease.release()
