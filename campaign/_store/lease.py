"""A lock that works on any file system: a numbered claim file with a heartbeat.

`flock` may be off, or local to a node, on a cluster's file system. So a claim is a file made with
O_EXCL, numbered one above the last. A holder that sees a higher number has been replaced.
"""

import contextlib
import json
import logging
import os
import socket
import threading
import time
from dataclasses import asdict, dataclass, replace
from pathlib import Path

import psutil

from campaign._util.durable import entries, make_folder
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

    def __str__(self) -> str:
        return f"process {self.pid} on {self.host}, started {time.ctime(self.started)}"


def _this_process(folder: Path) -> Holder:
    boot, namespace = "", 0
    with contextlib.suppress(OSError):
        boot = Path("/proc/sys/kernel/random/boot_id").read_text().strip()
        namespace = os.stat("/proc/self/ns/pid").st_ino
    started, inode = psutil.Process().create_time(), folder.stat().st_ino
    return Holder(socket.gethostname(), os.getpid(), started, boot, namespace, inode, time.time())


def _read(claim: Path) -> Holder | None:
    try:
        return Holder(**json.loads(claim.read_bytes()))
    except (FileNotFoundError, ValueError, TypeError):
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
        same = abs(process.create_time() - holder.started) < 2
        return same and process.status() != psutil.STATUS_ZOMBIE
    except psutil.Error:
        return None if psutil.pid_exists(holder.pid) else False


def current_holder(folder: Path) -> Holder | None:
    """Who seems to hold the lease. It never waits or writes."""
    claim = _latest(folder)
    holder = _read(claim) if claim else None
    if holder is None:
        return None
    alive = _is_alive(holder, folder)
    recent = time.time() - holder.beat < STALE_SECONDS
    return holder if alive or (alive is None and recent) else None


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
    deadline = time.monotonic() + wait_seconds
    while time.monotonic() < deadline and claim.exists():
        if _read(claim) not in (holder, None):
            return holder
        time.sleep(0.2)
    return None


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
        text = json.dumps(asdict(replace(self._holder, beat=time.time())))
        os.pwrite(self._descriptor, text.ljust(_CLAIM_BYTES).encode(), 0)
        os.fsync(self._descriptor)

    def _heartbeat_loop(self) -> None:
        while not self._released.wait(HEARTBEAT_SECONDS):
            with contextlib.suppress(OSError):
                self._write_heartbeat()
