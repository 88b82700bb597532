"""The notebooks run, and their committed outputs are whole and clean."""

import re

import nbformat
import pytest

from docs.run_notebooks import NOTEBOOKS, executed

each_notebook = pytest.mark.parametrize("path", NOTEBOOKS, ids=lambda path: path.stem)
LOCAL_PATH = re.compile(r"site-packages|ipykernel_\d|(?<![\w.:/<])/(home|Users|root|tmp|work)/")


def code_cells(notebook):
    return [cell for cell in notebook.cells if cell.cell_type == "code"]


def outputs(notebook):
    return [output for cell in code_cells(notebook) for output in cell.outputs]


def count_pictures(notebook):
    return sum("image/png" in output.get("data", {}) for output in outputs(notebook))


def assert_is_clean(notebook):
    for output in outputs(notebook):
        assert output.output_type != "error"
        assert output.get("name") != "stderr", output.text
        texts = [text for kind, text in output.get("data", {}).items() if kind.startswith("text/")]
        assert not LOCAL_PATH.search("\n".join([output.get("text", ""), *texts]))


def test_the_eight_notebooks_are_found():
    assert len(NOTEBOOKS) == 8


@each_notebook
def test_the_committed_outputs_come_from_one_clean_run(path):
    notebook = nbformat.read(path, as_version=4)
    nbformat.validate(notebook)
    counts = [cell.execution_count for cell in code_cells(notebook)]
    assert counts == list(range(1, len(counts) + 1))
    assert count_pictures(notebook) > 0
    assert_is_clean(notebook)


@pytest.mark.slow
@each_notebook
def test_the_notebook_runs(path, shared_cache):
    fresh = executed(path)
    assert_is_clean(fresh)
    assert count_pictures(fresh) == count_pictures(nbformat.read(path, as_version=4))
