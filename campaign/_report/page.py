"""The report's sections, in order, and the page that holds them."""

import logging
import os
import re
import time
from collections.abc import Callable, Iterable, Iterator
from dataclasses import dataclass
from datetime import UTC, datetime
from pathlib import Path

import jinja2
from markupsafe import Markup, escape

from campaign._report import (
    checks,
    methods,
    posteriors,
    provenance,
    risks,
    runs,
    sensitivity,
    whole_runs,
)
from campaign._report.blocks import Block, Heading
from campaign._report.content import Content, gather
from campaign._report.verdict import cards, cautions, summary
from campaign._study.study import Study, as_study
from campaign._util.durable import saving
from campaign._util.words import count

MakeBlocks = Callable[[Content], Iterable[Block]]

_STEP_SECONDS = 2  # between lines of progress

_log = logging.getLogger("campaign")


@dataclass(frozen=True)
class Section:
    """A part of the report. It is left out if `make` gives no block."""

    anchor: str
    title: str
    make: MakeBlocks
    intro: str = ""


def each_emulator(make: Callable[[Content, str], Iterable[Block]]) -> MakeBlocks:
    """Repeat a section for each varying output that has an emulator, under its name."""

    def repeated(content: Content) -> Iterator[Block]:
        for output in (name for name in content.varying if name in content.fitted):
            content.on_step(f"Drawing `{output}`: {make.__name__.replace('_', '-')}.")
            if (blocks := list(make(content, output))) and len(content.outputs) > 1:
                yield Heading(output)
            yield from blocks

    return repeated


SECTIONS = (
    Section(
        "risk",
        "Risk",
        risks.risks,
        "The latest answers of `campaign propagate`, over the inputs' scatter and the simulator's "
        "own. A region is a place where the rare outcome happens, with its share of that chance.",
    ),
    Section(
        "posterior",
        "Inputs that match the data",
        posteriors.posteriors,
        "The latest answers of `campaign calibrate`. The shades of a pair of inputs hold 50% and "
        "90% of the posterior. About nine in ten of the data should lie in the predictions' bands.",
    ),
    Section("progress", "Progress", runs.progress),
    Section("design", "Design", runs.design),
    Section("densities", "Densities", runs.densities),
    Section(
        "held-out",
        "Held-out predictions",
        each_emulator(checks.held_out),
        "Each law is predicted without that point's runs, as it would be at a new input. The "
        "error is the mean gap between predicted and seen quantiles, in standard deviations.",
    ),
    Section(
        "curves",
        "Curves",
        whole_runs.curves,
        "Each fan, and the runs drawn from it, is predicted without that point's real runs. A "
        "right emulator's runs look like those, and its fan holds about nine in ten at each step.",
    ),
    Section(
        "pairs",
        "Outputs together",
        whole_runs.pairs,
        "Two outputs of the same run. A right emulator's cloud has the shape of the real one.",
    ),
    Section(
        "calibration",
        "Calibration",
        each_emulator(checks.calibration),
        "A right emulator follows both diagonals. A flatter calibration curve means that its "
        "laws are too narrow for a new run; `widen=True` adds the emulator's own error to them.",
    ),
    Section(
        "fans",
        "Quantile fans",
        each_emulator(checks.fans),
        "How the output's law moves along each input. Blue is the simulator's own scatter; "
        "amber is the emulator's doubt, which more runs would narrow.",
    ),
    Section(
        "sensitivity",
        "Sensitivity",
        each_emulator(sensitivity.sensitivity),
        "Sobol' indices: the share of the variance that an input explains by itself (first order) "
        "and with others (total). Lines are 90% intervals. Inputs are independent and uniform "
        "unless the campaign gives them distributions.",
    ),
    Section(
        "methods",
        "Methods",
        each_emulator(methods.methods),
        "Mean leave-one-out errors; lower is better. Wasserstein is in standard deviations. The "
        "rest are the paper's relative errors, in percent, against each point's density estimate. "
        "They explode where the true value is near zero, and show a dash where it is zero.",
    ),
    Section("provenance", "Provenance", provenance.provenance),
)


def report_html(
    study: Study | str | os.PathLike[str], *, output: str | None = None, fit: bool = True
) -> str:
    """Return a campaign's report as the text of an HTML page.

    The page needs no other file, no network and no script. Making it never runs the simulator or
    any other user code. It summarizes every output, but fits at most 24 and draws at most 8.

    Parameters
    ----------
    study : Study, str or path
        The campaign, or its folder or file.
    output : str, optional
        Show only this output. By default, all.
    fit : bool, default True
        First fit any emulator that is missing or stale, and compare the methods. If false, show
        the saved emulators, and write nothing to the campaign folder.

    Returns
    -------
    str
        The page.

    Examples
    --------
    >>> page = campaign.report_html("study.campaign", fit=False)
    >>> "Calibration" in page
    True
    """
    due = 0.0

    def log_step(step: str) -> None:
        nonlocal due
        if time.monotonic() >= due:
            due = time.monotonic() + _STEP_SECONDS
            _log.info("%s", step)

    return render(study, output, fit=fit, on_step=log_step)


def render(
    study: Study | str | os.PathLike[str],
    output: str | None,
    *,
    fit: bool,
    on_step: Callable[[str], object],
) -> str:
    """`report_html`, which passes a line of progress to `on_step` before each step."""
    content, sections = gather(as_study(study), output, fit=fit, on_step=on_step), []
    for index, section in enumerate(SECTIONS, 1):
        on_step(f"Making section {index} of {len(SECTIONS)}: {section.title}.")
        sections.append((section, list(section.make(content))))
    view = content.view
    facts = [
        count(len(view.columns), "input"),
        count(len(view), "point"),
        count(content.totals["done"], "finished run"),
        f"{datetime.now(UTC):%Y-%m-%d %H:%M} UTC",
    ]
    return _template().render(
        name=content.study.folder.name.removesuffix(".campaign"),
        facts=facts,
        summary=list(summary(content)),
        cards=cards(content),
        cautions=cautions(content),
        sections=[(section, blocks) for section, blocks in sections if blocks],
    )


def report(
    study: Study | str | os.PathLike[str],
    out: str | os.PathLike[str] | None = None,
    *,
    output: str | None = None,
    fit: bool = True,
) -> Path:
    """Write a campaign's report to a self-contained HTML file.

    It shows the runs, and whether to trust each emulator.

    Parameters
    ----------
    study : Study, str or path
        The campaign, or its folder or file.
    out : str or path, optional
        The file to write. By default ``NAME.html``, beside the campaign folder.
    output : str, optional
        Show only this output. By default, all.
    fit : bool, default True
        First fit any emulator that is missing or stale, and compare the methods. If false, show
        the saved emulators, and write nothing to the campaign folder.

    Returns
    -------
    pathlib.Path
        The file that was written.

    Examples
    --------
    >>> campaign.report("study.campaign", fit=False).name
    'study.html'
    """
    opened = as_study(study)
    beside = f"{opened.folder.resolve().name.removesuffix('.campaign')}.html"
    path = opened.folder.resolve().with_name(beside) if out is None else Path(out)
    with saving(path) as file:  # opened first, so that a bad path costs no waiting
        file.write(report_html(opened, output=output, fit=fit).encode(errors="replace"))
    return path


def _template() -> jinja2.Template:
    environment = jinja2.Environment(
        loader=jinja2.FileSystemLoader(Path(__file__).parent),
        autoescape=True,
        undefined=jinja2.StrictUndefined,
        trim_blocks=True,
    )
    environment.filters["prose"] = _prose
    return environment.get_template("page.html")


def _prose(text: str) -> Markup:
    """Escaped text, with what is in backticks set as code."""
    return Markup(re.sub(r"`([^`]+)`", r"<code>\1</code>", str(escape(text))))
