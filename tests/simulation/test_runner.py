import os
import warnings

import joblib
import numpy as np
import pandas as pd
import pytest

import spatialpanel as sp
from spatialpanel.simulation.draws import Simulated, simulated_panel
from spatialpanel.simulation.runner import coverage_table, monte_carlo


def toy_study():
    """Return local functions, which reach a worker by value as a notebook's functions do."""

    def simulate(seed):
        y = 2 + np.random.default_rng(seed).standard_normal(25)
        return Simulated(simulated_panel(pd.RangeIndex(25), {"y": y}), None, "y ~ 1", {"mean": 2})

    def mean(formula, panel, w):
        return pd.DataFrame({"estimate": panel.data["y"].mean(), "std_error": 0.2}, ["mean"])

    def fragile(formula, panel, w):
        first = panel.data["y"].iloc[0]
        if first > 3:
            raise sp.EstimationError("too <b>large</b>")
        if first < 1:
            warnings.warn("rather small", sp.SpatialPanelWarning, stacklevel=1)
        return pd.Series({"mean": first})

    return simulate, {"mean": mean, "fragile": fragile}


def first_values(replications, seed):
    streams = np.random.SeedSequence(seed).spawn(replications)
    return np.array([2 + np.random.default_rng(s).standard_normal(25)[0] for s in streams])


def assert_same(one, other):
    for part in ("table", "estimates", "problems"):
        pd.testing.assert_frame_equal(getattr(one, part), getattr(other, part), check_exact=True)


@pytest.fixture(scope="module")
def study():
    return monte_carlo(*toy_study(), replications=200, seed=3)


@pytest.fixture(scope="module")
def short():
    return monte_carlo(*toy_study(), replications=21, seed=3, jobs=1)


def test_a_sample_mean_has_its_known_properties(study):
    row = study.table.iloc[0]
    assert abs(row["bias"]) < 3 * row["bias_mcse"]
    assert abs(row["rmse"] - 0.2) < 3 * row["rmse_mcse"]
    assert abs(row["coverage"] - 0.95) < 3 * row["coverage_mcse"]
    assert row["mean_se"] == pytest.approx(0.2)


def test_failures_and_warnings_are_counted_and_shown(study):
    first, row = first_values(200, 3), study.table.iloc[1]
    assert (row["failed"], row["warned"]) == ((first > 3).sum(), (first < 1).sum())
    assert row["replications"] == 200 - row["failed"]
    errors = first[first <= 3] - 2
    low, middle, high = np.quantile(errors, [0.25, 0.5, 0.75])
    assert row["rmse_quantile"] == pytest.approx(np.hypot(middle, (high - low) / 1.35))
    assert row["rmse"] == pytest.approx(np.sqrt(np.mean(errors**2)))
    assert np.isnan(row["coverage"])
    assert "too <b>large</b>" in repr(study) and "rather small" in repr(study)
    assert "<b>" not in study._repr_html_()


def test_a_longer_study_starts_with_the_same_draws(study, short):
    pd.testing.assert_frame_equal(study.estimates.query("replication < 21"), short.estimates)


def test_workers_change_nothing(short, monkeypatch):
    monkeypatch.setenv("SPATIALPANEL_JOBS", "2")
    where = {"elsewhere": lambda fit, draw, here=os.getpid(): os.getpid() != here}  # noqa: B008
    parallel = monte_carlo(*toy_study(), replications=21, seed=3, statistics=where)
    assert_same(parallel, short)
    assert (parallel.statistics["mean"] == 1).all()


def test_a_dask_cluster_changes_nothing(short, monkeypatch):
    distributed = pytest.importorskip("distributed")
    monkeypatch.delenv("SPATIALPANEL_JOBS", raising=False)
    where = {"on a worker": lambda fit, draw: distributed.get_worker() is not None}
    with (
        distributed.LocalCluster(
            n_workers=1, threads_per_worker=2, host="127.0.0.1", dashboard_address=None
        ) as cluster,
        distributed.Client(cluster),
        joblib.parallel_config(backend="dask"),
    ):
        remote = monte_carlo(*toy_study(), replications=21, seed=3, statistics=where)
    assert_same(remote, short)
    assert remote.statistics["replications"].iloc[0] == 21


def test_statistics_skip_none_and_report_their_own_failures():
    simulate, estimators = toy_study()
    statistics = {
        "large": lambda fit, draw: draw.panel.data["y"].iloc[0] > 2,
        "never": lambda fit, draw: None,
        "broken": lambda fit, draw: np.nan,
    }
    found = monte_carlo(simulate, estimators["mean"], replications=20, statistics=statistics)
    assert found.statistics["statistic"].tolist() == ["large"]
    assert found.statistics["mean"].item() == (first_values(20, 0) > 2).mean()
    assert found.table["failed"].item() == 0 and "broken failed in 20 of 20" in repr(found)


def test_an_estimator_that_always_fails_keeps_its_row():
    simulate, estimators = toy_study()
    estimators = {"nan": lambda *_: pd.Series({"mean": np.nan}), "mean": estimators["mean"]}
    assert monte_carlo(simulate, estimators, replications=4).table["failed"].tolist() == [4, 0]
    with pytest.raises(sp.EstimationError, match=r"Every replication failed.*has a true value"):
        monte_carlo(simulate, lambda *_: pd.Series({"maen": 1.0}), replications=2)


@pytest.mark.parametrize(
    "option", [{"replications": 0}, {"replications": 1e3}, {"seed": -1}, {"level": 95}, {"jobs": 0}]
)
def test_bad_settings_are_named(option):
    with pytest.raises(sp.SpatialPanelError, match=next(iter(option))):
        monte_carlo(*toy_study(), **option)


def test_a_draw_in_place_of_a_simulator_is_refused():
    simulate, estimators = toy_study()
    with pytest.raises(sp.SpatialPanelError, match="without calling"):
        monte_carlo(simulate(0), estimators)


def test_the_progress_bar_counts_draws(capsys):
    monte_carlo(*toy_study(), replications=5, progress=True)
    assert "5/5" in capsys.readouterr().err


def test_designs_are_stacked(study, short):
    table = coverage_table({"a": ("hold", study), "b": ("fail", short)})
    assert table["assumptions"].tolist() == ["hold", "hold", "fail", "fail"]
    assert list(table) == ["design", "assumptions", *study.table]
