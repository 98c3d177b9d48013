import numpy as np
import pandas as pd
import pytest

import spatialpanel as sp
from spatialpanel.simulation.draws import draw_errors, simulated_panel, spatial_solver


def test_the_solver_inverts_several_asymmetric_matrices():
    rng = np.random.default_rng(0)
    one, two = (sp.Weights(rng.random((6, 6)) * (1 - np.eye(6)), range(6)) for _ in range(2))
    b = rng.normal(size=(3, 6))
    y = spatial_solver((0.1, one), (-0.2, two))(b)
    np.testing.assert_allclose(y - 0.1 * one.lag(y) + 0.2 * two.lag(y), b)
    with pytest.raises(sp.SpatialPanelError, match="no unique solution"):
        spatial_solver((1.0, one.standardize("row")))
    with pytest.raises(sp.SpatialPanelError, match="different orders"):
        spatial_solver((0.1, one), (0.1, two.subset(range(5, -1, -1))))


def test_values_keep_their_labels():
    columns = {"y": np.array([[1, 2], [3, 4]]), "z": np.array([5, 6])}
    data = simulated_panel(pd.Index(["b", "a"]), columns, start=7).data
    assert data.set_index(["unit", "period"]).loc["a", 8].tolist() == [4, 6]
    assert simulated_panel(pd.Index(["b", "a"]), {"z": columns["z"]}).time is None


def test_errors_without_a_variance_are_refused():
    with pytest.raises(sp.SpatialPanelError, match="no variance"):
        draw_errors(np.random.default_rng(0), 3, "t", df=2)
