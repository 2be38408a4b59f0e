import os
import re
from pathlib import Path

import nbformat
import pytest
from nbclient import NotebookClient

import campaign

NOTEBOOK = Path(__file__).parents[1] / "examples/notebook/wear.ipynb"


@pytest.mark.slow
def test_the_notebook_runs_is_interrupted_resumes_plots_and_calibrates(tmp_path):
    """With CAMPAIGN_SAVE_NOTEBOOK=1, it also saves the outputs that the site shows."""
    notebook = nbformat.read(NOTEBOOK, 4)
    notebook.cells.append(nbformat.v4.new_code_cell("print(*posterior.interval['gap'])"))
    NotebookClient(notebook, timeout=280, record_timing=False).execute(cwd=str(tmp_path))
    low, high = map(float, notebook.cells.pop().outputs[0].text.split())
    assert low < 0.69 < high < low + 0.4  # the mean wear is 20 (0.2 + gap²)
    assert campaign.open(tmp_path / "wear.campaign").status().done == 600
    outputs = [output for cell in notebook.cells for output in cell.get("outputs", ())]
    printed = "".join(output.get("text", "") for output in outputs)
    assert 20 <= int(re.fullmatch(r"Interrupted after (\d+) runs\.\n", printed)[1]) < 600
    shown = [output.get("data", {}) for output in outputs]
    bars = [data["text/plain"] for data in shown if "<progress" in data.get("text/html", "")]
    assert len(bars) == 2
    assert bars[1].startswith("600 of 600 runs done")
    assert sum("<table" in data.get("text/html", "") for data in shown) == 6
    assert sum("image/png" in data for data in shown) == 2
    if os.environ.get("CAMPAIGN_SAVE_NOTEBOOK"):
        nbformat.write(notebook, NOTEBOOK)
