import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from iv_dense import two_stage

import spatialpanel as sp
from spatialpanel.numerics.gmm import independent_columns, solve_gmm, two_stage_least_squares

NAMES = ["a", "b", "c"]


def sample(rows, seed=0):
    rng = np.random.default_rng(seed)
    z = rng.normal(size=(rows, 5))
    return rng.normal(size=rows), z @ rng.normal(size=(5, 3)) + rng.normal(size=(rows, 3)), z


@settings(max_examples=20, derandomize=True, deadline=None)
@given(st.lists(st.integers(-8, 8), min_size=9, max_size=9))
def test_scale_and_repeated_instruments_change_nothing(powers):
    y, x, z = sample(60)
    params, _, _, bread = two_stage(y, x, z)
    size, z_size = np.split(10.0 ** np.array(powers), [3])
    x, z = x * size, np.column_stack([z, z[:, 0] + z[:, 1]]) * z_size
    fits = solve_gmm(z.T @ x, z.T @ y, z.T @ z, NAMES), two_stage_least_squares(y, x, z, NAMES)
    for fit in fits:
        assert fit.rank == 5 and np.allclose(fit.params * size, params)
        assert np.allclose(fit.bread * np.outer(size, size), bread)


def test_tall_data_far_from_zero_keep_their_digits():
    y, x, z = sample(5000)
    x[:, 0] = z[:, 0] = 1
    plain = two_stage_least_squares(y, x, z, NAMES).params
    shifted = two_stage_least_squares(y, x + np.array([0, 1e6, 0]), z + np.eye(5)[1] * 1e6, NAMES)
    assert np.allclose(shifted.params[1:], plain[1:], rtol=1e-6, atol=0)


def test_dependent_columns_are_dropped_in_order():
    z = sample(4)[2]
    assert independent_columns(np.column_stack([0 * z[:, 0], z[:, 1], z])).tolist() == [1, 2, 4, 5]


def test_unidentified_terms_are_named():
    y, x, z = sample(60)
    with pytest.raises(sp.EstimationError, match=r"instruments \(2\) than coefficients \(3"):
        solve_gmm(z[:, :2].T @ x, z[:, :2].T @ y, np.eye(2), NAMES)
    x[:, 1] = 1e8 * x[:, 0]
    with pytest.raises(sp.EstimationError, match=r"Not identified: b\."):
        solve_gmm(z.T @ x, z.T @ y, z.T @ z, NAMES)
