"""A command that is spared its shell behaves as it would in one."""

import os
import subprocess

import pytest

from campaign._simulate.command import call

COMMANDS = [
    "printenv PWD",
    "cat  script absent",
    "./script one two",
    "./not-executable",
    "no-such-program",
    "A=1 printenv A",
    "echo -e x",
    "exit 3",
    "ls scr*",
    "yes | head -n 1",
]


@pytest.mark.parametrize("command", COMMANDS)
def test_the_output_and_the_exit_code_are_the_shells(command, tmp_path, monkeypatch):
    monkeypatch.chdir("/")
    monkeypatch.setenv("PWD", "/")
    (tmp_path / "not-executable").touch()
    (tmp_path / "script").write_text("echo $2 with no first line\n")
    (tmp_path / "script").chmod(0o755)
    words = ["/bin/sh", "-c", command]
    shell = subprocess.run(words, cwd=tmp_path, stdout=subprocess.PIPE, stderr=subprocess.STDOUT)
    with (tmp_path / "out").open("wb") as out:
        assert (
            call(words, str(tmp_path), dict(os.environb), *[out.fileno()] * 2) == shell.returncode
        )
    assert (tmp_path / "out").read_bytes() == shell.stdout
