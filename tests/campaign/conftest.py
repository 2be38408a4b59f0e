import pytest

import campaign
from tests.support.mixed import mixed_campaign


@pytest.fixture
def run(client):
    """`campaign.run` on the shared workers, with no fit unless one is asked for."""

    def run(file, **options):
        return campaign.run(file, **{"client": client, "fit": False, "progress": False, **options})

    return run


@pytest.fixture(scope="session")
def mixed(tmp_path_factory):
    """The folder of a fitted campaign with long names, and one output of each kind."""
    return mixed_campaign(tmp_path_factory.mktemp("mixed"))
