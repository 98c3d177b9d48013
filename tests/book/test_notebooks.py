"""A copy of every notebook runs offline, and the committed outputs are fit to be read."""

import json
import re
import shutil

import pytest
from notebook_runner import run_notebook
from support import ROOT

from spatialpanel.book import book_folder, cells, notebooks

DOWNLOADS = ROOT.parent / "shared" / "data" / "downloads"
ON_DOWNLOADS = [
    name
    for name in notebooks()
    if name.startswith("applications/") and any("DownloadError" in x for _, x in cells(name))
]
every_notebook = pytest.mark.parametrize("name", notebooks())


def test_there_are_notebooks():
    assert "applications/us_states.ipynb" in notebooks() and len(ON_DOWNLOADS) >= 3


@every_notebook
def test_runs_offline(name, tmp_path):
    copy = shutil.copy(book_folder() / name, tmp_path)
    run_notebook(tmp_path / copy, SPATIALPANEL_CACHE=str(tmp_path / "cache"))


@pytest.mark.release
@pytest.mark.skipif(not DOWNLOADS.is_dir(), reason="The downloadable files are not here.")
@pytest.mark.parametrize("name", ON_DOWNLOADS)
def test_runs_on_the_downloaded_data(name, tmp_path):
    copy, cache = shutil.copy(book_folder() / name, tmp_path), tmp_path / "cache"
    run_notebook(tmp_path / copy, SPATIALPANEL_CACHE=str(cache), SPATIALPANEL_DATA=str(DOWNLOADS))
    assert any(cache.iterdir())


@every_notebook
def test_is_small_and_its_outputs_are_clean(name):
    path = book_folder() / name
    assert path.stat().st_size <= 600_000
    for cell in json.loads(path.read_text(encoding="utf-8"))["cells"]:
        for output in cell.get("outputs", []):
            assert output["output_type"] != "error" and output.get("name") != "stderr"
            shown = json.dumps([output.get("text"), output.get("data", {}).get("text/plain")])
            assert not re.search(r"(?<![\w.])/(work|root|tmp|home|Users)/", shown)


@every_notebook
def test_links_lead_to_notebooks(name):
    prose = "\n".join(source for kind, source in cells(name) if kind == "markdown")
    assert prose.startswith("# ")
    links = re.findall(r"\]\(([\w./-]+\.ipynb)\)", prose)
    assert [x for x in links if not (book_folder() / name).parent.joinpath(x).exists()] == []


@pytest.mark.parametrize(
    "name", [x for x in notebooks() if re.match("(estimators|applications)/(?!index)", x)]
)
def test_has_exercises_with_solutions(name):
    text = "\n".join(source for _, source in cells(name))
    exercises = re.findall(r"^\*\*Exercise (\d+)", text, re.MULTILINE)
    assert exercises and exercises == re.findall(r"^# Solution (\d+)", text, re.MULTILINE)
