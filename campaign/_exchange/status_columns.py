"""Find the columns that say how each run ended, such as `state` or `failed_flag`."""

import re
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Literal

import numpy as np
from numpy.typing import NDArray

from campaign._tables.cells import is_missing, parse_number
from campaign._tables.names import words_of
from campaign._tables.table import Table
from campaign._util.errors import CampaignError
from campaign._util.words import count, suggest

State = Literal["done", "failed", "pending"]

_WORDS: dict[State, str] = {
    "done": "done|ok|success(ful)?|succeeded|completed?|finished|converged|pass(ed)?",
    "failed": r"(\w+ )?fail(ed|ure)?|error(ed)?|err|crash(ed)?|time(d)? ?out|killed|abort(ed)?"
    r"|diverged|pruned|cancell?ed( by \d+)?|preempted|interrupted|abandoned|broken|oom"
    r"|out of memory|(not |un|non ?)converged|incomplete|unsuccessful",
    "pending": "pending|queued|running|planned|waiting|scheduled|submitted",
}
_TRUTH = dict.fromkeys(("true", "t", "yes", "y"), 1.0) | dict.fromkeys(
    ("false", "f", "no", "n"), 0.0
)
_FLAG_VALUES = 4  # the most that a column of numbers has, if it may be a flag


def _name(core: str) -> re.Pattern[str]:
    before = "run|job|trial|task|sim|simulation|solver|model|case|is|has|was|did|flag"
    return re.compile(rf"(({before}) ?)*({core})( ?(flag|run))?")


_STATE = _name("((exit|final|end) ?)?(status|state)|fate|outcome")
_FAILURE = _name("fail(ed)?|crash(ed)?|errored|diverged|aborted|killed|timed ?out")
_SUCCESS = _name("ok|success(ful)?|succeeded|converged|completed?|finished|done")
_EXIT_CODE = _name("(exit|return|ret|error) ?code|exit ?(status|val(ue)?)")
_PERHAPS = re.compile(
    r"fail|crash|\berr(or)?\b|status|\bstate\b|converg|valid|time ?out|\bexit|\brc\b"
)


@dataclass(frozen=True)
class StatusColumn:
    """A column that says how runs ended. `states` has one entry for each of its `labels`."""

    column: str
    labels: list[str]
    codes: NDArray[np.intp]
    states: list[State | None]  # None for a label of unknown meaning, which counts as done

    def rows(self, state: State) -> NDArray[np.bool_]:
        return np.array([own == state for own in self.states])[self.codes]

    def causes(self) -> list[str]:
        """Each label as a failure's cause. A flag or a code needs its column's name."""
        return [label if _state_of(label) else f"{self.column} = {label}" for label in self.labels]


def declared_status(table: Table, option: str) -> StatusColumn:
    """The column that `--status COLUMN` or `--status COLUMN=GOOD,…` describes."""
    name, _, listed = (option, "", "") if option in table else option.rpartition("=")
    column = table.spelling(name or option)
    labels, codes = table.labels(column)
    if name and name != option:
        good = {_plain(label) for label in listed.split(",")}
        if good.isdisjoint(map(_plain, labels)):
            hint = suggest(listed, labels[:100])
            raise CampaignError(f"--status {option}: no row of {table.path} has that. {hint}")
        return StatusColumn(
            column, labels, codes, ["done" if _plain(x) in good else "failed" for x in labels]
        )
    states = _flag_states(column, labels) or list(map(_state_of, labels))
    if None in states:
        raise CampaignError(
            f"--status {column}: {labels[states.index(None)]!r} could mean done or failed. "
            f"List the values of a good run, as in --status '{column}={labels[0]}'."
        )
    return StatusColumn(column, labels, codes, states)


def find_statuses(table: Table, columns: Sequence[str], warnings: list[str]) -> list[StatusColumn]:
    """The status columns among these, by their names and values. Warn of any column in doubt."""
    statuses = []
    for column in columns:
        name = words_of(column)
        named = any(p.fullmatch(name) for p in (_STATE, _FAILURE, _SUCCESS, _EXIT_CODE))
        perhaps = _PERHAPS.search(name) and _has_few_values(table, column)
        if not (named or perhaps or table.holds_text(column)):
            continue
        labels, codes = table.labels(column)
        states = _flag_states(column, labels) or list(map(_state_of, labels[:1000]))
        known = {
            state for state, label in zip(states, labels, strict=False) if not is_missing(label)
        }
        fits = "done" in known or ("failed" in known and None not in known)
        if name == "status" or (named and fits):
            states += map(_state_of, labels[len(states) :])
            statuses.append(StatusColumn(column, labels, codes, states))
            warnings += _remarks(statuses[-1])
        elif "failed" in known or _may_be_a_flag(name, labels):
            warnings.append(
                f"The column {column!r} may say which runs failed, but is not read that way. If it "
                f"does, give --status '{column}=VALUE' with the value of a good run."
            )
    return statuses


def _remarks(status: StatusColumn) -> list[str]:
    column, remarks = status.column, []
    if column.lower() != "status":
        remarks.append(
            f"The column {column!r} is read as each run's status, so it is no input; it marks "
            f"{count(int(status.rows('failed').sum()), 'row')} as failed. If that is wrong, "
            "name it with --input, --output or --ignore."
        )
    if unfinished := int(status.rows("pending").sum()):
        remarks.append(f"Left out {count(unfinished, 'row')} that {column!r} calls unfinished.")
    if None in status.states:
        unknown = status.labels[status.states.index(None)]
        remarks.append(
            f"The column {column!r} has values such as {unknown!r}, "
            "not done or failed. Such a run counts as done if it has an output. List the good "
            f"values with --status '{column}=A,B' or, if it is an input, name every input with "
            "--input."
        )
    return remarks


def _state_of(label: str) -> State | None:
    if is_missing(label):
        return "done"
    words = words_of(label.partition(":")[0].rpartition(".")[2] or label)  # TrialState.FAIL: why
    return next((state for state, known in _WORDS.items() if re.fullmatch(known, words)), None)


def _flag_states(column: str, labels: list[str]) -> list[State | None] | None:
    """The meaning of each label, if the column's name says how to read a flag or an exit code."""
    name, values = words_of(column), [_plain(label) for label in labels]
    present = {value for value in values if value != ""}
    if _EXIT_CODE.fullmatch(name) and all(isinstance(value, float) for value in present):
        failing = present - {0.0}
    elif _FAILURE.fullmatch(name) and present <= {0.0, 1.0}:
        failing = {1.0}
    elif _SUCCESS.fullmatch(name) and present <= {0.0, 1.0}:
        failing = {0.0}
    else:
        return None
    return ["failed" if value in failing else "done" for value in values]


def _plain(label: str) -> float | str:
    """A label in a form that is the same for `1`, `1.0` and `TRUE`, or for `Ok` and `ok`."""
    text = label.strip().casefold()
    if is_missing(label):
        return ""
    try:
        return _TRUTH[text] if text in _TRUTH else parse_number(text.replace(",", "."))
    except ValueError:
        return text


def _has_few_values(table: Table, column: str) -> bool:
    """Whether a column of numbers could be a flag. It spares reading the others as text."""
    try:
        return len(np.unique(table.numbers(column)[:10_000])) <= _FLAG_VALUES
    except CampaignError:
        return False


def _may_be_a_flag(name: str, labels: list[str]) -> bool:
    if _FAILURE.fullmatch(name) or _EXIT_CODE.fullmatch(name):
        return True
    if len(labels) > _FLAG_VALUES or not _PERHAPS.search(name):
        return False
    values = set(map(_plain, labels)) - {""}
    return {0.0} < values and all(isinstance(v, float) and v.is_integer() for v in values)
