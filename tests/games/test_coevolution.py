import tracemalloc
from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
from coevolution_dense import Dense
from support import permuted

import spatialpanel as sp
from spatialpanel.games.coevolution import backward_induction, expand_payoffs, labelled_game
from spatialpanel.games.common import NoEquilibriumError

PSI = {"income": 0.5, "age": -0.3}
DENSE = Dense(7)


def solve(lam=0.1, gamma=0.4, delta=0.95, rho=0.6, w=DENSE.w, **changes):
    options = {**DENSE.steady, "feedback": PSI, **changes}
    return sp.games.coevolution_equilibrium(w, lam, gamma, delta, rho, **options)


def payoffs(lam, gamma):
    steady = DENSE.steady
    game, psi = labelled_game(DENSE.w, *steady.values(), PSI, 0.95)
    return expand_payoffs(game, lam, gamma, psi)


def test_the_expanded_payoff_matches_finite_differences():
    a, b = np.random.default_rng(0).normal(size=(2, 7, 7))
    literal = np.einsum("ki,ikl->il", np.vstack([a, b]), DENSE.hessians(0.1, 0.4, [0.5, -0.3]))
    np.testing.assert_allclose(np.hstack(payoffs(0.1, 0.4).pull(a, b)), literal, atol=1e-6)


@pytest.mark.parametrize(("lam", "gamma", "rho"), [(0.1, 0.4, 0.6), (-0.15, 0.2, 1), (0, 0.5, 0)])
def test_the_equilibrium_matches_a_literal_one(lam, gamma, rho):
    literal, ours = (
        DENSE.solve(DENSE.hessians(lam, gamma, [0.5, -0.3]), 0.95, rho),
        solve(lam, gamma, rho=rho),
    )
    np.testing.assert_allclose([ours.A, ours.B, ours.R], literal[:3], atol=1e-6)


@pytest.mark.parametrize(("lam", "gamma"), [(0.1, 0.4), (0.002, 0.984), (0.05, -0.3)])
def test_the_fast_solver_matches_backward_induction(lam, gamma):
    plain, ours = backward_induction(payoffs(lam, gamma), 0.95, 0.6), solve(lam, gamma)
    np.testing.assert_allclose([ours.A, ours.B, ours.R], [plain.A, plain.B, plain.R], atol=1e-9)


def test_a_discount_of_zero_linearises_the_myopic_model():
    def response(x):
        w = DENSE.matrix(DENSE.z + np.outer(x - DENSE.y, [0.5, -0.3]), x)
        return np.linalg.solve(np.eye(7) - 0.1 * w, 0.4 * x + eta)

    filtered = np.eye(7) - 0.1 * DENSE.matrix(DENSE.z, DENSE.y)
    eta, ours = filtered @ DENSE.y - 0.4 * DENSE.y, solve(delta=0)
    slopes = [(response(DENSE.y + s) - response(DENSE.y - s)) / 2e-5 for s in 1e-5 * np.eye(7)]
    np.testing.assert_allclose(ours.A, np.transpose(slopes), atol=1e-8)
    np.testing.assert_allclose(ours.B, np.linalg.inv(filtered), atol=1e-12)


def test_constant_links_give_the_game_of_chapter_two():
    constant = Dense(7, action=0)
    ours = solve(links=constant.links, feedback=0)
    w = sp.Weights(constant.matrix(constant.z, constant.y), constant.w.ids)
    theirs = sp.games.markov_equilibrium(w, 0.1, 0.4, 0, 0.95, 0.6)
    np.testing.assert_allclose([ours.A, ours.B, ours.R], [theirs.A, theirs.B, theirs.R], atol=1e-10)


def test_the_result_follows_the_order_of_the_weights():
    other = permuted(DENSE.w)
    order = DENSE.w.ids.get_indexer(other.ids)
    np.testing.assert_allclose(solve(w=other).A, solve().A[np.ix_(order, order)], atol=1e-11)


def test_coordinates_give_great_circle_distances():
    states = sp.datasets.geography("us_states")
    ids, found = states.contiguity.ids, []
    steady = {"actions": pd.Series(1.0, ids), "indicators": pd.DataFrame(index=ids)}
    for distances in (states.places.iloc[::-1], sp.weights.distance_matrix(states.places)):
        links = sp.games.LinkFunction(distances, distance_elasticity=1, scale=50)
        found.append(solve(w=states.contiguity, links=links, feedback=0, **steady).A)
    np.testing.assert_allclose(*found, atol=1e-12)


def test_memory_is_of_the_order_of_a_few_matrices():
    w, rng = sp.weights.lattice(12), np.random.default_rng(0)
    steady = {
        "links": sp.games.LinkFunction(gap_elasticity=0.1, floor=1),
        "actions": pd.Series(rng.normal(size=144), w.ids),
        "indicators": pd.DataFrame({"z": rng.normal(size=144)}, w.ids),
    }
    tracemalloc.start()
    solve(0.05, w=w, feedback=0.5, **steady)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < 40 * 8 * 144**2


@pytest.mark.parametrize(
    "point", [{"lam": 0.6}, {"lam": 5}, {"gamma": 1.2}, {"lam": 5, "delta": 0}]
)
def test_no_equilibrium_is_a_clear_error(point):
    with pytest.raises(NoEquilibriumError, match=r"players|[Aa]ctions|payoff"):
        solve(**point)


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"actions": DENSE.steady["actions"] - 2}, "must therefore be positive, but are not for u"),
        ({"actions": DENSE.steady["actions"].iloc[1:]}, "no row for u0006"),
        ({"actions": DENSE.y}, "actions as a Series"),
        ({"feedback": {"incme": 1, "age": 0}}, "Did you mean 'income'"),
        ({"links": replace(DENSE.links, floor=None)}, "floor of the gap in income"),
        ({"links": replace(DENSE.links, distances=None)}, "need the distances"),
        ({"links": replace(DENSE.links, distances=0 * DENSE.links.distances)}, "positive distance"),
        ({"links": replace(DENSE.links, scale=0)}, "scale must be a positive"),
        ({"links": len}, "must be an sp.games.LinkFunction"),
        ({"delta": 1}, "discount"),
        ({"rho": 1.5}, "persistence"),
        ({"w": sp.weights.circulant(5000), "links": sp.games.LinkFunction()}, "above the limit"),
    ],
)
def test_bad_input_is_named(changes, message):
    with pytest.raises(sp.SpatialPanelError, match=message):
        solve(**changes)
