"""The queue in Prometheus's text format."""

from collections.abc import Iterator
from typing import get_args

from campaign._service.folder import State
from campaign._service.queueing import Entry

CONTENT_TYPE = "text/plain; version=0.0.4"

_GAUGES = {
    "campaign_state": "1 for the state that a campaign is in, else 0.",
    "campaign_runs": "A campaign's runs, by status.",
    "campaign_runs_per_second": "The recent rate of a running campaign.",
    "campaign_seconds_left": "The estimated time until a running campaign's last run ends.",
}


def exposition(entries: list[Entry], predictions: int) -> str:
    samples = [sample for entry in entries for sample in _samples(entry)]
    lines = []
    for name, meaning in _GAUGES.items():
        lines += [f"# HELP {name} {meaning}", f"# TYPE {name} gauge"]
        lines += [f"{name}{{{labels}}} {value}" for key, labels, value in samples if key == name]
    name = "campaign_predictions_total"
    lines += [f"# HELP {name} Points answered since the start.", f"# TYPE {name} counter"]
    return "\n".join([*lines, f"{name} {predictions}", ""])


def _samples(entry: Entry) -> Iterator[tuple[str, str, float]]:
    label, status = f'campaign="{entry.id}"', entry.status  # an id has nothing to escape
    for state in get_args(State):
        yield "campaign_state", f'{label},state="{state}"', int(entry.state == state)
    if status is None:
        return
    for kind in ("done", "failed", "pending"):
        yield "campaign_runs", f'{label},status="{kind}"', getattr(status, kind)
    for name in ("runs_per_second", "seconds_left"):
        if (value := getattr(status, name)) is not None:
            yield f"campaign_{name}", label, value
