"""The queue folder. Each file has one kind of writer, so nothing needs a lock.

submitted/ID.json   the request; written by `submit` and `cancel`
progress/ID.json    its state; written by the service
"""

import contextlib
import hashlib
import json
import os
import re
import secrets
import shlex
from dataclasses import asdict, dataclass
from pathlib import Path
from typing import Any, Literal, TypeVar

from pydantic import TypeAdapter

from campaign._util.durable import entries, sync_folder, write_atomically
from campaign._util.errors import CampaignError, DamageError

FORMAT = 1
MAX_PRIORITY = 1_000_000

State = Literal["queued", "running", "fitting", "done", "failed", "stopped", "cancelled"]
ENDED: tuple[State, ...] = ("done", "failed", "stopped", "cancelled")


@dataclass(frozen=True)
class Submission:
    """A request to run a campaign.

    `source` is the campaign file's content when it was submitted. A new `ticket` makes the service
    start the campaign again. `recorded` is as in `Spec`. `digest` is a hash of the files that the
    campaign file names.
    """

    file: str
    folder: str
    source: dict[str, Any]
    retry_failed: bool
    accept_change: bool
    priority: int
    submitted: float
    ticket: str
    cancelled: bool = False
    recorded: bool = False
    digest: str = ""


@dataclass(frozen=True)
class Progress:
    """How far the service has come with the submission that has this `ticket`."""

    ticket: str
    state: State
    message: str = ""


Record = TypeVar("Record", Submission, Progress)
_VALIDATORS: dict[type, TypeAdapter[Any]] = {
    kind: TypeAdapter(kind) for kind in (Submission, Progress)
}


def valid_utf8(text: str) -> str:
    """Replace bytes that are not UTF-8. Paths and logs may hold them, but a response may not."""
    return text.encode(errors="replace").decode()


def name_of(folder: Path) -> str:
    return valid_utf8(folder.name.removesuffix(".campaign"))


def id_of(folder: Path) -> str:
    """Derive an id from the folder's path, so that two submissions of it make one entry."""
    real = folder.resolve()
    slug = "-".join(re.findall(r"\w+", name_of(real), re.ASCII))[:40] or "campaign"
    return f"{slug}-{hashlib.sha256(os.fsencode(real)).hexdigest()[:8]}"


class QueueFolder:
    """The queue's files.

    Anyone who can write here can run code as the owner, so it refuses a folder that others can
    write to.
    """

    def __init__(self, root: str | os.PathLike[str] | None = None) -> None:
        state = os.environ.get("XDG_STATE_HOME") or "~/.local/state"
        self.root = Path(root or Path(state, "campaign", "queue")).expanduser().absolute()
        self.lease, self.cluster = self.root / "lease", self.root / "cluster"
        self.token_file = self.root / "token"
        self._submitted, self._progress = self.root / "submitted", self.root / "progress"
        self._folders = (self.root, self._submitted, self._progress, self.lease, self.cluster)
        self.check()

    def check(self) -> None:
        for folder in self._folders:
            with contextlib.suppress(FileNotFoundError):
                _require_own(folder, folder.stat(), 0o022, "write to", "go-w")
                if not folder.is_dir():
                    raise CampaignError(f"{folder} is a file. Choose a folder with `--queue`.")

    def create(self) -> None:
        for folder in self._folders:
            if not folder.exists():
                folder.mkdir(0o700, parents=True, exist_ok=True)
                sync_folder(folder.parent)
        self.check()

    def ids(self) -> list[str]:
        return [path.stem for path in entries(self._submitted) if path.suffix == ".json"]

    def submission(self, id: str) -> Submission | None:
        return _read(self._submitted / f"{id}.json", Submission)

    def progress(self, id: str, submission: Submission) -> Progress:
        """Return what the service last recorded for this ticket, or else "queued"."""
        with contextlib.suppress(CampaignError):  # the campaign folder knows what is left to do
            found = _read(self._progress / f"{id}.json", Progress)
            if found and found.ticket == submission.ticket:
                return found
        return Progress(submission.ticket, "queued")

    def write(self, id: str, record: Submission | Progress) -> None:
        folder = self._submitted if isinstance(record, Submission) else self._progress
        text = json.dumps({"format": FORMAT, **asdict(record)}, indent=1, default=str)
        write_atomically(folder / f"{id}.json", text.encode())

    def token(self) -> str:
        """Return the token, creating it once. It is kept so that bookmarks survive a restart."""
        path = self.token_file
        with open(os.open(path, os.O_RDWR | os.O_CREAT, 0o600), "r+", errors="replace") as file:
            _require_own(path, os.fstat(file.fileno()), 0o066, "read or change", "600")
            if not (token := file.read().strip()):
                token = secrets.token_hex(24)
                file.write(token + "\n")
        if not re.fullmatch(r"[\w-]{16,200}", token, re.ASCII):
            raise CampaignError(
                f"{path} must hold 16 to 200 letters and digits. Delete it to get a new token."
            )
        return token


def _require_own(path: Path, stat: os.stat_result, forbidden: int, verb: str, mode: str) -> None:
    if stat.st_uid != os.geteuid():
        raise CampaignError(
            f"{path} belongs to another user, who could then run code as you. "
            "Choose a folder of your own with `--queue`."
        )
    if stat.st_mode & forbidden:
        raise CampaignError(
            f"Other users can {verb} {path}, and the queue's permissions are all that protects it. "
            f"Run `chmod {mode} {shlex.quote(str(path))}`, or choose another `--queue`."
        )


def _read(path: Path, kind: type[Record]) -> Record | None:
    try:
        with path.open("rb") as file:
            _require_own(path, os.fstat(file.fileno()), 0, "", "")
            stored = json.load(file)
        if (version := stored.pop("format")) > FORMAT:
            raise CampaignError(
                f"{path} has format {version}, and this Campaign reads up to {FORMAT}. "
                "Upgrade campaign-emulators."
            )
        record: Record = _VALIDATORS[kind].validate_python(stored)
        return record
    except FileNotFoundError:
        return None
    except (OSError, ValueError, KeyError, TypeError, AttributeError):
        raise DamageError(f"{path} is damaged. Submit its campaign again, or delete it.") from None
