import os

import pytest


@pytest.fixture(scope="session")
def client():
    """Two real Dask worker processes, shared because they take seconds to start."""
    from distributed import Client, LocalCluster

    with (
        LocalCluster(
            n_workers=2,
            threads_per_worker=1,
            host="127.0.0.1",
            scheduler_port=0,
            dashboard_address="127.0.0.1:0",
            worker_dashboard_address="127.0.0.1:0",
            scheduler_kwargs={"dashboard": False},
        ) as cluster,
        Client(cluster, set_as_default=False) as client,
    ):
        yield client


@pytest.hookimpl(wrapper=True)
def pytest_runtest_makereport(item, call):
    """CI installs every program, so a skip there means that something is no longer tested."""
    report = yield
    may_skip = hasattr(report, "wasxfail") or item.get_closest_marker("outside_data")
    if report.skipped and os.environ.get("CAMPAIGN_NO_SKIPS") and not may_skip:
        report.outcome, report.longrepr = "failed", f"Skipped in CI: {report.longrepr}"
    return report
