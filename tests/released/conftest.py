"""`folders.tar.gz` was written by release 0.1.0 under /tmp/fixture. Never regenerate it.

function/, program/   campaigns killed with runs in the journal and in the inbox;
                      `undisturbed.npz` has the samples that the release gave with no kill
queue/                a queue of the campaigns in done/, cancelled/ and waiting/

The leases were given a neutral host, and the cache and the `reserve` filler files were left out.
"""

import shutil
from pathlib import Path

import pytest


@pytest.fixture
def released(tmp_path):
    shutil.unpack_archive(Path(__file__).with_name("folders.tar.gz"), tmp_path, filter="tar")
    for submission in tmp_path.glob("queue/submitted/*.json"):  # a queue holds absolute paths
        submission.write_text(submission.read_text().replace("/tmp/fixture", str(tmp_path)))
    return tmp_path
