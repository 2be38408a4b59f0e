"""Keep the latest answer to each question in the campaign folder, for the report."""

import contextlib
import hashlib
import json
from dataclasses import dataclass
from typing import Any

from campaign._store.layout import Layout
from campaign._study.study import Study
from campaign._util.durable import entries, make_folder, write_atomically

_FORMAT = 1
_MOST_SHOWN = 8


@dataclass(frozen=True)
class Answer:
    """The `fields` of a result, and how many good runs the folder had then."""

    fields: dict[str, Any]
    runs: int


def save_answer(study: Study, kind: str, question: object, fields: dict[str, Any]) -> None:
    """Replace the answer to `question`. A read-only folder keeps none."""
    folder = Layout(study.folder).answers
    name = f"{kind}-{hashlib.sha256(repr(question).encode()).hexdigest()[:16]}.json"
    record = {"format": _FORMAT, "runs": study.status().done, "fields": fields}
    with contextlib.suppress(OSError):
        make_folder(folder)
        write_atomically(folder / name, json.dumps(record).encode())


def read_answers(layout: Layout, kind: str) -> list[Answer]:
    """The latest answers of one kind, newest first. One that cannot be read is left out."""
    dated = []
    for path in entries(layout.answers):
        if path.match(f"{kind}-*.json"):
            with contextlib.suppress(OSError, ValueError, KeyError, TypeError):
                record = json.loads(path.read_bytes())
                if record["format"] <= _FORMAT:
                    dated.append((path.stat().st_mtime, Answer(record["fields"], record["runs"])))
    return [answer for _, answer in sorted(dated, key=lambda pair: -pair[0])][:_MOST_SHOWN]
