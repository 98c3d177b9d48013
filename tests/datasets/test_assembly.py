from pathlib import Path

import pandas as pd
import pytest

import spatialpanel as sp

RAW = Path(__file__).resolve().parents[3] / "shared" / "data" / "downloads"

pytestmark = pytest.mark.skipif(
    not (RAW / "expected").is_dir(), reason="the raw files may not be redistributed, and are absent"
)


@pytest.fixture(autouse=True)
def raw_files(tmp_path, monkeypatch):
    monkeypatch.setenv("SPATIALPANEL_DATA", str(RAW))
    monkeypatch.setenv("SPATIALPANEL_CACHE", str(tmp_path))
    monkeypatch.setenv("SPATIALPANEL_OFFLINE", "1")


def assert_expected(table, name):
    expected = pd.read_csv(RAW / "expected" / f"{name}.csv")  # stored to 12 significant digits
    pd.testing.assert_frame_equal(table, expected, check_dtype=False, rtol=1e-11, atol=0)


@pytest.mark.parametrize("name", ["china_expenditure", "nc_public_safety", "us_state_finances"])
def test_assembled_panels_equal_the_expected_ones(name):
    dataset = sp.datasets.load(name)
    panel, w = dataset
    assert_expected(panel.data, name)
    assert w.row_standardized and w.ids.equals(panel.units)
    assert list(dataset.variables) == [c for c in panel.data if c not in (panel.unit, panel.time)]


def test_migration_equals_the_expected_flows():
    flows = sp.datasets.load_flows("us_migration")
    assert_expected(flows, "us_migration")
    assert list(flows.attrs["variables"]) == list(flows)


def test_hainan_can_be_left_an_island():
    w = sp.datasets.load("china_expenditure", link_hainan=False).weights
    assert w.islands.tolist() == ["Hainan"]
