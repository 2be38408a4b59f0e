"""The `campaign` command. Each subcommand parses, calls the library and prints."""

import atexit
import gc
import logging
import os
import signal
import sys
import warnings
from typing import Annotated

import typer

import campaign
from campaign._cli import (
    calibrate,
    common,
    decide,
    fit,
    inspect,
    predict,
    propagate,
    run,
    service,
    start,
    tables,
)
from campaign._simulate.processes import reduce_garbage_collection
from campaign._util.errors import CampaignError, StoppedError

_PANELS = {  # the commands, as the help groups them
    "Run": (start.init, start.check, run.run, run.resume, run.stop),
    "Look": (inspect.status, inspect.logs, inspect.replay, inspect.report),
    "Emulate": (fit.fit, fit.validate, predict.predict),
    "Decide": (
        decide.sensitivity,
        propagate.propagate,
        calibrate.calibrate,
        decide.optimize,
        decide.refine,
    ),
    "Tables": (tables.import_, tables.export),
    "Service": (service.serve, service.submit, service.queue, service.cancel),
}


def _show_version(wanted: bool) -> None:
    if wanted:
        print(campaign.__version__)
        raise typer.Exit


def _root(
    version: Annotated[
        bool, typer.Option("--version", callback=_show_version, help="Print the version.")
    ] = False,
) -> None:
    """Run a stochastic simulator many times, keep every sample, and emulate its whole output.

    Start with `campaign init DIR`. STUDY is a campaign file or its folder.
    """


def make_app() -> typer.Typer:
    app = typer.Typer(
        add_completion=False,
        no_args_is_help=True,
        pretty_exceptions_enable=False,
        rich_markup_mode="markdown",
        context_settings={"help_option_names": ["-h", "--help"]},
    )
    app.callback()(_root)
    for panel, commands in _PANELS.items():
        for command in commands:
            app.command(command.__name__.rstrip("_"), rich_help_panel=panel)(command)
    return app


class _StderrHandler(logging.Handler):
    def emit(self, record: logging.LogRecord) -> None:
        _print_to_stderr("warning: " * (record.levelno >= logging.WARNING) + record.getMessage())


def _print_to_stderr(text: str) -> None:
    try:
        print(common.printable(text), file=sys.stderr, flush=True)
    except OSError:
        return  # a closed terminal must not stop a campaign


def _interrupt(*_: object) -> None:
    raise KeyboardInterrupt


def main() -> None:
    reduce_garbage_collection()
    atexit.register(gc.freeze)  # a last collection would only delay the exit
    log = logging.getLogger("campaign")
    log.addHandler(_StderrHandler())
    log.setLevel(logging.INFO)
    log.propagate = False
    warnings.showwarning = lambda message, *_, **__: log.warning("%s", message)
    signal.signal(signal.SIGTERM, _interrupt)
    for stream in (sys.stdout, sys.stderr):
        getattr(stream, "reconfigure", dict)(errors="backslashreplace")
    try:
        make_app()(prog_name=os.environ.get("CAMPAIGN_COMMAND", "campaign"))
    except KeyboardInterrupt:
        sys.exit(130)
    except Exception as error:
        from emulators import InputError

        if isinstance(error, OSError) and error.filename:
            _print_to_stderr(
                f"error: {error.filename}: {error.strerror}. Check the path and its permissions."
            )
        elif isinstance(error, CampaignError | InputError | OSError):
            _print_to_stderr(f"error: {error}")
        else:
            raise
        sys.exit(1 if isinstance(error, StoppedError) else 2)
