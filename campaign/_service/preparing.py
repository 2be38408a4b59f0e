"""Bring a folder up to date with its campaign file, in a process of its own.

This step may run user code: the design's constraint, and parsers. Here it may raise, crash or hang
with no harm to the service, whose own process never runs any.
"""

import contextlib
import json
import logging
import os
import signal
import subprocess
import sys
import tempfile
import threading
import warnings
from collections.abc import Callable
from dataclasses import asdict, replace
from pathlib import Path

from campaign._driver.driver import driving
from campaign._service.folder import Submission
from campaign._simulate.processes import python_command
from campaign._spec.reading import Spec, make_spec
from campaign._util.errors import CampaignError

_POLL_SECONDS = 0.1


def spec_of(submission: Submission) -> Spec:
    spec = make_spec(submission.source, Path(submission.file).parent, Path(submission.file))
    return replace(spec, recorded=submission.recorded)


def plans_with_user_code(spec: Spec) -> bool:
    """Whether planning would run user code.

    A pattern counts as such, since one that backtracks for ever would hold the GIL.
    """
    parsers = (output.function or output.pattern for output in spec.sections.outputs.values())
    return bool(spec.sections.design.constraint) or any(parsers)


def prepare(id: str, submission: Submission, is_withdrawn: Callable[[], bool]) -> bool:
    """Plan the runs in a child process, and return False if it was withdrawn first.

    A withdrawn child is killed, which the folder survives as it does any crash.
    """
    with tempfile.TemporaryFile() as request, tempfile.TemporaryFile() as reply:
        request.write(json.dumps(asdict(submission)).encode())
        request.seek(0)
        parent_pipe, write_end = os.pipe()
        child = subprocess.Popen(
            python_command(__name__, id, str(parent_pipe), str(reply.fileno())),
            stdin=request,
            pass_fds=[parent_pipe, reply.fileno()],
            start_new_session=True,
        )
        os.close(parent_pipe)
        try:
            while child.returncode is None and not is_withdrawn():
                with contextlib.suppress(subprocess.TimeoutExpired):
                    child.wait(_POLL_SECONDS)
        finally:
            if withdrawn := child.poll() is None:
                os.killpg(child.pid, signal.SIGKILL)
            child.wait()
            os.close(write_end)
        reply.seek(0)
        answer = reply.read()
    if withdrawn:
        return False
    if problem := json.loads(answer) if answer else _crash_message(submission, child.returncode):
        raise CampaignError(problem)
    return True


def _crash_message(submission: Submission, code: int) -> str:
    how = f"with exit code {code}" if code >= 0 else f"by signal {-code}"
    return (
        f"{submission.file}: the process that plans the runs ended {how}. Look for an exit or a "
        "crash in [design] constraint, or in a function under [outputs]."
    )


def main() -> None:
    id, parent_pipe, reply = sys.argv[1], int(sys.argv[2]), int(sys.argv[3])
    threading.Thread(target=_exit_with_parent, args=[parent_pipe], daemon=True).start()
    logging.basicConfig(format=f"{id}: %(message)s")
    logging.getLogger("campaign").setLevel(logging.INFO)
    warnings.showwarning = lambda message, *_, **__: logging.warning("%s", message)
    submission, problem = Submission(**json.load(sys.stdin)), ""
    try:
        spec = spec_of(submission)
        with driving(spec, Path(submission.folder), accept_change=submission.accept_change):
            pass
    except (CampaignError, OSError) as error:
        problem = str(error)
    os.write(reply, json.dumps(problem).encode())
    os._exit(0)  # without waiting for any thread that the user's code started


def _exit_with_parent(parent_pipe: int) -> None:
    os.read(parent_pipe, 1)
    os.killpg(0, signal.SIGKILL)
