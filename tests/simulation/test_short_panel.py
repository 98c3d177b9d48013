import numpy as np
import pytest
from support import asymmetric_weights, permuted

import spatialpanel as sp

W, M = asymmetric_weights(30, seed=1), asymmetric_weights(30, seed=2)


def test_the_data_satisfy_the_model():
    draw = sp.simulation.simulate_short_panel(
        W, 7, time_lag=0.2, spatial_lag=-0.4, slope=2, spatial_error=0.6, error=permuted(M), seed=0
    )
    y, x = (draw.panel.data.pivot(index="period", columns="unit")[v].to_numpy() for v in "yx")
    u = y[1:] - 0.2 * y[:-1] + 0.4 * W.lag(y[1:]) - 2 * x[1:]
    assert y.shape == (7, 30)
    assert np.allclose(u - 0.6 * M.lag(u), draw.latent["effects"] + draw.latent["shocks"][1:])


def test_a_seed_fixes_the_draw():
    first, same, other = (sp.simulation.simulate_short_panel(W, seed=s).panel for s in (1, 1, 2))
    assert first.data.equals(same.data) and not first.data.equals(other.data)


@pytest.mark.parametrize(
    ("options", "message"), [({"time_lag": 0.9}, "explodes"), ({"periods": 1}, "at least 2")]
)
def test_refusals(options, message):
    with pytest.raises(sp.SpatialPanelError, match=message):
        sp.simulation.simulate_short_panel(W, **options)
