import numpy as np
import pandas as pd
import pytest
from coevolution_dense import Dense

import spatialpanel as sp

DENSE = Dense(6)
SMALL = {"slopes": [0.1, -0.1], "noise": 0.1, "common_noise": 0.05, "indicator_noise": 0.2}


def simulate(periods=5, **changes):
    options = {**SMALL, **DENSE.steady, "seed": 0, **changes}
    return sp.simulation.simulate_coevolution(DENSE.w, periods, **options)


def test_without_shocks_the_steady_state_lasts():
    data = simulate(slopes=0, noise=0, common_noise=0, indicator_noise=0).panel.data
    np.testing.assert_allclose(data.y, np.tile(DENSE.y, 7))
    np.testing.assert_allclose(data[["income", "age"]], np.tile(DENSE.z, (7, 1)))


def test_tiny_shocks_follow_the_linear_rule():
    tiny = {"slopes": 1e-5, "noise": 1e-5, "common_noise": 0, "indicator_noise": 0}
    draw = simulate(persistence=0.7, **tiny)
    A, B, R, *_ = DENSE.solve(DENSE.hessians(0.1, 0.2, [0.5, 0.5]), 0.95, 0.7)
    y, x = (draw.panel.data[name].to_numpy().reshape(7, 6) for name in "yx")
    shocks = draw.latent["errors"][1:] @ np.linalg.inv(R).T
    expected = DENSE.y + (y[:-1] - DENSE.y) @ A.T + 1e-5 * x[1:] @ B.T + shocks
    np.testing.assert_allclose(y[1:], expected, rtol=0, atol=1e-9)


def test_an_indicators_shock_is_correlated_with_the_same_periods_error():
    noise = pd.Series(np.linspace(0.02, 0.1, 6), DENSE.w.ids)
    draw = simulate(correlation=1, noise=noise.iloc[::-1])
    y, z = (draw.panel.data[name].to_numpy().reshape(7, 6) for name in ("y", "age"))
    shocks = z[1:] - DENSE.z[:, 1] - 0.5 * (y[:-1] - DENSE.y)
    np.testing.assert_allclose(shocks / 0.2, draw.latent["errors"][1:] / noise.to_numpy())


def test_a_seed_gives_the_same_data():
    pd.testing.assert_frame_equal(simulate().panel.data, simulate().panel.data)


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"periods": 0}, "periods must be"),
        ({"persistence": 1}, "strictly between"),
        ({"persistence": [0, 0, 0]}, "one for each of the 2"),
        ({"correlation": 2}, "correlation"),
        ({"noise": 3}, "positive"),
        ({"interaction": 2}, "players|[Aa]ctions|payoff"),
    ],
)
def test_bad_input_is_named(changes, message):
    with pytest.raises(sp.SpatialPanelError, match=message):
        simulate(**changes)
