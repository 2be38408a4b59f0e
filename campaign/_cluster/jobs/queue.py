"""The runs that batch jobs have still to do, as files in the folder's `cluster/queue`.

    bundles/NAME                  runs that one job does in turn; it stays until all are done
    waiting/TICKET                an empty file, whose name says how far a bundle has come
    seats/NUMBER/JOB@TOKEN/TICKET the ticket that a job has taken

A bundle has one ticket, which moves by `rename`. That is atomic on NFS and Lustre too, so no two
jobs hold one run. A job needs a seat to take a ticket, and there are `[cluster] jobs` seats.

Only jobs load the pickles. A driver, which may be a service, reads a bundle's plain list of runs.
"""

import contextlib
import io
import json
import os
import pickle
import shutil
from dataclasses import asdict, dataclass, field, replace
from importlib import metadata
from pathlib import Path
from typing import Any, Self

import numpy as np
from numpy.typing import NDArray

from campaign._store.layout import Layout
from campaign._store.npz import read_npz
from campaign._util.durable import (
    entries,
    exists,
    make_folder,
    read_bytes,
    replacing,
    write_atomically,
)
from campaign._util.errors import CampaignError, StoppedError


@dataclass(frozen=True)
class Settings:
    """What is needed to find, submit and stop a folder's jobs."""

    root: str  # the folder that the jobs work in; a copy of it has none
    kind: str
    directives: list[str]
    limit: int  # of jobs at work
    script: str  # a digest of the job script
    simulator: str  # a digest of all that the bundles were made from
    work: str  # changes with each `write_work`
    saves_when_told: bool  # whether a run writes its restart files on a signal
    version: str = field(default_factory=lambda: _installed_version())  # which made the pickles

    def require_same_version(self) -> None:
        if self.version != _installed_version():
            raise CampaignError(
                f"The batch jobs of {self.root} were given their runs by Campaign {self.version}, "
                f"but this is {_installed_version()}. End them with `campaign stop`, give the "
                "nodes the same version as the driver, and resume."
            )


def _installed_version() -> str:
    return metadata.version("campaign-emulators")


@dataclass(frozen=True)
class Ticket:
    """A bundle's progress. The first `done` of its `size` runs have ended."""

    bundle: str
    size: int
    done: int = 0
    losses: int = 0  # of jobs that died at the next run
    begun: int = 0  # 1 if a job may have finished more runs than `done` says

    @classmethod
    def named(cls, name: str) -> Self:
        bundle, *numbers = name.split(".")
        return cls(bundle, *map(int, numbers))

    @property
    def name(self) -> str:
        return ".".join(map(str, asdict(self).values()))

    def at(self, row: int) -> Self:
        """The ticket once this is the next run. No job has died at a run that is new."""
        return self if row == self.done else replace(self, done=row, losses=0)


def _move(source: Path, target: Path) -> bool:
    try:
        source.rename(target)
    except FileNotFoundError:
        return target.exists()  # NFS can lose the answer to a rename that succeeded
    return True


@dataclass(frozen=True)
class Seat:
    """One job's place, which holds its ticket."""

    folder: Path
    waiting: Path

    @property
    def number(self) -> int:
        return int(self.folder.parent.name)

    @property
    def job(self) -> str:
        return self.folder.name.rpartition("@")[0]

    def tickets(self) -> list[Ticket]:
        return [Ticket.named(path.name) for path in entries(self.folder)]

    def take(self) -> Ticket | None:
        """The first waiting ticket, if there is one."""
        for path in entries(self.waiting):
            if _move(path, self.folder / path.name):
                return Ticket.named(path.name)
        return None

    def update(self, old: Ticket, new: Ticket) -> bool:
        """Record progress. False if the ticket was taken away, as from a job that seemed dead."""
        return _move(self.folder / old.name, self.folder / new.name)

    def drop(self, ticket: Ticket) -> None:
        (self.folder / ticket.name).unlink(missing_ok=True)

    def vacate(self, *, died: bool = False) -> None:
        """Give its ticket back. It is safe for several processes to do this at once."""
        for ticket in self.tickets():
            returned = replace(ticket, begun=1, losses=ticket.losses + died)
            _move(self.folder / ticket.name, self.waiting / returned.name)
        with contextlib.suppress(OSError):
            self.folder.rmdir()


class JobQueue:
    def __init__(self, layout: Layout) -> None:
        self.layout, root = layout, layout.cluster / "queue"
        self.script = root / "job.sh"
        self._settings, self._work = root / "settings.json", root / "work.pickle"
        self._bundles, self._waiting = root / "bundles", root / "waiting"
        self._seats = root / "seats"
        self._drivers = Seat(root / "driver", self._waiting)  # tickets on their way in or out
        self._stop, self._fault, self._started = root / "stop", root / "fault", root / "started"

    def settings(self) -> Settings | None:
        """None unless jobs have been set up for this very folder."""
        try:
            settings = Settings(**json.loads(read_bytes(self._settings)))
        except (OSError, ValueError, TypeError):
            return None
        return settings if settings.root == str(self.layout.root.resolve()) else None

    def write_settings(self, settings: Settings) -> None:
        write_atomically(self._settings, json.dumps(asdict(settings)).encode())

    def write_work(self, work: object) -> None:
        write_atomically(self._work, pickle.dumps(work))

    def read_work(self) -> Any:
        return pickle.loads(read_bytes(self._work))

    def bundle_names(self) -> list[str]:
        return [path.name for path in entries(self._bundles)]

    def read_bundle(self, name: str) -> Any | None:
        """None if it is finished."""
        arrays = self._arrays_of(name)
        return pickle.loads(arrays["pickled"].tobytes()) if arrays else None

    def read_runs(self, name: str) -> NDArray[np.int64] | None:
        """The `runs` that the bundle was added with, or None if it is finished."""
        return self._arrays_of(name).get("runs")

    def _arrays_of(self, name: str) -> dict[str, Any]:
        try:
            return read_npz(io.BytesIO(read_bytes(self._bundles / name)))
        except FileNotFoundError:
            return {}
        except ValueError:  # a power cut damaged it, and the next driver orders its runs again
            self.remove_bundle(name)
            return {}

    def remove_bundle(self, name: str) -> None:
        (self._bundles / name).unlink(missing_ok=True)

    def add(self, name: str, bundle: object, runs: NDArray[np.int64]) -> None:
        """Queue a bundle. Its ticket is made first, so that no bundle is ever without one.

        `runs` has a row for each run: its point, its replicate and its present status.
        """
        for folder in (self._bundles, self._waiting, self._drivers.folder):
            make_folder(folder)
        ticket = self._drivers.folder / Ticket(name, len(runs)).name
        ticket.touch()
        with replacing(self._bundles / name, sync=False) as file:
            np.savez(file, runs=runs, pickled=np.frombuffer(pickle.dumps(bundle), np.uint8))
        ticket.rename(self._waiting / ticket.name)

    def withdraw(self, *, waiting: bool) -> None:
        """Remove what a killed driver left half added, and if `waiting`, all that no job holds."""
        make_folder(self._drivers.folder)
        for path in entries(self._waiting) if waiting else []:
            _move(path, self._drivers.folder / path.name)
        for ticket in self._drivers.tickets():
            self.remove_bundle(ticket.bundle)
            self._drivers.drop(ticket)
        if waiting and not self.seats():  # a power cut can lose a ticket
            for name in self.bundle_names():
                self.remove_bundle(name)

    def waiting(self) -> list[Ticket]:
        return [Ticket.named(path.name) for path in entries(self._waiting)]

    def runs_left(self) -> int:
        tickets = [*self.waiting(), *(t for seat in self.seats() for t in seat.tickets())]
        return sum({ticket.bundle: ticket.size - ticket.done for ticket in tickets}.values())

    def seats(self) -> list[Seat]:
        """Those that are taken."""
        return [Seat(path, self._waiting) for at in entries(self._seats) for path in entries(at)]

    def take_seat(self, job: str, limit: int) -> Seat | None:
        """The first free seat. A folder can be renamed onto another only if that one is empty."""
        holder = f"{job}@{os.urandom(4).hex()}"
        mine = self._seats / f".{holder}"
        make_folder(self._seats)
        (mine / holder).mkdir(parents=True)
        for number in range(limit):
            seat = self._seats / str(number)
            with contextlib.suppress(OSError):
                mine.rename(seat)
            if not mine.exists():
                return Seat(seat / holder, self._waiting)
        shutil.rmtree(mine, ignore_errors=True)
        return None

    def note_start(self) -> None:
        write_atomically(self._started, os.urandom(8).hex().encode())

    def last_start(self) -> bytes | None:
        """Something that changes each time that a job gets as far as Python."""
        return _content(self._started)

    def request_stop(self, *, now: bool) -> None:
        write_atomically(self._stop, b"now" if now or self.is_stopped_now() else b"")

    def is_stopped(self) -> bool:
        """Whether no more runs may start."""
        return exists(self._stop) or self._fault.exists() or self.layout.stop.exists()

    def is_stopped_now(self) -> bool:
        return _content(self._stop) == b"now"

    def record_fault(self, fault: CampaignError) -> None:
        """Stop all the jobs, and leave the reason for the driver and for `status`."""
        if not self._fault.exists():
            is_stop = isinstance(fault, StoppedError)
            write_atomically(self._fault, json.dumps([is_stop, str(fault)]).encode())

    def fault(self) -> CampaignError | None:
        if not (content := _content(self._fault)):
            return None
        is_stop, message = json.loads(content)
        return StoppedError(message) if is_stop else CampaignError(message)

    def resume(self) -> None:
        self._stop.unlink(missing_ok=True)
        self._fault.unlink(missing_ok=True)

    def remove(self) -> None:
        self._settings.unlink(missing_ok=True)
        shutil.rmtree(self.script.parent, ignore_errors=True)


def _content(path: Path) -> bytes | None:
    try:
        return read_bytes(path)
    except FileNotFoundError:
        return None
