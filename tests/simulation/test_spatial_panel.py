import numpy as np
import pytest
from support import asymmetric_weights

import spatialpanel as sp

simulate = sp.simulation.simulate_spatial_panel


def test_a_seed_fixes_the_draw():
    w = asymmetric_weights(10)
    first, same, other = (simulate(w, time_lag=0.2, seed=seed).panel.data for seed in (1, 1, 2))
    assert first.equals(same) and not first.equals(other)


def test_heteroskedasticity_follows_the_number_of_neighbours():
    w = sp.weights.lattice(3)
    errors = simulate(w, 4000, spatial_lag=0, heteroskedasticity=1, seed=0).latent["errors"]
    np.testing.assert_allclose(errors.var(axis=0), w.row_sums / w.row_sums.mean(), rtol=0.1)


def test_a_coefficient_outside_its_range_is_refused():
    with pytest.raises(sp.SpatialPanelError, match=r"spatial_lag=0\.4 is outside"):
        simulate(sp.weights.lattice(5))
