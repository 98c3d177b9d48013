import numpy as np
import pytest
from support import asymmetric_weights, panel_of, permuted, shuffled

import spatialpanel as sp

BASE = asymmetric_weights(12)
A, B = np.random.default_rng(0).uniform(1, 5, size=(2, 3, 12))
PANEL = panel_of(BASE.ids, a=A, b=B, rounded=A.round())
economic_distance = sp.weights.economic_distance


@pytest.mark.parametrize(
    ("options", "kernel"),
    [
        ({}, lambda d: 1 / d),
        ({"power": 2, "floor": 0.3}, lambda d: np.maximum(d, 0.3) ** -2),
        ({"kernel": "exponential", "scale": 2}, lambda d: np.exp(-d / 2)),
        ({"kernel": lambda d: 1 / (1 + d)}, lambda d: 1 / (1 + d)),
    ],
)
def test_equals_the_formula(options, kernel):
    w = economic_distance(permuted(BASE), shuffled(PANEL), "log(a / b)", **options)
    for period, z in enumerate(np.log(A / B), 2000):
        gaps = np.abs(z[:, None] - z) + np.eye(12)
        assert np.allclose(w[period].sparse.toarray(), BASE.sparse.toarray() * kernel(gaps))


def test_several_variables_and_lags():
    w = economic_distance(BASE, PANEL, ["a", "lag(b)"])
    gaps = np.hypot(A[1][:, None] - A[1], B[0][:, None] - B[0]) + np.eye(12)
    assert list(w) == [2001, 2002]
    assert np.allclose(w[2001].sparse.toarray(), BASE.sparse.toarray() / gaps)


def test_an_absent_unit_has_no_links():
    w = economic_distance(BASE, PANEL.with_data(PANEL.data[1:]), "a")
    assert w[2000].sparse[[0]].nnz == w[2000].sparse[:, [0]].nnz == 0 < w[2001].sparse[[0]].nnz


def test_ties_islands_and_missing_values_are_refused():
    with pytest.raises(sp.WeightsError, match=r"In 2000 .* tie.*u00.*floor="):
        economic_distance(BASE, PANEL, "rounded")
    assert economic_distance(BASE, PANEL, "rounded", floor=0.5)[2000].sparse.nnz == BASE.sparse.nnz
    lonely = sp.Weights(BASE.sparse.toarray() * (np.arange(12) != 3)[:, None], BASE.ids)
    with pytest.raises(sp.WeightsError, match=r"u0003.*islands="):
        economic_distance(lonely, PANEL, "a")
    assert list(economic_distance(lonely, PANEL, "a", islands="keep")[2001].islands) == ["u0003"]
    with pytest.raises(sp.DataError, match="logarithm"):
        economic_distance(BASE, PANEL, "log(a - 2)")
    with pytest.raises(sp.WeightsError, match="negative"):
        economic_distance(BASE, PANEL, "a", kernel=lambda d: 1 - d)
