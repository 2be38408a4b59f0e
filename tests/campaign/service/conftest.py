import pytest

from tests.support.campaigns import write_campaign
from tests.support.service import KERNEL, Service

MARKUP = "<img src=x onerror=alert(1)>"
MODEL = f"""
    def simulate(x, kind, rng):
        if rng.random() < 0.02:
            raise ValueError({MARKUP!r})
        return {{"y": 10 * x + 3 * (kind == "b") + rng.normal(), "n": int(rng.poisson(2 + x))}}
"""


@pytest.fixture(scope="session")
def service(tmp_path_factory):
    """One service with two cores, shared because it takes seconds to start."""
    with Service(tmp_path_factory.mktemp("service") / "queue", "--workers", 2) as service:
        yield service


@pytest.fixture(scope="session")
def fitted(service, tmp_path_factory):
    """A finished campaign, with markup in its name, its choices and its failures."""
    inputs = f'x = [0, 1]\nkind = {{ choices = ["{MARKUP}", "b"] }}'
    file = write_campaign(
        tmp_path_factory.mktemp("fitted"),
        MODEL,
        inputs=inputs,
        points=12,
        replicates=40,
        rest=KERNEL,
    )
    return service.ended(service.submit(file.rename(file.with_name(f"{MARKUP}.toml"))))
