import numpy as np
import pandas as pd
import pytest
from stackelberg_dense import lifetime_payoffs, slow_rules
from support import asymmetric_weights, permuted

import spatialpanel as sp
from spatialpanel.games.common import NoEquilibriumError, radius

N = 6
WEIGHTS = asymmetric_weights(N)
W = WEIGHTS.sparse.toarray()
PHI = np.linspace(-0.2, 0.45, N)
PI = 0.5 * np.eye(N) + 0.3 * W.T


def matrices(solved):
    return np.array([getattr(solved, name) for name in "ABCDEF"])


def test_equals_backward_induction_on_random_games():
    rng, compared = np.random.default_rng(0), 0
    for _ in range(25):
        lam, rho = rng.uniform(-0.25, 0.25, 2)
        gam, discount, phi = rng.uniform(0, 0.7), rng.uniform(0.3, 0.97), rng.uniform(-0.5, 0.5, N)
        try:
            slow = slow_rules(W, lam, gam, rho, phi, discount, PI)
        except NoEquilibriumError:
            continue
        if radius(slow.A + slow.B @ slow.D) < 1:
            fast = sp.games.stackelberg_equilibrium(WEIGHTS, lam, gam, rho, phi, discount, PI)
            np.testing.assert_allclose(matrices(fast), slow, rtol=0, atol=1e-9)
            compared += 1
    assert compared >= 15


def test_nobody_gains_from_a_single_deviation():
    payoff, state = (0.15, 0.35, -0.1), np.random.default_rng(1).normal(size=(3, N))
    solved = sp.games.stackelberg_equilibrium(WEIGHTS, *payoff, PHI, 0.9, PI)
    game = W, payoff, PHI, 0.9, PI, solved, state
    stay = lifetime_payoffs(*game, np.zeros(2 * N))
    for j, shift in enumerate(np.eye(2 * N)):
        up, down = ((lifetime_payoffs(*game, side * shift) - stay)[min(j, N)] for side in (1, -1))
        assert up < -0.1
        assert up == pytest.approx(down, abs=1e-9)
    assert np.linalg.eigvalsh(solved.F).min() > 0 and (solved.R.diagonal() > 0).all()


def test_myopic_players_have_the_closed_forms():
    solved = sp.games.stackelberg_equilibrium(WEIGHTS, 0.2, 0.3, 0.1, PHI, 0, persistence=0.7)
    S, G, Phi = np.eye(N) - 0.2 * W, 0.3 * np.eye(N) + 0.1 * W, np.diag(PHI)
    C, Psi = np.linalg.inv(S), np.linalg.inv(S @ S.T)
    F = np.linalg.inv(np.eye(N) - Phi @ Psi @ Phi)
    expected = [C @ G, C @ Phi, C, F @ Phi @ Psi @ G, F @ Phi @ Psi, F]
    np.testing.assert_allclose(matrices(solved), expected, rtol=0, atol=1e-12)


def test_no_influence_gives_the_game_without_a_leader():
    solved = sp.games.stackelberg_equilibrium(WEIGHTS, 0.2, 0.4, 0.1, 0, 0.95, PI)
    alone, zero = sp.games.markov_equilibrium(WEIGHTS, 0.2, 0.4, 0.1, 0.95, PI), np.zeros((N, N))
    expected = [alone.A, zero, alone.B, zero, zero, np.eye(N)]
    np.testing.assert_allclose(matrices(solved), expected, rtol=0, atol=1e-10)


def test_influence_is_matched_by_label():
    other, phi = permuted(WEIGHTS), pd.Series(PHI, WEIGHTS.ids)
    first = sp.games.stackelberg_equilibrium(WEIGHTS, 0.1, 0.3, 0.1, PHI, 0.9, 0.5)
    second = sp.games.stackelberg_equilibrium(other, 0.1, 0.3, 0.1, phi[::-1], 0.9, 0.5)
    order = WEIGHTS.ids.get_indexer(other.ids)
    np.testing.assert_allclose(matrices(second), matrices(first)[:, order][..., order], atol=1e-10)


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ((0.1, 0.2, 0.1, 1.0, 0.0), "leader's payoff has no maximum"),
        ((0.0, 0.2, 0.0, 1.0, 0.0), "leader's payoff has no maximum"),
        ((0.1, 0.6, 0.1, 0.5, 0.9), "no stable equilibrium"),
        ((0.1, 0.6, 0.1, 0.6, 0.0), "steady state"),
        ((1.0, 0.2, 0.0, 0.1, 0.0), "no stable equilibrium"),
    ],
)
def test_a_game_without_an_equilibrium_is_refused(arguments, message):
    with pytest.raises(sp.EstimationError, match=message):
        sp.games.stackelberg_equilibrium(WEIGHTS, *arguments)


@pytest.mark.parametrize(
    ("influence", "message"),
    [
        (PHI[:3], "one number for each"),
        ("distance", "one number for each"),
        (np.nan, "finite"),
        (pd.Series(PHI, WEIGHTS.ids)[1:], "no value for u0000"),
        (np.append(PHI[1:], np.nan), "missing or infinite for u0005"),
    ],
)
def test_a_bad_influence_is_refused(influence, message):
    with pytest.raises(sp.SpatialPanelError, match=message):
        sp.games.stackelberg_equilibrium(WEIGHTS, 0.1, 0.2, 0.1, influence, 0.9)
