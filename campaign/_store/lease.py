"""A lock that works on any file system: a numbered claim file with a heartbeat.

`flock` may be off, or local to a node, on a cluster's file system. So a claim is a file made with
O_EXCL, numbered one above the last. A holder that sees a higher number has been replaced.
"""

import contextlib
import functools
import json
import logging
import os
import socket
import threading
import time
from dataclasses import asdict, dataclass, fields, replace
from pathlib import Path

import psutil

from campaign._util.durable import entries, exists, make_folder, read_bytes
from campaign._util.errors import CampaignError, StoppedError

HEARTBEAT_SECONDS = 2.0
STALE_SECONDS = 30.0
_CLAIM_BYTES = 512

_log = logging.getLogger("campaign")


@dataclass(frozen=True)
class Holder:
    host: str
    pid: int
    started: float
    boot: str
    namespace: int
    inode: int  # of the lease's folder: a copy of the folder is not held
    beat: float
    ticks: int | None = None  # from the boot to its start, which no change of the clock moves

    def __str__(self) -> str:
        return f"process {self.pid} on {self.host}, started {time.ctime(self.started)}"


def _start_ticks(pid: int) -> int | None:
    with contextlib.suppress(OSError):
        return int(Path(f"/proc/{pid}/stat").read_bytes().rpartition(b")")[2].split()[19])
    return None


def _this_process(folder: Path) -> Holder:
    boot, namespace = "", 0
    with contextlib.suppress(OSError):
        boot = Path("/proc/sys/kernel/random/boot_id").read_text().strip()
        namespace = os.stat("/proc/self/ns/pid").st_ino
    started, inode = psutil.Process().create_time(), folder.stat().st_ino
    host, pid = socket.gethostname(), os.getpid()
    return Holder(host, pid, started, boot, namespace, inode, time.time(), _start_ticks(pid))


def _encode(holder: Holder) -> bytes:
    """The first release takes a claim with any new key for void, so `ticks` shares an old one.

    That release then sees another namespace than its own, and goes by the heartbeat.
    """
    claim = asdict(holder)
    claim["namespace"] = [holder.namespace, claim.pop("ticks")]
    return json.dumps(claim).ljust(_CLAIM_BYTES).encode()


def _read(claim: Path) -> Holder | None:
    """Keys that a later release may add are ignored, so that its claim is respected."""
    try:
        stored = json.loads(read_bytes(claim))
        if isinstance(stored["namespace"], list):
            stored["namespace"], stored["ticks"] = stored["namespace"]
        return Holder(**{f.name: stored[f.name] for f in fields(Holder) if f.name in stored})
    except (FileNotFoundError, ValueError, TypeError, KeyError):
        return None


def _latest(folder: Path) -> Path | None:
    claims = [path for path in entries(folder) if path.name.isdigit()]
    return max(claims, key=lambda path: int(path.name), default=None)


def _is_alive(holder: Holder, folder: Path) -> bool | None:
    """Whether the holder's process is alive, or None if this host cannot tell."""
    me = _this_process(folder)
    if holder.inode != me.inode or (holder.host == me.host and holder.boot != me.boot):
        return False
    if (holder.host, holder.namespace) != (me.host, me.namespace):
        return None
    try:
        process = psutil.Process(holder.pid)
        if process.status() == psutil.STATUS_ZOMBIE:
            return False
        if holder.ticks is not None and (ticks := _start_ticks(holder.pid)) is not None:
            return ticks == holder.ticks
        # Another start time means another process, or else that the clock was stepped.
        return abs(process.create_time() - holder.started) < 2 or None
    except psutil.Error:
        return None if psutil.pid_exists(holder.pid) else False


def _beats_within(claim: Path, holder: Holder, seconds: float) -> bool:
    """Whether the heartbeat changes, which shows life whatever either host's clock says."""
    deadline = time.monotonic() + seconds
    while time.monotonic() < deadline and exists(claim):
        if _read(claim) not in (holder, None):
            return True
        time.sleep(HEARTBEAT_SECONDS / 10)
    return False


@functools.lru_cache(maxsize=4096)
def _beats_again(claim: Path, holder: Holder) -> bool:
    return _beats_within(claim, holder, 1.5 * HEARTBEAT_SECONDS)


def current_holder(folder: Path) -> Holder | None:
    """Who seems to hold the lease. It never writes, and waits only once for a doubtful claim."""
    claim = _latest(folder)
    if claim is None or (holder := _read(claim)) is None:
        return None
    alive = _is_alive(holder, folder)
    if alive is None:
        recent = abs(time.time() - holder.beat) < STALE_SECONDS
        alive = recent or _beats_again(claim, holder)
    return holder if alive else None


def _living_holder(claim: Path) -> Holder | None:
    """The holder, if alive. One on another host is alive if its heartbeat changes meanwhile."""
    holder = _read(claim)
    if holder is None:  # it is being written, or its writer died just then
        time.sleep(0.5)
        holder = _read(claim)
    if holder is None:
        return None
    alive = _is_alive(holder, claim.parent)
    if alive is not None:
        return holder if alive else None
    silent = max(time.time() - holder.beat, 0)
    wait_seconds = max(STALE_SECONDS - silent, 3 * HEARTBEAT_SECONDS)
    _log.info("Waiting up to %.0f s to see whether %s is still alive.", wait_seconds, holder)
    return holder if _beats_within(claim, holder, wait_seconds) else None


class Lease:
    """Claim `folder`, or raise `refusal` with the holder put in place of its `{holder}`."""

    def __init__(self, folder: Path, refusal: str) -> None:
        make_folder(folder)
        while True:
            latest = _latest(folder)
            if latest and (holder := _living_holder(latest)):
                raise CampaignError(refusal.replace("{holder}", str(holder)))
            if _latest(folder) != latest:
                continue
            self._claim = folder / str(int(latest.name) + 1 if latest else 1)
            with contextlib.suppress(FileExistsError):
                self._descriptor = os.open(self._claim, os.O_WRONLY | os.O_CREAT | os.O_EXCL, 0o666)
                break
        self._holder = _this_process(folder)
        self._released = threading.Event()
        self._heartbeat_thread = threading.Thread(target=self._heartbeat_loop, daemon=True)
        self._heartbeat_thread.start()
        try:
            self._write_heartbeat()
            if latest:
                latest.unlink(missing_ok=True)
        except OSError:
            self.release()
            raise

    def check(self) -> None:
        """Raise if the lease was lost, as after a long freeze. Call it before each write."""
        if not self._is_mine() or _latest(self._claim.parent) != self._claim:
            raise StoppedError(
                f"{self._claim.parent.parent} was moved, or taken over by another process, "
                "so this one stops. Finished runs are safe."
            )

    def release(self) -> None:
        self._released.set()
        self._heartbeat_thread.join()
        mine = self._is_mine()
        os.close(self._descriptor)
        if mine:
            self._claim.unlink(missing_ok=True)

    def _is_mine(self) -> bool:
        try:
            return os.path.samestat(os.fstat(self._descriptor), self._claim.stat())
        except OSError:
            return False

    def _write_heartbeat(self) -> None:
        # Written in place, so that it goes on when the disk is full.
        os.pwrite(self._descriptor, _encode(replace(self._holder, beat=time.time())), 0)
        os.fsync(self._descriptor)

    def _heartbeat_loop(self) -> None:
        while not self._released.wait(HEARTBEAT_SECONDS):
            with contextlib.suppress(OSError):
                self._write_heartbeat()
