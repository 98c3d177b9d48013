import sys

import pandas as pd
import pytest

import spatialpanel as sp
from spatialpanel.simulation.evidence import provenance, stored
from spatialpanel.simulation.timing import has_peer, measure


def study(size, seed=0):
    return pd.DataFrame(
        {"size": size, "label": ["NA", "# of None"]}, pd.Index(["a", "b"], name="k")
    )


def test_only_named_studies_are_refreshed(tmp_path, monkeypatch):
    monkeypatch.setenv("SPATIALPANEL_EVIDENCE", str(tmp_path))
    monkeypatch.setenv("SPATIALPANEL_REFRESH", "other, toy")
    fresh = stored("toy", study, {"size": 100, "seed": 7}, {"size": 1})
    pd.testing.assert_frame_equal(fresh, study(100).reset_index())
    assert "size=100, seed=7" in provenance("toy") and "numpy" in provenance("toy")
    with pytest.raises(sp.DataError, match="SPATIALPANEL_REFRESH=absent"):
        stored("absent", study, {"size": 100}, None)

    monkeypatch.delenv("SPATIALPANEL_REFRESH")
    pd.testing.assert_frame_equal(stored("toy", study, {"size": 5}, {"size": 1}), fresh)
    pd.testing.assert_frame_equal(stored("toy", lambda: 1 / 0, {}, None), fresh)
    with pytest.raises(ZeroDivisionError):
        stored("toy", lambda: 1 / 0, {}, {})
    with pytest.raises(sp.SpatialPanelError, match="lacks the columns extra"):
        stored("toy", lambda: study(1).assign(extra=1), {}, {})


def test_timed_code_runs_elsewhere_and_reports_back():
    ballast = b"x" * 200_000_000
    timing = measure("result = [a + 1, os.environ['OMP_NUM_THREADS']]", "import os; a = 1")
    assert timing.value == [2, "1"]
    assert not timing.memory_mb > len(ballast) / 1e6
    with pytest.raises(sp.SpatialPanelError, match="ZeroDivisionError"):
        measure("1 / 0")


def test_a_peer_is_found_in_its_folder(tmp_path, monkeypatch):
    monkeypatch.setenv("SPATIALPANEL_PEERS", str(tmp_path))
    assert not has_peer("other")
    with pytest.raises(sp.SpatialPanelError, match="no environment for other"):
        measure("pass", peer="other")
    (tmp_path / "other").symlink_to(sys.prefix)
    assert "other" in measure("import sys; result = sys.executable", peer="other").value
