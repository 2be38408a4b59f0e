"""Leave a driver running in the background, out of reach of the terminal and of a logout."""

import contextlib
import logging
import os
import pickle
import signal
import subprocess
import sys
from collections.abc import Callable
from pathlib import Path

from campaign._simulate.processes import python_command
from campaign._simulate.text_search import tail
from campaign._util.durable import make_folder
from campaign._util.errors import CampaignError, StoppedError

_log = logging.getLogger("campaign")


def in_background(work: Callable[[Callable[[], None]], object], log: Path) -> None:
    """Call `work(under_way)` in a process with a session of its own, which prints to `log`.

    Return once it has called `under_way`, or has ended. An error before then is raised here.
    """
    make_folder(log.parent)
    read_end, write_end = os.pipe()
    with open(read_end, "rb") as answers:
        with log.open("ab") as output, open(write_end, "wb"):
            subprocess.run(
                python_command(__name__, str(write_end)),
                input=pickle.dumps(work),
                stdout=output,
                stderr=output,
                pass_fds=[write_end],
                start_new_session=True,
            )
        try:
            error = pickle.load(answers)
        except EOFError:
            raise StoppedError(f"The driver died as it started. {log} ends:\n{tail(log)}") from None
    if error:
        raise error


def main() -> None:
    request, descriptor = sys.stdin.buffer.read(), int(sys.argv[1])
    if os.fork():  # the caller waits for this process, and the driver is left with no parent
        os._exit(0)
    signal.signal(signal.SIGHUP, signal.SIG_IGN)
    os.set_inheritable(descriptor, False)
    logging.basicConfig(format="%(asctime)s %(message)s")
    _log.setLevel(logging.INFO)
    caller = open(descriptor, "wb", 0)  # noqa: SIM115

    def answer(error: CampaignError | None = None) -> None:
        if not caller.closed:
            with contextlib.suppress(OSError), caller:
                pickle.dump(error, caller)

    try:
        pickle.loads(request)(answer)
        _log.info("The driver has ended.")
    except CampaignError as error:
        _log.error("%s", error)
        answer(error)
    except KeyboardInterrupt:
        _log.info("Interrupted. Finished runs are saved.")
    answer()
