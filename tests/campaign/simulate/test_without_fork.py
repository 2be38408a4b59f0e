"""On macOS the runner is a new interpreter, since a forked child may crash there."""

from dataclasses import replace

from campaign._driver.backlog import make_batch
from campaign._driver.simulator import make_simulator
from campaign._plan.planning import plan_for
from campaign._simulate import supervisor_client
from campaign._spec.reading import read_spec
from campaign._store.layout import Layout
from tests.support.campaigns import FUNCTION, write_campaign

MODEL = """
    import os, sys
    def simulate(x):
        if x > 0.5:
            os._exit(7)
        return float("campaign._simulate.supervisor" in sys.modules)
"""


def test_a_runner_that_is_not_forked_gives_results_and_survives_a_crash(tmp_path, monkeypatch):
    def as_on_macos(module, *arguments, command=supervisor_client.python_command):
        words = command(module, *arguments)
        setting = "import campaign._simulate.runner_monitor as m; m._CAN_FORK = False; "
        words[words.index("-c") + 1] = words[words.index("-c") + 1].replace(
            "from ", setting + "from "
        )
        return words

    monkeypatch.setattr(supervisor_client, "python_command", as_on_macos)
    spec = read_spec(
        write_campaign(tmp_path, MODEL, simulator=f"{FUNCTION}\nretries = 0", points=2)
    )
    simulator, plan = make_simulator(spec, Layout(tmp_path / "out")), plan_for(spec)
    order = plan.columns["x"].argsort()[::-1]
    batch = make_batch(spec, simulator, plan, order, 0 * order)
    client = supervisor_client.SupervisorClient(simulator.spec)
    try:
        results = client.run(replace(batch, seconds=60), lambda: False).results
    finally:
        client.close()
    assert results.causes == ("exit code 7",)
    assert results.values["y"][results.good].tolist() == [0]
