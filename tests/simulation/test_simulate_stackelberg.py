import numpy as np
import pytest
from stackelberg_dense import residuals, system
from support import asymmetric_weights

import spatialpanel as sp
from spatialpanel.numerics.transforms import remove_effects

WEIGHTS = asymmetric_weights(6)


def test_the_draw_follows_the_rules_of_backward_induction():
    scales = np.linspace(0.3, 1, 6)
    draw = sp.simulation.simulate_stackelberg(WEIGHTS, 7, influence=scales, persistence=0.5, seed=0)
    y, b, x = (
        draw.panel.data.pivot(index="period", columns="unit")[c] for c in ("y", "grants", "x")
    )
    matrices = system([0.1, 0.2, 0.1, 0.4, 1], WEIGHTS.sparse.toarray(), scales, 0.9, 0.5, True)
    shocks = [remove_effects(draw.latent[name], "twoways") for name in ("errors", "motives")]
    np.testing.assert_allclose(
        residuals(matrices, np.hstack([y, b]), x.to_numpy()), shocks, atol=1e-9
    )


def test_the_motives_have_the_size_and_correlation_asked_for():
    options = {"grant_noise": 2.0, "grant_correlation": 0.5, "seed": 0}
    latent = sp.simulation.simulate_stackelberg(WEIGHTS, 2000, **options).latent
    covariance = np.cov(latent["errors"].ravel(), latent["motives"].ravel())
    np.testing.assert_allclose(covariance, [[1, 1], [1, 4]], rtol=0.06)


@pytest.mark.parametrize(
    "options", [{"periods": 0}, {"grant_noise": -1}, {"grant_correlation": 2}, {"leader": 1.5}]
)
def test_impossible_settings_are_refused(options):
    with pytest.raises(sp.SpatialPanelError):
        sp.simulation.simulate_stackelberg(WEIGHTS, **options)
