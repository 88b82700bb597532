"""Run notebooks and store their outputs in place.

python -m docs.run_notebooks [NOTEBOOK ...]
"""

import os
import sys
from pathlib import Path

import nbformat
from nbclient import NotebookClient

NOTEBOOKS = sorted((Path(__file__).parents[1] / "notebooks").glob("*.ipynb"))


def executed(path, **options):
    """The notebook with fresh outputs, less the progress bars and all that names this machine."""
    notebook = nbformat.read(path, as_version=4)
    # A backend set for scripts would keep the pictures out of the notebook.
    environment = {name: value for name, value in os.environ.items() if name != "MPLBACKEND"}
    client = NotebookClient(notebook, timeout=None, record_timing=False, **options)
    client.execute(env=environment, cwd=Path(path).parent)
    for cell in notebook.cells:
        if cell.cell_type == "code":
            cell.outputs = [output for output in cell.outputs if not _is_progress_bar(output)]
    notebook.metadata.language_info = {"name": "python"}
    return notebook


def _is_progress_bar(output):
    """Or the complaint, on importing NumPyro, that its bar has no widget."""
    return output.get("name") == "stderr" and ("\r" in output.text or "IProgress" in output.text)


if __name__ == "__main__":
    for path in sys.argv[1:] or NOTEBOOKS:
        nbformat.write(executed(path), path)
