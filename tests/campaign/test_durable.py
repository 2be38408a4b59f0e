import errno
import fcntl
import os
from pathlib import Path

import pytest

from campaign._util.durable import exists, read_bytes, write_atomically


def test_a_stale_nfs_handle_is_looked_up_again(tmp_path, monkeypatch):
    (tmp_path / "file").write_bytes(b"new")
    faults, read = [OSError(errno.ESTALE, "Stale file handle")] * 2, Path.read_bytes

    def stale(path):
        if faults:
            raise faults.pop()
        return read(path)

    monkeypatch.setattr(Path, "read_bytes", stale)
    assert read_bytes(tmp_path / "file") == b"new"


def test_a_name_that_nfs_remembers_as_missing_is_found(tmp_path, monkeypatch):
    listdir = os.listdir

    def refreshing(folder):
        (tmp_path / "file").write_bytes(b"new")
        return listdir(folder)

    monkeypatch.setattr(os, "listdir", refreshing)
    assert read_bytes(tmp_path / "file") == b"new"
    assert not exists(tmp_path / "other")
    with pytest.raises(FileNotFoundError):
        read_bytes(tmp_path / "other")


def test_macos_is_asked_to_empty_the_cache_of_its_drive(tmp_path, monkeypatch):
    requests = []
    monkeypatch.setattr(fcntl, "F_FULLFSYNC", 51, raising=False)
    monkeypatch.setattr(fcntl, "fcntl", lambda descriptor, request: requests.append(request))
    write_atomically(tmp_path / "file", b"new")
    assert requests == [51, 51]  # the file, then its folder
