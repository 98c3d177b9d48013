"""Imports point one way, and the book's contents and reference leave nothing out."""

import ast
import json
import posixpath
import re
from importlib.util import resolve_name

import pytest
from support import ROOT

import spatialpanel as sp
from spatialpanel.book import book_folder, cells, notebooks, passages

FORBIDDEN = {
    "inputs": "numerics games results estimators diagnostics simulation datasets",
    "weights": "numerics games results estimators diagnostics simulation datasets",
    "numerics": "games results estimators diagnostics simulation datasets",
    "games": "results estimators diagnostics simulation datasets",
    "results": "estimators diagnostics simulation datasets",
    "estimators": "simulation datasets",
}


def imported(path):
    package = f"spatialpanel.{path.parent.name}"
    for node in ast.walk(ast.parse(path.read_text(encoding="utf-8"))):
        if isinstance(node, ast.ImportFrom):
            yield resolve_name("." * node.level + (node.module or ""), package)
        elif isinstance(node, ast.Import):
            yield from (alias.name for alias in node.names)


@pytest.mark.parametrize("layer", FORBIDDEN)
def test_imports_point_one_way(layer):
    above = tuple(f"spatialpanel.{name}" for name in FORBIDDEN[layer].split())
    paths = list((ROOT / "spatialpanel" / layer).glob("*.py"))
    assert paths and [(p.name, x) for p in paths for x in imported(p) if x.startswith(above)] == []


def test_every_notebook_is_in_a_table_of_contents():
    listed = {"index.ipynb"}
    for index in (name for name in notebooks() if name.endswith("index.ipynb")):
        for link in re.findall(r"^- \[.*?\]\((.*?)\)", cells(index)[0][1], re.MULTILINE):
            listed.add(posixpath.join(posixpath.dirname(index), link))
    assert set(notebooks()) - listed == set()


def test_every_public_name_is_in_the_reference():
    text = (book_folder() / "reference.md").read_text(encoding="utf-8")
    documented = set(re.findall(r"^\.\. auto\w+:: (?:spatialpanel\.)?(\w+)", text, re.MULTILINE))
    assert all(getattr(sp, name) for name in sp.__all__) and set(sp.__all__) <= documented


def test_the_version_is_the_same_everywhere():
    for name in ("settings.ini", "CITATION.cff"):
        text = (ROOT / name).read_text(encoding="utf-8")
        assert re.search(r"^version ?[=:] (\S+)", text, re.MULTILINE)[1] == sp.__version__


def test_the_compiled_pages_are_up_to_date():
    def shown(name):
        book = json.loads((book_folder() / "evidence" / name).read_text(encoding="utf-8"))
        outputs = [output for cell in book["cells"] for output in cell.get("outputs", [])]
        return "".join("".join(x.get("data", {}).get("text/markdown", "")) for x in outputs)

    for name, kind in [("scoreboard.ipynb", "Verdict"), ("corrections.ipynb", "Correction")]:
        page, found = shown(name), list(passages(rf"\*\*{kind} .*?\.\*\* (.*)"))
        assert found and [x.notebook for x in found if x.match[1] not in page] == []
