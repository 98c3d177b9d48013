"""Execute a notebook's cells in an IPython shell of their own.

Each notebook gets a new process, forked from one that has the large libraries imported. That is
several times quicker than starting a kernel for each. As a script, it runs the notebook given.
"""

import json
import multiprocessing
import os
import sys
import warnings
from pathlib import Path

LIBRARIES = [
    *("numpy", "pandas", "formulaic", "joblib", "matplotlib.pyplot", "IPython"),
    *("scipy.optimize", "scipy.sparse.linalg", "scipy.stats", "geopandas", "notebook_runner"),
]


def execute(path, environment):
    """Run every code cell; exit with an error at the first that fails or warns of a fit."""
    os.environ.pop("SPATIALPANEL_DATA", None)
    os.environ.update(environment, IPYTHONDIR=str(path.parent / "ipython"))
    os.chdir(path.parent)
    sys.modules.update(dict.fromkeys(["nbdev", "fastcore"]))  # a reader has neither
    with open(path.with_suffix(".log"), "w", encoding="utf-8") as log:
        sys.stdout = sys.stderr = log
        run_cells(json.loads(path.read_text(encoding="utf-8"))["cells"])


def run_cells(cells):
    import matplotlib.pyplot as plt
    from IPython.core.interactiveshell import InteractiveShell
    from traitlets.config import Config

    from spatialpanel import SpatialPanelWarning

    shell = InteractiveShell.instance(
        config=Config(HistoryManager={"enabled": False}), colors="nocolor"
    )
    warnings.simplefilter("error", SpatialPanelWarning)
    for cell in cells:
        if cell["cell_type"] == "code":
            outcome = shell.run_cell("".join(cell["source"]))
            if not outcome.success:
                sys.exit(1)
            if hasattr(type(outcome.result), "_repr_html_"):
                outcome.result._repr_html_()
            for number in plt.get_fignums():
                plt.figure(number).draw_without_rendering()
            plt.close("all")


def run_notebook(path, **environment):
    """Execute a notebook in a new process, and fail with the end of its output."""
    forking = "forkserver" in multiprocessing.get_all_start_methods()
    context = multiprocessing.get_context("forkserver" if forking else "spawn")
    if forking:
        context.set_forkserver_preload(LIBRARIES)
    process = context.Process(target=execute, args=(path, environment))
    process.start()
    process.join(900)
    process.kill()
    assert process.exitcode == 0, path.with_suffix(".log").read_text(encoding="utf-8")[-4000:]


if __name__ == "__main__":
    execute(Path(sys.argv[1]).resolve(), {})
