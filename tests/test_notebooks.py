import nbclient
import nbformat
import pytest

from tests.helpers import ROOT


@pytest.mark.slow
@pytest.mark.parametrize("name", ["clean_a_recording", "train_and_evaluate", "the_method"])
def test_a_notebook_is_clean_and_runs(name, tmp_path):
    notebook = nbformat.read(ROOT / "notebooks" / f"{name}.ipynb", as_version=4)
    assert not any(cell.get("outputs") or cell.get("execution_count") for cell in notebook.cells)
    nbclient.execute(notebook, cwd=str(tmp_path), timeout=300)
    assert any("image/png" in output.get("data", {}) for output in notebook.cells[-1].outputs)
