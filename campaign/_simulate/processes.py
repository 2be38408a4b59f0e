"""Start Campaign's own processes, and end their descendants."""

import contextlib
import ctypes
import gc
import json
import os
import sys
import time

_PR_SET_CHILD_SUBREAPER = 36
THREAD_VARIABLES = (
    "OMP_NUM_THREADS",
    "OPENBLAS_NUM_THREADS",
    "MKL_NUM_THREADS",
    "BLIS_NUM_THREADS",
    "NUMEXPR_NUM_THREADS",
    "NUMBA_NUM_THREADS",
    "VECLIB_MAXIMUM_THREADS",
)
# Each launcher would bind its ranks from core 0 on, unaware of the other runs on the node.
_NO_BINDING = {
    "OMPI_MCA_hwloc_base_binding_policy": "none",
    "PRTE_MCA_hwloc_default_binding_policy": "none",
    "I_MPI_PIN": "0",
    "MV2_ENABLE_AFFINITY": "0",
}
# A batch job is one task with many cores, which Open MPI counts as a single slot.
_ALL_SLOTS = {
    "OMPI_MCA_rmaps_base_oversubscribe": "1",
    "PRTE_MCA_rmaps_default_mapping_policy": ":oversubscribe",
}


def environment(variables: dict[str, str]) -> dict[str, str]:
    return {**_NO_BINDING, **_ALL_SLOTS, **os.environ, **variables}


def python_command(module: str, *arguments: str) -> list[str]:
    """Run `module.main()` with this process's import path, and without importing its script."""
    code = "import sys, json; sys.path[:] = json.loads(sys.argv.pop()); "
    code += f"from {module} import main; main()"
    path = json.dumps([os.path.abspath(entry) for entry in sys.path])
    return [sys.executable, "-P", "-c", code, *arguments, path]


def reduce_garbage_collection() -> None:
    """Importing Dask makes many objects and little garbage, so collections only slow the start."""
    gc.set_threshold(50_000)


def adopt_orphans() -> None:
    """Make grandchildren that detach themselves stay descendants of this process (Linux)."""
    if sys.platform == "linux":
        ctypes.CDLL(None).prctl(_PR_SET_CHILD_SUBREAPER, 1, 0, 0, 0)


def reap() -> dict[int, int]:
    """The exit code of each child that has ended."""
    codes = {}
    with contextlib.suppress(ChildProcessError):
        while (ended := os.waitpid(-1, os.WNOHANG))[0]:
            codes[ended[0]] = os.waitstatus_to_exitcode(ended[1])
    return codes


def end_descendants() -> dict[int, int]:
    """Kill every descendant of this process, and return the children's exit codes."""
    import psutil

    codes = reap()
    deadline = time.monotonic() + 10  # one stuck on a dead file system cannot be killed
    while (
        descendants := psutil.Process().children(recursive=True)
    ) and time.monotonic() < deadline:
        for process in descendants:
            with contextlib.suppress(psutil.Error):
                process.kill()
        time.sleep(0.005)
        codes |= reap()
    return codes
