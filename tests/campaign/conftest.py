import pytest

import campaign


@pytest.fixture
def run(client):
    """`campaign.run` on the shared workers, with no fit unless one is asked for."""

    def run(file, **options):
        return campaign.run(file, **{"client": client, "fit": False, "progress": False, **options})

    return run
