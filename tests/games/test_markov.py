import pickle
import tracemalloc

import numpy as np
import pandas as pd
import pytest
from forward_dense import central_differences, payoffs, printed_recursion
from support import asymmetric_weights, permuted

import spatialpanel as sp
from spatialpanel.games.common import NoEquilibriumError, derivative, nudged
from spatialpanel.games.news import Rule, forecast_paths
from spatialpanel.games.riccati import Game, backward_induction

W7 = asymmetric_weights(7)
W = W7.sparse.toarray()
PI = 0.5 * np.eye(7) + np.random.default_rng(0).normal(size=(7, 7)) / 15
PAYOFFS = [
    (0.2, 0.4, 0.2, 0.95),
    (-0.4, 0.6, 0.3, 0.9),
    (0.5, 0.4, -0.3, 0.95),
    (0.005, 0.97, 0.0, 0.97),
    (0.2, 0.0, 0.4, 0.95),
    (0.3, 0.0, 0.0, 0.5),
]


@pytest.mark.parametrize("payoff", PAYOFFS)
def test_every_solver_equals_the_printed_recursion(payoff):
    expected = printed_recursion(W, *payoff, PI)
    solved, game = sp.games.markov_equilibrium(W7, *payoff, PI), Game(W, *payoff)
    np.testing.assert_allclose([solved.A, solved.B, solved.R], expected, rtol=0, atol=1e-10)
    np.testing.assert_allclose(backward_induction(game, PI), expected, rtol=0, atol=1e-10)
    rule = Rule(game, growth=0.8)
    for columns in (np.eye(7), np.ones((7, 1))):
        found = rule.inverse @ rule.anticipate(forecast_paths(PI, columns, rule.horizon))
        np.testing.assert_allclose(found, expected[1] @ columns, rtol=0, atol=1e-9)


def test_closed_form_without_interaction():
    gam, delta = 0.7, 0.9
    r = (1 + delta * gam + np.sqrt(1 + 2 * delta * gam - delta * gam**2 * (4 - delta))) / 2
    solved = sp.games.markov_equilibrium(W7, 0, gam, 0, delta, persistence=0.5)
    np.testing.assert_allclose(solved.R, r * np.eye(7), atol=1e-11)
    np.testing.assert_allclose(solved.B, np.eye(7) / (r - delta * gam * 0.5), atol=1e-11)


@pytest.mark.parametrize("discount", [0, 1e-10])
def test_myopic_limit(discount):
    solved = sp.games.markov_equilibrium(W7, 0.3, 0.4, 0.1, discount, PI)
    inverse = np.linalg.inv(np.eye(7) - 0.3 * W)
    np.testing.assert_allclose(solved.A, inverse @ (0.4 * np.eye(7) + 0.1 * W), atol=1e-9)
    np.testing.assert_allclose(solved.B, inverse, atol=1e-9)


def test_no_one_shot_deviation_pays_and_values_are_the_summed_payoffs():
    *payoff, delta = PAYOFFS[0]
    solved = sp.games.markov_equilibrium(W7, *payoff, delta, PI)
    state = np.random.default_rng(1).normal(size=(2, 7))

    def lifetime(move):
        (past, eta), total = state, 0
        for s in range(80):
            y = solved.A @ past + solved.B @ eta + move * (s == 0)
            total += delta**s * payoffs(W, *payoff, y, past, eta)
            past, eta = y, PI @ eta
        return total

    stay = lifetime(0)
    for i, move in enumerate(np.eye(7)):
        losses = [stay[i] - lifetime(sign * move)[i] for sign in (1, -1)]
        np.testing.assert_allclose(losses, solved.R[i, i] / 2, rtol=1e-9)
        assert solved.value_function(W7.ids[i])(*state) == pytest.approx(stay[i], rel=1e-9)
    assert solved.value_function()(*state) == pytest.approx(stay.sum(), rel=1e-9)


def test_complex_step_gives_the_derivative_of_the_equilibrium():
    theta = np.array([0.2, 0.4, 0.2])
    expected = central_differences(lambda x: printed_recursion(W, *x, 0.95, PI)[2], theta)
    for j in range(3):
        found = derivative(Rule(Game(W, *nudged(theta, j), 0.95), 0.0).R)
        np.testing.assert_allclose(found, expected[..., j], rtol=0, atol=1e-8)


def test_results_follow_the_labels():
    other, table = permuted(W7), pd.DataFrame(PI, W7.ids, W7.ids)
    first, second = (sp.games.markov_equilibrium(w, *PAYOFFS[0], table) for w in (W7, other))
    order = W7.ids.get_indexer(other.ids)
    restored = pickle.loads(pickle.dumps(second))
    np.testing.assert_allclose(restored.B, first.B[np.ix_(order, order)], atol=1e-11)


def test_a_chain_with_an_island_has_no_eigenvector_basis_and_still_solves():
    chain = np.eye(5, k=1)
    solved = sp.games.markov_equilibrium(sp.Weights(chain, range(5)), *PAYOFFS[0], 1)
    expected = printed_recursion(chain, *PAYOFFS[0], np.eye(5))
    np.testing.assert_allclose([solved.A, solved.B, solved.R], expected, atol=1e-10)


@pytest.mark.parametrize(
    "arguments",
    [
        (0.5, 0.6, 0.4, 0.95),
        (0.35, 0.5, 0.1, 0.95),
        (0.0, 1.0, 0.0, 0.9),
        (0.3, 0.6, 0.3, 0.0),
        (1.0, 0.1, 0.0, 0.0),
        (1.5, 0.01, 0.0, 0.9),
        (1e200, 0.4, 1e200, 0.9),
        (0.2, 0.4, 0.2, 0.95, 3.0),
    ],
)
def test_parameters_without_a_stable_equilibrium_are_refused(arguments):
    with pytest.raises(NoEquilibriumError, match="no stable equilibrium at interaction="):
        sp.games.markov_equilibrium(W7, *arguments)


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ((W7, 0.2, 0.4, 0.2, 1), "below 1"),
        ((W7, 0.2, 0.4, 0.2, -0.1), "at least 0"),
        ((W7, np.nan, 0.4, 0.2, 0.9), "interaction must be a finite number"),
        ((W7, 0.2, "0.4", 0.2, 0.9), "adjustment must be"),
        ((W7, 0.2, 0.4, 0.2, 0.9, np.eye(3)), "7 by 7"),
        ((W7, 0.2, 0.4, 0.2, 0.9, pd.DataFrame(np.eye(7))), "those labels"),
        ((W, 0.2, 0.4, 0.2, 0.9), "sp.Weights"),
        ((sp.weights.circulant(20_000), 0.2, 0.4, 0.2, 0.9), "limit of 4,000.*GB"),
    ],
)
def test_bad_input_is_named(arguments, message):
    with pytest.raises(sp.SpatialPanelError, match=message):
        sp.games.markov_equilibrium(*arguments)


def test_memory_is_a_fixed_number_of_matrices():
    w = asymmetric_weights(80)
    tracemalloc.start()
    sp.games.markov_equilibrium(w, 0.05, 0.6, 0.05, 0.95, 0.5)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < 25 * 8 * 80**2
