import gc
import weakref

import numpy as np
import pytest
from scipy import sparse

import spatialpanel as sp
from spatialpanel.numerics import determinants
from spatialpanel.numerics.factor import check_fill, factorize


def neighbours(n=300):
    return sp.weights.knn(np.random.default_rng(0).random((n, 2)), 4, metric="planar").sparse


def star(n):
    spokes = sparse.coo_array((np.ones(n - 1), (np.zeros(n - 1), np.arange(1, n))), (n, n))
    return spokes + spokes.T


GRAPHS = {
    "nearest neighbours": neighbours,
    "tiny weights": lambda: 1e-8 * neighbours(),
    "binary symmetric": lambda: (neighbours() + neighbours().T).sign(),
    "negative weights": lambda: neighbours() - 2 * neighbours().T,
    "islands": lambda: sparse.block_diag([neighbours(), sparse.csr_array((5, 5))]),
    "groups": lambda: sparse.block_diag([1 - np.eye(20)] * 15),
    "star": lambda: star(300),
    "directed ring": lambda: np.roll(np.eye(300), 1, axis=1),
    "dense": lambda: np.random.default_rng(0).random((300, 300)) * (1 - np.eye(300)),
}


@pytest.mark.parametrize("graph", GRAPHS)
def test_large_method_against_eigenvalues(graph, monkeypatch):
    matrix = GRAPHS[graph]()
    w = sp.Weights(matrix, range(matrix.shape[0]))
    exact = determinants.SpatialFilter(w)
    monkeypatch.setattr(determinants, "EXACT_LIMIT", 100)
    large = determinants.SpatialFilter(w)
    assert not large.exact
    for ours, true in zip(large.bounds, exact.bounds, strict=True):
        assert 0.995 <= ours / true <= 1 + 1e-9
    for value in 0.6 * large.bounds[0], 0.3 * large.bounds[1], 0.97 * large.bounds[1]:
        assert large.log_determinant(value) == pytest.approx(exact.log_determinant(value), abs=1e-5)
        natural = w.n * np.abs(w.eigenvalues).max() ** np.array([1, 2])
        gaps = np.subtract(large.traces(value), exact.traces(value))
        assert (np.abs(gaps) < [1e-6, 1e-4] * (natural + np.abs(exact.traces(value)))).all()
    assert large.log_determinant(1.01 * exact.bounds[1]) == -np.inf


def test_the_cache_does_not_keep_weights_alive():
    w = sp.weights.lattice(4)
    assert determinants.spatial_filter(w) is determinants.spatial_filter(w)
    alive = weakref.ref(w)
    del w
    gc.collect()
    assert alive() is None


@pytest.mark.parametrize("n", [2, 200])
def test_a_singular_matrix_raises_our_error(n):
    with pytest.raises(sp.EstimationError, match="singular"):
        factorize(sparse.block_diag([np.ones((2, 2))] * (n // 2), format="csr"))


def test_fill_check_passes_a_map_with_a_hub_and_refuses_a_random_network():
    n = 250**2
    check_fill(sp.weights.lattice(250).sparse + star(n))
    with pytest.raises(sp.EstimationError, match="cut the network"):
        check_fill(
            sparse.random_array((n, n), density=5 / n, random_state=np.random.default_rng(0))
        )
