"""The package works when it is installed away from the checkout, with no nbdev."""

import os
import subprocess
import sys

import pytest
from support import ROOT

from spatialpanel.book import notebooks

FIT = """
import os, sys
sys.modules.update(nbdev=None, fastcore=None)
import spatialpanel as sp
assert sp.__file__.startswith(os.environ["PYTHONPATH"].split(os.pathsep)[0])
assert os.path.exists(os.path.join(os.path.dirname(sp.__file__), "py.typed"))
fit = sp.cre_gls(
    "log(gsp) ~ " + " + ".join(sp.datasets.published("miranda_2_1").index),
    *sp.datasets.load("us_productivity"),
)
print(f"{fit.params['log(emp)']:.3f}")
"""


def python(folder, *arguments):
    """Run Python in `folder`, where `site` comes before the checkout on the path."""
    path = os.pathsep.join(filter(None, [str(folder / "site"), os.environ.get("PYTHONPATH")]))
    environment = os.environ | {"PYTHONPATH": path, "SPATIALPANEL_CACHE": str(folder / "cache")}
    command = [sys.executable, *map(str, arguments)]
    done = subprocess.run(command, cwd=folder, env=environment, capture_output=True, text=True)
    assert done.returncode == 0, done.stderr[-3000:]
    return done.stdout


OFFLINE = ("--quiet", "--no-index", "--no-deps", "--no-build-isolation", "--no-cache-dir")


@pytest.fixture(scope="module")
def installed(tmp_path_factory):
    folder = tmp_path_factory.mktemp("wheel")
    python(folder, "-m", "pip", "wheel", *OFFLINE, ROOT)
    python(folder, "-m", "pip", "install", *OFFLINE, "--target", "site", *folder.glob("*.whl"))
    python(folder, "-m", "spatialpanel", "book", "my book")
    return folder


def test_a_wheel_fits_a_model_and_hands_out_the_book(installed):
    assert python(installed, "-c", FIT).strip() == "0.724"
    assert all((installed / "my book" / name).exists() for name in notebooks())
    mine = installed / "my book" / "errors.ipynb"
    mine.write_text("my notes")
    assert "Copied 0 " in python(installed, "-m", "spatialpanel", "book", "my book")
    assert mine.read_text() == "my notes"


@pytest.mark.skipif(not (ROOT / ".git").exists(), reason="This is not a git checkout.")
def test_a_git_url_fits_a_model(tmp_path):
    url = f"git+{ROOT.as_uri()}"
    python(tmp_path, "-m", "pip", "install", *OFFLINE, "--target", "site", url)
    assert python(tmp_path, "-c", FIT).strip() == "0.724"


@pytest.mark.release
@pytest.mark.parametrize(
    "name", [x for x in notebooks() if x.startswith(("applications", "start"))]
)
def test_chapters_run_offline_from_a_wheel(installed, name):
    python(installed, ROOT / "tests" / "notebook_runner.py", installed / "my book" / name)
