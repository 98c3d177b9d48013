import pickle

import numpy as np
import pandas as pd
import pytest

import spatialpanel as sp
from spatialpanel.datasets import location, tables
from spatialpanel.datasets.location import data_path

# Units, periods, rows, links, and whether there are shapes.
BUNDLED = {
    "us_productivity": (48, 17, 816, 214, True),
    "us_income": (48, 81, 3888, 214, True),
    "cigarettes": (46, 30, 1380, 188, True),
    "oecd_growth": (26, 8, 208, 650, False),
    "nc_crime": (90, 7, 630, 432, True),
    "uk_employment": (140, 9, 1031, None, False),
    "boston_housing": (506, 1, 506, 3036, False),
}


def test_the_list_of_data_sets_is_complete():
    listed = sp.datasets.available()
    assert listed.index[~listed["download"]].sort_values().tolist() == sorted(BUNDLED)
    downloads = pd.read_csv(data_path("downloads.csv"))
    assert set(listed.index[listed["download"]]) == set(downloads["dataset"])


@pytest.mark.parametrize("name", BUNDLED)
def test_bundled_data_are_whole_described_and_aligned(name):
    dataset = sp.datasets.load(name)
    panel, w = pickle.loads(pickle.dumps(dataset))
    links = None if w is None else w.sparse.nnz
    shape = len(panel.units), len(panel.periods), len(panel.data), links, dataset.shapes is not None
    assert shape == BUNDLED[name]
    assert not panel.data.isna().any(axis=None)
    assert list(dataset.variables) == [c for c in panel.data if c not in (panel.unit, panel.time)]
    assert "Source:" in repr(dataset)
    if w is not None:
        assert w.row_standardized
        assert w.ids.equals(panel.units) and dataset.places.index.equals(panel.units)
    if dataset.shapes is not None:
        assert dataset.shapes.index.equals(panel.units)


def test_changing_a_data_set_does_not_change_the_next_load():
    data = sp.datasets.load("us_income").panel.data
    data["income"] = 0
    assert sp.datasets.load("us_income").panel.data["income"].iloc[0] == 323


def test_links_that_are_matters_of_judgement():
    states = sp.datasets.geography("us_states_dc").contiguity.to_frame()
    assert len(states) == 49 and states.index[states["DC"] > 0].tolist() == ["MD", "VA"]
    china = sp.datasets.geography("china_provinces")
    assert china.weights.to_frame().loc["Hainan", "Guangdong"] == 1
    assert china.contiguity.sparse.nnz == 2 * 65
    alone = sp.datasets.geography("china_provinces", link_hainan=False)
    assert alone.weights.islands.tolist() == ["Hainan"]


def test_oecd_weights_fade_by_a_factor_of_e_in_100_km():
    london = sp.datasets.load("oecd_growth").weights.to_frame().loc["GBR"]
    to_brussels, to_paris = 320, 344
    assert 100 * np.log(london["BEL"] / london["FRA"]) == pytest.approx(
        to_paris - to_brussels, abs=1
    )


def test_mistakes_get_a_remedy():
    with pytest.raises(sp.DataError, match="Did you mean 'cigarettes'"):
        sp.datasets.load("cigarete")
    with pytest.raises(sp.DataError, match="load_flows"):
        sp.datasets.load("us_migration")
    with pytest.raises(sp.DataError, match="is a panel"):
        sp.datasets.load_flows("cigarettes")


def test_every_file_has_its_source_and_licence_stated():
    notes = data_path("README.md").read_text(encoding="utf-8")
    files = [*data_path().glob("*.*"), *data_path("licences").iterdir()]
    assert [path.name for path in files if f"`{path.name}`" not in notes] == ["README.md"]


def test_an_installed_package_finds_its_own_data(tmp_path, monkeypatch):
    (tmp_path / "_data").mkdir()
    monkeypatch.setattr(location.spatialpanel, "__file__", str(tmp_path / "__init__.py"))
    assert data_path("a", "b.csv") == tmp_path.resolve() / "_data" / "a" / "b.csv"


def test_every_published_table_is_readable_and_cited():
    for name, citation in sp.datasets.available("published")["citation"].items():
        assert citation and len(sp.datasets.published(name)), name


def test_published_tables(tmp_path, monkeypatch):
    monkeypatch.setattr(tables, "_folder", lambda: tmp_path)
    (tmp_path / "two.csv").write_text(
        '# Made up, "for a test",\n# Table 1.\nmodel,term,estimate,std_error\n'
        '1,"lag(x, 2)",0.5,0.1\n2,"lag(x, 2)",0.7,\n'
    )
    (tmp_path / "runs.csv").write_text("# Made up.\nn,term,bias\n49,x,0.01\n")
    second = sp.datasets.published("two", model="2")
    assert second["estimate"].to_dict() == {"lag(x, 2)": 0.7} and "model" not in second
    assert second.attrs["citation"] == 'Made up, "for a test", Table 1.'
    assert sp.datasets.published("two")["model"].tolist() == [1, 2]
    assert sp.datasets.published("runs").columns.tolist() == ["n", "term", "bias"]
    with pytest.raises(sp.DataError, match="There are: 1, 2"):
        sp.datasets.published("two", model=3)
    with pytest.raises(sp.DataError, match="one model only"):
        sp.datasets.published("runs", model=1)
    with pytest.raises(sp.DataError, match="Did you mean 'runs'"):
        sp.datasets.published("run")
