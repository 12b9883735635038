"""Runs the manual's examples and notebooks, and stores what they print and draw.

python website/refresh.py [PAGE OR NOTEBOOK ...]
"""

import contextlib
import re
import shutil
import sys
import tempfile
from pathlib import Path

import matplotlib.pyplot as plt
import nbclient
import nbformat

from page_examples import PAGES, ROOT, examples_in, printed_by


def refresh_page(page: Path) -> None:
    text = page.read_text("utf-8")
    printed = []
    for example in examples_in(text):
        if all(block["output"] is None and "savefig" not in block["code"] for block in example):
            continue
        with tempfile.TemporaryDirectory() as folder, contextlib.chdir(folder):
            printed += zip(example, printed_by(example), strict=True)
            for picture in Path().glob("*.png"):
                if f"pictures/{picture.name})" in text:
                    shutil.copy(picture, ROOT / "docs" / "pictures")
        plt.close("all")
    for block, output in reversed(printed):
        if block["output"] is not None:
            output = re.sub(r" +$", "", output, flags=re.M)
            text = text[: block.start("output")] + output + text[block.end("output") :]
    page.write_text(text, "utf-8")


def refresh_notebook(path: Path) -> None:
    notebook = nbformat.read(path, as_version=4)
    metadata = notebook.metadata.copy()
    with tempfile.TemporaryDirectory() as folder:
        nbclient.execute(notebook, cwd=folder, record_timing=False, coalesce_streams=True)
    notebook.metadata = metadata
    for cell in notebook.cells:
        if cell.cell_type == "code":
            # Standard error has the progress bars, and may name this machine's folders.
            cell.outputs = [output for output in cell.outputs if output.get("name") != "stderr"]
    nbformat.write(notebook, path)


if __name__ == "__main__":
    plt.switch_backend("agg")
    chosen = [Path(name).resolve() for name in sys.argv[1:]]
    for path in chosen or [*PAGES, *sorted(ROOT.glob("notebooks/*.ipynb"))]:
        print(path.relative_to(ROOT), flush=True)
        (refresh_notebook if path.suffix == ".ipynb" else refresh_page)(path)
