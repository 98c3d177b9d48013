"""A problem above an estimator's stated limit is refused before its memory is taken."""

import pytest
from estimator_cases import promised
from memory_cap import refusals_under_cap

SETUP = """
from scipy import sparse
def data(n, periods, star=False):
    rng = np.random.default_rng(0)
    w = sp.weights.circulant(n).standardize()
    if star:  # everyone looks to one of two hubs, so WW' is dense
        hubs = np.r_[1, 0, np.arange(n - 2) % 2]
        w = sp.Weights(sparse.csr_array((np.ones(n), (np.arange(n), hubs)), (n, n)), w.ids)
    columns = {name: rng.normal(size=(periods, n)) for name in "yxz"}
    return sp.simulation.simulated_panel(w.ids, columns), w
game = "y ~ W(y) + lag(y) + x"
crossed = "y ~ C(unit % 200):C(unit % 201)"
points, steps = np.random.default_rng(0).random((50_000, 2)), range(30_000)
"""
CALLS = {
    "qml": ("'y ~ W(y) + x', *data(2_000_001, 1), effects='none'", "2,000,000"),
    "iv": ("'y ~ W(y) + x', *data(20_000, 2), order=4_000", "3,000"),
    "dynamic_gmm": ("'y ~ lag(y) + W(y) + x', *data(500, 120)", "3,000"),
    "cre_gls": ("'y ~ x', *data(40_000, 2, star=True)", "200"),
    "cre_iv": ("'y ~ x', *data(20_000, 3), predetermined=['x']", "5,000"),
    "cre_qml": ("game, *data(100_001, 3)", "100,000"),
    "growth_qml": (
        "'y ~ x + z', *data(100_001, 4), saving='x', dilution='z', period_length=5",
        "100,000",
    ),
    "forward_qml": ("game, *data(20_000, 6), discount=0.9", "1,500"),
    "forward_nl2s": ("game, *data(20_000, 6), discount=0.9", "1,500"),
    "coevolution_gmm": (
        "game, *data(20_000, 6), discount=0.9, indicators='z', links=sp.games.LinkFunction()",
        "2,000",
    ),
    "stackelberg_qml": ("game, *data(1_400, 6), discount=0.9", "1,000"),
}
SHARED = {
    "levels": "sp.ols('y ~ x + C(unit)', *data(50_000, 2))",
    "cells": "sp.ols('y ~ x', sp.Panel(pd.DataFrame(dict.fromkeys('yxut', steps)), 'u', 't'))",
    "regressors": "sp.ols(crossed, *data(50_000, 2))",
    "endogenous": "sp.endogenous_weights_iv(crossed, *data(9999, 4), weights_equation=None)",
    "dense weights": "sp.weights.distance_decay(points, cutoff=None, metric='planar')",
    "dense table": "sp.weights.circulant(50_000).to_frame()",
    "equilibrium": "sp.games.markov_equilibrium(sp.weights.circulant(50_000), 0.1, 0.2, 0, 0.9)",
}


@pytest.fixture(scope="module")
def refusals():
    calls = {name: f"sp.{name}({arguments})" for name, (arguments, _) in CALLS.items()} | SHARED
    return dict(zip(calls, refusals_under_cap(list(calls.values()), SETUP), strict=True))


def test_every_limit_is_enforced_as_the_book_states_it(refusals):
    assert [name for name, message in refusals.items() if "above the limit" not in message] == []
    for name, (_, limit) in CALLS.items():
        assert f"limit of {limit}" in refusals[name] and limit in promised(name, "Size limit")
