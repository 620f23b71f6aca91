"""Run the notebooks, all or those named. With --write, keep their new outputs.

Without --write, a notebook that holds a long study runs a small version of it.
"""

import argparse
import os
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import nbformat
from nbclient import NotebookClient

FOLDER = Path(__file__).parent


def execute(path: Path, write: bool) -> str:
    notebook = nbformat.read(path, as_version=4)
    NotebookClient(notebook, timeout=900, record_timing=False).execute(cwd=FOLDER)
    for cell in notebook.cells:
        for output in cell.get("outputs", ()):
            if output.get("name") == "stderr" and "Warning" in output.text:
                raise RuntimeError(f"{path.name} gave a warning: {output.text}")
        if "outputs" in cell:  # What else goes there is progress bars.
            cell.outputs = [output for output in cell.outputs if output.get("name") != "stderr"]
    if write:
        nbformat.write(notebook, path)
    return f"{path.name} ran"


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("paths", nargs="*", type=Path, default=sorted(FOLDER.glob("*.ipynb")))
    parser.add_argument("--write", action="store_true")
    arguments = parser.parse_args()
    if not arguments.write:
        os.environ["MASKED_RELIABILITY_QUICK"] = "1"
    with ThreadPoolExecutor(2) as pool:
        for line in pool.map(lambda path: execute(path, arguments.write), arguments.paths):
            print(line, flush=True)
