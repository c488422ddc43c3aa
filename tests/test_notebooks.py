from pathlib import Path

import nbclient
import nbformat
import pytest


@pytest.mark.parametrize(
    "path", sorted((Path(__file__).parents[1] / "notebooks").glob("*.ipynb")), ids=lambda path: path.stem
)
def test_the_notebook_runs_and_draws(path):
    notebook = nbclient.NotebookClient(nbformat.read(path, 4), timeout=600, kernel_name="python3").execute()
    outputs = [output for cell in notebook.cells for output in cell.get("outputs", ())]
    assert any("image/jpeg" in output.get("data", ()) for output in outputs)
