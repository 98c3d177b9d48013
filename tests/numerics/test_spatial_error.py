import numpy as np
import pytest
from iv_dense import moment_weights
from support import asymmetric_weights

import spatialpanel as sp
from spatialpanel.numerics.spatial_error import (
    ErrorMoments,
    error_bounds,
    error_moments,
    moment_covariance,
    solve_error_moments,
)


@pytest.mark.parametrize("n", [10, 100])
def test_moment_covariance_equals_its_traces(n):
    m = asymmetric_weights(n).sparse
    assert np.allclose(moment_covariance(m), moment_weights(m.toarray()))


def test_absent_units_are_left_out():
    m, u = asymmetric_weights(20).sparse, np.random.default_rng(0).normal(size=(3, 20))
    observed = np.tile(np.arange(20) < 15, (3, 1))
    masked, cut = (
        error_moments(u, m, 45, observed=observed),
        error_moments(u[:, :15], m[:15, :15], 45),
    )
    assert np.allclose(masked.polynomial, cut.polynomial)
    assert np.allclose(masked.loadings, cut.loadings)


def test_bounds_follow_the_spectral_radius():
    w = sp.weights.lattice(6)
    assert error_bounds(w.standardize("row").sparse) == pytest.approx((-1, 1))
    assert error_bounds(w.sparse)[1] == pytest.approx(1 / w.eigenvalues.max(), rel=1e-4)


def test_a_solution_outside_the_bounds_is_flagged():
    polynomial = np.array([[1.0, 0, 0], [0, 0, 0], [-2, 1, 0]])
    fit = solve_error_moments([ErrorMoments(polynomial, np.array([1.0, 0, 0]))])
    assert fit.on_boundary and fit.rho == 1
